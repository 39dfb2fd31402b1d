//! Keeps flows with their backends when a VIP moves from one service to another.
//!
//! An entry names a backend of one service. So the old service's backends are lent out while the VIP map switches, and
//! then each entry is given the id that its backend has in the new service.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::Result;
use lb_common::backend::BackendId;
use lb_common::entry::Entry;
use lb_common::flow::{Address, Flow};
use lb_common::nat::RecordState;
use lb_common::service::ServiceId;
use lb_common::tracking::Found;
use lb_common::vip_map::VipMap;
use lb_model::config::Vip;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Writer;
use crate::vip_map;

/// Each run of ports in a VIP map, with its service.
type Vips = [(Vip, ServiceId)];

/// Each service that loses ports to another, with the addresses of those.
pub(super) struct Moves(FxHashMap<ServiceId, Vec<Address>>);

impl Moves {
    pub fn between(before: &Vips, after: &Vips) -> Option<Self> {
        let mut losers: FxHashMap<_, Vec<Address>> = FxHashMap::default();
        for moved in moved(before, after) {
            losers.entry(moved.from).or_default().push(moved.address.into());
        }
        if losers.is_empty() { None } else { Some(Self(losers)) }
    }
}

/// `vips`, with runs of their own for the addresses and prefixes that `other` has within their wide prefixes. Two lists that
/// are split like each other can be compared prefix by prefix.
pub(super) fn split_like(vips: &Vips, other: &Vips) -> Vec<(Vip, ServiceId)> {
    let prefixes = |vips: &Vips| -> BTreeSet<_> { vips.iter().map(|(vip, _)| vip.prefix()).collect() };
    let (own, mut split) = (prefixes(vips), vips.to_vec());
    let wide: Vec<_> = vips.iter().filter(|(vip, _)| vip.prefix().is_wide()).collect();
    for &part in prefixes(other).difference(&own) {
        let around = wide.iter().map(|(vip, _)| vip.prefix()).filter(|it| it.contains(part)).max();
        let runs = wide.iter().filter(|(vip, _)| Some(vip.prefix()) == around);
        split.extend(runs.map(|(vip, service)| (Vip::new(part, vip.protocol, vip.ports), *service)));
    }
    split
}

/// Some ports of an address that go from one service to another.
struct Moved {
    address: IpAddr,
    from: ServiceId,
    to: ServiceId,
}

fn moved(before: &Vips, after: &Vips) -> Vec<Moved> {
    let mut earlier: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for &(vip, service) in before {
        earlier.entry((vip.prefix(), vip.protocol)).or_default().push((vip.ports, service));
    }
    let mut moved = Vec::new();
    for &(vip, to) in after {
        for &(ports, from) in earlier.get(&(vip.prefix(), vip.protocol)).into_iter().flatten() {
            if from != to && ports.overlaps(vip.ports) {
                moved.push(Moved { address: vip.address(), from, to });
            }
        }
    }
    moved
}

impl Writer {
    /// Before the VIP map switches: marks all slots of the services that flows are about to leave or join. That includes
    /// any service that gains a VIP, since the flow table may still hold flows from when it last had that VIP.
    pub(super) fn mark_changed_vips(&mut self, before: &Vips, after: &Vips) -> Result<()> {
        let known: FxHashSet<_> = before.iter().copied().collect();
        let had_vips: FxHashSet<_> = before.iter().map(|&(_, service)| service).collect();
        let gains = after.iter().filter(|pair| !known.contains(pair) && had_vips.contains(&pair.1));
        let mut changed: FxHashSet<_> = gains.map(|&(_, service)| service).collect();
        changed.extend(moved(before, after).into_iter().flat_map(|moved| [moved.from, moved.to]));
        for written in self.services.values_mut().filter(|it| changed.contains(&it.id)) {
            written.table.mark_all(&self.maps, self.epoch);
        }
        if changed.is_empty() { Ok(()) } else { self.drain_queues() }
    }

