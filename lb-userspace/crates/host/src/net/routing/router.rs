//! Turns the kernel's routes to a backend into the ways that the data path can take.

use std::collections::hash_map::Entry;
use std::io;
use std::net::IpAddr;

use lb_model::hop::{Asker, Caveat, Mac, Neighbour, Outage, Routing, VipAddresses, Way, preference};
use lb_model::reason::{Reason, ReasonKind};
use netlink_packet_route::route::{RouteAttribute, RouteNextHopFlags};
use rustc_hash::FxHashMap;

use super::next_hop::NextHop;
use super::source::{self, Source};
use super::{Rule, objects};
use crate::net::link::Lower;
use crate::net::route::{Lookup, Route};
use crate::net::{Link, Netlink, Topology};

/// Addresses of the host that are tried as the source, for a backend that has no way without one.
const MAX_SOURCES: usize = 16;

/// For one round of lookups, as it remembers nexthop groups.
pub struct Router<'a> {
    netlink: &'a mut Netlink,
    topology: &'a Topology,
    vips: &'a VipAddresses,
    /// Those of the served interfaces, in their order. None stands for the default VRF.
    vrfs: Vec<Option<u32>>,
    has_source_rules: bool,
    groups: FxHashMap<u32, Vec<NextHop>>,
}

/// An interface that the data path can send on.
struct Exit<'a> {
    link: &'a Link,
    carrier: Lower,
    mac: Mac,
}

/// What a route's next hops have come to.
#[derive(Default)]
struct Found {
    ways: Vec<Way>,
    unusable: Vec<Caveat>,
    /// Why the first next hop that gave no way gave none.
    reason: Option<Reason>,
}

fn no_route() -> Reason {
    Reason::other("this host has no route to it")
}

impl<'a> Router<'a> {
    pub fn new(netlink: &'a mut Netlink, topology: &'a Topology, vips: &'a VipAddresses) -> Self {
        let mut vrfs = Vec::new();
        for vrf in topology.served_links().map(|link| topology.vrf_of(link.index)) {
            if !vrfs.contains(&vrf) {
                vrfs.push(vrf);
            }
        }
        if vrfs.is_empty() {
            vrfs.push(None);
        }
        let has_source_rules = topology.rules.iter().any(Rule::is_by_source);
        Self { netlink, topology, vips, vrfs, has_source_rules, groups: FxHashMap::default() }
    }

    /// The route that lb would take, or else the one that it cannot.
    pub fn route_to(&mut self, backend: IpAddr) -> io::Result<Option<Route>> {
        match self.ways_to(backend)?.as_deref() {
            Ok([Way { neighbour, gateway, source, routing, .. }, ..]) => Ok(Some(Route {
                is_local: routing.is_own_host,
                ifindex: neighbour.ifindex,
                gateway: *gateway,
                source: Some(*source),
                ..Route::default()
            })),
            _ => Route::to(self.netlink, backend, self.vrfs[0]),
        }
    }

    /// At least one way, in order of preference, or why there is none.
    pub fn ways_to(&mut self, backend: IpAddr) -> io::Result<Result<Vec<Way>, Reason>> {
        let is_on_link = |ways: &[Way]| ways[0].gateway.is_none();
        let mut best = self.ways_by(Lookup { through: self.vrfs[0], ..Lookup::to(backend) })?;
        // A VRF with the backend on its own link wins over an earlier one, which may just have a default route.
        for index in 1..self.vrfs.len() {
            if best.as_deref().is_ok_and(is_on_link) {
                break;
            }
            let other = self.ways_by(Lookup { through: self.vrfs[index], ..Lookup::to(backend) })?;
            if other.as_deref().is_ok_and(|ways| best.is_err() || is_on_link(ways)) {
                best = other;
            }
        }
        if best.is_err() {
            for lookup in self.lookups_by_source(backend) {
                if let found @ Ok(_) = self.ways_by(lookup)? {
                    return Ok(found);
                }
            }
        }
        Ok(best)
    }

