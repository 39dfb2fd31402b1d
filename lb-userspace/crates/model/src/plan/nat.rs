//! Which sources and ports NAT may use.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use lb_common::vip_map::PortOwner;

use super::{Claim, PortShares};
use crate::config::{Announce, Config, Mode, PortRange};
use crate::hop::Hop;
use crate::problem::Problem;

const UNPRIVILEGED: PortRange = PortRange { first: 1024, last: u16::MAX };

/// With fewer ports that the host leaves alone, NAT shares the host's.
const ENOUGH_PORTS: usize = 1024;

/// The ports that the host's own sockets use, or may be given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPorts {
    /// Where the kernel takes the ports of outgoing connections from.
    pub ephemeral: PortRange,
    /// The ports that it leaves out when it does so.
    pub reserved: Vec<PortRange>,
    /// Those of the host's TCP listeners, and of any socket outside the ephemeral range.
    pub bound: BTreeSet<u16>,
}

impl HostPorts {
    fn gives_out(&self, port: u16) -> bool {
        self.ephemeral.contains(port) && !self.reserved.iter().any(|range| range.contains(port))
    }

    /// The widest range that the kernel gives to no outgoing connection.
    fn widest_unused(&self) -> Option<PortRange> {
        let below = PortRange { last: self.ephemeral.first.saturating_sub(1), ..UNPRIVILEGED };
        let above = self.ephemeral.last.checked_add(1).map(|first| PortRange { first, ..UNPRIVILEGED });
        let ranges = self.reserved.iter().copied().chain(above).chain([below]);
        ranges.filter(|it| it.first <= it.last).max_by_key(|it| it.width())
    }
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
    /// Empty unless peers use the same sources.
    pub claim: Claim,
    pub port_owners: Vec<PortOwner>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FamilyPlan {
    pub sources: Vec<IpAddr>,
    pub ports: PortRange,
    /// The part of them that this node gives out.
    pub own_ports: Option<PortRange>,
    pub sharing: Sharing,
    pub host: HostPorts,
}

/// How NAT keeps out of the way of the host's outgoing connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// It has addresses of its own. The kernel picks no address that lb added for a connection.
    Nothing,
    /// It sends from the host's address, on ports that the kernel gives to no connection.
    Address,
    /// There are too few of those. `connect` tries all ports with the parity of the ephemeral range's first before any other,
    /// so NAT takes the others.
    Ports,
}

impl FamilyPlan {
    fn new(
        sources: Vec<IpAddr>,
        is_hosts_address: bool,
        wanted: Option<PortRange>,
        host: &HostPorts,
    ) -> Self {
        let plan =
            |ports, sharing| Self { sources, ports, own_ports: Some(ports), sharing, host: host.clone() };
        if !is_hosts_address {
            return plan(wanted.unwrap_or(UNPRIVILEGED), Sharing::Nothing);
        }
        let unused = |ports: PortRange| (ports.first..=ports.last).filter(|&it| !host.gives_out(it)).count();
        match (wanted, host.widest_unused()) {
            (Some(ports), _) if unused(ports) >= ENOUGH_PORTS.min(usize::from(ports.width()) + 1) => {
                plan(ports, Sharing::Address)
            }
            (None, Some(ports)) if unused(ports) >= ENOUGH_PORTS => plan(ports, Sharing::Address),
            _ => plan(wanted.unwrap_or(UNPRIVILEGED), Sharing::Ports),
        }
    }

    /// How many flows one port of a backend can have, from all sources together.
    pub fn ports_per_backend(&self) -> u64 {
        let own = self.own_ports.iter().flat_map(|ports| ports.first..=ports.last);
        let usable = own.filter(|&port| !self.is_taken(port)).count();
        (usable * self.sources.len().max(1)) as u64
    }

    /// Whether no new flow may get this port.
    pub fn is_taken(&self, port: u16) -> bool {
        let host = &self.host;
        !self.ports.contains(port)
            || host.bound.contains(&port)
            || match self.sharing {
                Sharing::Nothing => false,
                Sharing::Address => host.gives_out(port),
                Sharing::Ports => host.gives_out(port) && port % 2 == host.ephemeral.first % 2,
            }
    }
}

impl NatPlan {
    pub fn new(config: &Config, own: &[OwnAddress], host: &HostPorts) -> Self {
        let family = |ipv4| {
            let sources: Vec<_> =
                config.nat.sources.iter().copied().filter(|it| it.is_ipv4() == ipv4).collect();
            // The range must not depend on whether VRRP has the sources here just now.
            let is_held_by_vrrp = config.shares_nat_sources() && config.announce == Announce::None;
            let is_hosts_address =
                sources.is_empty() || is_held_by_vrrp || own.iter().any(|it| sources.contains(&it.ip));
            FamilyPlan::new(sources, is_hosts_address, config.nat.ports, host)
        };
        let served = own.iter().filter(|it| it.is_served).map(|it| it.ip);
        Self {
            addresses: served.chain(config.nat.sources.iter().copied()).collect(),
            families: [true, false].map(family),
            claim: Claim::default(),
            port_owners: Vec::new(),
        }
    }

