//! Enters a peer's flows and clients in this node's tables.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use lb_common::backend::BackendId;
use lb_common::bucket::{Client, FlowHash, WAYS};
use lb_common::clock::Time;
use lb_common::entry::{Entry, LINGER, State};
use lb_common::eviction::EvictionRank;
use lb_common::flow::FlowHasher;
use lb_common::nat::ReturnPath;
use lb_common::persistence::{self, ClientKey};
use lb_common::quic::id_len;
use lb_common::rules::last_activity;
use lb_common::service::{Service, ServiceId};
use lb_common::tracking::Entries;
use lb_model::config::BackendAddress;
use lb_model::hop::Mac;
use parking_lot::ReentrantMutexGuard;

use super::merge::{Order, Rivals};
use super::records::{Age, Flags};
use super::{Batch, ClientRecord, Copier, FlowRecord};
use crate::mapped;
use crate::tables::Owners;

/// Records whose memory is fetched together, so that the cache misses overlap.
pub(super) const PREFETCHED: usize = 16;
/// How often a record is entered again after a packet has changed its entry meanwhile.
pub(super) const RACES: usize = 3;

/// What a peer's backend id stands for here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LocalBackend {
    pub service: ServiceId,
    pub id: BackendId,
    pub address: BackendAddress,
}

/// The records of live flows that could not be kept.
#[derive(Default)]
pub struct Imported {
    pub no_room: u64,
    /// The sender's id of the backend of each that this node lacks, or has in a service of another kind.
    pub unknown: Vec<u16>,
    /// What this node knows of the same flows, and the peers do not.
    pub answer: Batch,
}

pub(super) enum Entered {
    /// Or this node's own record has won.
    Done,
    NoRoom,
    Raced,
}

impl Imported {
    pub(super) fn count(&mut self, is_live: bool, mut enter: impl FnMut() -> Entered) {
        let outcome = std::iter::repeat_with(&mut enter).take(RACES).find(|it| !matches!(it, Entered::Raced));
        self.no_room += u64::from(is_live && matches!(outcome, Some(Entered::NoRoom)));
    }
}

impl Copier {
    /// `local` translates the sender's backend ids. `way_back` gives this node's way to a client, whose packets reach the
    /// sender from this MAC address on this VLAN.
    pub fn import(
        &mut self,
        batch: &Batch,
        local: impl Fn(u16) -> Option<LocalBackend>,
        way_back: impl FnMut(IpAddr, (Mac, u16)) -> Option<ReturnPath>,
    ) -> Result<Imported> {
        let (maps, mut imported) = (Arc::clone(&self.maps), Imported::default());
        let marked = maps.marked_by_sync.lock();
        let now = self.clock.now()?;
        // The writer may have retired an id since the caller last heard from it.
        let find = |id: u16| {
            let backend =
                local(id).filter(|it| maps.backends.get(it.id.index()).service() == Some(it.service))?;
            Some((backend, maps.services.get(backend.service.index())))
        };
        let mut must_watch = false;
        for records in batch.flows.chunks(PREFETCHED) {
            let hashes: [_; PREFETCHED] =
                std::array::from_fn(|at| Some(self.prefetch_flow(records.get(at)?)));
            for (record, hash) in records.iter().zip(hashes.into_iter().flatten()) {
                let is_live = record.state == State::Established as u8;
                let Some((backend, service)) =
                    find(record.backend).filter(|(_, it)| it.tracked() && !it.translates())
                else {
                    imported.unknown.extend(Some(record.backend).filter(|_| is_live));
                    continue;
                };
                if self.mark_if_it_differs(record, backend, service) {
                    marked.borrow_mut().insert(backend.service);
                }
                must_watch |= self.watch(backend.id);
                imported.count(is_live, || self.enter_flow(record, &hash, (backend.id, service), now));
            }
        }
        self.import_nat(&batch.nat, find, way_back, now, &mut imported);
        for record in &batch.clients {
            let is_live = record.flags.has(Flags::ESTABLISHED);
            match find(record.backend) {
                Some((backend, _)) => imported.count(is_live, || self.enter_client(record, backend, now)),
                None => imported.unknown.extend(Some(record.backend).filter(|_| is_live)),
            }
        }
        // The writer goes next if it is waiting.
        ReentrantMutexGuard::unlock_fair(marked);
        if must_watch {
            self.write_watched();
        }
        Ok(imported)
    }

    /// The flow may go on here, and the peers then need its end. Returns whether its service was not watched.
    fn watch(&mut self, backend: BackendId) -> bool {
        let sends_all = self.scope.sends_all;
        let Some(watched) = self.scope.of(backend) else { return false };
        let was_watched = watched.is_watched(sends_all);
        watched.keep_watching();
        !was_watched
    }

    fn prefetch_flow(&self, record: &FlowRecord) -> FlowHash {
        let flows = &self.maps.flows;
        let hash = flows.hash(&self.maps.secret, &record.flow());
        hash.all().into_iter().for_each(|bucket| flows.buckets.prefetch(bucket as usize));
        let likely = hash.first() as usize * WAYS + hash.tag.way(0);
        flows.prefetch_client(likely);
        mapped::prefetch(&self.told_flows.0[likely]);
        hash
    }

