//! Turns virtual servers into services.

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use lb_common::clock::MAX_TIMEOUT;
use lb_common::flow::Protocol;
use lb_common::path::GUE_PORT;
use lb_model::config::{
    Affinity, Announce, Backend, BackendAddress, Check, CheckKind, Config, Mode, PortRange, Service,
    ServiceName, Timing, Vip, Weight, parse_ip, protocol_word,
};
use lb_model::problem::Problem;
use rustc_hash::{FxHashMap, FxHashSet};

use super::checks;
use super::ipvs::{Endpoint, Forwarding, RealServer, Setup, VirtualServer};
use super::notes::{Change, Notes};

/// IPVS's default. For TCP, lb has the same default as IPVS.
const UDP_TIMEOUT: Duration = Duration::from_mins(5);

pub fn config(setup: &Setup, notes: &mut Notes) -> Result<Config, Problem> {
    let (mut config, mut taken, mut names) = (Config::default(), FxHashSet::default(), FxHashSet::default());
    let floating: FxHashMap<_, _> = setup.floating.iter().map(|(ip, interface)| (ip, interface)).collect();
    let mut unheld = Vec::new();
    for server in &setup.servers {
        let vips = vips(server, &mut taken, notes);
        if vips.is_empty() {
            notes.left_out(&server.line, "it has no address that can be a VIP");
            continue;
        }
        for vip in &vips {
            match floating.get(&vip.address) {
                Some(interface) => {
                    config.announce = Announce::None;
                    let interface = interface.as_ref().filter(|it| !config.interfaces.contains(it));
                    config.interfaces.extend(interface.cloned());
                }
                None => unheld.push((vip.address, &server.line)),
            }
        }
        let mut service = Service::new(name(server, vips[0], &mut names)?, vips);
        service.affinity = affinity(server, notes);
        service.idle_timeout = idle_timeout(setup, server.protocol, notes);
        let kept = pool(server, &mut service, notes);
        service.checks = checks::shared(&service, &kept, notes);
        probe_one_port(&mut service);
        config.services.push(service);
    }
    for (address, line) in unheld.into_iter().filter(|_| config.announce == Announce::None) {
        notes.add(line, format!("VRRP does not hold {address}, and with announce = \"none\" nor does lb"));
    }
    let services = u16::try_from(config.services.len()).unwrap_or(u16::MAX);
    config.capacity.max_services = config.capacity.max_services.max(services);
    Ok(config)
}

/// By default every port is probed, and one that is closed would take a backend out of all, which IPVS does not do.
fn probe_one_port(service: &mut Service) {
    let tcp = service.vips.iter().filter(|vip| vip.protocol == Protocol::Tcp);
    let ports: Vec<_> = tcp.filter_map(|vip| NonZeroU16::new(vip.ports.single()?)).collect();
    if service.translates() || ports.iter().all(|&port| port == ports[0]) {
        return;
    }
    let checks = service.checks.get_or_insert_default();
    let port =
        checks.iter().filter_map(|check| check.port).find(|port| ports.contains(port)).unwrap_or(ports[0]);
    let timing = checks.first().map_or_else(Timing::default, |check| check.timing);
    checks.truncate(checks::MAX_CHECKS - 1);
    checks.insert(0, Check { port: Some(port), ..Check::new(CheckKind::Syn, timing) });
}

/// IPVS takes addresses that lb does not, such as 127.0.0.1.
fn usable(endpoint: &Endpoint, notes: &mut Notes) -> Option<IpAddr> {
    let refuse = |problem: Problem| {
        notes
            .left_out(&endpoint.line, format!("{}, as {}", problem.error, problem.cause.unwrap_or_default()));
    };
    parse_ip(&endpoint.ip.to_string()).map_err(refuse).ok()
}

fn vips(server: &VirtualServer, taken: &mut FxHashSet<Vip>, notes: &mut Notes) -> Vec<Vip> {
    let vip = |endpoint: &Endpoint| {
        let ports =
            endpoint.port.map_or(PortRange::ALL, |port| PortRange { first: port.get(), last: port.get() });
        let vip = Vip { address: usable(endpoint, notes)?, protocol: server.protocol, ports };
        if !taken.insert(vip) {
            notes.left_out(&endpoint.line, format!("{vip} was given before"));
            return None;
        }
        Some(vip)
    };
    server.addresses.iter().filter_map(vip).collect()
}

/// Its own name if that is valid and free, else one made from its first VIP, which no other service has.
fn name(
    server: &VirtualServer,
    vip: Vip,
    names: &mut FxHashSet<ServiceName>,
) -> Result<ServiceName, Problem> {
    let protocol = protocol_word(vip.protocol);
    let own = server.name.iter().flat_map(|name| [name.clone(), format!("{name}-{protocol}")]);
    let made = format!("{protocol}-{}-{}", vip.address, vip.ports).replace(':', "_").replace('*', "all");
    let mut candidates = own.chain([made]).filter_map(|name| name.parse::<ServiceName>().ok());
    let free = candidates.find(|name| names.insert(name.clone()));
    free.ok_or_else(|| server.line.fail("another virtual server has this one's name", "rename that one"))
}