    /// Keeps to this node's part of the sources' ports. `hop_to` gives the way to a peer that is on one of our links.
    pub fn share(&mut self, shares: &PortShares, hop_to: impl Fn(IpAddr) -> Option<Arc<Hop>>) {
        let part =
            |family: &FamilyPlan| if family.sources.is_empty() { None } else { shares.part_of(family.ports) };
        self.claim = Claim {
            sources: self.families.iter().flat_map(|family| &family.sources).copied().collect(),
            ports: self.families.each_ref().map(part),
        };
        for (family, is_ipv4) in self.families.iter_mut().zip([true, false]) {
            if !family.sources.is_empty() {
                family.own_ports = shares.settle(&mut self.claim, is_ipv4, family.ports);
            }
        }
        let owner = |(&peer, claim): (&IpAddr, &Claim)| {
            let Hop { way, mac, .. } = &*hop_to(peer)?;
            let ports = [true, false].map(|is_ipv4| claim.on_sources_of(&self.claim, is_ipv4));
            Some(PortOwner {
                macs: bytemuck::cast([mac.0, way.asker.mac.0]),
                ifindex: way.ifindex,
                ports: ports.map(|ports| ports.map_or([0; 2], |it| [it.first, it.width().saturating_add(1)])),
                vlan: way.vlan,
                padding: [0; 3],
            })
        };
        self.port_owners = shares.claims.iter().filter_map(owner).collect();
    }

    /// Whether this node may give out no port: in IPv4, and in IPv6.
    pub fn portless(&self) -> [bool; 2] {
        self.families.each_ref().map(|family| family.own_ports.is_none())
    }

    /// The families in which a service has mode `fullnat`.
    fn in_use(&self, config: &Config) -> impl Iterator<Item = &FamilyPlan> {
        let services = || config.services.iter().filter(|service| service.mode == Mode::Fullnat);
        let has_vip =
            move |ipv4| services().flat_map(|it| &it.vips).any(|vip| vip.prefix().is_ipv4() == ipv4);
        self.families
            .iter()
            .zip([true, false].map(has_vip))
            .filter_map(|(family, is_used)| is_used.then_some(family))
    }

    /// Whether NAT uses ports that the host's outgoing connections may get too.
    pub fn shares_ports(&self, config: &Config) -> bool {
        self.in_use(config).any(|family| family.sharing == Sharing::Ports)
    }

    pub fn sharing_warning() -> Problem {
        Problem::new("NAT shares its ports with this host's own connections")
            .because("net.ipv4.ip_local_port_range leaves it too few, so a socket to a backend may meet a flow's port")
            .help("narrow that range, list ports for NAT in net.ipv4.ip_local_reserved_ports, or set nat_sources")
    }

    /// Fails if `nat_ports` names ports that the host's outgoing connections get.
    pub fn admit(&self, config: &Config, host: &HostPorts) -> Result<(), Problem> {
        let clashes = |ports: PortRange| (ports.first..=ports.last).any(|port| host.gives_out(port));
        if config.nat.ports.is_some_and(clashes)
            && self.in_use(config).any(|it| it.sharing != Sharing::Nothing)
        {
            return Err(Problem::new("NAT has no ports of its own on this host's address")
                .because(format!("the host's connections use {} (net.ipv4.ip_local_port_range)", host.ephemeral))
                .help("keep nat_ports outside that range, list them in net.ipv4.ip_local_reserved_ports, or give NAT its own addresses in nat_sources"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How NAT shares, its range, and how many of those ports it may give out.
    fn plan(wanted: Option<&str>, ephemeral: &str, reserved: &[&str]) -> (Sharing, String, u64) {
        let reserved = reserved.iter().map(|it| it.parse().unwrap()).collect();
        let host = HostPorts { ephemeral: ephemeral.parse().unwrap(), reserved, bound: [8081].into() };
        let plan = FamilyPlan::new(Vec::new(), true, wanted.map(|it| it.parse().unwrap()), &host);
        (plan.sharing, plan.ports.to_string(), plan.ports_per_backend())
    }

    #[test]
    fn nat_has_ports_whatever_the_hosts_range_is() {
        assert_eq!(plan(None, "32768-60999", &[]), (Sharing::Address, "1024-32767".into(), 31_743));
        assert_eq!(plan(None, "1024-40000", &[]), (Sharing::Address, "40001-65535".into(), 25_535));
        assert_eq!(plan(None, "1024-65535", &[]), (Sharing::Ports, "1024-65535".into(), 32_255));
        assert_eq!(plan(None, "1025-65000", &[]), (Sharing::Ports, "1024-65535".into(), 32_524));
        assert_eq!(
            plan(None, "1024-65535", &["20000-29999"]),
            (Sharing::Address, "20000-29999".into(), 10_000)
        );
        assert_eq!(plan(Some("2000-2009"), "32768-60999", &[]), (Sharing::Address, "2000-2009".into(), 10));
        assert_eq!(plan(Some("2000-2009"), "1024-65535", &[]), (Sharing::Ports, "2000-2009".into(), 5));
    }
}
