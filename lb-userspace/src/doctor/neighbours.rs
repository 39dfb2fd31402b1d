//! Whether the kernel's neighbour table has room for the pools.

use std::net::IpAddr;
use std::path::Path;

use lb_host::net::Netlink;
use lb_host::nic::finding::{Finding, Severity};
use lb_model::config::CheckKind;
use lb_model::hop::Neighbour;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::neighbour_table::{NeighbourTableAttribute, NeighbourTableMessage};
use rustc_hash::FxHashMap;

use super::backends::Pools;

/// `gc_thresh3`. All namespaces share it, and only netlink shows it in all of them.
fn limit(netlink: &mut Netlink, ipv4: bool) -> Option<u32> {
    let mut question = NeighbourTableMessage::default();
    question.header.family = if ipv4 { libc::AF_INET as u8 } else { libc::AF_INET6 as u8 }.into();
    let answers = netlink.dump(&Message::GetNeighbourTable(question)).ok()?;
    let table = |answer| if let Message::NewNeighbourTable(it) = answer { it.attributes } else { Vec::new() };
    let mut attributes = answers.into_iter().flat_map(table);
    attributes
        .find_map(|it| if let NeighbourTableAttribute::Threshold3(limit) = it { Some(limit) } else { None })
}

pub fn examine(netlink: &mut Netlink, pools: &Pools) -> Vec<Finding> {
    // Each next hop, and whether a check goes to it through the kernel's own sockets.
    let mut hops = FxHashMap::<Neighbour, bool>::default();
    for service in &pools.config.services {
        let hop = |ip: IpAddr| {
            pools.routes.get(&ip).map(|it| Neighbour { ifindex: it.ifindex, ip: it.gateway.unwrap_or(ip) })
        };
        for backend in &service.backends {
            let Some(neighbour) = hop(backend.address.ip) else { continue };
            let uses_sockets = service.checks_of(backend).iter().any(|check| check.kind != CheckKind::Syn);
            *hops.entry(neighbour).or_default() |= uses_sockets;
        }
    }
    hops.retain(|neighbour, _| !pools.topology.permanent.contains_key(neighbour));
    let of_family = |(ipv4, family)| {
        let uses: Vec<_> =
            hops.iter().filter(|(it, _)| it.ip.is_ipv4() == ipv4).map(|(_, &uses)| uses).collect();
        match limit(netlink, ipv4) {
            _ if uses.is_empty() => None,
            Some(limit) => judge(family, limit as usize, uses.len(), uses.iter().filter(|&&it| it).count()),
            None => Some(Finding::unchecked(
                "neighbour_table",
                format!("the size of the {family} neighbour table"),
            )),
        }
    };
    [(true, "ipv4"), (false, "ipv6")].into_iter().filter_map(of_family).collect()
}

/// `checked` of the `hops` need an entry all the time. The host has other neighbours too, so a tenth stays free.
pub(super) fn judge(family: &str, limit: usize, hops: usize, checked: usize) -> Option<Finding> {
    let (severity, effect) = match () {
        () if checked >= limit => (Severity::Fault, "health checks of the others cannot be sent"),
        () if hops > limit - limit / 10 => {
            (Severity::Warning, "while it is full, this host takes no new neighbour")
        }
        () => return None,
    };
    let (key, size) = (format!("net.{family}.neigh.default.gc_thresh"), (2 * hops).next_power_of_two());
    let is_here = Path::new(&format!("/proc/sys/{}3", key.replace('.', "/"))).exists();
    let enter = if is_here { "" } else { "nsenter --net=/proc/1/ns/net " };
    Some(
        Finding::new(
            severity,
            "neighbour_table",
            format!("the {family} neighbour table is too small for {hops} next hops"),
        )
        .because(format!("it holds {limit} for the whole machine; {effect}"))
        .fix(format!("{enter}sysctl -w {key}2={size} {key}3={}", 2 * size)),
    )
}
