//! How each backend's address is reached: a route, and a neighbour at the end of it.

use std::borrow::Cow;
use std::collections::hash_map::Entry;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_model::hop::{Caveat, Hop, Neighbour, Outage, Reach, VipAddresses, Way};
use lb_model::reason::Reason;
use rustc_hash::{FxHashMap, FxHashSet};

use super::neighbours::{Presence, Watch};
use super::routing::Router;
use super::{NeighbourUpdate, Neighbours, Netlink, TooBig, Topology, kernel_neighbours};

/// How long after our own link returns its addresses and routes may take to follow.
const SETTLING: Duration = Duration::from_secs(5);
/// How long a router's report lowers an MTU (RFC 1191 §6.3).
const MTU_MEMORY: Duration = Duration::from_mins(10);
/// No notice tells of an ICMP redirect, or that the kernel has changed its default router. So routes by a gateway are looked
/// up this often, and quickly for `FAILOVER` after a gateway has stopped answering.
const LOOKUP_PERIOD: Duration = Duration::from_secs(30);
const QUICK_LOOKUP_PERIOD: Duration = Duration::from_secs(1);
const FAILOVER: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Target {
    /// In order of preference.
    ways: Vec<Way>,
    /// The index of the first among those whose neighbours answer best.
    chosen: usize,
    reach: Reach,
    stalled_until: Option<Instant>,
    reported_mtu: Option<(u32, Instant)>,
}

struct Watched {
    watch: Watch,
    is_gateway: bool,
    presence: Presence,
}

impl Watched {
    /// For a way that is one of `count`.
    fn new(way: &Way, count: usize) -> Self {
        let is_gateway = way.gateway.is_some();
        let watch = Watch { asker: way.asker, is_replaceable: is_gateway && count > 1 };
        Self { watch, is_gateway, presence: Presence::Unknown }
    }

    fn is_failing_gateway(&self) -> bool {
        self.is_gateway && matches!(self.presence, Presence::Late(_) | Presence::Silent)
    }
}

pub struct Hops {
    neighbours: Neighbours,
    targets: FxHashMap<IpAddr, Target>,
    watched: FxHashMap<Neighbour, Watched>,
    /// When all routes were last looked up.
    looked_up: Instant,
    last_gateway_failure: Option<Instant>,
    timers: Timers,
}

/// What `is_outdated` needs to know of all targets. It is asked on every tick, and must not walk a large pool.
#[derive(Default)]
struct Timers {
    has_gateway: bool,
    has_stalled: bool,
    oldest_mtu_report: Option<Instant>,
}

impl Target {
    fn reroute(&mut self, ways: Result<Vec<Way>, Reason>, topology: &Topology) {
        let now = Instant::now();
        let link = self.reach.hop().and_then(|hop| topology.link(hop.way.neighbour.ifindex));
        let is_unknown = matches!(self.reach, Reach::Resolving | Reach::Blind(_));
        if link.is_some_and(|link| !link.is_running)
            || is_unknown && topology.attached_links().any(|link| !link.is_running)
        {
            self.stalled_until = Some(now + SETTLING);
        } else if ways.is_ok() || self.stalled_until.is_some_and(|until| until < now) {
            self.stalled_until = None;
        }
        (self.ways, self.chosen) = (Vec::new(), 0);
        self.reported_mtu.take_if(|(_, reported)| reported.elapsed() > MTU_MEMORY);
        match (ways, self.reach.hop()) {
            (Ok(ways), _) => (self.ways, self.stalled_until) = (ways, None),
            (Err(_), Some(hop)) if self.stalled_until.is_some() => {
                self.reach = Reach::Stalled(Arc::clone(hop));
            }
            (Err(why), None) if self.stalled_until.is_some() => self.reach = Reach::Blind(why),
            (Err(why), _) => self.reach = Reach::Lost(why),
        }
    }

