//! What a Service's annotations choose.

use std::fmt;
use std::net::IpAddr;

use lb_common::flow::Protocol;
use lb_table::Algorithm;

use super::{ClusterService, Flaw, IN_FORCE, PREFIX, Reason, ServicePort, Spec};
use crate::config::{AddressPool, BackendKind, Keyword, Kubernetes, Mode, Prefix, parse_ip};
use crate::problem::{Problem, Quoted};

const ANNOTATIONS: [&str; 5] = ["addresses", "algorithm", "backends", "mode", "pool"];

/// How a Service's packets are forwarded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Choices {
    pub mode: Mode,
    pub algorithm: Algorithm,
    pub backends: BackendKind,
}

fn invalid(name: &str, problem: &Problem) -> Flaw {
    Flaw::of_problem(Reason::InvalidAnnotation, &problem.clone().at(format!("annotation {PREFIX}{name}")))
}

fn keyword<K: Keyword>(service: &ClusterService, name: &str) -> Result<Option<K>, Flaw> {
    service.annotations.get(name).map(|text| K::from_word(text).map_err(|it| invalid(name, &it))).transpose()
}

impl Choices {
    /// What the annotations ask for.
    pub fn wanted(service: &ClusterService, settings: &Kubernetes) -> Result<Self, Flaw> {
        let mut names = service.annotations.keys().map(String::as_str);
        if let Some(name) = names.find(|name| *name != IN_FORCE && !ANNOTATIONS.contains(name)) {
            if name.replace('_', "-") == "second-chance" {
                let problem = Problem::new("a second chance cannot see the sockets of pods");
                return Err(invalid(
                    name,
                    &problem.help("remove it; flow sync keeps flows through a failover"),
                ));
            }
            return Err(invalid(name, &Problem::unknown("name", name, &ANNOTATIONS)));
        }
        let mut choices = Self {
            mode: settings.mode,
            algorithm: keyword(service, "algorithm")?.unwrap_or(settings.algorithm),
            backends: keyword(service, "backends")?.unwrap_or(settings.backends),
        };
        let needs_nat = choices.backends == BackendKind::Pods;
        let usual = if needs_nat && !choices.translates() { Mode::Fullnat } else { settings.mode };
        choices.mode = keyword(service, "mode")?.unwrap_or(usual);
        if needs_nat && !choices.translates() {
            let problem = Problem::new(format!("pods do not hold the VIP, as mode {} needs", choices.mode));
            return Err(invalid(
                "mode",
                &problem.help(format!("use fullnat, or set {PREFIX}backends to nodes")),
            ));
        }
        Ok(choices)
    }

    /// What the leader last accepted. So a mistake in an annotation changes nothing on any node.
    pub fn in_force(service: &ClusterService) -> Option<Self> {
        let text = service.annotations.get(IN_FORCE)?;
        let value = |key: &str| text.split(' ').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='));
        let choices = Self {
            mode: Keyword::from_word(value("mode")?).ok()?,
            algorithm: Keyword::from_word(value("algorithm")?).ok()?,
            backends: Keyword::from_word(value("backends")?).ok()?,
        };
        (choices.backends == BackendKind::Nodes || choices.translates()).then_some(choices)
    }

    pub fn translates(self) -> bool {
        matches!(self.mode, Mode::Fullnat | Mode::Nat)
    }

    /// The protocol of a port that can be served this way.
    pub fn admit_port(self, port: &ServicePort) -> Result<Protocol, Flaw> {
        let refuse = |why: &str| Err(Flaw::new(Reason::Unsupported, format!("port {} {why}", port.port)));
        if self.translates() && self.backends == BackendKind::Nodes && port.node_port.is_none() {
            return refuse("has no nodePort for NAT to send to; allocate one, or make the pods the backends");
        }
        match port.protocol.as_str() {
            "TCP" => Ok(Protocol::Tcp),
            "UDP" => Ok(Protocol::Udp),
            other => {
                refuse(&format!("is {other}, and lb balances only TCP and UDP; give it a Service of its own"))
            }
        }
    }
}

/// As the annotation `in-force` has them.
impl fmt::Display for Choices {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mode={} algorithm={} backends={}", self.mode, self.algorithm.word(), self.backends)
    }
}

/// The addresses that it asks for, at most one of each of its families.
pub fn requested(service: &ClusterService, spec: &Spec) -> Result<Vec<IpAddr>, Flaw> {
    let listed = service.annotations.get("addresses").into_iter().flat_map(|text| text.split(','));
    let mut all = listed
        .map(|it| parse_ip(it).map_err(|it| invalid("addresses", &it)))
        .collect::<Result<Vec<_>, _>>()?;
    let unavailable = |problem: Problem| Flaw::of_problem(Reason::AddressUnavailable, &problem);
    all.extend(spec.load_balancer_ip.as_deref().map(parse_ip).transpose().map_err(unavailable)?);
    all.sort_unstable();
    all.dedup();
    if let Some([first, second]) = all.windows(2).find(|pair| pair[0].is_ipv4() == pair[1].is_ipv4()) {
        let problem = Problem::new(format!("it asks for both {first} and {second}"));
        return Err(unavailable(problem.help("ask for one address of each IP family")));
    }
    if let Some(ip) = all.iter().find(|ip| spec.are_ipv4().all(|is_ipv4| is_ipv4 != ip.is_ipv4())) {
        let problem = Problem::new(format!("it asks for {ip}, and does not have that IP family"));
        return Err(unavailable(problem.help("change the address, or ipFamilies and ipFamilyPolicy")));
    }
    Ok(all)
}

/// The pool that it names.
pub fn pool<'a>(service: &ClusterService, settings: &'a Kubernetes) -> Result<Option<&'a AddressPool>, Flaw> {
    let Some(name) = service.annotations.get("pool") else { return Ok(None) };
    let names: Vec<_> = settings.pools.iter().map(|pool| pool.name.as_str()).collect();
    let pool = settings.pools.iter().find(|pool| pool.name == name.trim());
    pool.map(Some).ok_or_else(|| invalid("pool", &Problem::unknown("pool", name, &names)))
}

/// Its `loadBalancerSourceRanges`. Kubernetes allows spaces around one, and bits past its length.
pub fn clients(spec: &Spec) -> Result<Vec<Prefix>, Flaw> {
    let prefix = |text: &String| {
        text.trim().parse::<ipnet::IpNet>().map(|network| network.trunc().into()).map_err(|_| {
            let message =
                format!("the source range {} is not a network; write it as 192.0.2.0/24", Quoted(text));
            Flaw::new(Reason::Unsupported, message)
        })
    };
    spec.source_ranges.iter().map(prefix).collect()
}
