//! Which of the host's addresses are VIPs, and so poor sources.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::config::Service;

/// The start of Linux's default `ip_local_port_range`.
const FIRST_EPHEMERAL_PORT: u16 = 32_768;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VipAddresses {
    all: BTreeSet<IpAddr>,
    unanswered: BTreeSet<IpAddr>,
}

impl VipAddresses {
    pub fn of<'a>(services: impl IntoIterator<Item = &'a Service>) -> Self {
        let mut addresses = Self::default();
        for service in services {
            for vip in &service.vips {
                addresses.all.insert(vip.address);
                let takes_answers = vip.ports.single().is_none() && vip.ports.last >= FIRST_EPHEMERAL_PORT;
                if takes_answers || !service.translates() {
                    addresses.unanswered.insert(vip.address);
                }
            }
        }
        addresses
    }

    pub fn contains(&self, ip: IpAddr) -> bool {
        self.all.contains(&ip)
    }

    /// Whether a backend's answer to this address reaches the host. It does not if backends hold the address too, or if the
    /// data path takes it for a client's packet.
    pub fn gets_answers(&self, ip: IpAddr) -> bool {
        !self.unanswered.contains(&ip)
    }
}
