//! Keeps each member's next hop and health up to date.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use lb_host::health::{self, CheckTimes, Checker, Checks, Meter, Probe};
use lb_host::net::route::Route;
use lb_host::net::{self, Hops, NeighbourUpdate, Neighbours, Netlink, Router, TooBig, Topology};
use lb_host::programs::Programs;
use lb_model::api::{Event, EventKind};
use lb_model::config::{BackendAddress, Config, Service};
use lb_model::hop::{Hop, Mac, Reach, VipAddresses};
use lb_model::plan::{self, Health, HostPorts, Member, NatPlan, Pool, PoolKey, Pools};
use lb_model::problem::Problem;
use lb_model::reason::Reason;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::history;
use crate::inbox::Inbox;

type Probes = FxHashMap<BackendAddress, Arc<[Arc<Probe>]>>;

/// Those of a pool's probes. Unlike the probes, they can be held without keeping a check running.
pub type Meters = Arc<FxHashMap<BackendAddress, Vec<Arc<Meter>>>>;

struct Probed {
    /// As it was when last observed.
    pool: Arc<Pool>,
    probes: Probes,
    meters: Meters,
}

impl Probed {
    fn fits(&self, pool: &Arc<Pool>) -> bool {
        let has_probes = |member: &Member| self.probes.contains_key(&member.backend.address);
        Arc::ptr_eq(&self.pool, pool)
            || Arc::ptr_eq(&self.pool.service, &pool.service)
                && self.probes.len() == pool.members.len()
                && pool.members.iter().all(has_probes)
    }
}

pub struct Observer {
    pub netlink: Netlink,
    pub topology: Topology,
    /// What has been logged of the parts of the topology that lb does not follow.
    warnings: Vec<Problem>,
    host_ports: Option<HostPorts>,
    /// Whether NAT was last planned on ports that the host uses too.
    shares_ports: bool,
    hops: Hops,
    /// The config's, as last followed.
    peers: Vec<IpAddr>,
    checker: Checker,
    /// With `--allow-exec`.
    pub programs: Option<Arc<Programs>>,
    probed: FxHashMap<PoolKey, Probed>,
    /// Whether the next hop or the health of any backend may have changed.
    is_stale: bool,
}

