//! Reads the counters and the NAT table, for `lb_model::readiness::NatCapacity`.

use lb_common::backend::MAX_BACKENDS;
use lb_common::counters::DropReason;
use lb_dataplane::{DataPath, Maps, Placement};
use lb_model::plan::{FamilyPlan, NatPlan, Pools};
use lb_model::readiness::{NatLoad, NatUsage};
use rustc_hash::FxHashMap;

pub fn load(pools: &Pools, placement: &Placement, maps: &Maps) -> NatLoad {
    let mut opened = FxHashMap::default();
    for (pool, placed) in placement.join(pools).filter(|(pool, _)| pool.service.translates()) {
        opened.insert(pool.key, placed.join(pool).map(|(_, it)| maps.cpus.traffic_of(it.id).new_flows).sum());
    }
    let drops = maps.cpus.totals().drops;
    let refused = drops.iter().find(|(reason, _)| *reason == DropReason::NatFull).map_or(0, |it| it.1);
    NatLoad { opened, refused }
}

/// One pass over the NAT table, if there is one.
pub fn usage(pools: &Pools, placement: &Placement, data_path: &DataPath, plan: &NatPlan) -> Option<NatUsage> {
    let (table, now) = (data_path.maps.nat()?, data_path.clock.now().ok()?);
    let mut by_id = vec![0; MAX_BACKENDS];
    for (_, state) in table.in_use().filter(|(_, state)| !state.is_free(now)) {
        by_id[state.0.backend().index()] += 1;
    }
    let mut held = FxHashMap::default();
    for (pool, placed) in placement.join(pools) {
        held.extend(
            placed.join(pool).map(|(member, it)| ((pool.key, member.backend.address), by_id[it.id.index()])),
        );
    }
    let ports = plan.families.each_ref().map(FamilyPlan::ports_per_backend);
    Some(NatUsage { records: table.size().0.into(), ports, held })
}
