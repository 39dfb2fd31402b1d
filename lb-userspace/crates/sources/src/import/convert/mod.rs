//! Turns virtual servers into services that do the same, and notes where they cannot.

mod checks;
mod hosts;
mod picking;
mod pool;
mod quorum;

use std::net::IpAddr;
use std::time::Duration;

use lb_common::clock::MAX_TIMEOUT;
use lb_common::flow::Protocol;
use lb_model::config::{
    Config, Notify, NotifyOf, PortRange, Service, ServiceName, Vip, WhenAllDown, parse_ip, protocol_word,
};
use lb_model::problem::Problem;
use rustc_hash::FxHashSet;

use super::ipvs::{Endpoint, Setup, VirtualServer};
use super::notes::{Change, Notes};
use super::source::Line;

/// IPVS's default. For TCP, lb has the same default as IPVS.
const UDP_TIMEOUT: Duration = Duration::from_mins(5);
const FTP_PORT: u16 = 21;

pub fn config(setup: &Setup, accepted: &[Change], notes: &mut Notes) -> Result<Config, Problem> {
    let (mut config, mut taken, mut names) = (Config::default(), FxHashSet::default(), FxHashSet::default());
    let mut lines = Vec::new();
    for server in &setup.servers {
        let vips = vips(server, &mut taken, notes);
        if vips.is_empty() {
            notes.left_out(&server.line, "it has no address that can be a VIP");
            continue;
        }
        let mut service = Service::new(name(server, vips[0], &mut names)?, vips);
        // IPVS answers with an ICMP error.
        service.when_all_down = WhenAllDown::Reject;
        service.idle_timeout = idle_timeout(setup, server.protocol, notes);
        let of_service = |it: &Notify| Notify { of: Some(NotifyOf::Service), ..it.clone() };
        service.notify = server.notify.iter().map(of_service).collect();
        let kept = pool::fill(&mut service, server, &setup.own_addresses, accepted, notes);
        picking::choose(&mut service, server, &kept, accepted, notes);
        service.min_backends = quorum::min_backends(&service, server, &kept, notes);
        checks::assign(&mut service, &kept, notes);
        note_ftp(&service, server, notes);
        config.services.push(service);
        lines.push(&server.line);
    }
    hosts::share_with_vrrp(&mut config, setup, &lines, notes);
    config.peers = hosts::peers(&config, setup);
    let services = u16::try_from(config.services.len()).unwrap_or(u16::MAX);
    config.capacity.max_services = config.capacity.max_services.max(services);
    Ok(config)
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
        let vip = Vip::new(usable(endpoint, notes)?, server.protocol, ports);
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
    let made = format!("{protocol}-{}-{}", vip.address(), vip.ports).replace(':', "_").replace('*', "all");
    let mut candidates = own.chain([made]).filter_map(|name| name.parse::<ServiceName>().ok());
    let free = candidates.find(|name| names.insert(name.clone()));
    free.ok_or_else(|| server.line.fail("another virtual server has this one's name", "rename that one"))
}

fn idle_timeout(setup: &Setup, protocol: Protocol, notes: &mut Notes) -> Option<Duration> {
    let (given, default) = match protocol {
        Protocol::Tcp => (&setup.tcp_timeout, None),
        Protocol::Udp => (&setup.udp_timeout, Some(UDP_TIMEOUT)),
    };
    given.as_ref().map(|(timeout, line)| within_limit(*timeout, line, notes)).or(default)
}

fn within_limit(timeout: Duration, line: &Line, notes: &mut Notes) -> Duration {
    let longest = Duration::from_secs(MAX_TIMEOUT.0.into());
    if timeout > longest {
        notes.changed(line, format!("cut to lb's limit of {}", humantime::format_duration(longest)));
    }
    longest.min(timeout)
}

/// IPVS sends other ports to a persistent service on FTP's, and in NAT it can read the commands.
fn note_ftp(service: &Service, server: &VirtualServer, notes: &mut Notes) {
    let is_ftp = |vip: &Vip| vip.protocol == Protocol::Tcp && vip.ports.single() == Some(FTP_PORT);
    if service.vips.iter().any(is_ftp) && (server.persistence.is_some() || service.translates()) {
        let reason =
            "IPVS also forwards FTP's data connections; add the passive ports to vip, with persistence";
        notes.changed(&server.line, reason);
    }
}
