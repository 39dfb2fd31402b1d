//! How each backend's address is reached: a route, and a neighbour at the end of it.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_model::hop::{Asker, Hop, Neighbour, Reach, Way};
use lb_model::reason::{Reason, ReasonKind};
use rustc_hash::{FxHashMap, FxHashSet};

use super::route::Route;
use super::{NeighbourUpdate, Neighbours, Netlink, TooBig, Topology};

/// How long after our own link returns its addresses and routes may take to follow.
const SETTLING: Duration = Duration::from_secs(5);
/// How long a router's report lowers an MTU (RFC 1191 §6.3).
const MTU_MEMORY: Duration = Duration::from_mins(10);

#[derive(Default)]
struct Target {
    way: Option<Way>,
    reach: Reach,
    stalled_until: Option<Instant>,
    reported_mtu: Option<(u32, Instant)>,
}

struct Watched {
    asker: Asker,
    update: Option<NeighbourUpdate>,
}

pub struct Hops {
    neighbours: Neighbours,
    targets: FxHashMap<IpAddr, Target>,
    watched: FxHashMap<Neighbour, Watched>,
}

/// The way to a backend, or why there is none.
fn way_to(
    netlink: &mut Netlink,
    topology: &Topology,
    vips: &BTreeSet<IpAddr>,
    ip: IpAddr,
) -> io::Result<Result<Way, Reason>> {
    let route = match Route::to(netlink, ip, None)? {
        Some(route) if route.is_local => return Ok(Err(Reason::other("it is an address of this host"))),
        Some(route) if !route.is_broadcast => route,
        _ => return Ok(Err(Reason::other("this host has no route to it"))),
    };
    let Some(link) = topology.link(route.ifindex) else {
        return Ok(Err(Reason::other("its route has no interface")));
    };
    let name = &link.name;
    let (Some(carrier), Some(mac)) = (topology.carrier(link), link.mac) else {
        return Ok(Err(Reason::other(format!(
            "its route leaves by {name}, which lb is not attached to; add it to the interfaces"
        ))));
    };
    if !link.is_running {
        return Ok(Err(Reason::new(ReasonKind::LinkDown, format!("{name} is down"))));
    }
    let own = |ipv4| topology.own_address(link.index, ipv4, |ip| vips.contains(&ip));
    let Some(source) =
        route.source.filter(|it| !vips.contains(it)).or_else(|| own(ip.is_ipv4())).or(route.source)
    else {
        return Ok(Err(Reason::other(format!("this host has no address on {name} to send from"))));
    };
    let neighbour = Neighbour { ifindex: link.index, ip: route.gateway.unwrap_or(ip) };
    let asker = if neighbour.ip.is_ipv4() == ip.is_ipv4() {
        Some(source)
    } else {
        Route::to(netlink, neighbour.ip, Some(link.index))?.and_then(|route| route.source)
    };
    Ok(Ok(Way {
        neighbour,
        interface: name.as_str().into(),
        asker: Asker { mac, ip: asker },
        gateway: route.gateway,
        ifindex: carrier.index,
        vlan: carrier.vlan,
        mtu: [route.mtu, link.ipv6_mtu.filter(|_| ip.is_ipv6())]
            .into_iter()
            .flatten()
            .fold(link.mtu, u32::min),
        source,
        other_source: own(!ip.is_ipv4()),
    }))
}

impl Target {
    fn reroute(&mut self, way: Result<Way, Reason>, topology: &Topology) {
        let now = Instant::now();
        let link = self.reach.hop().and_then(|hop| topology.link(hop.way.neighbour.ifindex));
        let is_unknown = matches!(self.reach, Reach::Resolving | Reach::Blind(_));
        if link.is_some_and(|link| !link.is_running)
            || is_unknown && topology.attached_links().any(|link| !link.is_running)
        {
            self.stalled_until = Some(now + SETTLING);
        } else if way.is_ok() || self.stalled_until.is_some_and(|until| until < now) {
            self.stalled_until = None;
        }
        self.way = None;
        self.reported_mtu.take_if(|(_, reported)| reported.elapsed() > MTU_MEMORY);
        match (way, self.reach.hop()) {
            (Ok(way), _) => (self.way, self.stalled_until) = (Some(way), None),
            (Err(_), Some(hop)) if self.stalled_until.is_some() => {
                self.reach = Reach::Stalled(Arc::clone(hop));
            }
            (Err(why), None) if self.stalled_until.is_some() => self.reach = Reach::Blind(why),
            (Err(why), _) => self.reach = Reach::Lost(why),
        }
    }
}