impl Observer {
    pub fn start<Job: Send + 'static>(inbox: &Inbox<Job>, programs: Option<Arc<Programs>>) -> Result<Self> {
        let [for_network, for_mtu, for_hops, for_health] = [(); 4].map(|()| inbox.clone());
        let start = || -> io::Result<Self> {
            tokio::spawn(net::watch_changes(move || {
                for_network.post(|events| events.network_changed = true);
            })?);
            net::watch_too_big(move |report| {
                // Anyone can send these, so they must not pile up.
                for_mtu.post(|events| events.too_big.extend((events.too_big.len() < 1024).then_some(report)));
            })?;
            let neighbours = Neighbours::start(move |update| {
                for_hops.post(|events| events.neighbour_updates.push(update));
            })?;
            Ok(Self {
                netlink: Netlink::open()?,
                topology: Topology::default(),
                warnings: Vec::new(),
                host_ports: None,
                shares_ports: false,
                hops: Hops::new(neighbours),
                peers: Vec::new(),
                checker: Checker::start(programs.clone(), move || {
                    for_health.post(|events| events.health_changed = true);
                })?,
                programs,
                probed: FxHashMap::default(),
                is_stale: true,
            })
        };
        start().context("cannot open the sockets for next hops and health checks")
    }

    pub fn read_topology(&mut self, config: &Config) -> Result<()> {
        self.topology =
            Topology::read(&mut self.netlink, &config.interfaces).context("cannot list the interfaces")?;
        let mut warnings = net::unfollowed_rules(&self.topology, config);
        warnings.extend(self.topology.excess_macs());
        for warning in warnings.iter().filter(|it| !self.warnings.contains(it)) {
            tracing::warn!(cause = warning.cause, help = warning.help, "{}", warning.error);
        }
        self.warnings = warnings;
        Ok(())
    }

    /// Follows the peers and the pools' backends. Routes are looked up for the new ones, or with `refresh_routes` for all.
    pub fn follow(&mut self, pools: &Pools, config: &Config, refresh_routes: bool) -> Result<()> {
        let backends = pools.iter().flat_map(|pool| &pool.members).map(|it| it.backend.address.ip);
        let ips: Vec<_> = config.peers.iter().copied().chain(backends).collect();
        self.is_stale |= refresh_routes || self.peers != config.peers;
        self.peers.clone_from(&config.peers);
        let followed = self.hops.follow(
            &ips,
            refresh_routes,
            &mut self.netlink,
            &self.topology,
            &VipAddresses::of(&config.services),
        );
        followed.context("cannot look up a route")
    }

    /// For a backend that is not followed yet.
    pub fn route_to(&mut self, ip: IpAddr, vips: &VipAddresses) -> io::Result<Option<Route>> {
        Router::new(&mut self.netlink, &self.topology, vips).route_to(ip)
    }

    /// Whether the backend is known to be another host on one of our links.
    pub fn is_on_link(&self, ip: IpAddr) -> bool {
        self.hops.way(ip).is_some_and(|way| way.gateway.is_none() && !way.routing.is_own_host)
    }

    /// The other balancers, each with its MAC address if it answers on one of our links.
    pub fn peers(&self) -> Vec<(IpAddr, Option<Mac>)> {
        let peer = |&ip: &IpAddr| match self.hops.reach(ip).hop() {
            Some(hop) if hop.way.routing.is_own_host => None,
            Some(hop) if hop.way.gateway.is_none() => Some((ip, Some(hop.mac))),
            _ => Some((ip, None)),
        };
        self.peers.iter().filter_map(peer).collect()
    }

    /// The way to a peer that answers on one of our links.
    pub fn hop_on_link(&self, peer: IpAddr) -> Option<Arc<Hop>> {
        self.hops.reach(peer).hop().filter(|_| self.is_on_link(peer)).cloned()
    }

    /// The address that this host sends to a peer from.
    pub fn source_for(&self, peer: IpAddr) -> Option<IpAddr> {
        self.hops.way(peer).filter(|way| !way.routing.is_own_host).map(|way| way.source)
    }

    pub fn record(&mut self, neighbour_updates: &[NeighbourUpdate], reports: &[TooBig]) {
        self.hops.record(neighbour_updates, reports, &self.topology);
    }

    pub fn meters(&self) -> FxHashMap<PoolKey, Meters> {
        self.probed.iter().map(|(&key, probed)| (key, Arc::clone(&probed.meters))).collect()
    }

    pub fn check_times(&self) -> CheckTimes {
        self.checker.times()
    }

    /// Has the next `observe` look at every pool.
    pub fn mark_stale(&mut self) {
        self.is_stale = true;
    }

    pub fn shares_nat_ports(&self) -> bool {
        self.shares_ports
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
        let plan = NatPlan::new(config, &self.topology.own_addresses(), self.host_ports.insert(host));
        let shared_before = std::mem::replace(&mut self.shares_ports, plan.shares_ports(config));
        if self.shares_ports && !shared_before {
            let warning = NatPlan::sharing_warning();
            tracing::warn!(cause = warning.cause, help = warning.help, "{}", warning.error);
        }
        Ok(plan)
    }

    /// Whether the host's ports differ from those that NAT was planned around.
    pub fn have_host_ports_changed(&mut self) -> bool {
        self.host_ports.take_if(|known| net::read_host_ports().is_ok_and(|now| now != *known)).is_some()
    }

    pub fn is_outdated(&self) -> bool {
        self.hops.is_outdated()
    }

    /// Looks at the pools that have changed since the last call, or at all if a next hop or health may have changed.
    pub fn observe(&mut self, pools: &mut Pools, is_starting: bool) {
        let (now, is_stale) = (Instant::now(), std::mem::take(&mut self.is_stale) || is_starting);
        // The old probes are dropped last, so that those still wanted keep running.
        let mut old = std::mem::take(&mut self.probed);
        let mut newly_probed = FxHashSet::default();
        // Services share probes, and a new probe starts from the health that they know. So all exist before any is read.
        self.probed.reserve(pools.len());
        for pool in pools.shared() {
            let kept =
                if old.get(&pool.key).is_some_and(|it| it.fits(pool)) { old.remove(&pool.key) } else { None };
            let probed = kept.unwrap_or_else(|| {
                newly_probed.insert(pool.key);
                let probes = start_probes(&mut self.checker, pool);
                let meters =
                    probes.iter().map(|(&backend, all)| (backend, all.iter().map(|it| it.meter()).collect()));
                Probed { pool: Arc::clone(pool), meters: Arc::new(meters.collect()), probes }
            });
            self.probed.insert(pool.key, probed);
        }
        for pool in pools.shared_mut() {
            let Some(probed) = self.probed.get_mut(&pool.key) else { continue };
            let is_new = newly_probed.contains(&pool.key);
            if !is_stale && !is_new && Arc::ptr_eq(&probed.pool, pool) {
                continue;
            }
            for index in 0..pool.members.len() {
                let mut member = pool.members[index].clone();
                let probes = &probed.probes[&member.backend.address];
                let ip = member.backend.address.ip;
                let is_own_host = self.hops.way(ip).is_some_and(|way| way.routing.is_own_host);
                member.is_balancer = is_own_host || self.peers.contains(&ip);
                update((&self.hops, &self.topology), &pool.service, &mut member, probes, is_new);
                member.ramp_up(&pool.service, now, is_starting);
                // A pool that stays the very same is not planned or written again.
                if member != pool.members[index] {
                    Arc::make_mut(pool).members[index] = member;
                }
            }
            probed.pool = Arc::clone(pool);
        }
        if !old.is_empty() {
            drop(old);
            self.checker.forget_ended();
        }
    }
}

