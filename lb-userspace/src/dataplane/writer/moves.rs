//! Keeps flows with their backends when a VIP moves from one service to another.
//!
//! An entry names a backend of one service. So the old service's backends are lent out while the catalog switches, and
//! then each entry is given the id that its backend has in the new service.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::Result;
use lb_common::backend::BackendId;
use lb_common::directory::Catalog;
use lb_common::entry::Entry;
use lb_common::flow::{Address, Flow};
use lb_common::nat::Progress;
use lb_common::service::ServiceId;
use rustc_hash::FxHashMap;

use super::Writer;
use crate::dataplane::catalog;

/// Each service that loses ports to another, with the addresses of those.
pub(super) struct Moves(FxHashMap<ServiceId, Vec<Address>>);

impl Moves {
    pub fn between(old: &Catalog, new: &Catalog) -> Option<Self> {
        let mut before: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (vip, service) in catalog::vips(old) {
            before.entry((vip.address, vip.protocol)).or_default().push((vip.ports, service));
        }
        let mut losers: FxHashMap<_, Vec<Address>> = FxHashMap::default();
        for (vip, service) in catalog::vips(new) {
            let earlier = before.get(&(vip.address, vip.protocol)).into_iter().flatten();
            for &(_, loser) in
                earlier.filter(|&&(ports, earlier)| earlier != service && ports.overlaps(vip.ports))
            {
                losers.entry(loser).or_default().push(vip.address.into());
            }
        }
        (!losers.is_empty()).then_some(Self(losers))
    }
}

impl Writer {
    /// Ends a move that the last process began.
    pub(super) fn resume_moves(&mut self) -> Result<()> {
        let is_lent = |id: &BackendId| self.maps.backends.get(id.index()).is_lent();
        let lenders: Vec<_> = self.services.values().filter(|it| it.backends.values().any(is_lent)).collect();
        if lenders.is_empty() {
            return Ok(());
        }
        let catalog = self.maps.catalog();
        let vips: Vec<_> =
            catalog::vips(&catalog).into_iter().map(|(vip, _)| Address::from(vip.address)).collect();
        let moves = Moves(lenders.into_iter().map(|it| (it.id, vips.clone())).collect());
        self.finish_moves(&moves, &catalog)
    }

    /// Once the catalog has switched.
    pub(super) fn finish_moves(&mut self, moves: &Moves, catalog: &Catalog) -> Result<()> {
        self.wait_for_packets()?;
        self.move_flows(moves, catalog);
        self.wait_for_packets()?;
        self.lend(moves, false);
        Ok(())
    }

    fn lenders(&self, moves: &Moves) -> impl Iterator<Item = BackendId> {
        self.services
            .values()
            .filter(|it| moves.0.contains_key(&it.id))
            .flat_map(|it| it.backends.values().copied())
    }

    pub(super) fn lend(&self, moves: &Moves, is_lent: bool) {
        for id in self.lenders(moves) {
            self.maps.backends.set(id.index(), &self.maps.backends.get(id.index()).lent(is_lent));
        }
    }

    fn move_flows(&self, moves: &Moves, catalog: &Catalog) {
        let maps = &self.maps;
        let pools: FxHashMap<_, _> = self.services.values().map(|it| (it.id, &it.backends)).collect();
        let lost = |entry: Entry| moves.0.get(&maps.backends.get(entry.backend().index()).service()?);
        let heir = |entry: Entry, flow: Flow| {
            let cell = catalog.cell(catalog::version(IpAddr::from(flow.vip)), &flow.vip)?;
            let pool = pools.get(&catalog.service(cell, flow.protocol, flow.ports.service())?)?;
            pool.get(&maps.backend_labels.get(entry.backend().index()).address()).copied()
        };
        for (seat, entry) in maps.flows.entries() {
            let Some(heir) =
                lost(entry).and_then(|vips| heir(entry, maps.flows.flow(&maps.secret, seat, entry, vips)?))
            else {
                continue;
            };
            let mut now = entry;
            while (now.tag(), now.backend()) == (entry.tag(), entry.backend())
                && !maps.flows.replace(seat, now, now.moved_to(heir))
            {
                now = maps.flows.get(seat);
            }
        }
        let Some(nat) = maps.nat() else { return };
        for (place, progress) in nat.in_use().filter(|(_, progress)| lost(progress.0).is_some()) {
            let Some(heir) = heir(progress.0, nat.flow(place, progress)) else { continue };
            let mut now = progress;
            while now.uses() == progress.uses() && !nat.replace(place, now, Progress(now.0.moved_to(heir))) {
                now = nat.progress(place);
            }
        }
    }
}
