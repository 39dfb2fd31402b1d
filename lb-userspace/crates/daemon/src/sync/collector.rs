//! Gathers what the peers need from the data path, and queues it for all of them.
//!
//! A *routine* scan keeps their copies of long flows fresh. An *urgent* one follows a change of any node's table, and
//! finds the flows that differ now. Scans go step by step, with the rings read in between.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use lb_dataplane::SlotSet;
use lb_dataplane::sync::{Audience, Batch, Copier, Cursor, SyncedService};
use lb_model::config::SyncFlows;

use super::agreement::Moved;
use super::node::{Node, State, Written};
use super::outbox::{Checkpoint, Item, Ticket};
use super::wire::{Backends, Message};

/// How often the rings are read: while any service's changes are wanted, and else.
const POLL: Duration = Duration::from_millis(4);
const IDLE_POLL: Duration = Duration::from_millis(50);
const HEARTBEAT: Duration = Duration::from_millis(250);

struct Scan {
    cursor: Cursor,
    /// None for a routine one.
    covers: Option<Ticket>,
}

struct Collector<'a> {
    node: &'a Node,
    flows: Option<SyncFlows>,
    scan: Option<Scan>,
    wants_scan: bool,
    last_routine: Instant,
    /// All that this ticket covers has been queued.
    settled: Ticket,
    last_checkpoint: (Instant, Ticket),
    /// When the rings were last found empty.
    drained_at: Instant,
    /// The data path's count of notes, and when that last rose.
    traffic: (u64, Option<Instant>),
}

pub async fn run(node: &Node) {
    let now = Instant::now();
    let mut collector = Collector {
        node,
        flows: None,
        scan: None,
        wants_scan: false,
        last_routine: now,
        settled: Ticket::default(),
        last_checkpoint: (now, Ticket::default()),
        drained_at: now,
        traffic: (0, None),
    };
    loop {
        let rest = collector.turn().unwrap_or_else(|error| {
            tracing::error!(error = format!("{error:#}"), "flow sync cannot read the data path");
            collector.wants_scan = true;
            Some(Duration::from_secs(1))
        });
        match rest {
            Some(rest) => drop(tokio::time::timeout(rest, node.wake_collector.notified()).await),
            None => tokio::task::yield_now().await,
        }
    }
}

