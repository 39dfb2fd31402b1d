//! Policy routing rules (`ip rule`). The kernel applies them; lb reads them to know which sources to try, and to name those
//! that cannot apply to its packets.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use lb_model::config::Config;
use lb_model::problem::Problem;
use netlink_packet_core::Nla;
use netlink_packet_route::rule::{RuleAttribute, RuleFlags, RuleMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use crate::net::{Netlink, Topology};

/// From `linux/fib_rules.h`.
const FRA_DSCP: u16 = 25;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    priority: u32,
    is_ipv4: bool,
    is_inverted: bool,
    from: Option<IpNet>,
    to: Option<IpNet>,
    input_interface: Option<String>,
    /// The `ip rule` keyword of a selector that differs from packet to packet.
    per_packet: Option<&'static str>,
}

impl Rule {
    pub fn all(netlink: &mut Netlink) -> io::Result<Vec<Self>> {
        match netlink.dump(&Message::GetRule(RuleMessage::default())) {
            // The kernel was built without policy routing.
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(Vec::new()),
            answers => Ok(answers?.into_iter().filter_map(Self::of).collect()),
        }
    }

    fn of(message: Message) -> Option<Self> {
        let Message::NewRule(RuleMessage { header, attributes, .. }) = message else { return None };
        if ![AddressFamily::Inet, AddressFamily::Inet6].contains(&header.family) {
            return None;
        }
        let mut rule = Self {
            is_ipv4: header.family == AddressFamily::Inet,
            is_inverted: header.flags.contains(RuleFlags::Invert),
            per_packet: (header.tos != 0).then_some("tos"),
            ..Self::default()
        };
        for attribute in attributes {
            match attribute {
                RuleAttribute::Priority(priority) => rule.priority = priority,
                RuleAttribute::Source(ip) => rule.from = IpNet::new(ip, header.src_len).ok(),
                RuleAttribute::Destination(ip) => rule.to = IpNet::new(ip, header.dst_len).ok(),
                RuleAttribute::Iifname(name) => rule.input_interface = Some(name),
                // `not fwmark` takes unmarked packets, as lb's are.
                RuleAttribute::FwMark(1..) if !rule.is_inverted => rule.per_packet = Some("fwmark"),
                RuleAttribute::IpProtocol(_) => rule.per_packet = Some("ipproto"),
                RuleAttribute::SourcePortRange(_) => rule.per_packet = Some("sport"),
                RuleAttribute::DestinationPortRange(_) => rule.per_packet = Some("dport"),
                RuleAttribute::Other(other) if other.kind() == FRA_DSCP => rule.per_packet = Some("dscp"),
                _ => {}
            }
        }
        Some(rule)
    }

    pub(super) fn is_by_source(&self) -> bool {
        self.from.is_some()
    }

    /// Whether it picks this source out from others.
    pub(super) fn selects(&self, source: IpAddr) -> bool {
        self.from.is_some_and(|from| from.contains(&source) != self.is_inverted)
    }

    fn may_apply_to(&self, backend: IpAddr) -> bool {
        backend.is_ipv4() == self.is_ipv4
            && (self.is_inverted || self.to.is_none_or(|to| to.contains(&backend)))
    }

    /// The selector by which it would take packets that lb sends to backends, if the kernel routed each of them.
    fn unfollowed_selector(&self, topology: &Topology, config: &Config) -> Option<String> {
        if let Some(keyword) = self.per_packet {
            return Some(keyword.to_owned());
        }
        if let Some(name) = &self.input_interface {
            return topology.served_links().any(|link| link.name == *name).then(|| format!("iif {name}"));
        }
        let nat_source = config.nat.sources.iter().find(|&&source| self.selects(source))?;
        let takes_own_address = topology.addresses.iter().any(|it| !it.is_vip() && self.selects(it.ip()));
        (!takes_own_address).then(|| format!("the NAT source {nat_source}"))
    }
}

/// A warning for each rule that may be meant for the traffic to a backend, and that lb does not follow.
pub fn unfollowed_rules(topology: &Topology, config: &Config) -> Vec<Problem> {
    let warning = |rule: &Rule| {
        let selector = rule.unfollowed_selector(topology, config)?;
        let mut backends = config.services.iter().flat_map(|service| &service.backends);
        backends.find(|backend| rule.may_apply_to(backend.address.ip))?;
        let (family, priority) = (if rule.is_ipv4 { "IPv4" } else { "IPv6" }, rule.priority);
        let problem = Problem::new(format!(
            "lb does not follow {family} routing rule {priority}, which selects by {selector}"
        ))
        .because("it looks up one route for each backend, by that address and the host's own")
        .help("if the rule is meant for traffic to backends, have it select by `to` or `from` alone");
        Some(problem)
    };
    topology.rules.iter().filter_map(warning).collect()
}
