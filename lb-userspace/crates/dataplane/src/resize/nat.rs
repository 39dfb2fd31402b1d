//! Gives the NAT table another size.
//!
//! A table with flows can grow. Each record keeps its number, so the stages of the two tables agree while they are switched
//! one by one. New flows are refused meanwhile, as a port given out in the old table would be unknown in the new one.

use anyhow::Result;
use lb_common::flow::{Flow, FlowHasher, Ports};
use lb_common::nat::{RecordCount, RecordState, Side, Translation};
use lb_model::config::Capacity;
use lb_model::problem::Problem;

use crate::nat::NatTable;
use crate::{Clock, Maps, Pins, Program};

/// Makes a table of the config's size, unless there is one that `grow` can bring to that size.
pub fn prepare(pins: &Pins, maps: &Maps, capacity: Capacity) -> Result<()> {
    let size = RecordCount::for_flows(capacity.max_nat_flows);
    NatTable::settle_pins(pins)?;
    match maps.nat() {
        Some(nat) if nat.size().0 <= size.0 => return Ok(()),
        Some(nat) if nat.in_use().any(|(_, state)| state.may_go_on()) => {
            return Err(Problem::new("max_nat_flows cannot be lowered while NAT has flows")
                .because("the running data path keeps forwarding")
                .help("restore the old value; or run `lb detach` first, which ends the connections")
                .into());
        }
        _ => {}
    }
    *maps.nat.write() = Some(NatTable::create(pins, size)?.into());
    Ok(())
}

/// Call it once only this release's program is attached, since most records end up displaced.
pub fn grow(
    pins: &Pins,
    maps: &Maps,
    program: &mut Program,
    clock: &Clock,
    capacity: Capacity,
) -> Result<()> {
    let size = RecordCount::for_flows(capacity.max_nat_flows);
    let Some(old) = maps.nat().filter(|old| old.size().0 < size.0) else { return Ok(()) };
    let new = NatTable::beside(pins, size)?;
    let stages = program.verify_nat(maps, &new)?;

    let pause = old.pause_new_flows();
    maps.grace.wait()?;
    let now = clock.now()?;
    let copied: Vec<_> = old.in_use().filter(|(_, state)| !state.is_free(now)).collect();
    copied.iter().try_for_each(|&(place, state)| copy(maps, &old, &new, place, state))?;
    // From here on the next start takes the new table, so the old one must get no more flows, even after a failure.
    let pause = std::mem::ManuallyDrop::new(pause);
    new.replace_pins(pins)?;
    program.install(stages)?;
    maps.grace.wait()?;
    for &(place, state) in &copied {
        new.replace(place, state, old.state(place));
    }
    drop(std::mem::ManuallyDrop::into_inner(pause));

    tracing::info!(moved = copied.len(), records = size.0, "grew the NAT table");
    *maps.nat.write() = Some(new.into());
    Ok(())
}

fn copy(
    maps: &Maps,
    old: &NatTable,
    new: &NatTable,
    place: usize,
    state: RecordState,
) -> Result<(), Problem> {
    new.copy_record(old, place, state);
    let flow = old.flow(place, state);
    let Translation { source, source_port, backend_port, .. } = old.translation(place);
    let reply = Flow {
        client: maps.path_of(state.0.backend()).destination,
        vip: source,
        ports: Ports::new(backend_port, source_port),
        protocol: flow.protocol,
    };
    let is_at_home = new.size().pick(maps.secret.hash(&reply)) as usize == place;
    // A client that has started afresh leaves a record which only holds its port.
    let is_current = old.find(&maps.secret, &flow).is_some_and(|(found, _)| found == place);
    let fits = (is_at_home || new.add_to_index(&maps.secret, &reply, Side::Backend, place))
        && (!is_current || new.add_to_index(&maps.secret, &flow, Side::Client, place));
    if !fits {
        return Err(Problem::new("the new max_nat_flows leaves too little room to move NAT's flows")
            .because("the running data path keeps forwarding")
            .help("make it at least twice the old value"));
    }
    Ok(())
}
