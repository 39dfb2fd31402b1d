//! The ports that the host's own sockets use, or may be given.

use std::collections::BTreeSet;
use std::{fs, io};

use lb_model::config::PortRange;
use lb_model::plan::HostPorts;

/// The state, as `/proc/net/tcp` writes it.
const TCP_LISTEN: &str = "0A";

pub fn read_host_ports() -> io::Result<HostPorts> {
    let range = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range")?;
    let ephemeral: PortRange =
        range.split_whitespace().collect::<Vec<_>>().join("-").parse().map_err(io::Error::other)?;
    let reserved = fs::read_to_string("/proc/sys/net/ipv4/ip_local_reserved_ports")?;
    let reserved = reserved.trim().split(',').filter_map(|range| range.parse().ok()).collect();
    let local_port =
        |line: &str| u16::from_str_radix(line.split_whitespace().nth(1)?.rsplit_once(':')?.1, 16).ok();
    let mut bound = BTreeSet::new();
    for table in ["tcp", "tcp6", "udp", "udp6"] {
        // Those of a family that is off are missing.
        let sockets = fs::read_to_string(format!("/proc/self/net/{table}")).unwrap_or_default();
        // The ports of the other sockets in the ephemeral range change too often to follow.
        let is_listener = |line: &str| line.split_whitespace().nth(3) == Some(TCP_LISTEN);
        let lasting = |line| local_port(line).filter(|&port| !ephemeral.contains(port) || is_listener(line));
        bound.extend(sockets.lines().filter_map(lasting));
    }
    Ok(HostPorts { ephemeral, reserved, bound })
}
