//! The address that checks, tunnels and NAT send from. It is the kernel's choice, unless that is a VIP.

use std::io;
use std::net::IpAddr;

use lb_model::hop::{Caveat, VipAddresses};

use crate::net::address::HostAddress;
use crate::net::route::Route;
use crate::net::{Link, Netlink, Topology};

const LOOPBACK: u32 = 1;

pub struct Source {
    pub ip: IpAddr,
    pub caveat: Option<Caveat>,
}

/// For packets to `backend` that leave by `link`, to which the kernel would give the source `proposed`.
pub fn choose(
    netlink: &mut Netlink,
    (topology, vips): (&Topology, &VipAddresses),
    link: &Link,
    backend: IpAddr,
    proposed: Option<IpAddr>,
) -> io::Result<Option<Source>> {
    let sound = |ip| Ok(Some(Source { ip, caveat: None }));
    let vip = match proposed {
        Some(ip) if vips.contains(ip) => ip,
        Some(ip) => return sound(ip),
        None => {
            let own = topology.own_address(link.index, backend.is_ipv4(), |ip| vips.contains(ip));
            return own.map_or(Ok(None), sound);
        }
    };
    let spares = || topology.sources(link.index, backend.is_ipv4()).filter(|it| !vips.contains(it.ip()));
    let on = |ifindex| spares().filter(move |it| it.ifindex == ifindex);
    if let Some(same_subnet) = on(link.index).find(|it| it.net.contains(&vip)) {
        return sound(same_subnet.ip());
    }
    let is_hosts = topology.addresses.iter().any(|it| it.ip() == vip && !it.is_vip());
    if is_hosts && vips.gets_answers(vip) {
        return sound(vip);
    }
    if let Some(spare) = on(link.index).chain(on(topology.vrf_of(link.index).unwrap_or(LOOPBACK))).next() {
        return sound(spare.ip());
    }
    for spare in spares() {
        if is_routed(netlink, topology, spare, backend)? {
            let caveat = Caveat::BorrowedSource { vip, source: spare.ip() };
            return Ok(Some(Source { ip: spare.ip(), caveat: Some(caveat) }));
        }
    }
    Ok(Some(Source { ip: vip, caveat: Some(Caveat::VipSource { vip }) }))
}

/// Whether a backend may have a route to this address of another interface. It has none to a container bridge's.
fn is_routed(
    netlink: &mut Netlink,
    topology: &Topology,
    address: &HostAddress,
    backend: IpAddr,
) -> io::Result<bool> {
    if topology.link(address.ifindex).is_some_and(|link| topology.carrier(link).is_some()) {
        return Ok(true);
    }
    let route = Route::to(netlink, backend, Some(address.ifindex))?;
    Ok(route.is_some_and(|it| it.ifindex == address.ifindex && it.gateway.is_some()))
}
