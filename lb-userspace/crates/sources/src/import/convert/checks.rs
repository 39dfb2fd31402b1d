//! Gives each backend the checks of its real server. The list that most have becomes the service's.

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::path::Path;

use lb_common::flow::Protocol;
use lb_model::config::{self, Backend, Check, CheckKind, Config, Service, Timing};
use rustc_hash::FxHashMap;

use crate::import::ipvs::RealServer;
use crate::import::notes::Notes;

/// As many as a list can have, less one for `syn`.
const MAX_CHECKS: usize = 15;

/// `servers` are in the order of the service's backends. One that had no check gets none, not lb's default.
pub fn assign(service: &mut Service, servers: &[&RealServer], notes: &mut Notes) {
    let lists: Vec<_> = service
        .backends
        .iter()
        .zip(servers)
        .map(|(backend, real)| list(service, backend, real, notes))
        .collect();
    let mut tally: FxHashMap<&[Check], usize> = FxHashMap::default();
    lists.iter().for_each(|list| *tally.entry(list).or_default() += 1);
    let regular = lists.iter().zip(&service.backends).filter(|(_, backend)| !backend.backup);
    let shared = regular
        .map(|(list, _)| list)
        .rev()
        .max_by_key(|list| tally[list.as_slice()])
        .cloned()
        .unwrap_or_default();
    for (backend, list) in service.backends.iter_mut().zip(lists) {
        if list != shared {
            backend.checks = Some(list.into());
        }
    }
    service.checks = Some(shared);
}

fn list(service: &Service, backend: &Backend, real: &RealServer, notes: &mut Notes) -> Vec<Check> {
    let mut checks = Vec::new();
    for (check, line) in &real.checks {
        let outcome =
            aim(check, service, backend, real).and_then(|check| admit(&check, service).map(|()| check));
        match outcome {
            Ok(check) if checks.contains(&check) => {}
            Ok(_) if checks.len() == MAX_CHECKS => {
                notes.left_out(line, format!("a backend has at most {MAX_CHECKS} checks"));
            }
            Ok(check) => checks.push(check),
            Err(why) => notes.left_out(line, why),
        }
    }
    if let Some(syn) = syn_of_one_port(service, &checks) {
        checks.insert(0, syn);
    }
    checks
}

/// Names the address and the port only where lb would not take them anyway, so that backends can share a list.
fn aim(check: &Check, service: &Service, backend: &Backend, real: &RealServer) -> Result<Check, String> {
    let mut check = check.clone();
    if check.command().is_some() {
        return Ok(check);
    }
    let address = check.address.or(Some(real.address.ip).filter(IpAddr::is_loopback));
    check.address = address.filter(|&ip| ip != backend.address.ip);
    if !check.kind.needs_port() {
        return Ok(check);
    }
    let first_port = service.vips[0].ports.single();
    let port =
        check.port.or(real.address.port).or(first_port.and_then(NonZeroU16::new)).ok_or("it has no port")?;
    check.port = None;
    // A check that names no port would cover all ports of its service.
    let has_one_port = service.vips.iter().all(|vip| vip.ports.single() == first_port);
    let default = service.check_port(&check).map(|lent| backend.address.port.map_or(lent, NonZeroU16::get));
    if !has_one_port || default != Some(port.get()) {
        check.port = Some(port);
    }
    Ok(check)
}

/// By default every port is probed, and one that is closed would take a backend out of all, which IPVS does not do.
fn syn_of_one_port(service: &Service, checks: &[Check]) -> Option<Check> {
    let timing = checks.first()?.timing;
    let tcp = service.vips.iter().filter(|vip| vip.protocol == Protocol::Tcp);
    let ports: Vec<_> = tcp.filter_map(|vip| NonZeroU16::new(vip.ports.single()?)).collect();
    if service.translates() || ports.iter().all(|&port| port == ports[0]) {
        return None;
    }
    let checked = checks.iter().filter_map(|check| check.port).find(|port| ports.contains(port));
    // Unlike a script, a `syn` check may overlap the last, which bounds its timeout.
    let timeout = timing.timeout.min(timing.interval * 100);
    Some(Check {
        port: checked.or(Some(ports[0])),
        ..Check::new(CheckKind::Syn, Timing { timeout, ..timing })
    })
}

/// Asks the config's own parser, which knows what paths, hosts, addresses and payloads are allowed.
fn admit(check: &Check, service: &Service) -> Result<(), String> {
    // These are all the VIPs that bear on the check, and a group may have thousands.
    let targets = service.vips.iter().skip(1).filter(|vip| Some(vip.address()) == check.address);
    let vips = service.vips.iter().take(1).chain(targets).copied().collect();
    let trial = Service {
        mode: service.mode,
        checks: Some(vec![check.clone()]),
        ..Service::new(service.name.clone(), vips)
    };
    let text = Config { services: vec![trial], ..Config::default() }.to_string();
    let without_place = |error: &str| error.split_once(": ").map_or(error, |(_, rest)| rest).to_owned();
    config::parse(&text, Path::new("")).map(drop).map_err(|problem| without_place(&problem.error))
}