    /// Picks the way by what is known of each neighbour.
    fn choose(&mut self, presence: impl Fn(&Way) -> Presence) {
        let rank = |way: &Way| match presence(way) {
            Presence::Answers(_) => 0,
            Presence::Late(_) => 1,
            Presence::Unknown => 2,
            Presence::Silent => 3,
        };
        let Some((chosen, way)) = self.ways.iter().enumerate().min_by_key(|(_, way)| rank(way)) else {
            return;
        };
        self.chosen = chosen;
        let mac = match presence(way) {
            Presence::Answers(mac) | Presence::Late(mac) => mac,
            // Until a new neighbour has answered or kept silent, the last hop is the best guess.
            Presence::Unknown => return,
            Presence::Silent => {
                self.reach = Reach::Lost(Reason::other(silence(&self.ways)));
                return;
            }
        };
        let mut way = Cow::Borrowed(way);
        for (index, other) in self.ways.iter().enumerate() {
            if index != chosen && matches!(presence(other), Presence::Late(_) | Presence::Silent) {
                way.to_mut().routing.caveats.push(Caveat::UnusableNextHop {
                    interface: other.interface.to_string(),
                    ifindex: other.neighbour.ifindex,
                    gateway: other.gateway,
                    outage: Outage::Silent,
                });
            }
        }
        let mtu = self.reported_mtu.map_or(way.mtu, |(mtu, _)| mtu.min(way.mtu));
        if !matches!(&self.reach, Reach::Found(hop) if (hop.mac, hop.mtu) == (mac, mtu) && hop.way == *way) {
            self.reach = Reach::Found(Arc::new(Hop { way: way.into_owned(), mac, mtu }));
        }
    }
}

impl Hops {
    pub fn new(neighbours: Neighbours) -> Self {
        Self {
            neighbours,
            targets: FxHashMap::default(),
            watched: FxHashMap::default(),
            looked_up: Instant::now(),
            last_gateway_failure: None,
            timers: Timers::default(),
        }
    }

    pub fn reach(&self, ip: IpAddr) -> Reach {
        self.targets.get(&ip).map(|target| target.reach.clone()).unwrap_or_default()
    }

    /// None unless it is followed, and has a route.
    pub fn way(&self, ip: IpAddr) -> Option<&Way> {
        let target = self.targets.get(&ip)?;
        target.ways.get(target.chosen)
    }

    /// Whether routes must be looked up again even if nothing changes.
    pub fn is_outdated(&self) -> bool {
        let Timers { has_gateway, has_stalled, oldest_mtu_report } = self.timers;
        let is_failing_over = self.last_gateway_failure.is_some_and(|at| at.elapsed() < FAILOVER);
        let is_due =
            self.looked_up.elapsed() >= if is_failing_over { QUICK_LOOKUP_PERIOD } else { LOOKUP_PERIOD };
        is_due && has_gateway || has_stalled || oldest_mtu_report.is_some_and(|at| at.elapsed() > MTU_MEMORY)
    }

    /// Follows exactly these addresses. Routes are looked up for the new ones, or with `refresh_routes` for all. Neighbours are
    /// asked in this order, each as soon as its route is known, so the first pools are complete early.
    pub fn follow(
        &mut self,
        ips: &[IpAddr],
        refresh_routes: bool,
        netlink: &mut Netlink,
        topology: &Topology,
        vips: &VipAddresses,
    ) -> io::Result<()> {
        let mut unseen: FxHashSet<_> = ips.iter().copied().collect();
        self.targets.retain(|ip, _| unseen.contains(ip));
        let mut router = Router::new(netlink, topology, vips);
        for &ip in ips {
            if unseen.remove(&ip) && (refresh_routes || !self.targets.contains_key(&ip)) {
                let ways = router.ways_to(ip)?;
                for (neighbour, watched) in to_watch(ways.as_deref().unwrap_or_default(), topology) {
                    if let Entry::Vacant(entry) = self.watched.entry(neighbour) {
                        self.neighbours.watch(neighbour, entry.insert(watched).watch);
                    }
                }
                self.targets.entry(ip).or_default().reroute(ways, topology);
            }
        }
        self.watch_exactly(topology);
        if refresh_routes {
            self.looked_up = Instant::now();
            for (&gateway, _) in self.watched.iter().filter(|(_, it)| it.is_failing_gateway()) {
                // If this fails, only the kernel's own failover is slower.
                kernel_neighbours::reprobe(netlink, gateway).ok();
            }
        }
        self.join(topology);
        Ok(())
    }