fn start_probes(checker: &mut Checker, pool: &Pool) -> Probes {
    let checks = Checks::of(&pool.service);
    let start = |it: &Member| (it.backend.address, checker.probes(&checks, &it.backend, it.health));
    pool.members.iter().map(start).collect()
}

/// Gives a member its present next hop and health.
fn update(
    (hops, topology): (&Hops, &Topology),
    service: &Service,
    member: &mut Member,
    probes: &[Arc<Probe>],
    are_probes_new: bool,
) {
    let address = member.backend.address;
    let reach = hops.reach(address.ip);
    member.is_cut_off = matches!(reach, Reach::Stalled(_) | Reach::Blind(_));
    let reach = match reach {
        Reach::Resolving | Reach::Blind(_) if member.reach == Reach::Inherited => Reach::Inherited,
        reach => reach,
    };
    // Other services share the probes, and may well be able to use this host.
    let (for_probes, reach) = (reach.clone(), plan::reach_for(service, reach, |vip| topology.holds(vip)));
    if are_probes_new || reach != member.reach {
        probes.iter().for_each(|probe| probe.set_reach(&for_probes));
        log_reach(service, member, &reach);
        member.reach = reach;
        if let Some(flaw) = plan::flaw(service, member) {
            tracing::warn!(service = %service.name, backend = %address, "{flaw}");
        }
    }
    let before = member.health;
    (member.health, member.failure) = health::verdict(probes, before);
    if let Some(recheck) = member.recheck {
        member.apply_recheck(health::results_since(probes, recheck.since));
    }
    if member.health != before {
        log_health(service, member, before);
        if member.health == Health::Down {
            hops.doubt(address.ip);
        }
    }
}

fn log_reach(service: &Service, member: &Member, reach: &Reach) {
    let (service, backend) = (&service.name, member.backend.address);
    let essence = |hop: &Arc<Hop>| (hop.way.neighbour, hop.way.source, hop.mac, hop.mtu);
    match (&member.reach, reach) {
        (before, Reach::Lost(reason)) if before != reach => {
            tracing::warn!(%service, %backend, reason = reason.text(), "no next hop");
            history::record(Event::of_backend(
                EventKind::Health,
                service,
                &member.backend,
                format!("no next hop: {reason}"),
            ));
        }
        (Reach::Lost(_), Reach::Found(hop)) => {
            tracing::info!(%service, %backend, mac = %hop.mac, mtu = hop.mtu, interface = %hop.way.interface, "new next hop");
            history::record(Event::of_backend(
                EventKind::Health,
                service,
                &member.backend,
                "has a next hop again",
            ));
        }
        (Reach::Resolving | Reach::Inherited, _) => {}
        (before, Reach::Found(hop)) if before.hop().map(essence) != Some(essence(hop)) => {
            tracing::info!(%service, %backend, mac = %hop.mac, mtu = hop.mtu, interface = %hop.way.interface, "new next hop");
        }
        _ => {}
    }
}

fn log_health(service: &Service, member: &Member, before: Health) {
    let (service, backend) = (&service.name, member.backend.address);
    let record = |text| history::record(Event::of_backend(EventKind::Health, service, &member.backend, text));
    match member.health {
        Health::Down => {
            record(member.failure.as_ref().map_or_else(|| "down".into(), |why| format!("down: {why}")));
            tracing::warn!(%service, %backend, reason = member.failure.as_ref().map(Reason::text), "backend is down");
        }
        Health::Up => {
            // A backend's first result is no news if it is good.
            if before == Health::Down {
                record("up again".into());
            }
            tracing::info!(%service, %backend, "backend is up");
        }
        Health::Pending | Health::Unchecked => {}
    }
}
