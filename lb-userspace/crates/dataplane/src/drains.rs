//! What a drain must know of a backend beyond its entries: since when it drains, and whether it may have untracked flows.
//!
//! The data path counts each backend's packets that it could not track, and a backend is suspect when that count rises.
//! Only userspace uses this map; it is pinned to outlast a restart.

use std::time::Duration;

use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use lb_common::backend::{BackendId, MAX_BACKENDS};
use lb_common::clock::Seconds;
use lb_model::edit::Untracked;
use nix::time::{ClockId, clock_gettime};
use parking_lot::Mutex;

use super::mapped::Mapped;
use super::{FlowCounts, Maps, Pins};

const PIN: &str = "drains";
/// How long after it is written a table may still place flows: it is switched, and packets are in flight.
const SWITCH_LAG: Duration = Duration::from_millis(500);

/// Milliseconds since boot.
#[repr(transparent)]
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
struct Stamp(u64);

impl Stamp {
    const NONE: Self = Self(0);
    const FOREVER: Self = Self(u64::MAX);

    fn now() -> Self {
        Self(1).after(clock_gettime(ClockId::CLOCK_MONOTONIC).map(Duration::from).unwrap_or_default())
    }

    fn after(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_millis() as u64))
    }

    fn before(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(span.as_millis() as u64).max(1))
    }

    fn elapsed(self) -> Option<Duration> {
        if self == Self::NONE {
            None
        } else {
            Some(Duration::from_millis(Self::now().0.saturating_sub(self.0)))
        }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Record {
    draining_since: Stamp,
    /// When it last had slots.
    fed_until: Stamp,
    /// When its flows were last counted.
    counted_at: Stamp,
    /// When it may last have got a packet whose flow is not in the table.
    untracked_at: Stamp,
    /// When a peer was lost that may have had flows with it which it had not sent.
    orphaned_at: Stamp,
    /// Its untracked packets and skipped SYNs, at the last look.
    misses: u64,
    /// All its packets then.
    packets: u64,
    /// Its idle flows at the last count.
    idle_flows: u64,
    /// How long a silent flow of its service counts as live.
    idle_timeout: Seconds,
    /// 1 once idle flows of it have had to give up their entries.
    has_lost_idle_flows: u32,
}

impl Record {
    /// Whether it may have gained flows since they were last counted.
    fn was_fed(&self) -> bool {
        self.fed_until >= self.counted_at
    }
}

/// What the writer says of a backend.
#[derive(Clone, Copy)]
pub(super) struct Role {
    pub has_slots: bool,
    pub is_draining: bool,
    pub idle_timeout: Seconds,
}

pub struct Drains {
    records: Mapped<Record>,
    /// Held while a record is changed.
    lock: Mutex<()>,
}

impl Drains {
    /// If the pins lack the map, it makes one and leaves it to `pin`.
    pub(super) fn open(pins: &Pins) -> Result<Self> {
        let records = Mapped::open_or_create(&pins.path(PIN), "lb_drains", MAX_BACKENDS)?;
        Ok(Self { records, lock: Mutex::default() })
    }

    pub(super) fn pin(&self, pins: &Pins) -> Result<()> {
        self.records.pin_if_new(&pins.path(PIN))
    }

    fn change(&self, backend: BackendId, change: impl FnOnce(&mut Record)) {
        let _only_change = self.lock.lock();
        let mut record = self.records.get(backend.index());
        change(&mut record);
        self.records.set(backend.index(), &record);
    }

    /// For an id that goes to a new backend.
    pub(super) fn clear(&self, backend: BackendId) {
        self.change(backend, |record| *record = Record { counted_at: Stamp::now(), ..Record::zeroed() });
    }

    /// None unless it is drained or deleted.
    pub fn draining_for(&self, backend: BackendId) -> Option<Duration> {
        self.records.get(backend.index()).draining_since.elapsed()
    }

    /// The backend has, or may have, live flows that the table lacks.
    pub(super) fn suspect(&self, backend: BackendId) {
        self.change(backend, |record| record.untracked_at = Stamp::now());
    }

    pub(super) fn note_lost_idle_flows(&self, backend: BackendId) {
        self.change(backend, |record| record.has_lost_idle_flows = 1);
    }

    /// `heir` is the same server in another service, and takes over some of its flows.
    pub(super) fn pass_on(&self, backend: BackendId, heir: BackendId) {
        let from = self.records.get(backend.index());
        self.change(heir, |record| {
            record.untracked_at = record.untracked_at.max(from.untracked_at);
            record.orphaned_at = record.orphaned_at.max(from.orphaned_at);
            record.has_lost_idle_flows |= from.has_lost_idle_flows;
        });
    }

    pub(super) fn untracked(&self, backend: BackendId) -> Untracked {
        let record = self.records.get(backend.index());
        match record.untracked_at.max(record.orphaned_at).elapsed() {
            Some(silence) if silence <= Duration::from_secs(record.idle_timeout.0.into()) => Untracked::Live,
            None if record.has_lost_idle_flows == 0 => Untracked::None,
            _ => Untracked::Idle,
        }
    }
}

impl Maps {
    pub(super) fn set_role(&self, backend: BackendId, role: Role) {
        let now = Stamp::now();
        self.drains.change(backend, |record| {
            record.idle_timeout = role.idle_timeout;
            if role.is_draining != (record.draining_since != Stamp::NONE) {
                record.draining_since = if role.is_draining { now } else { Stamp::NONE };
            }
            if role.has_slots && !record.was_fed() {
                let traffic = self.cpus.traffic_of(backend);
                (record.misses, record.packets) = (traffic.untracked, traffic.packets);
            }
            if role.has_slots {
                record.fed_until = Stamp::FOREVER;
            } else if record.fed_until == Stamp::FOREVER {
                record.fed_until = now.after(SWITCH_LAG);
            }
        });
    }

    /// A peer sends none of the flows that follow the table. So after its loss, a backend may have quiet flows that no node
    /// knows, if it had slots when the peer was last heard. `quiet_for` is how long ago the peer last had a packet.
    pub fn note_lost_peer(&self, unheard_for: Duration, quiet_for: Duration) {
        let (heard_at, last_packet) = (Stamp::now().before(unheard_for), Stamp::now().before(quiet_for));
        let is_hashed = |&id: &BackendId| self.service_of(id).is_some_and(|it| !it.places_anywhere());
        for backend in self.tracking_backends().filter(is_hashed) {
            self.drains.change(backend, |record| {
                if record.fed_until >= heard_at {
                    record.orphaned_at = record.orphaned_at.max(last_packet);
                }
            });
        }
    }

    /// For when the lost peers are back with their flow tables, or one of them is back without.
    pub fn settle_lost_peers(&self, have_their_flows: bool) {
        for backend in self.tracking_backends() {
            self.drains.change(backend, |record| {
                let orphaned_at = std::mem::replace(&mut record.orphaned_at, Stamp::NONE);
                if !have_their_flows {
                    record.untracked_at = record.untracked_at.max(orphaned_at);
                }
            });
        }
    }

    /// Notes which backends have had untracked packets since the last look.
    pub fn note_untracked(&self) {
        for backend in self.tracking_backends() {
            if self.drains.records.get(backend.index()).misses != self.cpus.traffic_of(backend).untracked {
                self.drains.change(backend, |record| self.look_at(backend, record, false));
            }
        }
    }

    /// The same, after a count. No counter shows the flows that others push out of the table: new ones if it
    /// `is_overrun`, and idle ones if it `is_full`.
    pub(super) fn note_count(&self, counts: &FlowCounts, is_overrun: bool, is_full: bool) {
        let now = Stamp::now();
        for backend in self.tracking_backends() {
            self.drains.change(backend, |record| {
                self.look_at(backend, record, is_overrun);
                let idle_flows = counts.of(backend).idle.into();
                record.has_lost_idle_flows |= u32::from(is_full && idle_flows < record.idle_flows);
                (record.counted_at, record.idle_flows) = (now, idle_flows);
            });
        }
    }

    fn look_at(&self, backend: BackendId, record: &mut Record, is_overrun: bool) {
        if !record.was_fed() {
            return;
        }
        let traffic = self.cpus.traffic_of(backend);
        if traffic.untracked != record.misses || is_overrun && traffic.packets != record.packets {
            record.untracked_at = record.untracked_at.max(record.fed_until.min(Stamp::now()));
        }
        (record.misses, record.packets) = (traffic.untracked, traffic.packets);
    }

    /// Those that use the flow table. NAT drops a packet that it cannot track.
    fn tracking_backends(&self) -> impl Iterator<Item = BackendId> {
        BackendId::all().filter(|&id| self.service_of(id).is_some_and(|it| it.tracked() && !it.translates()))
    }
}