fn affinity(server: &VirtualServer, notes: &mut Notes) -> Affinity {
    let (scheduler, line) = &server.scheduler;
    match *scheduler {
        "fo" | "ovf" | "dh" | "lblc" | "lblcr" => notes.change(line, Change::Scheduler),
        "sh" | "mh" => {
            notes.add(line, format!("scheduler {scheduler} becomes maglev, whose hash picks other backends"));
        }
        _ => notes.add(
            line,
            format!("scheduler {scheduler} becomes maglev, which picks by hash, not by turn or load"),
        ),
    }
    if let Some(line) = &server.persistence {
        notes.change(line, Change::Persistence);
    }
    let hashes_client = matches!(*scheduler, "sh" | "mh") && !server.hashes_port;
    if server.persistence.is_some() || hashes_client { Affinity::Client } else { Affinity::Flow }
}

fn idle_timeout(setup: &Setup, protocol: Protocol, notes: &mut Notes) -> Option<Duration> {
    let longest = Duration::from_secs(MAX_TIMEOUT.0.into());
    let (given, default) = match protocol {
        Protocol::Tcp => (&setup.tcp_timeout, None),
        Protocol::Udp => (&setup.udp_timeout, Some(UDP_TIMEOUT)),
    };
    let Some((timeout, line)) = given else { return default };
    if *timeout > longest {
        notes.add(line, format!("cut to lb's limit of {}", humantime::format_duration(longest)));
    }
    Some(longest.min(*timeout))
}

/// The method of most real servers; of equals, the first.
fn forwarding(server: &VirtualServer) -> Forwarding {
    let mut tally: Vec<(Forwarding, usize)> = Vec::new();
    for method in server.servers.iter().map(|real| real.forwarding.0).filter(|&it| it != Forwarding::Gre) {
        match tally.iter_mut().find(|(known, _)| *known == method) {
            Some((_, servers)) => *servers += 1,
            None => tally.push((method, 1)),
        }
    }
    tally
        .into_iter()
        .rev()
        .max_by_key(|&(_, servers)| servers)
        .map_or(Forwarding::Direct, |(method, _)| method)
}

/// Sets the mode and the backends. Returns the real server behind each backend.
fn pool<'a>(server: &'a VirtualServer, service: &mut Service, notes: &mut Notes) -> Vec<&'a RealServer> {
    let method = forwarding(server);
    (service.mode, service.gue_port) = match method {
        Forwarding::Direct | Forwarding::Gre => (Mode::L2, None),
        Forwarding::Ipip => (Mode::Ipip, None),
        Forwarding::Gue(port) => (Mode::Gue, Some(port).filter(|port| port.get() != GUE_PORT)),
        Forwarding::Nat => (Mode::Fullnat, None),
    };
    let (mut kept, mut seen) = (Vec::new(), FxHashSet::default());
    for real in &server.servers {
        let Some(ip) = usable(&real.address, notes) else { continue };
        let is_vip_port =
            |port: &NonZeroU16| service.vips.iter().all(|vip| vip.ports.single() == Some(port.get()));
        let other_port = real.address.port.filter(|port| !is_vip_port(port));
        let address = BackendAddress { ip, port: other_port.filter(|_| service.translates()) };
        let flaw = match real.forwarding.0 {
            Forwarding::Gre => Some("lb has no GRE; its tunnels are ipip and gue"),
            own if own != method => {
                Some("it is reached in another way than the rest, and a service has one mode")
            }
            _ if service.vips.iter().any(|vip| vip.address == ip) => Some("a VIP cannot be its own backend"),
            Forwarding::Nat if service.vips.iter().any(|vip| vip.address.is_ipv4() != ip.is_ipv4()) => {
                Some("NAT cannot cross IP families")
            }
            _ if !seen.insert(address) => Some("this backend was given before"),
            _ => None,
        };
        if let Some(flaw) = flaw {
            notes.left_out(&real.address.line, flaw);
            continue;
        }
        if service.translates() {
            notes.change(&real.forwarding.1, Change::Nat);
        } else if other_port.is_some() {
            notes.add(
                &real.address.line,
                "only NAT changes the port; clients reach this backend on the VIP's",
            );
        }
        service.backends.push(Backend::new(address));
        kept.push(real);
    }
    for (backend, weight) in service.backends.iter_mut().zip(weights(server.scheduler.0, &kept, notes)) {
        backend.weight = weight;
    }
    kept
}

fn weights(scheduler: &str, servers: &[&RealServer], notes: &mut Notes) -> Vec<Weight> {
    let most = servers.iter().map(|real| real.weight.0).max().unwrap_or(0);
    let are_equal = servers.iter().all(|real| [0, most].contains(&real.weight.0));
    let weight = |real: &&RealServer| {
        let (given, line) = &real.weight;
        let (weight, why) = if matches!(scheduler, "rr" | "lc") && !are_equal {
            (u64::from(*given > 0), "this scheduler ignores weights, and lb would not")
        } else {
            let limit = u64::from(u16::MAX);
            (
                (u64::from(*given) * limit).div_ceil(limit.max(most.into())),
                "the weights are scaled to at most 65535",
            )
        };
        if weight != u64::from(*given) {
            notes.add(line, format!("the weight becomes {weight}: {why}"));
        }
        Weight(weight as u16)
    };
    servers.iter().map(weight).collect()
}
