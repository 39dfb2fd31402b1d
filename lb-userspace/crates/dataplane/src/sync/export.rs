//! Finds the entries that the peers need: in the rings of changes, or by a scan of the tables.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::Result;
use lb_common::changes::Kind;
use lb_common::clock::{Seconds, Time};
use lb_common::entry::{Entry, State};
use lb_common::flow::{FlowHasher, Protocol};
use lb_common::persistence::{ClientKey, ENTRIES};
use lb_common::rules::{is_idle, last_activity};
use lb_common::tracking::{EntryIndex, Found};

use super::records::{Age, Flags};
use super::scope::refresh_step;
use super::{Batch, ClientRecord, Copier, FlowRecord, NatRecord, merge};

/// The entries that a scan looks at between two checks of whether its batch is full.
const STRIDE: usize = Batch::FULL / 4;
/// Strides in one step of a scan, which then takes under a millisecond. A snapshot's steps are longer.
const STRIDES: usize = 128;
const REPLAY_PERIOD: Duration = Duration::from_millis(25);
const HANDSHAKE_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    /// They get what they have not been told.
    AllPeers,
    /// It gets a snapshot.
    NewPeer,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Table {
    #[default]
    Nat,
    Flows,
    Clients,
    QuicIds,
}

/// How far a scan has come.
#[derive(Default)]
pub struct Cursor {
    table: Table,
    index: usize,
}

/// Why an entry is looked at.
#[derive(Clone, Copy)]
struct Occasion {
    audience: Audience,
    flags: Flags,
    now: Time,
}

impl Occasion {
    /// `timeout` is the one that the entry's deadline follows.
    fn is_due(self, told: Entry, entry: Entry, timeout: Seconds) -> bool {
        let has_moved =
            (refresh_step(timeout)..=Entry::MAX_AHEAD).contains(&entry.deadline().since(told.deadline()));
        let is_told = told == entry.with(entry.state(), told.deadline()) && !has_moved;
        self.audience == Audience::NewPeer || !is_told
    }

    fn note(self, told: &mut Entry, entry: Entry) {
        if self.audience == Audience::AllPeers {
            *told = entry;
        }
    }
}

impl Copier {
    /// Fills a batch from the rings. Returns whether they may have more, and whether they have lost changes.
    pub fn read_changes(&mut self, batch: &mut Batch) -> Result<(bool, bool)> {
        // A CPU that gets no more packets leaves the last notes of a burst in its queue.
        if self.replayed_at.elapsed() >= REPLAY_PERIOD && self.watches_any() {
            self.maps.replay_queues(self.clock.now()?);
            self.replayed_at = Instant::now();
        }
        let mut changes = self.maps.take_replayed_changes();
        let has_lost = self.rings.read(&self.maps.cpus, &mut changes, Batch::FULL);
        let (news, is_flooded) = (Flags::NEWS, self.is_flooded());
        if changes.is_empty() {
            return Ok((false, has_lost));
        }
        let occasion = Occasion { audience: Audience::AllPeers, flags: news, now: self.clock.now()? };
        for change in &changes {
            let index = change.index();
            match change.kind() {
                Some(Kind::Flow) => self.export_flow(index, occasion, batch),
                Some(Kind::TakenOver) if !is_flooded => self.note_takeover(index),
                Some(Kind::Nat) => self.export_nat(index, occasion, batch),
                Some(Kind::NatOpened) => {
                    self.export_nat(
                        index,
                        Occasion { flags: news.with(Flags::OPENED, true), ..occasion },
                        batch,
                    );
                }
                Some(Kind::Client) => self.export_client(Table::Clients, index, occasion, batch),
                Some(Kind::QuicId) => self.export_client(Table::QuicIds, index, occasion, batch),
                Some(Kind::TakenOver) | None => {}
            }
        }
        Ok((changes.len() == Batch::FULL, has_lost))
    }

    /// A flow whose SYN has skipped the table looks like one that is taken over, and no peer needs its end.
    fn is_flooded(&mut self) -> bool {
        let count = self.maps.cpus.skipped_syns();
        if count != self.skipped_syns.0 {
            self.skipped_syns = (count, Some(Instant::now()));
        }
        self.skipped_syns.1.is_some_and(|at| at.elapsed() < HANDSHAKE_TIME)
    }

    pub(super) fn export_news_of_record(&mut self, place: usize, now: Time, batch: &mut Batch) {
        self.export_nat(place, Occasion { audience: Audience::AllPeers, flags: Flags::NEWS, now }, batch);
    }

