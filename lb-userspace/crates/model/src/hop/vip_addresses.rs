//! Which of the host's addresses are VIPs, and so poor sources.

use std::net::IpAddr;

use crate::config::{PrefixSet, Service};

/// The start of Linux's default `ip_local_port_range`.
const FIRST_EPHEMERAL_PORT: u16 = 32_768;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VipAddresses {
    all: PrefixSet,
    unanswered: PrefixSet,
}

impl VipAddresses {
    pub fn of<'a>(services: impl IntoIterator<Item = &'a Service>) -> Self {
        let (mut all, mut unanswered) = (Vec::new(), Vec::new());
        for service in services {
            for vip in &service.vips {
                all.push(vip.prefix());
                let takes_answers = vip.ports.single().is_none() && vip.ports.last >= FIRST_EPHEMERAL_PORT;
                if takes_answers || !service.translates() {
                    unanswered.push(vip.prefix());
                }
            }
        }
        Self { all: all.into_iter().collect(), unanswered: unanswered.into_iter().collect() }
    }

    pub fn contains(&self, ip: IpAddr) -> bool {
        self.all.contains(ip)
    }

    /// Whether a backend's answer to this address reaches the host. It does not if backends hold the address too, or if the
    /// data path takes it for a client's packet.
    pub fn gets_answers(&self, ip: IpAddr) -> bool {
        !self.unanswered.contains(ip)
    }
}