    /// On a host with several uplinks, each often has a table of its own that only its address leads to.
    fn lookups_by_source(&self, backend: IpAddr) -> Vec<Lookup> {
        let topology = self.topology;
        // IPv6 has routes by source too, which need no rule.
        let has_own_routes = |ip: IpAddr| ip.is_ipv6() || topology.rules.iter().any(|rule| rule.selects(ip));
        let mut lookups = Vec::new();
        for link in topology.served_links() {
            let own = topology.sources(link.index, backend.is_ipv4()).filter(|it| it.ifindex == link.index);
            lookups.extend(own.filter(|it| has_own_routes(it.ip())).map(|it| Lookup {
                from: Some(it.ip()),
                through: topology.vrf_of(link.index),
                ..Lookup::to(backend)
            }));
        }
        lookups.truncate(MAX_SOURCES);
        lookups
    }

    fn ways_by(&mut self, lookup: Lookup) -> io::Result<Result<Vec<Way>, Reason>> {
        let route = match lookup.route(self.netlink)? {
            Some(route) if route.is_local => return Ok(Ok(vec![self.own_way(lookup, &route)])),
            Some(route) if !route.is_broadcast => route,
            _ => return Ok(Err(no_route())),
        };
        let mut found = Found::default();
        for next_hop in self.next_hops(lookup, &route)? {
            self.follow(lookup, &route, next_hop, &mut found)?;
        }
        let Found { mut ways, unusable, reason } = found;
        let is_multipath = ways.len() + unusable.len() > 1;
        for way in &mut ways {
            way.routing.is_multipath = is_multipath;
            way.routing.caveats.extend_from_slice(&unusable);
        }
        Ok(if ways.is_empty() { Err(reason.unwrap_or_else(no_route)) } else { Ok(ways) })
    }

    /// To an address of this host.
    fn own_way(&self, lookup: Lookup, route: &Route) -> Way {
        Way {
            neighbour: Neighbour { ifindex: route.ifindex, ip: lookup.to },
            interface: self.topology.link(route.ifindex).map_or("lo", |link| &link.name).into(),
            asker: Asker { mac: Mac([0; 6]), ip: None },
            gateway: None,
            ifindex: route.ifindex,
            vlan: 0,
            mtu: u16::MAX.into(),
            source: lookup.to,
            other_source: None,
            routing: Routing { vrf: lookup.through, is_own_host: true, ..Routing::default() },
        }
    }

    /// The kernel's pick comes first, so that lb goes where `ip route get` says while that works.
    fn next_hops(&mut self, lookup: Lookup, route: &Route) -> io::Result<Vec<NextHop>> {
        let picked = NextHop::of_route(route);
        if picked.gateway.is_none() && self.exit(picked.ifindex).is_ok() {
            return Ok(vec![picked]);
        }
        let mut all = self.multipath(lookup)?;
        all.retain(|it| it.neighbour(lookup.to) != picked.neighbour(lookup.to));
        let rank = |it: &NextHop| preference(lookup.to, it.neighbour(lookup.to), it.weight);
        all.sort_by(|a, b| rank(b).total_cmp(&rank(a)));
        all.insert(0, picked);
        Ok(all)
    }