    /// Ends a move that the last process began.
    pub(super) fn resume_moves(&mut self) -> Result<()> {
        let is_lent = |id: &BackendId| self.maps.backends.get(id.index()).is_lent();
        let lenders: Vec<_> = self.services.values().filter(|it| it.backends.values().any(is_lent)).collect();
        if lenders.is_empty() {
            return Ok(());
        }
        let vip_map = self.maps.vip_map();
        let vips: Vec<_> = split_like(&vip_map::vips(&vip_map), &vip_map::vips(&self.maps.last_vip_map()))
            .into_iter()
            .map(|(vip, _)| Address::from(vip.address()))
            .collect();
        let moves = Moves(lenders.into_iter().map(|it| (it.id, vips.clone())).collect());
        self.finish_moves(&moves, &vip_map)
    }

    /// Once the VIP map has switched.
    pub(super) fn finish_moves(&mut self, moves: &Moves, vip_map: &VipMap) -> Result<()> {
        self.wait_for_packets()?;
        self.move_flows(moves, vip_map);
        self.pass_on_untracked(moves, vip_map);
        self.wait_for_packets()?;
        self.set_lent(moves, false);
        Ok(())
    }

    /// Flows that the table lacks move with their VIP too.
    fn pass_on_untracked(&self, moves: &Moves, vip_map: &VipMap) {
        self.maps.note_untracked();
        let vips = vip_map::vips(vip_map);
        for loser in self.services.values() {
            let Some(lost) = moves.0.get(&loser.id) else { continue };
            let heirs =
                vips.iter().filter(|(vip, _)| lost.iter().any(|&it| vip.prefix().contains(IpAddr::from(it))));
            let heirs: FxHashSet<_> = heirs.map(|&(_, service)| service).collect();
            for heir in self.services.values().filter(|it| heirs.contains(&it.id)) {
                for (address, &id) in &loser.backends {
                    heir.backends.get(address).inspect(|&&heir| self.maps.drains.pass_on(id, heir));
                }
            }
        }
    }

    fn lenders(&self, moves: &Moves) -> impl Iterator<Item = BackendId> {
        self.services
            .values()
            .filter(|it| moves.0.contains_key(&it.id))
            .flat_map(|it| it.backends.values().copied())
    }

    /// A packet follows its flow's entry to a backend of another service only while that backend is marked as lent.
    pub(super) fn set_lent(&self, moves: &Moves, is_lent: bool) {
        for id in self.lenders(moves) {
            self.maps.backends.set(id.index(), &self.maps.backends.get(id.index()).lent(is_lent));
        }
    }

    fn move_flows(&self, moves: &Moves, vip_map: &VipMap) {
        let maps = &self.maps;
        let pools: FxHashMap<_, _> = self.services.values().map(|it| (it.id, &it.backends)).collect();
        let lost = |entry: Entry| moves.0.get(&maps.backends.get(entry.backend().index()).service()?);
        let heir = |entry: Entry, flow: Flow| {
            let vip_entry = vip_map.entry(vip_map::version(IpAddr::from(flow.vip)), &flow.vip)?;
            let pool = pools.get(&vip_map.service(vip_entry, flow.protocol, flow.ports.service())?)?;
            pool.get(&maps.backend_labels.get(entry.backend().index()).address()).copied()
        };
        for found @ Found { index, entry } in maps.flows.entries() {
            let Some(heir) =
                lost(entry).and_then(|vips| heir(entry, maps.flows.flow(&maps.secret, found, vips)?))
            else {
                continue;
            };
            let mut now = entry;
            while (now.tag(), now.backend()) == (entry.tag(), entry.backend())
                && !maps.flows.replace(index, now, now.moved_to(heir))
            {
                now = maps.flows.get(index);
            }
        }
        let Some(nat) = maps.nat() else { return };
        for (place, state) in nat.in_use().filter(|(_, state)| lost(state.0).is_some()) {
            let Some(heir) = heir(state.0, nat.flow(place, state)) else { continue };
            let mut now = state;
            while now.uses() == state.uses() && !nat.replace(place, now, RecordState(now.0.moved_to(heir))) {
                now = nat.state(place);
            }
        }
    }
}
