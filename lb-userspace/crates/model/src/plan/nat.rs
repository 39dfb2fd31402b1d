//! Which sources and ports NAT may use.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::config::{Config, PortRange};
use crate::problem::Problem;

const UNPRIVILEGED: PortRange = PortRange { first: 1024, last: u16::MAX };

/// The ports that the host's own sockets use, or may be given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPorts {
    /// Where the kernel takes the ports of outgoing connections from.
    pub ephemeral: PortRange,
    /// Outside that range.
    pub bound: BTreeSet<u16>,
}

/// An address of the host that lb did not add.
pub struct OwnAddress {
    pub ip: IpAddr,
    /// Whether packets for it arrive on an interface that lb serves.
    pub is_served: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NatPlan {
    /// Where replies may come to.
    pub addresses: BTreeSet<IpAddr>,
    /// For IPv4 and for IPv6.
    pub families: [FamilyPlan; 2],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FamilyPlan {
    pub sources: Vec<IpAddr>,
    pub ports: PortRange,
    pub taken: Vec<PortRange>,
}

impl NatPlan {
    pub fn new(config: &Config, own: &[OwnAddress], host: &HostPorts) -> Self {
        let family = |ipv4| {
            let sources: Vec<_> =
                config.nat.sources.iter().copied().filter(|it| it.is_ipv4() == ipv4).collect();
            // The kernel picks no address that lb added for a connection of its own.
            let is_shared = sources.is_empty() || own.iter().any(|it| sources.contains(&it.ip));
            let below = PortRange {
                last: host.ephemeral.first.saturating_sub(1).max(UNPRIVILEGED.first),
                ..UNPRIVILEGED
            };
            let above = PortRange { first: host.ephemeral.last.saturating_add(1), ..UNPRIVILEGED };
            let widest = if below.width() >= above.width() { below } else { above };
            let bound = host.bound.iter().map(|&port| PortRange { first: port, last: port });
            let ports = config.nat.ports.unwrap_or(if is_shared { widest } else { UNPRIVILEGED });
            FamilyPlan { sources, ports, taken: bound.chain(is_shared.then_some(host.ephemeral)).collect() }
        };
        let served = own.iter().filter(|it| it.is_served).map(|it| it.ip);
        Self {
            addresses: served.chain(config.nat.sources.iter().copied()).collect(),
            families: [true, false].map(family),
        }
    }

    /// Fails if a family in use would share ports with the host's outgoing connections.
    pub fn admit(&self, config: &Config, host: &HostPorts) -> Result<(), Problem> {
        let vips = || {
            config.services.iter().filter(|service| service.translates()).flat_map(|service| &service.vips)
        };
        let in_use = self
            .families
            .iter()
            .zip([true, false])
            .filter(|&(_, ipv4)| vips().any(|vip| vip.address.is_ipv4() == ipv4));
        let clashes =
            |it: &FamilyPlan| it.taken.contains(&host.ephemeral) && it.ports.overlaps(host.ephemeral);
        if in_use.into_iter().any(|(family, _)| clashes(family)) {
            return Err(Problem::new("NAT has no ports of its own on this host's address")
                .because(format!("the host's connections use {} (net.ipv4.ip_local_port_range)", host.ephemeral))
                .help("keep nat_ports outside that range, narrow it, or give NAT its own addresses in nat_sources"));
        }
        Ok(())
    }
}
