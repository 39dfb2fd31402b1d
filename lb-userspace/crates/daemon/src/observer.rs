//! Keeps each member's next hop and health up to date.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use lb_host::health::{self, Checker, Checks, Probe};
use lb_host::net::{self, Hops, Neighbours, Netlink, Sighting, TooBig, Topology};
use lb_model::config::{Config, Service};
use lb_model::hop::Reach;
use lb_model::plan::{self, Health, HostPorts, Member, NatPlan, Pool, PoolKey, Roster};
use rustc_hash::{FxHashMap, FxHashSet};

use super::inbox::Inbox;

/// A pool's probes, in the order of its members.
struct Probed {
    service: Arc<Service>,
    probes: Vec<Arc<[Arc<Probe>]>>,
}

pub struct Observer {
    pub netlink: Netlink,
    pub topology: Topology,
    host_ports: Option<HostPorts>,
    hops: Hops,
    checker: Checker,
    probed: FxHashMap<PoolKey, Probed>,
}

impl Observer {
    pub fn start(inbox: &Inbox) -> Result<Self> {
        let [for_network, for_mtu, for_hops, for_health] = [(); 4].map(|()| inbox.clone());
        let start = || -> io::Result<Self> {
            tokio::spawn(net::watch_changes(move || {
                for_network.post(|events| events.network_changed = true);
            })?);
            net::watch_too_big(move |report| {
                // Anyone can send these, so they must not pile up.
                for_mtu.post(|events| events.too_big.extend((events.too_big.len() < 1024).then_some(report)));
            })?;
            let neighbours =
                Neighbours::start(move |sighting| for_hops.post(|events| events.sightings.push(sighting)))?;
            Ok(Self {
                netlink: Netlink::open()?,
                topology: Topology::default(),
                host_ports: None,
                hops: Hops::new(neighbours),
                checker: Checker::start(move || for_health.post(|events| events.health_changed = true))?,
                probed: FxHashMap::default(),
            })
        };
        start().context("cannot open the sockets for next hops and health checks")
    }

    pub fn read_topology(&mut self, config: &Config) -> Result<()> {
        self.topology =
            Topology::read(&mut self.netlink, &config.interfaces).context("cannot list the interfaces")?;
        Ok(())
    }

    /// Follows the roster's backends. Routes are looked up for the new ones, or with `anew` for all.
    pub fn follow(&mut self, roster: &Roster, config: &Config, anew: bool) -> Result<()> {
        let ips: FxHashSet<_> =
            roster.pools.iter().flat_map(|pool| &pool.members).map(|it| it.backend.address.ip).collect();
        let followed =
            self.hops.follow(&ips, anew, &mut self.netlink, &self.topology, &config.vip_addresses());
        followed.context("cannot look up a route")
    }

    pub fn record(&mut self, sightings: &[Sighting], reports: &[TooBig]) {
        self.hops.record(sightings, reports, &self.topology);
    }

    pub fn forget_host_ports(&mut self) {
        self.host_ports = None;
    }

    pub fn plan_nat(&mut self, config: &Config) -> Result<NatPlan> {
        let host = self
            .host_ports
            .take()
            .map_or_else(net::read_host_ports, Ok)
            .context("cannot read the host's ports")?;
        Ok(NatPlan::new(config, &self.topology.own_addresses(), self.host_ports.insert(host)))
    }

    /// Whether the host's ports differ from those that NAT was planned around.
    pub fn have_host_ports_changed(&mut self) -> bool {
        self.host_ports.take_if(|known| net::read_host_ports().is_ok_and(|now| now != *known)).is_some()
    }

    pub fn is_outdated(&self) -> bool {
        self.hops.is_outdated()
    }

    /// Looks at the pools with the wanted indexes.
    pub fn observe(&mut self, roster: &mut Roster, is_starting: bool, is_wanted: impl Fn(usize) -> bool) {
        let now = Instant::now();
        // The old probes are dropped last, so that those still wanted keep running.
        let mut old = std::mem::take(&mut self.probed);
        // Services share probes, so every service has its say in them before any is read.
        let probe = |pool: &Pool| {
            let is_current = |it: &Probed| {
                Arc::ptr_eq(&it.service, &pool.service) && it.probes.len() == pool.members.len()
            };
            let kept = old.get(&pool.key).is_some_and(is_current).then(|| old.remove(&pool.key)).flatten();
            (kept.is_none(), kept.unwrap_or_else(|| self.probe(pool)))
        };
        let all: Vec<_> = roster.pools.iter().map(probe).collect();
        for (index, (pool, (is_new, probed))) in roster.pools.iter_mut().zip(all).enumerate() {
            let is_wanted = is_new || is_wanted(index);
            for (member, probes) in pool.members.iter_mut().zip(&probed.probes).take_while(|_| is_wanted) {
                let reach = match self.hops.reach(member.backend.address.ip) {
                    Reach::Resolving | Reach::Blind(_) if member.reach == Reach::Inherited => {
                        Reach::Inherited
                    }
                    reach => reach,
                };
                if is_new || reach != member.reach {
                    probes.iter().for_each(|probe| probe.aim(&reach));
                    log_reach(&pool.service, member, &reach);
                    member.reach = reach;
                    if let Some(flaw) = plan::flaw(&pool.service, member) {
                        tracing::warn!(service = %pool.service.name, backend = %member.backend.address, "{flaw}");
                    }
                }
                let before = member.health;
                (member.health, member.failure) = health::verdict(probes, before);
                if let Some(recheck) = member.recheck {
                    member.weigh_recheck(health::results_since(probes, recheck.since));
                }
                if member.health != before {
                    log_health(&pool.service, member);
                    if member.health == Health::Down {
                        self.hops.doubt(member.backend.address.ip);
                    }
                }
                member.ramp_up(&pool.service, now, is_starting);
            }
            self.probed.insert(pool.key, probed);
        }
        if !old.is_empty() {
            drop(old);
            self.checker.forget_ended();
        }
    }

    fn probe(&mut self, pool: &Pool) -> Probed {
        let checks = Checks::of(&pool.service);
        let probes =
            pool.members.iter().map(|it| self.checker.probes(&checks, it.backend.address, it.health));
        Probed { service: Arc::clone(&pool.service), probes: probes.collect() }
    }
}

fn log_reach(service: &Service, member: &Member, reach: &Reach) {
    let (service, backend) = (&service.name, member.backend.address);
    match (&member.reach, reach) {
        (before, Reach::Lost(reason)) if before != reach => {
            tracing::warn!(%service, %backend, reason = &**reason, "no next hop");
        }
        (Reach::Resolving | Reach::Inherited, _) => {}
        (before, Reach::Found(hop)) if before.hop() != Some(hop) => {
            tracing::info!(%service, %backend, mac = %hop.mac, mtu = hop.mtu, interface = %hop.way.interface, "new next hop");
        }
        _ => {}
    }
}

fn log_health(service: &Service, member: &Member) {
    let (service, backend) = (&service.name, member.backend.address);
    match member.health {
        Health::Down => {
            tracing::warn!(%service, %backend, reason = member.failure.as_deref(), "backend is down");
        }
        Health::Up => tracing::info!(%service, %backend, "backend is up"),
        Health::Pending | Health::Unchecked => {}
    }
}
