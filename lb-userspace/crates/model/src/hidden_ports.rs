//! The host's own ports that a VIP takes from it. XDP sees their packets first, so the host never does.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;

use lb_common::flow::Protocol;
use serde::{Deserialize, Serialize};

use crate::config::{PortRange, Service, ServiceName, protocol_word};

/// Ports that the text names.
const SHOWN: usize = 12;

/// A socket of the host that waits for clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listener {
    pub ip: IpAddr,
    pub port: u16,
    pub protocol: Protocol,
}

impl Listener {
    /// One on IPv6's wildcard takes IPv4 too, unless it has asked not to.
    fn takes(&self, ip: IpAddr) -> bool {
        self.ip.to_canonical() == ip || self.ip.is_unspecified() && (self.ip.is_ipv6() || ip.is_ipv4())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HiddenPorts {
    pub service: ServiceName,
    pub address: IpAddr,
    /// Those that the host listens on, such as `22/tcp`.
    pub ports: Vec<String>,
    /// Whether the VIP also has ports that the host's outgoing connections get their answers on.
    pub takes_ephemeral: bool,
}

impl HiddenPorts {
    /// `own` are the host's own addresses.
    pub fn find(
        services: &[Service],
        own: &BTreeSet<IpAddr>,
        listeners: &[Listener],
        ephemeral: PortRange,
    ) -> Vec<Self> {
        let mut all = Vec::new();
        for (service, &address) in services.iter().flat_map(|it| own.iter().map(move |address| (it, address)))
        {
            let vips = || service.vips.iter().filter(|vip| vip.prefix().contains(address));
            let is_hidden = |it: &&Listener| {
                it.takes(address)
                    && vips().any(|vip| vip.protocol == it.protocol && vip.ports.contains(it.port))
            };
            let ports: BTreeSet<_> =
                listeners.iter().filter(is_hidden).map(|it| (it.port, it.protocol)).collect();
            // A single port is seldom the one that a connection gets.
            let takes_ephemeral =
                vips().any(|vip| vip.ports.single().is_none() && vip.ports.overlaps(ephemeral));
            if takes_ephemeral || !ports.is_empty() {
                let ports = ports.iter().map(|&(port, it)| format!("{port}/{}", protocol_word(it))).collect();
                all.push(Self { service: service.name.clone(), address, ports, takes_ephemeral });
            }
        }
        all
    }
}

impl fmt::Display for HiddenPorts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is this host's own address, so service {} hides ", self.address, self.service)?;
        if !self.ports.is_empty() {
            let shown = &self.ports[..self.ports.len().min(SHOWN)];
            write!(f, "what the host listens on at {}", shown.join(", "))?;
            if shown.len() < self.ports.len() {
                write!(f, " and {} more", self.ports.len() - shown.len())?;
            }
            f.write_str(if self.takes_ephemeral { ", and " } else { "" })?;
        }
        f.write_str(if self.takes_ephemeral { "the answers to the host's outgoing connections" } else { "" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hidden(vip: &str) -> Vec<(Vec<String>, bool)> {
        let service = Service::new("web".parse().unwrap(), vec![vip.parse().unwrap()]);
        let own = ["10.0.0.1", "2001:db8::1"].map(|it| it.parse().unwrap()).into();
        let listeners = [
            ("0.0.0.0", 22, Protocol::Tcp),
            ("::", 179, Protocol::Tcp),
            ("10.0.0.1", 53, Protocol::Udp),
            ("::ffff:10.0.0.1", 8080, Protocol::Tcp),
            ("127.0.0.1", 25, Protocol::Tcp),
        ]
        .map(|(ip, port, protocol)| Listener { ip: ip.parse().unwrap(), port, protocol });
        let found = HiddenPorts::find(&[service], &own, &listeners, "32768-60999".parse().unwrap());
        found.into_iter().map(|it| (it.ports, it.takes_ephemeral)).collect()
    }

    #[test]
    fn only_listeners_of_the_vips_address_protocol_and_ports_are_hidden() {
        let ports = |ports: &[&str]| ports.iter().map(|&it| it.to_owned()).collect::<Vec<_>>();
        assert_eq!(hidden("10.0.0.1:*"), [(ports(&["22/tcp", "179/tcp", "8080/tcp"]), true)]);
        assert_eq!(hidden("[2001:db8::1]:1-9000"), [(ports(&["179/tcp"]), false)]);
        assert_eq!(hidden("10.0.0.1:1-100/udp"), [(ports(&["53/udp"]), false)]);
        for harmless in ["10.0.0.1:80", "10.0.0.1:40000", "203.0.113.1:*"] {
            assert_eq!(hidden(harmless), []);
        }
    }
}
