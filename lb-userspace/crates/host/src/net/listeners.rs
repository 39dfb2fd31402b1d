//! The host's listening sockets, and which of them a config's VIPs hide.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::{fs, io};

use lb_common::flow::Protocol;
use lb_model::config::{Announce, Config, PrefixSet};
use lb_model::hidden_ports::{HiddenPorts, Listener};

use super::Topology;
use super::address::HostAddress;
use super::read_host_ports;

/// Each table of sockets, with the state of those that wait for clients: listening, or not connected.
const TABLES: [(&str, Protocol, &str); 4] = [
    ("tcp", Protocol::Tcp, "0A"),
    ("tcp6", Protocol::Tcp, "0A"),
    ("udp", Protocol::Udp, "07"),
    ("udp6", Protocol::Udp, "07"),
];

/// The VIPs that the host has for its own use.
pub fn own_vips(config: &Config, topology: &Topology) -> BTreeSet<IpAddr> {
    let own = || topology.addresses.iter().filter(|it| !it.is_vip());
    let is_single = |it: &HostAddress| it.net.prefix_len() == it.net.max_prefix_len();
    let is_link_local = |it: &HostAddress| matches!(it.ip(), IpAddr::V6(ip) if ip.is_unicast_link_local());
    // VRRP adds a single address beside the interface's own.
    let is_from_vrrp = |it: &HostAddress| {
        let is_beside = |other: &HostAddress| {
            (other.ifindex, other.ip().is_ipv4()) == (it.ifindex, it.ip().is_ipv4())
                && !is_single(other)
                && !is_link_local(other)
        };
        config.announce == Announce::None && is_single(it) && own().any(is_beside)
    };
    let vips: PrefixSet = config.vip_prefixes().collect();
    own().filter(|it| vips.contains(it.ip()) && !is_from_vrrp(it)).map(HostAddress::ip).collect()
}

/// `own` is what [`own_vips`] gives.
pub fn hidden_ports(config: &Config, own: &BTreeSet<IpAddr>) -> io::Result<Vec<HiddenPorts>> {
    if own.is_empty() {
        return Ok(Vec::new());
    }
    let (ephemeral, mut listeners) = (read_host_ports()?.ephemeral, Vec::new());
    for (table, protocol, state) in TABLES {
        // Those of a family that is off are missing.
        let sockets = fs::read_to_string(format!("/proc/self/net/{table}")).unwrap_or_default();
        listeners.extend(sockets.lines().filter_map(|line| listener(line, protocol, state)));
    }
    // The `syn` check holds a run of those ports, and nobody connects to them.
    listeners.retain(|it| {
        !(it.protocol == Protocol::Tcp && it.ip.is_unspecified() && ephemeral.contains(it.port))
    });
    Ok(HiddenPorts::find(&config.services, own, &listeners, ephemeral))
}

fn listener(line: &str, protocol: Protocol, state: &str) -> Option<Listener> {
    let mut fields = line.split_whitespace();
    let (address, port) = fields.nth(1)?.split_once(':')?;
    if fields.nth(1)? != state {
        return None;
    }
    // The kernel prints the address as 32-bit numbers in the CPU's byte order.
    let word = |index: usize| u32::from_str_radix(address.get(8 * index..8 * index + 8)?, 16).ok();
    let bytes: Vec<u8> = (0..4).map_while(word).flat_map(u32::to_ne_bytes).collect();
    let ip = match bytes.len() {
        4 => IpAddr::from(*bytes.first_chunk::<4>()?),
        _ => IpAddr::from(*bytes.first_chunk::<16>()?),
    };
    Some(Listener { ip, port: u16::from_str_radix(port, 16).ok()?, protocol })
}
