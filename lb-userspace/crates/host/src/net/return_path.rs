//! The way to a client whose packets have come through another node.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use lb_common::nat::ReturnPath;
use lb_model::hop::{Mac, Neighbour};

use super::route::Route;
use super::{Netlink, Topology, kernel_neighbours};

/// By this host's route to the client. `last_hop` and `vlan` are where the other node got the client's packets from, which
/// holds here too if both are on one link. They stand in for what the kernel does not know.
pub fn return_path(
    netlink: &mut Netlink,
    topology: &Topology,
    client: IpAddr,
    (last_hop, vlan): (Mac, u16),
) -> io::Result<Option<ReturnPath>> {
    let vrf = topology.attached.first().and_then(|&ifindex| topology.vrf_of(ifindex));
    let route = Route::to(netlink, client, vrf)?;
    let carrier_of = |link| Some((link, topology.carrier(link)?));
    let routed = route.and_then(|route| carrier_of(topology.link(route.ifindex)?));
    let on_same_vlan = || topology.served_links().filter_map(carrier_of).find(|(_, it)| it.vlan == vlan);
    let Some((link, carrier)) = routed.or_else(on_same_vlan) else { return Ok(None) };
    let gateway = match route.filter(|route| route.ifindex == link.index).and_then(|route| route.gateway) {
        Some(ip) => gateway_mac(netlink, Neighbour { ifindex: link.index, ip })?,
        None => None,
    };
    Ok(link.mac.map(|own| ReturnPath {
        macs: bytemuck::cast([gateway.unwrap_or(last_hop).0, own.0]),
        vlan: carrier.vlan,
        mtu: link.mtu.min(u16::MAX.into()) as u16,
        ifindex: carrier.index,
    }))
}

/// If the kernel has not needed the gateway lately, it is made to ask, and the answer is awaited for a moment.
fn gateway_mac(netlink: &mut Netlink, gateway: Neighbour) -> io::Result<Option<Mac>> {
    for milliseconds in [1, 4, 15] {
        if let Some(mac) = kernel_neighbours::mac_of(netlink, gateway)? {
            return Ok(Some(mac));
        }
        kernel_neighbours::reprobe(netlink, gateway)?;
        std::thread::sleep(Duration::from_millis(milliseconds));
    }
    kernel_neighbours::mac_of(netlink, gateway)
}
