//! Which services NAT has no room for.
//!
//! The data path counts refused flows only for the whole node. But each backend has ports of its own, so one service can run
//! out while the others work. The NAT table tells which.

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::time::{Duration, Instant};

use rustc_hash::{FxHashMap, FxHashSet};

use crate::plan::{Member, MemberId, Pool, PoolKey, Pools};

/// The least time between two samples.
const PERIOD: Duration = Duration::from_millis(900);
/// How long NAT counts as full after it last was, so that readiness does not flap with each flow that ends.
const HOLD: Duration = Duration::from_secs(10);

/// Running totals of new flows.
pub struct NatLoad {
    /// Of each service in mode `fullnat`.
    pub opened: FxHashMap<PoolKey, u64>,
    pub refused: u64,
}

/// What NAT's flows hold, and how much there is.
pub struct NatUsage {
    pub records: u64,
    /// For each backend, in IPv4 and in IPv6.
    pub ports: [u64; 2],
    /// Each flow holds one record and one port.
    pub held: FxHashMap<MemberId, u64>,
}

/// A new flow tries so many ports and records that it is refused only when nearly all are taken.
fn is_nearly_all(used: u64, all: u64) -> bool {
    10 * used >= 9 * all
}

impl NatUsage {
    /// The services that have a backend with no port to spare. Empty if the table itself is full.
    pub fn short_of_ports(&self, pools: &Pools) -> FxHashSet<PoolKey> {
        if is_nearly_all(self.held.values().sum(), self.records) {
            return FxHashSet::default();
        }
        // Services that send to the same address and port share its source ports.
        let server = |pool: &Pool, member: &Member| {
            let address = member.backend.address;
            let vip_port = pool.service.vips.first().map(|vip| vip.ports.first);
            (address.ip, address.port.map(NonZeroU16::get).or(vip_port))
        };
        let translating = || pools.iter().filter(|pool| pool.service.translates());
        let mut held = FxHashMap::<(IpAddr, Option<u16>), u64>::default();
        for pool in translating() {
            for member in &pool.members {
                let own = self.held.get(&(pool.key, member.backend.address)).copied().unwrap_or_default();
                *held.entry(server(pool, member)).or_default() += own;
            }
        }
        let is_short = |pool: &Pool, member: &Member| {
            let ports = self.ports[usize::from(member.backend.address.ip.is_ipv6())];
            is_nearly_all(held[&server(pool, member)], ports)
        };
        let short = translating().filter(|pool| pool.members.iter().any(|member| is_short(pool, member)));
        short.map(|pool| pool.key).collect()
    }
}

#[derive(Default)]
pub struct NatCapacity {
    last: Option<(Instant, NatLoad)>,
    full_until: FxHashMap<PoolKey, Instant>,
}

impl NatCapacity {
    /// The services of which NAT has lately refused more new flows than it has opened.
    pub fn full(&self) -> FxHashSet<PoolKey> {
        self.full_until.keys().copied().collect()
    }

    /// Returns whether `full` has changed. `short_of_ports` is costly, so it is asked only after refusals. If it names no
    /// service, they count against all.
    pub fn sample_if_due(
        &mut self,
        now: Instant,
        read: impl FnOnce() -> NatLoad,
        short_of_ports: impl FnOnce() -> FxHashSet<PoolKey>,
    ) -> bool {
        if self.last.as_ref().is_some_and(|(at, _)| now < *at + PERIOD) {
            return false;
        }
        let (was_full, load) = (self.full(), read());
        self.full_until.retain(|_, until| now < *until);
        if let Some((_, before)) = &self.last
            && load.refused > before.refused
        {
            let mut suspects = short_of_ports();
            if suspects.is_empty() {
                suspects.extend(load.opened.keys());
            }
            let opened_by = |key| Some(load.opened.get(key)?.saturating_sub(*before.opened.get(key)?));
            if load.refused - before.refused > suspects.iter().filter_map(opened_by).sum() {
                self.full_until.extend(suspects.iter().map(|&key| (key, now + HOLD)));
            }
        }
        self.last = Some((now, load));
        self.full() != was_full
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::config;

    /// The first two send to one port of one backend.
    fn pools() -> (Pools, Vec<PoolKey>) {
        let service = |(port, backend)| {
            format!(
                "[[service]]\nname = 's{port}'\nvip = '203.0.113.1:{port}'\nmode = 'fullnat'\nbackends = ['{backend}']\n"
            )
        };
        let text = [(80, "10.0.1.1"), (81, "10.0.1.1:80"), (443, "10.0.1.1")].map(service).concat();
        let config = config::parse(&text, Path::new("test.toml")).unwrap();
        let pools = Pools::default().under(&config, Instant::now()).unwrap();
        let keys = pools.iter().map(|pool| pool.key).collect();
        (pools, keys)
    }

    #[test]
    fn nat_is_full_from_when_it_refuses_most_flows_until_it_has_not_for_a_while() {
        let (mut capacity, start, (_, keys)) = (NatCapacity::default(), Instant::now(), pools());
        let samples = [(0, 5, 900), (1, 105, 950), (2, 106, 990), (11, 200, 990), (12, 300, 990)];
        let full = samples.map(|(second, opened, refused)| {
            let load = || NatLoad { opened: keys.iter().copied().zip([opened, 0, 0]).collect(), refused };
            capacity.sample_if_due(start + Duration::from_secs(second), load, FxHashSet::default);
            capacity.full().len()
        });
        assert_eq!(full, [0, 0, 3, 3, 0]);
    }

    #[test]
    fn a_busy_service_neither_hides_nor_shares_anothers_lack_of_ports() {
        let (mut capacity, start, (_, keys)) = (NatCapacity::default(), Instant::now(), pools());
        let short = FxHashSet::from_iter([keys[0]]);
        for second in 0..2 {
            let opened = keys.iter().copied().zip([0, 0, 5000 * second]).collect();
            let load = || NatLoad { opened, refused: 20 * second };
            capacity.sample_if_due(start + Duration::from_secs(second), load, || short.clone());
        }
        assert_eq!(capacity.full(), short);
    }

    #[test]
    fn services_run_out_of_ports_together_if_they_share_a_server() {
        let (pools, keys) = pools();
        let short = |records, held: [u64; 3]| {
            let members = pools.iter().map(|pool| (pool.key, pool.members[0].backend.address));
            let usage = NatUsage { records, ports: [100, 5], held: members.zip(held).collect() };
            let short = usage.short_of_ports(&pools);
            keys.iter().map(|key| short.contains(key)).collect::<Vec<_>>()
        };
        assert_eq!(short(1000, [60, 40, 50]), [true, true, false]);
        assert_eq!(short(1000, [10, 40, 100]), [false, false, true]);
        assert_eq!(short(150, [10, 40, 100]), [false; 3]);
    }
}
