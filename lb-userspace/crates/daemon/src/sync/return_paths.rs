//! Remembers the ways back to the clients of a peer's NAT flows. Those that share their last hop there share one here.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_common::nat::ReturnPath;
use lb_host::net::{self, Netlink, Topology};
use lb_model::hop::Mac;
use rustc_hash::FxHashMap;

const KEPT_FOR: Duration = Duration::from_secs(5);
const MAX_PATHS: usize = 4096;

pub struct ReturnPaths {
    netlink: Netlink,
    topology: Arc<Topology>,
    /// By whether the client is in IPv4, and the last hop with its VLAN.
    known: FxHashMap<(bool, (Mac, u16)), Option<ReturnPath>>,
    since: Instant,
}

impl ReturnPaths {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self {
            netlink: Netlink::open()?,
            topology: Arc::default(),
            known: FxHashMap::default(),
            since: Instant::now(),
        })
    }

    /// Forgets the paths if they are old, or the interfaces have changed.
    pub fn follow(&mut self, topology: &Arc<Topology>) {
        if !Arc::ptr_eq(&self.topology, topology)
            || self.since.elapsed() > KEPT_FOR
            || self.known.len() > MAX_PATHS
        {
            self.known.clear();
            (self.topology, self.since) = (Arc::clone(topology), Instant::now());
        }
    }

    pub fn to(&mut self, client: IpAddr, last_hop: (Mac, u16)) -> Option<ReturnPath> {
        let find = || net::return_path(&mut self.netlink, &self.topology, client, last_hop).ok().flatten();
        *self.known.entry((client.is_ipv4(), last_hop)).or_insert_with(find)
    }
}