    /// Watches the neighbours of the targets' ways, and no others.
    fn watch_exactly(&mut self, topology: &Topology) {
        let mut wanted = FxHashMap::<Neighbour, Watched>::default();
        for (neighbour, new) in self.targets.values().flat_map(|target| to_watch(&target.ways, topology)) {
            let (is_gateway, is_replaceable) = (new.is_gateway, new.watch.is_replaceable);
            let merged = wanted.entry(neighbour).or_insert(new);
            merged.is_gateway |= is_gateway;
            merged.watch.is_replaceable |= is_replaceable;
        }
        for (&neighbour, new) in &mut wanted {
            let old = self.watched.remove(&neighbour);
            new.presence = old.as_ref().map_or(Presence::Unknown, |old| old.presence);
            if old.is_none_or(|old| old.watch != new.watch) {
                self.neighbours.watch(neighbour, new.watch);
            }
        }
        for neighbour in std::mem::replace(&mut self.watched, wanted).into_keys() {
            self.neighbours.forget(neighbour);
        }
    }

    pub fn record(&mut self, neighbour_updates: &[NeighbourUpdate], reports: &[TooBig], topology: &Topology) {
        for report in reports {
            let is_news = |hop: &Arc<Hop>| {
                hop.way.gateway.is_some() && hop.way.source == report.source && report.mtu < hop.mtu
            };
            if let Some(target) =
                self.targets.get_mut(&report.backend).filter(|it| it.reach.hop().is_some_and(is_news))
            {
                target.reported_mtu = Some((report.mtu, Instant::now()));
            }
        }
        for update in neighbour_updates {
            let Some(watched) = self.watched.get_mut(&update.neighbour) else { continue };
            watched.presence = update.presence;
            if watched.is_failing_gateway() {
                self.last_gateway_failure = Some(Instant::now());
            }
        }
        self.join(topology);
    }

    /// A backend that fails its checks may just have a new MAC address.
    pub fn doubt(&self, ip: IpAddr) {
        if let Some(way) = self.way(ip) {
            self.neighbours.doubt(way.neighbour);
        }
    }

    /// Every change ends with this.
    fn join(&mut self, topology: &Topology) {
        let presence = |way: &Way| match topology.permanent.get(&way.neighbour) {
            _ if way.routing.is_own_host => Presence::Answers(way.asker.mac),
            Some(&mac) => Presence::Answers(mac),
            None => self.watched.get(&way.neighbour).map_or(Presence::Unknown, |it| it.presence),
        };
        self.targets.values_mut().for_each(|target| target.choose(presence));
        self.timers = Timers {
            has_gateway: self.watched.values().any(|it| it.is_gateway),
            has_stalled: self.targets.values().any(|it| it.stalled_until.is_some()),
            oldest_mtu_report: self.targets.values().filter_map(|it| Some(it.reported_mtu?.1)).min(),
        };
    }
}

/// The neighbours that must be asked for these ways to one backend.
fn to_watch(ways: &[Way], topology: &Topology) -> impl Iterator<Item = (Neighbour, Watched)> {
    let dynamic = ways
        .iter()
        .filter(|way| !way.routing.is_own_host && !topology.permanent.contains_key(&way.neighbour));
    dynamic.map(|way| (way.neighbour, Watched::new(way, ways.len())))
}

fn silence(ways: &[Way]) -> String {
    let of_one = |way: &Way| {
        let protocol = if way.neighbour.ip.is_ipv4() { "ARP" } else { "neighbour discovery" };
        let who = way.gateway.map_or_else(|| "it".to_owned(), |gateway| format!("its gateway {gateway}"));
        format!("{who} does not answer {protocol} on {}", way.interface)
    };
    // Sorted, so that the backends of one route have one reason.
    let mut parts: Vec<_> = ways.iter().map(of_one).collect();
    parts.sort_unstable();
    parts.join(", and ")
}