impl Collector<'_> {
    /// Returns how long there is nothing to do.
    fn turn(&mut self) -> Result<Option<Duration>> {
        let (node, began) = (self.node, Instant::now());
        let mut copier = node.copier.lock();
        let ticket = self.take_requests(&mut copier);

        let mut batch = Batch::default();
        let (has_more, has_lost) = copier.read_changes(&mut batch)?;
        node.broadcast(&batch);
        if has_lost {
            node.state.lock().overflows += 1;
            self.wants_scan = true;
        }

        if self.wants_scan && self.scan.as_ref().is_none_or(|scan| scan.covers.is_none()) {
            (self.scan, self.wants_scan) =
                (Some(Scan { cursor: Cursor::default(), covers: Some(ticket) }), false);
        } else if self.scan.is_none() && self.last_routine.elapsed() >= copier.scan_period() {
            self.scan = Some(Scan { cursor: Cursor::default(), covers: None });
        }
        let is_scanning = self.step(&mut copier)?;
        if !has_more && !self.wants_scan && self.scan.as_ref().is_none_or(|scan| scan.covers.is_none()) {
            self.settled = ticket;
        }
        if self.settled > self.last_checkpoint.1 || self.last_checkpoint.0.elapsed() >= HEARTBEAT {
            self.queue_checkpoint(copier.watches_any());
        }
        if !has_more {
            self.drained_at = began;
        }
        let rest = if copier.watches_any() { POLL } else { IDLE_POLL };
        Ok(if has_more || is_scanning { None } else { Some(rest) })
    }

    /// Takes up what the owner and the publishers have left. Returns the latest ticket, which needs no more than that.
    fn take_requests(&mut self, copier: &mut Copier) -> Ticket {
        let (written, ticket, own_ticket) = {
            let mut state = self.node.state.lock();
            (state.written.take(), state.ticket, state.own_ticket)
        };
        if let Some(written) = written {
            self.follow(copier, &written);
        }
        let mut state = self.node.state.lock();
        self.wants_scan |= std::mem::take(&mut state.wants_scan);
        if std::mem::take(&mut state.have_agreements_changed) {
            copier.set_unsure(|service| unsure_slots(&state, service));
        }
        for subscription in state.peers.values_mut().filter_map(|peer| peer.subscription.as_mut()) {
            if subscription.wanted < own_ticket {
                subscription.wanted = own_ticket;
                subscription.wake.notify_one();
            }
        }
        ticket
    }

    fn follow(&mut self, copier: &mut Copier, Written { pools, placement, slot_key, moved }: &Written) {
        let (before, flows) = (Arc::clone(&self.node.state.lock().services), self.node.settings().flows);
        let (mut services, mut changed) = (BTreeMap::new(), Vec::new());
        for (pool, placed) in placement.join(pools) {
            let service = SyncedService::new(pool, placed, slot_key);
            let kept =
                before.get(&service.name).filter(|it| ***it == service && !moved.contains_key(&service.id));
            let service = kept.cloned().unwrap_or_else(|| Arc::new(service));
            if kept.is_none() {
                changed.push(Arc::clone(&service));
            }
            services.insert(service.name.clone(), service);
        }
        if changed.is_empty() && services.len() == before.len() && self.flows == Some(flows) {
            return copier.follow_tables();
        }
        copier.follow(&services.values().cloned().collect::<Vec<_>>(), *slot_key, flows == SyncFlows::All);
        (self.flows, self.wants_scan) = (Some(flows), true);

        let mut state = self.node.state.lock();
        (state.services, state.have_agreements_changed) = (Arc::new(services), true);
        for service in changed {
            let earlier = before.get(&service.name).filter(|it| it.id == service.id);
            if earlier.is_none_or(|it| it.backends != service.backends) {
                state.broadcast(&Item::Frame {
                    frame: Message::Backends(Backends::new(&service)).frame(),
                    records: 0,
                });
            }
            let moved = match (earlier, moved.get(&service.id)) {
                (Some(_), Some(slots)) => Moved::Slots(slots.clone()),
                (Some(earlier), None) if earlier.table == service.table => continue,
                _ => Moved::Any,
            };
            announce(&mut state, &service, &moved);
        }
        for subscription in state.peers.values().filter_map(|peer| peer.subscription.as_ref()) {
            subscription.wake.notify_one();
        }
    }

    /// Takes the scan one step further, at the pace of the quickest peer. Returns whether it can go on at once.
    fn step(&mut self, copier: &mut Copier) -> Result<bool> {
        let Some(scan) = &mut self.scan else { return Ok(false) };
        let has_room = {
            let state = self.node.state.lock();
            let outboxes = state.peers.values().filter_map(|peer| peer.publication.as_ref());
            outboxes.map(|it| it.outbox.has_room()).max().unwrap_or(true)
        };
        if !has_room {
            return Ok(false);
        }
        let mut batch = Batch::default();
        let has_ended = copier.scan(&mut scan.cursor, Audience::AllPeers, &mut batch)?;
        self.node.broadcast(&batch);
        if has_ended {
            match scan.covers {
                Some(ticket) => self.settled = self.settled.max(ticket),
                None => copier.end_routine(),
            }
            (self.scan, self.last_routine) = (None, Instant::now());
        }
        Ok(true)
    }

    /// While nothing is watched, a change is never left waiting for the next look at the rings.
    fn queue_checkpoint(&mut self, watches_any: bool) {
        let (notes, now) = (self.node.maps.cpus.notes(), Instant::now());
        if notes != self.traffic.0 {
            self.traffic = (notes, Some(now));
        }
        let last_unsent = self.traffic.1.filter(|_| self.flows != Some(SyncFlows::All));
        let checkpoint = Checkpoint {
            covers: self.settled,
            since: if watches_any { self.drained_at } else { now },
            quiet_seconds: last_unsent.map(|at| at.elapsed().as_secs() as u32),
        };
        self.node.state.lock().broadcast(&Item::Checkpoint(checkpoint));
        self.last_checkpoint = (now, self.settled);
    }
}

/// Notes a new table of ours for each peer: to compare with its own, and to tell it.
fn announce(state: &mut State, service: &SyncedService, moved: &Moved) {
    for peer in state.peers.values_mut() {
        if let Some(publication) = &mut peer.publication {
            publication.agreement.we_have(&service.name, service.table, moved);
        }
        if let Some(subscription) = &mut peer.subscription {
            let unannounced = subscription.unannounced.entry(service.name.clone());
            unannounced.and_modify(|earlier| earlier.add(moved)).or_insert_with(|| moved.clone());
        }
    }
}

fn unsure_slots(state: &State, service: &SyncedService) -> Option<SlotSet> {
    let mut of_peers =
        state.peers.values().filter_map(|peer| peer.publication.as_ref()?.agreement.unsure(&service.name));
    let mut all = of_peers.next()?.clone();
    of_peers.for_each(|moved| all.add(moved));
    Some(all.slots().cloned().unwrap_or_else(SlotSet::all))
}
