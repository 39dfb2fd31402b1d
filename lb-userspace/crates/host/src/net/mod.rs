//! The host's network: its interfaces, routes and neighbours, and the addresses that lb adds.
//! Of this crate, it uses only `readable`.

pub mod address;
mod announce;
mod announcer;
mod changes;
mod discovery;
pub mod ethtool;
mod hops;
mod host_ports;
mod kernel_neighbours;
mod link;
mod listeners;
mod neighbours;
mod netlink;
mod packet_socket;
mod return_path;
pub mod route;
mod routing;
mod too_big;
mod topology;
mod vip_routes;

pub use announce::{holder, refuse_conflicts, sync_addresses, try_addresses};
pub use announcer::Announcer;
pub use changes::watch_changes;
pub use hops::Hops;
pub use host_ports::read_host_ports;
pub use link::{AttachedProgram, Link, PeerEnd};
pub use listeners::{hidden_ports, own_vips};
pub use neighbours::{NeighbourUpdate, Neighbours};
pub use netlink::Netlink;
pub use packet_socket::{EtherType, Filter, PacketSocket};
pub use return_path::return_path;
pub use routing::{Router, unfollowed_rules};
pub use too_big::{TooBig, watch_too_big};
pub use topology::Topology;
pub use vip_routes::VipRoute;
