//! The map of the lists and the clients' rates. It exists only while something needs it.

use std::cmp::Reverse;
use std::mem::offset_of;
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use anyhow::Result;
use lb_common::client_rate::{self, Key, OFFENDERS};
use lb_common::guard::{Guards, Rules, ServiceRules};
use lb_common::service::ServiceId;
use lb_common::symbol::Symbol;
use lb_common::trie::{Node, Roots};
use nix::time::ClockId;

use super::Maps;
use super::mapped::{self, Mapped};
use super::object::{Definition, Symbols};
use super::pins::{Pins, create_pinned};

const PIN: &str = "guards";

pub struct GuardMap(Mapped<Guards>);

/// What matters of a `Rules`. No search reaches the nodes after these.
#[derive(Clone, Copy)]
pub(super) struct UsedRules<'a> {
    pub denied: &'a Roots,
    /// By service id.
    pub services: &'a [ServiceRules],
    pub nodes: &'a [Node],
}

/// A client that is over its service's rate.
pub struct Offender {
    pub service: ServiceId,
    pub client: IpAddr,
    pub refused: u64,
}

impl UsedRules<'_> {
    /// Each with its offset in a `Rules`.
    fn parts(&self) -> [(usize, &[u8]); 3] {
        [
            (offset_of!(Rules, denied), bytemuck::bytes_of(self.denied)),
            (offset_of!(Rules, services), bytemuck::cast_slice(self.services)),
            (offset_of!(Rules, nodes), bytemuck::cast_slice(self.nodes)),
        ]
    }
}

impl GuardMap {
    pub(super) fn create(pins: &Pins) -> Result<Self> {
        Self::unpin(pins)?;
        create_pinned(pins, PIN, 1).map(Self)
    }

    pub(super) fn open(pins: &Pins) -> Result<Option<Self>> {
        if pins.path(PIN).exists() {
            Ok(Some(Self(Mapped::open(&pins.path(PIN), Some(1))?)))
        } else {
            Ok(None)
        }
    }

    pub(super) fn unpin(pins: &Pins) -> Result<()> {
        pins.remove(PIN)
    }

    pub(super) fn symbols(&self) -> Symbols<'_> {
        vec![(Symbol::Guards, Definition::Value(self.0.fd()))]
    }

    fn words(&self, offset: usize, bytes: usize) -> &[AtomicU64] {
        &self.0.words(0)[offset / 8..][..bytes / 8]
    }

    fn start_of(side: u64) -> usize {
        offset_of!(Guards, sides) + (side as usize & 1) * size_of::<Rules>()
    }

    pub(super) fn holds(&self, side: u64, rules: UsedRules) -> bool {
        let holds = |(offset, bytes): &(usize, &[u8])| {
            mapped::equals(self.words(Self::start_of(side) + offset, bytes.len()), bytes)
        };
        rules.parts().iter().all(holds)
    }

    /// No packet may still read that side.
    pub(super) fn write(&self, side: u64, rules: UsedRules) {
        for (offset, bytes) in rules.parts() {
            mapped::store(self.words(Self::start_of(side) + offset, bytes.len()), bytes);
        }
    }
}

impl Maps {
    /// Those that were refused in the last minute, the worst first.
    pub fn offenders(&self) -> Result<Vec<Offender>> {
        let Some(guards) = self.guards() else { return Ok(Vec::new()) };
        let mut records: Vec<client_rate::Offender> = bytemuck::zeroed_vec(OFFENDERS);
        let words = guards.words(offset_of!(Guards, offenders), size_of_val(&*records));
        mapped::load(words, bytemuck::cast_slice_mut(&mut records));
        let now = Duration::from(ClockId::CLOCK_MONOTONIC.now()?).as_nanos() as u64;
        let offender = |record: &client_rate::Offender| {
            let service = ServiceId::all().find(|id| id.index() as u64 == record.service)?;
            let is_whole = record.key == Key::new(&self.secret, service, &record.client);
            is_whole.then(|| Offender { service, client: record.client.into(), refused: record.refused })
        };
        records.retain(|it| {
            it.refused > 0 && now.saturating_sub(it.nanoseconds) < client_rate::Offender::KEPT_NANOSECONDS
        });
        records.sort_unstable_by_key(|record| Reverse(record.refused));
        Ok(records.iter().filter_map(offender).collect())
    }
}