    /// Takes a scan one step further. Returns whether it has ended.
    pub fn scan(&mut self, cursor: &mut Cursor, audience: Audience, batch: &mut Batch) -> Result<bool> {
        let occasion = Occasion { audience, flags: Flags::default(), now: self.clock.now()? };
        if cursor.table == Table::Flows && cursor.index == 0 {
            self.maps.replay_queues(occasion.now);
        }
        let len = self.len_of(cursor.table);
        // A new node's snapshot must end before its peer's has filled the table, or it sends all that back.
        let strides = if audience == Audience::NewPeer { 16 * STRIDES } else { STRIDES };
        for _ in 0..strides {
            let range = cursor.index..len.min(cursor.index + STRIDE);
            cursor.index = range.end;
            self.export_range(cursor.table, range, occasion, batch);
            if cursor.index >= len {
                let table = match cursor.table {
                    Table::Nat => Table::Flows,
                    Table::Flows => Table::Clients,
                    Table::Clients => Table::QuicIds,
                    Table::QuicIds => return Ok(true),
                };
                *cursor = Cursor { table, index: 0 };
                break;
            }
            if batch.len() + STRIDE > Batch::FULL {
                break;
            }
        }
        Ok(false)
    }

    /// Zero for a table that no service uses.
    fn len_of(&self, table: Table) -> usize {
        let services = || self.scope.services.iter().map(|it| &it.service);
        match table {
            Table::Nat => self.nat.as_ref().map_or(0, |(_, told)| told.0.len()),
            Table::Flows if services().any(|it| !it.settings.translates()) => self.told_flows.0.len(),
            Table::Clients if services().any(|it| it.persistence != Seconds(0)) => ENTRIES,
            Table::QuicIds if services().any(|it| it.settings.by_quic_id()) => ENTRIES,
            _ => 0,
        }
    }

    fn export_range(&mut self, table: Table, range: Range<usize>, occasion: Occasion, batch: &mut Batch) {
        // Most entries are empty, and which ones is hard to predict. So those in use are listed first, without a branch.
        fn list(range: Range<usize>, used: &mut [usize], is_used: impl Fn(usize) -> bool) -> usize {
            range.fold(0, |count, index| {
                used[count] = index;
                count + usize::from(is_used(index))
            })
        }
        let mut used = [0; STRIDE];
        let count = match (table, &self.nat, &self.picks) {
            (Table::Flows, ..) => {
                list(range, &mut used, |index| self.maps.flows.get(EntryIndex(index as u32)) != Entry::EMPTY)
            }
            (Table::Nat, Some((nat, _)), _) => list(range, &mut used, |index| nat.state(index).is_in_use()),
            (Table::Clients, _, Some((picks, _))) => {
                list(range, &mut used, |index| picks.clients.get(index) != Entry::EMPTY)
            }
            (Table::QuicIds, _, Some((picks, _))) => {
                list(range, &mut used, |index| picks.quic_ids.get(index) != Entry::EMPTY)
            }
            _ => 0,
        };
        if table == Table::Flows && occasion.audience == Audience::NewPeer {
            used[..count].iter().for_each(|&index| self.maps.flows.prefetch_client(index));
        }
        for &index in &used[..count] {
            match table {
                Table::Flows => self.export_flow(index, occasion, batch),
                Table::Nat => self.export_nat(index, occasion, batch),
                Table::Clients | Table::QuicIds => self.export_client(table, index, occasion, batch),
            }
        }
    }

    /// A node that had the flow before waits for its end, so it counts as one that the peers have been told of. Its first
    /// packet here proves nothing, and is not sent.
    fn note_takeover(&mut self, index: usize) {
        if let Some(told) = self.told_flows.0.get_mut(index) {
            let entry = self.maps.flows.get(EntryIndex(index as u32));
            *told = entry.with(State::HalfOpen, entry.deadline());
        }
    }

