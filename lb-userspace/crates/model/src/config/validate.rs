//! The rules that span more than one value. They hold for a file, for flags and for every command.

use lb_common::backend::MAX_BACKENDS;
use lb_common::flow::Protocol;
use lb_common::vip_map::MAX_VIPS;
use lb_table::Algorithm;
use rustc_hash::FxHashSet;

use super::{Affinity, Config, Mode, OnDown, Service, Tracking, check_rules};
use crate::problem::Problem;

pub const MAX_INTERFACES: usize = 16;
/// Each may have an address in both families.
const MAX_PEERS: usize = 32;

/// Where in a service, or at the top of the config, a flaw lies.
#[derive(Clone, Copy)]
pub enum Part {
    Key(&'static str),
    Item(&'static str, usize),
    /// An item under a key of the backend with this index.
    OfBackend(usize, &'static str, usize),
}

pub struct Flaw {
    pub service: Option<usize>,
    pub part: Part,
    pub problem: Box<Problem>,
}

pub(super) fn flaw(
    service: Option<usize>,
    part: Part,
    error: String,
    help: impl Into<String>,
) -> Result<(), Flaw> {
    Err(Flaw { service, part, problem: Box::new(Problem::new(error).help(help)) })
}

impl Config {
    pub fn validate(&self) -> Result<(), Problem> {
        self.find_flaw().map_err(|flaw| *flaw.problem)
    }

    /// What is allowed, but likely not meant.
    pub fn warnings(&self) -> Vec<String> {
        let unchecked = self.services.iter().filter(|service| {
            let all_have_own =
                !service.backends.is_empty() && service.backends.iter().all(|it| it.checks.is_some());
            service.checks.is_none()
                && service.syn_check
                && service.checks_in_force().is_empty()
                && !all_have_own
        });
        let warning = |service: &Service| {
            format!(
                "service {} has no single TCP port, so its backends are unchecked; add a check, or set check = \"none\"",
                service.name
            )
        };
        let caveat = |service: &Service| {
            let weights: Vec<_> = service.backends.iter().map(|backend| backend.weight.0).collect();
            Some(format!("service {}: {}", service.name, service.builder(&self.hash_key).caveat(&weights)?))
        };
        let too_few = |service: &Service| {
            let (name, least) = (&service.name, service.min_backends);
            let listed = service.backends.iter().filter(|backend| !backend.backup).count();
            (least > 1 && !service.finds_backends() && listed < least.into()).then(|| {
                format!(
                    "service {name} has min_backends = {least} and lists {listed}, so its pool counts as down"
                )
            })
        };
        let others = self
            .services
            .iter()
            .flat_map(|service| {
                [caveat(service), too_few(service), service.quic_warning(), service.access_warning()]
            })
            .flatten();
        unchecked
            .map(warning)
            .chain(others)
            .chain(self.unheld_prefix_warning())
            .chain(self.sync_warnings())
            .collect()
    }

    pub(super) fn find_flaw(&self) -> Result<(), Flaw> {
        for (index, name) in self.interfaces.iter().enumerate() {
            let part = Part::Item("interfaces", index);
            if index == MAX_INTERFACES {
                flaw(
                    None,
                    part,
                    format!("there are more than {MAX_INTERFACES} interfaces"),
                    "run a second instance",
                )?;
            }
            if self.interfaces[..index].contains(name) {
                flaw(None, part, format!("interface {name} is listed twice"), "list it once")?;
            }
        }
        if (253..=255).contains(&self.route_table) {
            let error = format!("route_table {} is one of the kernel's own", self.route_table);
            flaw(None, Part::Key("route_table"), error, "use a number that no `ip rule` names")?;
        }
        self.peers_flaw()?;
        self.sync_flaw()?;
        self.kubernetes_flaw()?;
        let mut names = FxHashSet::default();
        let mut backends = 0;
        for (index, service) in self.services.iter().enumerate() {
            let here = Some(index);
            let limit = self.capacity.max_services;
            if index == usize::from(limit) {
                let error = format!("there are more than {limit} services");
                flaw(
                    here,
                    Part::Key("name"),
                    error,
                    format!("raise max_services (up to {MAX_VIPS}) and restart"),
                )?;
            }
            if !names.insert(&service.name) {
                flaw(
                    here,
                    Part::Key("name"),
                    format!("two services are named {}", service.name),
                    "rename one",
                )?;
            }
            backends += service.backends.len();
            if backends > MAX_BACKENDS {
                let error = format!("the services have more than {MAX_BACKENDS} backends in all");
                flaw(here, Part::Key("backends"), error, "let VIPs with the same pool share one service")?;
            }
            settings(service, here)?;
            self.pool(service, here)?;
            check_rules::find_flaw(service, here)?;
            if service.second_chance {
                let part = Part::Key("second_chance");
                self.admit_second_chance(index).map_err(|it| Flaw {
                    service: here,
                    part,
                    problem: Box::new(it),
                })?;
            }
        }
        self.count_vips()?;
        self.admit_lists().map_err(|it| Flaw {
            service: None,
            part: Part::Key("deny"),
            problem: Box::new(it),
        })?;
        self.overlaps()
    }

    fn peers_flaw(&self) -> Result<(), Flaw> {
        if self.peers.len() > MAX_PEERS {
            let (part, error) =
                (Part::Item("peers", MAX_PEERS), format!("there are more than {MAX_PEERS} peers"));
            flaw(None, part, error, "give each balancer one address")?;
        }
        for (index, peer) in self.peers.iter().enumerate() {
            let part = Part::Item("peers", index);
            if self.peers[..index].contains(peer) {
                flaw(None, part, format!("peer {peer} is listed twice"), "list it once")?;
            }
            if self.vip_prefixes().any(|vip| vip.contains(*peer)) {
                flaw(None, part, format!("peer {peer} is a VIP"), "give the balancer's own address")?;
            }
        }
        Ok(())
    }

    fn pool(&self, service: &Service, here: Option<usize>) -> Result<(), Flaw> {
        let name = &service.name;
        let (mut seen, mut names) = (FxHashSet::default(), FxHashSet::default());
        for (index, backend) in service.backends.iter().enumerate() {
            let (part, address) = (Part::Item("backends", index), backend.address);
            if !seen.insert(address) {
                let error = format!("backend {address} is listed twice in service {name}");
                flaw(here, part, error, "list it once, and give it a weight")?;
            }
            if let Some(taken) = backend.name.as_ref().filter(|&it| !names.insert(it)) {
                flaw(
                    here,
                    part,
                    format!("two backends of service {name} are named {taken}"),
                    "give each a name of its own",
                )?;
            }
            if service.translates()
                && service.vips.iter().any(|vip| vip.prefix().is_ipv4() != address.ip.is_ipv4())
            {
                let error =
                    format!("backend {address} and a VIP of service {name} are of different IP families");
                let help = format!("in mode \"{}\", give each family a service of its own", service.mode);
                flaw(here, part, error, help)?;
            }
            if self.nat.sources.contains(&address.ip) {
                flaw(
                    here,
                    part,
                    format!("backend {address} is in nat_sources"),
                    "give NAT addresses that no other host has",
                )?;
            }
            if address.port.is_some() && !service.translates() {
                let error =
                    format!("backend {address} has a port, which mode \"{}\" cannot change", service.mode);
                flaw(
                    here,
                    part,
                    error,
                    format!(
                        "write {}, and have it listen on the VIP's port; or use mode = \"nat\" or \"fullnat\"",
                        address.ip
                    ),
                )?;
            }
            if service.vips.iter().any(|vip| vip.prefix().contains(address.ip)) {
                flaw(
                    here,
                    part,
                    format!("backend {address} is the VIP of service {name}"),
                    "give the backend's own address",
                )?;
            }
        }
        let weights: Vec<_> = service.backends.iter().map(|backend| backend.weight.0).collect();
        service.builder(&self.hash_key).admit(&weights).or_else(|error| {
            flaw(here, Part::Key("backends"), format!("service {name}: {error}"), error.remedy())
        })
    }
}

fn settings(service: &Service, here: Option<usize>) -> Result<(), Flaw> {
    let name = &service.name;
    if service.vips.is_empty() {
        flaw(
            here,
            Part::Key("vip"),
            format!("service {name} has no VIP"),
            "give one such as \"203.0.113.10:80\"",
        )?;
    }
    let untracked = service.tracking == Tracking::None;
    if untracked && service.translates() {
        flaw(
            here,
            Part::Key("tracking"),
            format!("service {name} has mode \"{}\", which must track flows", service.mode),
            "remove tracking = \"none\"",
        )?;
    }
    if let Some((part, problem)) = service.quic_flaw() {
        return Err(Flaw { service: here, part, problem: Box::new(problem) });
    }
    if let Some(problem) = service.discover_flaw() {
        return Err(Flaw { service: here, part: Part::Key("discover"), problem: Box::new(problem) });
    }
    let has_udp = service.vips.iter().any(|vip| vip.protocol == Protocol::Udp);
    if service.access.client_rate.is_some() && has_udp && (untracked || service.affinity == Affinity::Packet)
    {
        flaw(
            here,
            Part::Key("client_rate"),
            format!(
                "service {name} keeps no UDP flows, so client_rate cannot tell new ones from established ones"
            ),
            "remove client_rate, or remove tracking = \"none\" and affinity = \"packet\"",
        )?;
    }
    if let Some((key, problem)) = service.picking_flaw() {
        return Err(Flaw { service: here, part: Part::Key(key), problem: Box::new(problem) });
    }
    let pointless = [
        ("max_load", service.max_load.is_some() && untracked, "tracking = \"flows\""),
        ("syn_check", !service.syn_check && service.translates(), "a mode without NAT"),
        ("gue_port", service.gue_port.is_some() && service.mode != Mode::Gue, "mode = \"gue\""),
        ("vnodes", service.vnodes.is_some() && service.algorithm != Algorithm::Ring, "algorithm = \"ring\""),
        ("idle_timeout", service.idle_timeout.is_some() && !service.keeps_flows(), "tracking = \"flows\""),
        ("close_timeout", service.close_timeout.is_some() && untracked, "tracking = \"flows\""),
        ("drain_timeout", service.drain_timeout.is_some() && !service.keeps_flows(), "tracking = \"flows\""),
        ("on_down", service.on_down == OnDown::Reset && untracked, "tracking = \"flows\""),
    ];
    let of_tcp =
        [("close_timeout", service.close_timeout.is_some()), ("on_down", service.on_down == OnDown::Reset)];
    let of_tcp = of_tcp
        .map(|(key, is_set)| (key, is_set && service.affinity == Affinity::Packet, "affinity = \"flow\""));
    match pointless.into_iter().chain(of_tcp).find(|&(_, is_pointless, _)| is_pointless) {
        Some((key, _, needed)) => flaw(
            here,
            Part::Key(key),
            format!("{key} does nothing in service {name}"),
            format!("remove it, or set {needed}"),
        ),
        None => Ok(()),
    }
}
