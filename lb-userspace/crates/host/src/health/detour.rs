//! When a multipath route has lost a next hop, lb goes round it, but the kernel may still send a check's socket there.
//! Such a check says nothing of the backend.

use std::io;
use std::net::SocketAddr;

use lb_model::hop::Way;

use super::failure::{Failure, Outcome};
use crate::net::Netlink;
use crate::net::route::{Lookup, Ports};

pub fn misrouted() -> Failure {
    Failure::Local(io::Error::other(
        "the kernel still routes it to a next hop that has failed; `lb doctor` names the setting that ends this",
    ))
}

/// Fails if the kernel would send this datagram to a next hop that has failed.
pub fn admit_datagram(way: &Way, source: SocketAddr, target: SocketAddr) -> Outcome {
    if !way.routing.has_failed_next_hop() {
        return Ok(());
    }
    let lookup = Lookup {
        from: Some(source.ip()),
        through: way.routing.vrf,
        udp: Some(Ports { source: source.port(), destination: target.port() }),
        ..Lookup::to(target.ip())
    };
    match Netlink::open().and_then(|mut netlink| lookup.route(&mut netlink)).map_err(Failure::Local)? {
        Some(route) if way.routing.failed_next_hops().any(|it| it == (route.ifindex, route.gateway)) => {
            Err(misrouted())
        }
        _ => Ok(()),
    }
}