    fn export_flow(&mut self, index: usize, occasion: Occasion, batch: &mut Batch) {
        let (maps, sends_all, slot_key) = (&*self.maps, self.scope.sends_all, self.scope.slot_key);
        let Some(told) = self.told_flows.0.get_mut(index) else { return };
        let found =
            Found { index: EntryIndex(index as u32), entry: maps.flows.get(EntryIndex(index as u32)) };
        let entry = found.entry;
        let Some(watched) = self.scope.of(entry.backend()).filter(|_| entry != Entry::EMPTY) else { return };
        let (settings, was_told) = (watched.service.settings, told.tag() == entry.tag());
        if !was_told && !watched.is_watched(sends_all) || settings.translates() {
            return;
        }
        if was_told && !is_idle(entry, occasion.now) {
            watched.keep_watching();
        }
        let idle_timeout = settings.idle_timeout(entry.protocol());
        if !occasion.is_due(*told, entry, idle_timeout) {
            return;
        }
        let Some(flow) = maps.flows.flow(&maps.secret, found, &watched.service.vips) else { return };
        if !was_told && !watched.sends_all(sends_all) {
            let slot = slot_key.slot(&flow, settings.by_client());
            let owner = maps.owner(maps.services.get(watched.service.id.index()), slot);
            let is_unsure = watched.unsure.as_ref().is_some_and(|slots| slots.contains(slot.index()));
            if !is_unsure && owner.is_some_and(|owner| owner.backend() == entry.backend()) {
                return;
            }
            watched.keep_watching();
        }
        let backend = maps.backends.get(entry.backend().index());
        occasion.note(told, entry);
        // This node ends the flows of that backend, and the peers may have no reason to.
        if backend.resets() && entry.is_closed() {
            return;
        }
        let last_packet = if entry.is_closed() {
            entry.deadline().before(backend.close_timeout())
        } else {
            last_activity(entry, idle_timeout)
        };
        batch.flows.push(FlowRecord {
            client: flow.client,
            vip: flow.vip,
            ports: flow.ports,
            age: Age::of(last_packet, occasion.now),
            backend: entry.backend().index() as u16,
            state: entry.state() as u8,
            flags: occasion.flags.with(Flags::UDP, flow.protocol == Protocol::Udp),
        });
    }

    fn export_nat(&mut self, place: usize, occasion: Occasion, batch: &mut Batch) {
        let Some((nat, told)) = &mut self.nat else { return };
        let Some(told) = told.0.get_mut(place) else { return };
        let state = nat.state(place);
        let Some(watched) = self.scope.of(state.0.backend()).filter(|_| state.is_in_use()) else { return };
        let settings = watched.service.settings;
        if state.is_free(occasion.now)
            || !occasion.is_due(*told, state.0, settings.idle_timeout(state.0.protocol()))
        {
            return;
        }
        let record = nat.read(place);
        let is_ended_here = state.0.is_closed() && self.maps.backends.get(state.0.backend().index()).resets();
        if nat.state(place).uses() != state.uses() {
            return;
        }
        occasion.note(told, state.0);
        if is_ended_here {
            return;
        }
        let [last_hop, _] = bytemuck::cast(record.return_path.macs);
        batch.nat.push(NatRecord {
            translation: record.translation,
            expected: record.expected,
            age: merge::age_of_record(state, settings, occasion.now),
            last_hop,
            vlan: record.return_path.vlan,
            backend: state.0.backend().index() as u16,
            progress: state.progress(),
            flags: occasion.flags.with(Flags::UDP, state.0.protocol() == Protocol::Udp),
        });
    }

    fn export_client(&mut self, table: Table, index: usize, occasion: Occasion, batch: &mut Batch) {
        let (Some((picks, told)), is_id) = (&mut self.picks, table == Table::QuicIds) else { return };
        let Some(told) = told[usize::from(is_id)].0.get_mut(index) else { return };
        let table = if is_id { &picks.quic_ids } else { &picks.clients };
        let (entry, digest) = (table.get(index), table.digest(index));
        let Some(watched) = self.scope.of(entry.backend()).filter(|_| entry != Entry::EMPTY) else { return };
        let service = &watched.service;
        let timeout = if is_id { service.settings.idle_timeout(Protocol::Udp) } else { service.persistence };
        if entry.is_overdue(occasion.now)
            || !occasion.is_due(*told, entry, timeout)
            || !ClientKey::new(&self.maps.secret, service.id, digest).owns(entry)
        {
            return;
        }
        occasion.note(told, entry);
        let is_established = entry.state() == State::Established;
        batch.clients.push(ClientRecord {
            digest,
            remaining: entry.deadline().since(occasion.now),
            backend: entry.backend().index() as u16,
            flags: occasion.flags.with(Flags::QUIC_ID, is_id).with(Flags::ESTABLISHED, is_established),
            padding: 0,
        });
    }
}
