//! The keys that say how this host stands to others: who holds the VIPs, on which interfaces, and beside which peers.

use std::collections::BTreeSet;
use std::net::IpAddr;

use lb_model::config::{Announce, Config, Mode, parse_ip};
use rustc_hash::FxHashSet;

use crate::import::ipvs::Setup;
use crate::import::notes::Notes;
use crate::import::source::Line;

/// Leaves the VIPs to VRRP if it holds any. `lines` are in the order of the services.
pub fn share_with_vrrp(config: &mut Config, setup: &Setup, lines: &[&Line], notes: &mut Notes) {
    let vips = config.vip_addresses();
    if !setup.floating.iter().any(|(ip, _)| vips.contains(ip)) {
        return;
    }
    config.announce = Announce::None;
    // Behind NAT, the address that is no VIP is the backends' gateway, and their replies arrive there.
    let has_gateway = config.services.iter().any(|service| service.mode == Mode::Nat);
    for (ip, interface) in &setup.floating {
        if let Some(interface) = interface
            && (has_gateway || vips.contains(ip))
            && !config.interfaces.contains(interface)
        {
            config.interfaces.push(interface.clone());
        }
    }
    let floating: FxHashSet<_> = setup.floating.iter().map(|(ip, _)| ip).collect();
    for (service, line) in config.services.iter().zip(lines) {
        for vip in service.vips.iter().filter(|vip| !floating.contains(&vip.address())) {
            notes.changed(
                line,
                format!("VRRP does not hold {}, and with announce = \"none\" nor does lb", vip.address()),
            );
        }
    }
}

/// The hosts of the VRRP group, if another of them is a backend. Otherwise no packet can come back from one.
pub fn peers(config: &Config, setup: &Setup) -> Vec<IpAddr> {
    let mut backends = config.services.iter().filter(|it| !it.translates()).flat_map(|it| &it.backends);
    let is_peer = |ip| setup.peers.contains(&ip) && !setup.own_addresses.contains(&ip);
    if !backends.any(|backend| is_peer(backend.address.ip)) {
        return Vec::new();
    }
    let all: BTreeSet<_> = setup.peers.iter().chain(&setup.own_addresses).copied().collect();
    let is_usable = |ip: &IpAddr| parse_ip(&ip.to_string()).is_ok();
    all.difference(&config.vip_addresses()).copied().filter(is_usable).collect()
}
