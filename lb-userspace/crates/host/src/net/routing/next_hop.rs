//! One of a route's next hops.

use std::net::IpAddr;

use lb_model::hop::Neighbour;
use netlink_packet_route::route::{RouteLwEnCapType, RouteNextHop};

use crate::net::route::Route;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NextHop {
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
    pub weight: u32,
    pub encapsulation: Option<RouteLwEnCapType>,
}

impl NextHop {
    /// The one that the kernel picked.
    pub fn of_route(route: &Route) -> Self {
        Self { ifindex: route.ifindex, gateway: route.gateway, weight: 1, encapsulation: route.encapsulation }
    }

    pub fn of_multipath(hop: &RouteNextHop) -> Self {
        let route = Route::of_attributes(&hop.attributes);
        Self { ifindex: hop.interface_index, weight: u32::from(hop.hops) + 1, ..Self::of_route(&route) }
    }

    pub fn neighbour(&self, backend: IpAddr) -> Neighbour {
        Neighbour { ifindex: self.ifindex, ip: self.gateway.unwrap_or(backend) }
    }
}
