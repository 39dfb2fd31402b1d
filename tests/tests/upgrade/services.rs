//! The services that go through the upgrade: one of each kind, in each family.

use std::fmt::Write;
use std::net::SocketAddr;

use lb_tests::{Addresses, Family, SMALL, VIP};

/// Where the backends answer the health check.
pub const CHECK_PORT: u16 = 90;

/// Each has the VIP's port as its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Direct = 80,
    Nat = 81,
    /// Second chance, with no flow table.
    Chance = 82,
    /// Second chance, with tracking that begins after the pool has changed, as on a node that joins a fleet.
    TrackedChance = 83,
}

#[derive(Clone, Copy, Debug)]
pub struct Service {
    pub kind: Kind,
    pub family: Family,
}

impl Service {
    pub fn all() -> impl Iterator<Item = Self> {
        let kinds = [Kind::Direct, Kind::Nat, Kind::Chance, Kind::TrackedChance];
        kinds.into_iter().flat_map(|kind| Family::BOTH.map(|family| Self { kind, family }))
    }

    pub fn name(self) -> String {
        format!("{:?}-{:?}", self.kind, self.family).to_lowercase()
    }

    pub fn vip(self) -> SocketAddr {
        VIP.at(self.family, self.kind as u16)
    }

    /// Such a service takes no UDP.
    pub fn has_second_chance(self) -> bool {
        matches!(self.kind, Kind::Chance | Kind::TrackedChance)
    }

    /// As the config and the commands name it.
    pub fn backend(self, index: usize) -> String {
        let backend = Addresses::backend(index).at(self.family, 80);
        if self.kind == Kind::Nat { backend.to_string() } else { backend.ip().to_string() }
    }

    fn keys(self, has_joined: bool) -> String {
        let vip = self.vip();
        let both = format!("vip = ['{vip}', '{vip}/udp']\nidle_timeout = '1h'");
        let chance = format!("vip = '{vip}'\nmode = 'gue'\nsecond_chance = true");
        match self.kind {
            Kind::Direct => both,
            Kind::Nat => both + "\nmode = 'fullnat'",
            Kind::TrackedChance if has_joined => chance,
            Kind::Chance | Kind::TrackedChance => chance + "\ntracking = 'none'",
        }
    }
}

/// A VIP with no backend, whose packets are counted as drops.
pub fn empty_vip() -> SocketAddr {
    VIP.at(Family::V4, 84)
}

/// With the first three backends. `has_joined` turns on the tracking of `Kind::TrackedChance`.
pub fn config(has_joined: bool) -> String {
    let mut text = SMALL.replace("'eth0'", "'eth0', 'eth1'");
    // A backend that failed once stays down for minutes, unless a start forgets its health.
    let check =
        format!("kind = 'tcp', port = {CHECK_PORT}, interval = '1s', timeout = '30s', fall = 1, rise = 250");
    for service in Service::all() {
        let (name, keys) = (service.name(), service.keys(has_joined));
        let backends: Vec<_> = (0..3).map(|index| service.backend(index)).collect();
        writeln!(
            text,
            "[[service]]\nname = '{name}'\n{keys}\ncheck = {{ {check} }}\nbackends = {backends:?}"
        )
        .unwrap();
    }
    writeln!(text, "[[service]]\nname = 'empty'\nvip = '{}/udp'", empty_vip()).unwrap();
    text
}