    /// Empty unless the route has several next hops, or a nexthop group.
    fn multipath(&mut self, lookup: Lookup) -> io::Result<Vec<NextHop>> {
        let mut object = None;
        for attribute in lookup.table_entry(self.netlink)? {
            match attribute {
                RouteAttribute::MultiPath(hops) => {
                    let live = hops.iter().filter(|hop| !hop.flags.contains(RouteNextHopFlags::Dead));
                    return Ok(live.map(NextHop::of_multipath).collect());
                }
                RouteAttribute::NhId(id) => object = Some(id),
                _ => {}
            }
        }
        let Some(id) = object else { return Ok(Vec::new()) };
        Ok(match self.groups.entry(id) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(new) => new.insert(objects::group_members(self.netlink, id)?).clone(),
        })
    }

    /// Finds the next hop's source. As for a socket, the route from that source then decides.
    fn follow(
        &mut self,
        lookup: Lookup,
        route: &Route,
        next_hop: NextHop,
        found: &mut Found,
    ) -> io::Result<()> {
        let backend = lookup.to;
        let Some(exit) = self.usable_exit(next_hop, found) else { return Ok(()) };
        let proposed = if lookup.from.is_some() || next_hop.ifindex == route.ifindex {
            route.source
        } else {
            Route::to(self.netlink, backend, Some(next_hop.ifindex))?.and_then(|it| it.source)
        };
        let Some(source) =
            source::choose(self.netlink, (self.topology, self.vips), exit.link, backend, proposed)?
        else {
            let why = format!("this host has no address on {} to send from", exit.link.name);
            found.reason.get_or_insert(Reason::other(why));
            return Ok(());
        };
        let sourced = Lookup { from: Some(source.ip), ..lookup };
        let may_differ = self.has_source_rules || backend.is_ipv6() && next_hop.gateway.is_some();
        if !may_differ || sourced == lookup {
            return self.add_way(lookup, route, next_hop, &source, found);
        }
        let Some(route) = sourced.route(self.netlink)?.filter(|it| !it.is_local && !it.is_broadcast) else {
            let why = format!("a routing rule leaves no route to it from {}", source.ip);
            found.reason.get_or_insert(Reason::other(why));
            return Ok(());
        };
        let is_same = |it: &NextHop| it.neighbour(backend) == next_hop.neighbour(backend);
        let mut next_hops = vec![NextHop::of_route(&route)];
        if !is_same(&next_hops[0]) {
            next_hops = self.next_hops(sourced, &route)?;
        }
        if next_hops.iter().any(is_same) {
            next_hops.retain(is_same);
        }
        next_hops.into_iter().try_for_each(|it| self.add_way(lookup, &route, it, &source, found))
    }

    fn exit(&self, ifindex: u32) -> Result<Exit<'a>, Outage> {
        let link = self.topology.link(ifindex).ok_or(Outage::NotAttached)?;
        let (carrier, mac) = self.topology.carrier(link).zip(link.mac).ok_or(Outage::NotAttached)?;
        if link.is_running { Ok(Exit { link, carrier, mac }) } else { Err(Outage::LinkDown) }
    }

    /// Notes in `found` why there is none.
    fn usable_exit(&self, NextHop { ifindex, gateway, .. }: NextHop, found: &mut Found) -> Option<Exit<'a>> {
        let outage = match self.exit(ifindex) {
            Ok(exit) => return Some(exit),
            Err(outage) => outage,
        };
        let Some(Link { name, .. }) = self.topology.link(ifindex) else {
            found.reason.get_or_insert(Reason::other("its route has no interface"));
            return None;
        };
        // A link that is down says more than a next hop that lb never used.
        if outage == Outage::LinkDown {
            found.reason = Some(Reason::new(ReasonKind::LinkDown, format!("{name} is down")));
        }
        found.reason.get_or_insert_with(|| {
            Reason::other(format!(
                "its route leaves by {name}, which lb is not attached to; add it to the interfaces"
            ))
        });
        let caveat = Caveat::UnusableNextHop { interface: name.clone(), ifindex, gateway, outage };
        if !found.unusable.contains(&caveat) {
            found.unusable.push(caveat);
        }
        None
    }

    fn add_way(
        &mut self,
        lookup: Lookup,
        route: &Route,
        next_hop: NextHop,
        source: &Source,
        found: &mut Found,
    ) -> io::Result<()> {
        let (backend, neighbour) = (lookup.to, next_hop.neighbour(lookup.to));
        let Some(Exit { link, carrier, mac }) = self.usable_exit(next_hop, found) else { return Ok(()) };
        if found.ways.iter().any(|way| way.neighbour == neighbour) {
            return Ok(());
        }
        let asker = match (&source.caveat, next_hop.gateway) {
            // A backend that holds the VIP ignores questions from it, and may ignore those from another subnet.
            (Some(_), None) => None,
            (None, _) if neighbour.ip.is_ipv4() == backend.is_ipv4() => Some(source.ip),
            _ => Route::to(self.netlink, neighbour.ip, Some(link.index))?.and_then(|it| it.source),
        };
        let encapsulation =
            next_hop.encapsulation.map(|kind| Caveat::Encapsulation { encap: kind.to_string() });
        let lower_mtus = [route.mtu, link.ipv6_mtu.filter(|_| backend.is_ipv6())];
        found.ways.push(Way {
            neighbour,
            interface: link.name.as_str().into(),
            asker: Asker { mac, ip: asker },
            gateway: next_hop.gateway,
            ifindex: carrier.index,
            vlan: carrier.vlan,
            mtu: lower_mtus.into_iter().flatten().fold(link.mtu, u32::min),
            source: source.ip,
            other_source: self
                .topology
                .own_address(link.index, !backend.is_ipv4(), |ip| self.vips.contains(ip)),
            routing: Routing {
                vrf: lookup.through,
                is_multipath: false,
                is_own_host: false,
                caveats: source.caveat.iter().cloned().chain(encapsulation).collect(),
            },
        });
        Ok(())
    }
}
