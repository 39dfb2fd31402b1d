//! Lists the flows in the flow table and in the NAT table.

use std::net::SocketAddr;

use lb_common::backend::BackendId;
use lb_common::clock::Time;
use lb_common::entry::Entry;
use lb_common::flow::{Address, Flow};
use lb_common::rules::{is_idle, is_live};
use lb_common::service::ServiceId;
use rustc_hash::FxHashMap;

use super::{Maps, catalog};

pub struct ListedFlow {
    pub flow: Flow,
    pub entry: Entry,
    pub is_live: bool,
    /// Whether a node that has never seen it would send it to the same backend.
    pub follows_table: bool,
    /// Whether its slot's history names its backend.
    pub has_second_chance: bool,
    pub nat_source: Option<SocketAddr>,
}

impl Maps {
    /// Calls `each` with the live and idle flows of the wanted backends, until it returns false.
    pub fn list_flows(
        &self,
        now: Time,
        is_wanted: impl Fn(BackendId) -> bool,
        mut each: impl FnMut(ListedFlow) -> bool,
    ) {
        let catalog = self.catalog();
        let mut vips: FxHashMap<ServiceId, Vec<Address>> = FxHashMap::default();
        for (vip, service) in catalog::vips(&catalog) {
            vips.entry(service).or_default().push(vip.address.into());
        }
        let service_of = |entry: Entry, translates: bool| {
            let service =
                Some(entry.backend()).filter(|&id| is_wanted(id)).and_then(|id| self.service_of(id))?;
            let is_listed = is_live(entry, service, now) || is_idle(entry, now);
            (is_listed && service.tracked() && service.translates() == translates).then_some(service)
        };
        let tracked = self.flows.entries().filter_map(|(seat, entry)| {
            let service = service_of(entry, false)?;
            let vips = vips.get(&self.backends.get(entry.backend().index()).service()?)?;
            let flow = self.flows.flow(&self.secret, seat, entry, vips)?;
            let slot = catalog.slot_key.slot(&flow, service.by_client());
            let owner = service.table().and_then(|place| self.owner(place, slot));
            let follows_table = owner.is_some_and(|owner| owner.backend() == entry.backend());
            let history =
                service.has_second_chance().then(|| self.path_of(entry.backend()).history.checked_sub(1));
            let lineage = history.flatten().map(|index| self.history(index).lineage(slot.index()));
            let has_second_chance =
                lineage.is_some_and(|it| it.owners().any(|owner| owner == entry.backend()));
            Some(ListedFlow {
                flow,
                entry,
                has_second_chance,
                is_live: is_live(entry, service, now),
                follows_table,
                nat_source: None,
            })
        });
        let nat = self.nat();
        let translated = nat.iter().flat_map(|nat| {
            nat.in_use().filter_map(|(place, progress)| {
                let (service, translation) = (service_of(progress.0, true)?, nat.translation(place));
                Some(ListedFlow {
                    flow: nat.flow(place, progress),
                    entry: progress.0,
                    is_live: is_live(progress.0, service, now),
                    follows_table: false,
                    has_second_chance: false,
                    nat_source: Some(SocketAddr::new(translation.source.into(), translation.source_port)),
                })
            })
        });
        tracked.chain(translated).all(&mut each);
    }
}
