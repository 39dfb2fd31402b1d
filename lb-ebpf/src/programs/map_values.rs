//! Puts the types of the maps' values into the object's BTF. The daemon makes the maps, and finds their types here.

use lb_common::backend::Backend;
use lb_common::bucket::{Bucket, Clients, WAYS};
use lb_common::cpu::Cpu;
use lb_common::entry::Entry;
use lb_common::guard::Guards;
use lb_common::load::Load;
use lb_common::nat::{ClientAck, FragmentRecord, IndexEntry, Record, Sources};
use lb_common::path::Path;
use lb_common::persistence;
use lb_common::pick::Picks;
use lb_common::second_chance::History;
use lb_common::service::Service;
use lb_common::table::Table;
use lb_common::vip_map::VipMaps;

/// Each member has the name of a map, without `lb_` and its number, and the type of one of its elements. A map that is
/// not listed works as well, and `bpftool` shows it as bytes.
#[repr(C)]
struct MapValues {
    backends: Backend,
    clients: Clients,
    directory: VipMaps,
    flows: Bucket,
    fragments: Entry,
    guards: Guards,
    histories: History,
    loads: Load,
    nat_acks: ClientAck,
    nat_index: [IndexEntry; WAYS],
    nat_records: Record,
    nat_sources: Sources,
    nat_trails: FragmentRecord,
    paths: Path,
    percpu: Cpu,
    persistence: persistence::Table,
    picks: Picks,
    quic_ids: persistence::Table,
    services: Service,
    tables: Table,
}

/// Nothing calls it. LLVM describes only the types that an exported item uses.
#[unsafe(no_mangle)]
extern "C" fn lb_map_values(_: &MapValues) {}
