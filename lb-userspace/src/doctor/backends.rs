//! Findings about backends. Those of a service that have the same trouble share one.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use lb_common::path::GUE_PORT;
use lb_host::net::Topology;
use lb_host::net::route::Route;
use lb_host::nic::finding::{Finding, Severity, word};
use lb_model::config::{Check, CheckKind, Config, Mode, Prefix, Service, Vip, Wrapping};
use lb_model::plan::overhead;
use lb_model::reason::{Reason, ReasonKind};
use rustc_hash::FxHashMap;

use super::daemon::Daemon;
use super::routing;
use super::survey::{Condition, Seen};

/// Backends that a finding's text and commands name.
const SHOWN: usize = 4;
/// The largest packet that clients on the Internet send.
const FULL_SIZE: u32 = 1500;
const IPV6_MINIMUM: u32 = 1280;

pub struct Pools<'a> {
    pub config: &'a Config,
    pub topology: &'a Topology,
    pub routes: &'a FxHashMap<IpAddr, Route>,
    /// The daemon that has this config, so that commands can change it.
    pub daemon: Option<&'a Daemon>,
}

/// Not empty.
struct Group<'a>(Vec<&'a Seen<'a>>);

fn grouped<'a, K: Ord>(all: &'a [Seen], key: impl Fn(&Seen) -> Option<K>) -> impl Iterator<Item = Group<'a>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for seen in all {
        if let Some(key) = key(seen) {
            groups.entry((&seen.service.name, seen.is_resting, key)).or_default().push(seen);
        }
    }
    groups.into_values().map(Group)
}

impl Group<'_> {
    fn finding(&self, severity: Severity, check: &'static str, what: &str) -> Finding {
        let Seen { service, is_resting, .. } = self.0[0];
        let names: Vec<_> = self.0.iter().take(SHOWN).map(|it| it.address.to_string()).collect();
        let rest = self.0.len() - names.len();
        let rest = if rest == 0 { String::new() } else { format!(" and {rest} more") };
        let (severity, resting) =
            if *is_resting { (severity.max(Severity::Warning), " (out of service)") } else { (severity, "") };
        let what = format!("service {}, {}{rest}{resting}: {what}", service.name, names.join(", "));
        Finding {
            backends: self.0.iter().map(|it| it.address).collect(),
            ..Finding::new(severity, check, what)
        }
    }

    fn fix_each(&self, finding: Finding, command: impl Fn(&Seen) -> String) -> Finding {
        self.0.iter().take(SHOWN).fold(finding, |finding, seen| finding.fix(command(seen)))
    }
}