impl Hops {
    pub fn new(neighbours: Neighbours) -> Self {
        Self { neighbours, targets: FxHashMap::default(), watched: FxHashMap::default() }
    }

    pub fn reach(&self, ip: IpAddr) -> Reach {
        self.targets.get(&ip).map(|target| target.reach.clone()).unwrap_or_default()
    }

    /// None unless it is followed, and has a route to another host.
    pub fn way(&self, ip: IpAddr) -> Option<&Way> {
        self.targets.get(&ip)?.way.as_ref()
    }

    /// Whether routes must be looked up again even if nothing changes.
    pub fn is_outdated(&self) -> bool {
        let is_old = |(_, reported): (u32, Instant)| reported.elapsed() > MTU_MEMORY;
        self.targets
            .values()
            .any(|target| target.stalled_until.is_some() || target.reported_mtu.is_some_and(is_old))
    }

    /// Follows exactly these addresses. Routes are looked up for the new ones, or with `anew` for all. Neighbours are
    /// asked in this order, each as soon as its route is known, so the first pools are complete early.
    pub fn follow(
        &mut self,
        ips: &[IpAddr],
        anew: bool,
        netlink: &mut Netlink,
        topology: &Topology,
        vips: &BTreeSet<IpAddr>,
    ) -> io::Result<()> {
        let mut unseen: FxHashSet<_> = ips.iter().copied().collect();
        self.targets.retain(|ip, _| unseen.contains(ip));
        for &ip in ips {
            if unseen.remove(&ip) && (anew || !self.targets.contains_key(&ip)) {
                let way = way_to(netlink, topology, vips, ip)?;
                if let Ok(Way { neighbour, asker, .. }) = way
                    && !topology.permanent.contains_key(&neighbour)
                    && let Entry::Vacant(entry) = self.watched.entry(neighbour)
                {
                    entry.insert(Watched { asker, update: None });
                    self.neighbours.watch(neighbour, asker);
                }
                self.targets.entry(ip).or_default().reroute(way, topology);
            }
        }
        let ways = self.targets.values().filter_map(|target| target.way.as_ref());
        let wanted: FxHashMap<_, _> = ways
            .filter(|way| !topology.permanent.contains_key(&way.neighbour))
            .map(|way| (way.neighbour, way.asker))
            .collect();
        for (neighbour, _) in self.watched.extract_if(|neighbour, _| !wanted.contains_key(neighbour)) {
            self.neighbours.forget(neighbour);
        }
        for (neighbour, asker) in wanted {
            if self.watched.get(&neighbour).is_none_or(|watched| watched.asker != asker) {
                self.watched.entry(neighbour).or_insert(Watched { asker, update: None }).asker = asker;
                self.neighbours.watch(neighbour, asker);
            }
        }
        self.join(topology);
        Ok(())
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
        for &update in neighbour_updates {
            self.watched.entry(update.neighbour).and_modify(|watched| watched.update = Some(update));
        }
        self.join(topology);
    }

    /// A backend that fails its checks may just have a new MAC address.
    pub fn doubt(&self, ip: IpAddr) {
        if let Some(way) = self.targets.get(&ip).and_then(|target| target.way.as_ref()) {
            self.neighbours.doubt(way.neighbour);
        }
    }

    fn join(&mut self, topology: &Topology) {
        for target in self.targets.values_mut() {
            let Some(way) = &target.way else { continue };
            let update = self.watched.get(&way.neighbour).and_then(|watched| watched.update);
            let mac = topology.permanent.get(&way.neighbour).copied().or(update.and_then(|it| it.mac));
            let mtu = target.reported_mtu.map_or(way.mtu, |(mtu, _)| mtu.min(way.mtu));
            match (mac, &target.reach) {
                (Some(mac), Reach::Found(hop)) if (hop.mac, hop.mtu) == (mac, mtu) && hop.way == *way => {}
                (Some(mac), _) => target.reach = Reach::Found(Arc::new(Hop { way: way.clone(), mac, mtu })),
                // Until a new neighbour has answered or kept silent, the last hop is the best guess.
                (None, _) if update.is_none() => {}
                (None, _) => target.reach = Reach::Lost(Reason::other(silence(way))),
            }
        }
    }
}

fn silence(way: &Way) -> String {
    let protocol = if way.neighbour.ip.is_ipv4() { "ARP" } else { "neighbour discovery" };
    let who = way.gateway.map_or_else(|| "it".to_owned(), |gateway| format!("its gateway {gateway}"));
    format!("{who} does not answer {protocol} on {}", way.interface)
}