    /// Or the fast path would send the flow to its slot's owner. Returns whether it differs.
    fn mark_if_it_differs(&self, record: &FlowRecord, backend: LocalBackend, service: Service) -> bool {
        if service.places_anywhere() {
            return false;
        }
        let slot = self.scope.slot_key.slot(&record.flow(), service.by_client());
        let Some((place, owner)) = service.table().zip(self.maps.owner(service, slot)) else { return true };
        if owner.backend() != backend.id && !owner.is_mixed() {
            Owners::mark_one(&self.maps, place, slot);
        }
        owner.backend() != backend.id
    }

    fn enter_flow(
        &mut self,
        record: &FlowRecord,
        hash: &FlowHash,
        (backend, service): (BackendId, Service),
        now: Time,
    ) -> Entered {
        let (flows, flow) = (&self.maps.flows, record.flow());
        let (idle_timeout, client) = (service.idle_timeout(flow.protocol), Client::of(&flow));
        let close_timeout = || self.maps.backends.get(backend.index()).close_timeout();
        let (state, timeout) = match record.state {
            1 => (State::HalfOpen, LINGER),
            2 => (State::Established, idle_timeout),
            3 => (State::Closing, close_timeout()),
            _ => (State::RESET, close_timeout()),
        };
        let theirs = Entry::new(hash.tag, backend, state, record.age.last_packet(now).after(timeout));
        let (old, is_same_flow) = match flows.find(hash) {
            Some(found) if flows.belongs_to(found.index, &client) => (found, true),
            Some(found) if EvictionRank::of(found.entry, now) >= EvictionRank::FINISHED => (found, false),
            Some(_) => return Entered::NoRoom,
            None => {
                let is_live = EvictionRank::of(theirs, now).is_live() && !theirs.is_closed();
                let needed = if is_live { EvictionRank::IDLE } else { EvictionRank::HALF_OPEN };
                // Ranking all its entries would be most of a snapshot's cost.
                let empty = flows.ways(hash.first(), hash.tag).find(|it| it.entry == Entry::EMPTY);
                let victim = empty.or_else(|| flows.most_evictable(hash, now));
                match victim.filter(|it| EvictionRank::of(it.entry, now) >= needed) {
                    Some(victim) => (victim, false),
                    None => return Entered::NoRoom,
                }
            }
        };
        let is_entered = if is_same_flow {
            let ours = old.entry;
            let last_packet = if ours.is_closed() {
                ours.deadline().before(close_timeout())
            } else {
                last_activity(ours, idle_timeout)
            };
            let is_news = record.flags.has(Flags::NEWS);
            let rivals = Rivals {
                ours: ours.state(),
                theirs: state,
                have_same_backend: ours.backend() == backend,
                order: Order::of(record.age, Age::of(last_packet, now), is_news),
                is_news,
            };
            !rivals.do_theirs_win() || flows.replace(old.index, ours, theirs)
        } else {
            flows.take(old, theirs, &client) == old.entry
        };
        if !is_entered {
            return Entered::Raced;
        }
        self.told_flows.0[old.index.0 as usize] = theirs;
        Entered::Done
    }

    fn enter_client(&mut self, record: &ClientRecord, backend: LocalBackend, now: Time) -> Entered {
        let (maps, is_id) = (&*self.maps, record.flags.has(Flags::QUIC_ID));
        let Some((picks, told)) = &mut self.picks else { return Entered::Done };
        let table = if is_id { &picks.quic_ids } else { &picks.clients };
        let key = ClientKey::new(&maps.secret, backend.service, record.digest);
        let state = if record.flags.has(Flags::ESTABLISHED) { State::Established } else { State::HalfOpen };
        let theirs = key.entry(backend.id, state, now, record.remaining);
        let is_usable = |entry: Entry| {
            let word = maps.backends.get(entry.backend().index());
            let leads_there = if is_id {
                word.serves(backend.service) && !word.is_down()
            } else {
                word.keeps_clients_of(backend.service)
            };
            leads_there && !entry.is_overdue(now)
        };
        let found = table.find(key);
        let Some((index, old)) = found.or_else(|| table.vacancy(key, now)) else { return Entered::NoRoom };
        let remaining = |entry: Entry| i64::from(entry.deadline().since(now).0);
        let order = Order::of_lead(remaining(theirs) - remaining(old));
        let new = if found.is_none() || !is_usable(old) {
            theirs
        } else if old.backend() == backend.id {
            if order == Order::Later || state != old.state() {
                persistence::renewed(old, theirs, now)
            } else {
                old
            }
        } else {
            // Two nodes have each picked for the client. Both must come to the same choice.
            let ours = maps.backend_labels.get(old.backend().index()).address();
            let do_theirs_win = match order {
                _ if state != old.state() => state == State::Established,
                Order::Same => backend.address < ours,
                order => order == Order::Later,
            };
            if do_theirs_win && is_usable(theirs) { theirs } else { old }
        };
        if !table.take((index, old), new, record.digest) {
            return Entered::Raced;
        }
        if is_id && (found.is_none() || new.state() != old.state()) {
            picks.note_id_len(backend.service, backend.id, id_len(record.digest));
        }
        told[usize::from(is_id)].0[index] = theirs;
        Entered::Done
    }
}
