//! `lb flows kill`.
//!
//! Outside NAT, a flow with no entry would simply go to its slot's owner, which is most likely the backend that it had.
//! So a killed TCP flow keeps its entry, under a stand-in backend of its service that resets all its flows.

use anyhow::Result;
use lb_common::backend::{Backend, BackendId, FlowPolicy};
use lb_common::clock::{Seconds, Time};
use lb_common::entry::{Entry, LINGER, State};
use lb_common::flow::Protocol;
use lb_common::service::ServiceId;
use lb_common::tracking::EntryIndex;
use lb_host::wire::End;
use rustc_hash::FxHashMap;

use super::Writer;
use crate::ListedFlow;
use crate::labels::BackendLabel;
use crate::listing::Place;

#[derive(Default)]
pub struct Killed {
    /// By the backend that they had.
    pub flows: FxHashMap<BackendId, u64>,
    /// The ends of NAT connections, each of which is to be sent a reset.
    pub ends: Vec<End>,
}

impl Writer {
    /// Ends the flows of the wanted backends that `is_meant` picks.
    pub fn kill(
        &mut self,
        is_wanted: impl Fn(BackendId) -> bool,
        is_meant: impl Fn(&ListedFlow) -> bool,
    ) -> Result<Killed> {
        self.exclusively(|writer| {
            writer.commit_switches()?;
            let mut flows = Vec::new();
            writer.maps.list_flows(writer.clock.now()?, is_wanted, |flow| {
                flows.extend(is_meant(&flow).then_some((flow.place, flow.entry)));
                true
            });
            let stand_ins = writer.prepare_kill(&flows)?;
            let (mut killed, now) = (Killed::default(), writer.clock.now()?);
            for (place, listed) in flows {
                let has_ended = match place {
                    Place::Record(place) => writer.maps.kill_nat_flow(place, listed, now, &mut killed.ends),
                    Place::Entry(index) => {
                        let service = writer.maps.backends.get(listed.backend().index()).service();
                        writer.kill_entry(
                            index,
                            listed,
                            service.and_then(|it| stand_ins.get(&it)).copied(),
                            now,
                        )
                    }
                };
                if has_ended {
                    *killed.flows.entry(listed.backend()).or_default() += 1;
                }
            }
            Ok(killed)
        })
    }

    /// Gives the services of these flows a stand-in, and has all their packets consult the flow table.
    fn prepare_kill(&mut self, flows: &[(Place, Entry)]) -> Result<FxHashMap<ServiceId, BackendId>> {
        let mut stand_ins = FxHashMap::default();
        for (_, entry) in flows
            .iter()
            .filter(|(place, it)| matches!(place, Place::Entry(_)) && it.protocol() == Protocol::Tcp)
        {
            let service = self.maps.backends.get(entry.backend().index()).service();
            let Some(service) = service.filter(|it| !stand_ins.contains_key(it)) else { continue };
            let Some((&key, known)) = self.services.iter().find(|(_, it)| it.id == service) else { continue };
            let id = match known.killed_flows {
                Some(id) => id,
                None => self.fresh_id(&bytemuck::Zeroable::zeroed())?,
            };
            self.maps.backend_labels.set(id.index(), &BackendLabel::of_killed_flows());
            self.maps
                .backends
                .set(id.index(), &Backend::default().in_service(service, FlowPolicy::End, LINGER));
            stand_ins.insert(service, id);
            self.services.entry(key).and_modify(|written| written.killed_flows = Some(id));
        }
        for written in self.services.values_mut().filter(|it| stand_ins.contains_key(&it.id)) {
            written.table.mark_all(&self.maps, self.epoch);
        }
        // A note that is still queued would give its flow the old backend again.
        self.drain_queues()?;
        Ok(stand_ins)
    }

    /// False if the flow has gone meanwhile. A UDP flow's next datagram starts a new one.
    fn kill_entry(&self, index: EntryIndex, listed: Entry, stand_in: Option<BackendId>, now: Time) -> bool {
        let killed = match stand_in {
            Some(id) if listed.protocol() == Protocol::Tcp => {
                Entry::new(listed.tag(), id, State::Closing, now.before(Seconds(1)))
            }
            _ => Entry::EMPTY,
        };
        loop {
            let entry = self.maps.flows.get(index);
            if (entry.tag(), entry.backend()) != (listed.tag(), listed.backend()) {
                return false;
            } else if self.maps.flows.replace(index, entry, killed) {
                return true;
            }
        }
    }
}