impl Pools<'_> {
    pub fn examine(&self, all: &[Seen]) -> Vec<Finding> {
        // The text of a failed check may hold the backend's address, which must not split a group.
        let trouble = |seen: &Seen| match &seen.condition {
            Condition::Sound => None,
            Condition::Down(why) => Some(Condition::Down(Reason::new(
                why.kind(),
                why.text().replace(&seen.address.ip.to_string(), ""),
            ))),
            Condition::Unknown(_) => Some(Condition::Unknown(String::new())),
            lost @ Condition::NoNextHop(_) => Some(lost.clone()),
        };
        let troubles = grouped(all, trouble).filter_map(|group| match &group.0[0].condition {
            Condition::Sound => None,
            Condition::NoNextHop(why) => Some(self.no_next_hop(&group, why)),
            Condition::Down(why) if why.kind() == ReasonKind::LacksVip => Some(self.no_vip(&group, why)),
            Condition::Down(why) => {
                let finding = group.finding(Severity::Fault, "health", "down").because(why);
                Some(finding.help("start or repair the server there; it comes back by itself"))
            }
            Condition::Unknown(why) => {
                Some(group.finding(Severity::Unchecked, "health", "no result").because(why))
            }
        });
        let paths = grouped(all, |seen| Some((seen.path.clone()?, overhead(seen.service, seen.address))));
        let services =
            self.config.services.iter().filter_map(|it| self.empty_pool(it).or_else(|| unprovable(it)));
        let paths = paths.filter_map(|group| self.narrow_path(&group));
        troubles.chain(paths).chain(caveats(all)).chain(services).collect()
    }

    fn empty_pool(&self, service: &Service) -> Option<Finding> {
        let name = &service.name;
        if service.backends.iter().any(|it| !it.drain && it.weight.0 > 0) {
            return None;
        }
        let finding = Finding::fault("pool", format!("service {name} has no backend in service"))
            .because("it has none that is neither drained nor of weight 0, so new flows are dropped");
        let Some((daemon, backend)) = self.daemon.zip(service.backends.first()) else {
            return Some(finding.help("add one to its `backends`, or with `lb backend add`"));
        };
        let address = word(backend.address);
        let verbs = [
            backend.drain.then(|| format!("enable {address}")),
            (backend.weight.0 == 0).then(|| format!("weight {address} 1")),
        ];
        let command = |verb| daemon.command(&format!("backend {verb} --service {name}"));
        Some(verbs.into_iter().flatten().map(command).fold(finding, Finding::fix))
    }

    fn no_next_hop(&self, group: &Group, why: &Reason) -> Finding {
        let mut finding = group.finding(Severity::Fault, "next_hop", "no next hop");
        finding.why =
            Some(why.text().trim_start_matches("no next hop: ").to_owned()).filter(|why| !why.is_empty());
        let Seen { service, address, .. } = group.0[0];
        let Some(first) = self.topology.attached_links().next() else {
            return finding.help("see the finding about the interfaces first");
        };
        let Some(route) = self.routes.get(&address.ip) else {
            let name = word(&first.name);
            let finding = finding.help("if it is behind a router, add `via GATEWAY` to the route");
            return group.fix_each(finding, |it| format!("ip route add {} dev {name}", it.address.ip));
        };
        match self.topology.link(route.ifindex) {
            Some(link) if why.kind() == ReasonKind::LinkDown => {
                finding.fix(format!("ip link set {} up", word(&link.name)))
            }
            _ if route.is_local => {
                finding.help("use mode \"l2\", and hold the VIP on lo as any backend does")
            }
            Some(link) if self.topology.carrier(link).is_none() => {
                finding.help(format!("add {:?} to `interfaces` or --iface, and run `lb reload`", link.name))
            }
            _ if route.gateway.is_some() && service.mode == Mode::L2 => finding
                .help("set mode = \"gue\", \"ipip\" or \"fullnat\" to cross routers, and run `lb reload`"),
            _ => finding.help("check the address, and that the host is up and on that link"),
        }
    }

    fn no_vip(&self, group: &Group, why: &Reason) -> Finding {
        let Seen { service, .. } = group.0[0];
        let list = |ips: BTreeSet<Prefix>| ips.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ");
        let mut agent =
            format!("lb agent --iface eth0 --vip {}", list(service.vips.iter().map(Vip::prefix).collect()));
        let source = |seen: &&Seen| self.routes.get(&seen.address.ip)?.source;
        let mut what = "no VIP";
        if service.wrapping() != Wrapping::Nothing {
            what = "no VIP, or no tunnel";
            let sources = list(group.0.iter().filter_map(source).map(Prefix::from).collect());
            agent = format!("{agent} --from {}", if sources.is_empty() { "BALANCER" } else { &sources });
        }
        if let Some(port) = service.gue_port.filter(|port| port.get() != GUE_PORT) {
            agent = format!("{agent} --gue-port {port}");
        }
        let finding = group.finding(Severity::Fault, "backend_vip", what).because(why);
        finding
            .help("keep an agent running there, with the backend's interface for eth0")
            .fix_on_backends(agent)
    }

    fn narrow_path(&self, group: &Group) -> Option<Finding> {
        let seen = group.0[0];
        let overhead = overhead(seen.service, seen.address);
        let (interface, mtu) = seen.path.as_ref()?;
        let (room, has_ipv6) =
            (mtu.saturating_sub(overhead), seen.service.vips.iter().any(|it| !it.prefix().is_ipv4()));
        let (severity, effect) = match room {
            ..IPV6_MINIMUM if has_ipv6 => (Severity::Fault, "IPv6 needs 1280, so larger packets are dropped"),
            ..FULL_SIZE if overhead > 0 => {
                (Severity::Warning, "clients that ignore ICMP stall when they send more")
            }
            _ => return None,
        };
        let finding = group
            .finding(severity, "tunnel_mtu", &format!("the path carries packets of only {room} bytes"))
            .because(format!("its MTU is {mtu} and the tunnel takes {overhead}; {effect}"));
        let wanted = FULL_SIZE + overhead;
        if self.topology.links.iter().any(|it| it.name == *interface && it.mtu == *mtu) {
            let finding =
                finding.help(format!("first give the switches, routers and backends an MTU of {wanted}"));
            return Some(finding.fix(format!("ip link set {} mtu {wanted}", word(interface))));
        }
        let (family, headers) = if has_ipv6 { ("ip -6", 60) } else { ("ip", 40) };
        let help = format!(
            "the route or a router sets the limit; raise it to {wanted}, or ask for smaller segments"
        );
        Some(finding.help(help).fix_on_backends(format!(
            "{family} route change $({family} route show default | head -1) advmss {}",
            room.saturating_sub(headers)
        )))
    }
}

fn caveats(all: &[Seen]) -> Vec<Finding> {
    let mut findings = Vec::new();
    for caveat in all.iter().flat_map(|seen| &seen.caveats).collect::<BTreeSet<_>>() {
        for group in grouped(all, |seen| seen.caveats.contains(caveat).then_some(seen.address.ip.is_ipv4())) {
            let (check, what, help) = routing::advice(caveat, group.0[0].address.ip.is_ipv4());
            findings.push(group.finding(Severity::Warning, check, what).because(caveat).help(help));
        }
    }
    findings
}

/// Only a `syn` check shows whether a backend has the VIP.
fn unprovable(service: &Service) -> Option<Finding> {
    let is_syn = |check: &Check| check.kind == CheckKind::Syn;
    let has_syn = match service.backends.as_slice() {
        [] => service.checks_in_force().iter().any(is_syn),
        backends => backends.iter().all(|backend| service.checks_of(backend).iter().any(is_syn)),
    };
    (!has_syn && !service.translates()).then(|| {
        let vip = service.vips.first().map(|it| it.prefix().first_host().to_string()).unwrap_or_default();
        Finding::unchecked(
            "backend_vip",
            format!("whether the backends of service {} have the VIP", service.name),
        )
        .because("only a syn check shows that, and not every backend gets one")
        .help(format!("on a backend, `ip address show to {vip}` must list it"))
    })
}
