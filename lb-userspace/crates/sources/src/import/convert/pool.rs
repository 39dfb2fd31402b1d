//! Gives a service its mode and its backends.

use std::net::IpAddr;
use std::num::NonZeroU16;

use lb_common::path::GUE_PORT;
use lb_model::config::{Backend, BackendAddress, Mode, PortRange, Service};
use rustc_hash::FxHashSet;

use super::usable;
use crate::import::ipvs::{Forwarding, RealServer, VirtualServer};
use crate::import::notes::{Change, Notes};

/// Returns the real server behind each backend.
pub fn fill<'a>(
    service: &mut Service,
    server: &'a VirtualServer,
    own_addresses: &[IpAddr],
    accepted: &[Change],
    notes: &mut Notes,
) -> Vec<&'a RealServer> {
    let method = commonest_method(server);
    (service.mode, service.gue_port) = match method {
        Forwarding::Direct | Forwarding::Gre => (Mode::L2, None),
        Forwarding::Ipip => (Mode::Ipip, None),
        Forwarding::Gue(port) => (Mode::Gue, Some(port).filter(|port| port.get() != GUE_PORT)),
        Forwarding::Nat if !accepted.contains(&Change::Nat) => (Mode::Nat, None),
        Forwarding::Nat | Forwarding::FullNat => (Mode::Fullnat, None),
    };
    let (mut kept, mut seen) = (Vec::new(), FxHashSet::default());
    let regular = server.servers.iter().map(|real| (real, false));
    for (real, backup) in regular.chain(server.sorry_server.iter().map(|real| (real, true))) {
        let line = &real.address.line;
        let Some(address) = address(service, method, real, own_addresses, notes) else { continue };
        if !seen.insert(address) {
            if backup {
                notes.left_out(line, "a backend cannot be a backup too; see when_all_down = \"try-all\"");
            } else {
                notes.left_out(line, "this backend was given before");
            }
            continue;
        }
        if method == Forwarding::Nat && service.mode == Mode::Fullnat {
            notes.needs_consent(&real.forwarding.1, Change::Nat);
        }
        service.backends.push(Backend { backup, notify: real.notify.clone(), ..Backend::new(address) });
        kept.push(real);
    }
    kept
}

/// Of equals, the first.
fn commonest_method(server: &VirtualServer) -> Forwarding {
    let mut tally: Vec<(Forwarding, usize)> = Vec::new();
    for method in server.servers.iter().map(|real| real.forwarding.0).filter(|&it| it != Forwarding::Gre) {
        match tally.iter_mut().find(|(known, _)| *known == method) {
            Some((_, servers)) => *servers += 1,
            None => tally.push((method, 1)),
        }
    }
    let commonest = tally.into_iter().rev().max_by_key(|&(_, servers)| servers);
    commonest.map_or(Forwarding::Direct, |(method, _)| method)
}

/// None for a server that cannot be a backend of this service.
fn address(
    service: &Service,
    method: Forwarding,
    real: &RealServer,
    own_addresses: &[IpAddr],
    notes: &mut Notes,
) -> Option<BackendAddress> {
    let (given, line) = (real.address.ip, &real.address.line);
    let is_vip = |ip: IpAddr| service.vips.iter().any(|vip| vip.address() == ip);
    // To IPVS, a loopback address and the VIP both mean this host.
    let is_alias = given.is_loopback() || is_vip(given);
    let own = own_addresses.iter().copied().find(|&ip| ip.is_ipv4() == given.is_ipv4() && !is_vip(ip));
    let flaw = match real.forwarding.0 {
        Forwarding::Gre => Some("lb has no GRE; its tunnels are ipip and gue"),
        its if its != method => {
            Some("it is reached in another way than the rest, and a service has one mode")
        }
        _ if service.translates() && (is_alias || own_addresses.contains(&given)) => {
            Some("with NAT, the balancer cannot be its own backend")
        }
        _ if is_alias && own.is_none() => Some(
            "it means this host, which as its own backend needs its address on the link; give that with \
             --own-address",
        ),
        _ if service.translates()
            && service.vips.iter().any(|vip| vip.address().is_ipv4() != given.is_ipv4()) =>
        {
            Some("NAT cannot cross IP families")
        }
        _ => None,
    };
    if let Some(flaw) = flaw {
        notes.left_out(line, flaw);
        return None;
    }
    let ip = match own {
        Some(own) if is_alias => {
            notes.changed(line, format!("becomes {own}, so each host needs a config of its own"));
            own
        }
        _ => usable(&real.address, notes)?,
    };
    let is_vip_port =
        |port: &NonZeroU16| service.vips.iter().all(|vip| vip.ports.single() == Some(port.get()));
    let other_port = real.address.port.filter(|port| !is_vip_port(port));
    let has_all_ports = service.vips.iter().all(|vip| vip.ports == PortRange::ALL);
    if other_port.is_some() && (!service.translates() || has_all_ports) {
        notes.ignored(
            line,
            "only NAT of a single port changes the port; as in IPVS, clients reach this backend on the VIP's",
        );
        return Some(ip.into());
    }
    Some(BackendAddress { ip, port: other_port })
}
