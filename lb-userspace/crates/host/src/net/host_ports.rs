//! The ports that the host's own sockets use, or may be given.

use std::collections::BTreeSet;
use std::{fs, io};

use lb_model::config::PortRange;
use lb_model::plan::HostPorts;

pub fn read_host_ports() -> io::Result<HostPorts> {
    let range = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range")?;
    let ephemeral: PortRange =
        range.split_whitespace().collect::<Vec<_>>().join("-").parse().map_err(io::Error::other)?;
    let local_port =
        |line: &str| u16::from_str_radix(line.split_whitespace().nth(1)?.rsplit_once(':')?.1, 16).ok();
    let mut bound = BTreeSet::new();
    for table in ["tcp", "tcp6", "udp", "udp6"] {
        // Those of a family that is off are missing.
        let sockets = fs::read_to_string(format!("/proc/self/net/{table}")).unwrap_or_default();
        bound.extend(sockets.lines().filter_map(local_port).filter(|&port| !ephemeral.contains(port)));
    }
    Ok(HostPorts { ephemeral, bound })
}
