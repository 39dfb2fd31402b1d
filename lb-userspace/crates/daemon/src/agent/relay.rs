//! The slow half of the second chance: sends on a packet for a peer that the program has no path to, and finds one.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytemuck::Zeroable;
use etherparse::IpSlice;
use lb_common::agent::MAX_PEERS;
use lb_common::path::Path;
use lb_dataplane::Unwrapper;
use lb_host::net::{Hops, Link, NeighbourUpdate, Neighbours, Netlink, Topology};
use lb_host::nic::{Nic, redirects};
use lb_model::hop::Reach;
use rustc_hash::FxHashMap;
use socket2::{Domain, Protocol, Socket, Type};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

/// After this a peer is forgotten, until a packet asks for it again.
const MEMORY: Duration = Duration::from_mins(10);

pub struct Relay {
    /// For IPv4 and IPv6. A host may lack one.
    sockets: [Option<Socket>; 2],
    hops: Hops,
    neighbour_updates: UnboundedReceiver<NeighbourUpdate>,
    peers: FxHashMap<IpAddr, Instant>,
    netlink: Netlink,
    pub topology: Topology,
    pub unwrapper: Option<Unwrapper>,
    /// Whether the program can send a frame out of another interface than it came in by. If not, all come this way.
    can_redirect: bool,
}

impl Relay {
    pub fn start() -> Result<Self> {
        let (sighted, neighbour_updates) = unbounded_channel();
        let neighbours =
            Neighbours::start(move |it| _ = sighted.send(it)).context("cannot open a packet socket")?;
        let open = |domain| {
            Socket::new(domain, Type::RAW.nonblocking(), Some(Protocol::from(libc::IPPROTO_RAW))).ok()
        };
        Ok(Self {
            sockets: [Domain::IPV4, Domain::IPV6].map(open),
            hops: Hops::new(neighbours),
            neighbour_updates,
            peers: FxHashMap::default(),
            netlink: Netlink::open()?,
            topology: Topology::default(),
            unwrapper: None,
            can_redirect: true,
        })
    }

    /// For when the program has been put on an interface.
    pub fn review_interfaces(&mut self) {
        let topology = &self.topology;
        // To the program, a frame that came by a bond's member and leaves by the bond changes interface.
        let is_member = |link: &&Link| link.controller.is_some_and(|it| topology.attached.contains(&it));
        let links = topology.attached_links().chain(topology.links.iter().filter(is_member));
        self.can_redirect = redirects::loss(&Nic::drivers_of(links)).is_none();
    }

    /// Handles one event. It may be cancelled.
    pub async fn serve(&mut self) -> Result<()> {
        let Some(unwrapper) = &mut self.unwrapper else { return std::future::pending().await };
        tokio::select! {
            Some((_, packet)) = unwrapper.strays.next::<Path>() => self.send(&packet),
            Some(update) = self.neighbour_updates.recv() => {
                self.hops.record(&[update], &[], &self.topology);
                self.follow(false)
            }
        }
    }

    fn send(&mut self, packet: &[u8]) -> Result<()> {
        let Ok(peer) = IpSlice::from_slice(packet).map(|ip| ip.destination_addr()) else { return Ok(()) };
        let mut followed = Ok(());
        if self.peers.len() < MAX_PEERS && !self.peers.contains_key(&peer) {
            self.peers.insert(peer, Instant::now());
            followed = self.follow(false);
        }
        if let Some(socket) = &self.sockets[usize::from(peer.is_ipv6())] {
            // On Linux the option is the same in both families.
            let bound = socket.bind_device_by_index_v4(self.vrf_to(peer).and_then(NonZeroU32::new));
            // A send that fails is a lost packet, as on any full queue.
            bound.and_then(|()| socket.send_to(packet, &SocketAddr::new(peer, 0).into())).ok();
        }
        followed
    }

    /// That of the peer's way, or without one, that of the first interface.
    fn vrf_to(&self, peer: IpAddr) -> Option<u32> {
        match self.hops.way(peer) {
            Some(way) => way.routing.vrf,
            None => self.topology.vrf_of(*self.topology.attached.first()?),
        }
    }

    /// Gives the program the path to each peer. Routes are looked up for the new ones, or with `refresh_routes` for all.
    pub fn follow(&mut self, refresh_routes: bool) -> Result<()> {
        let Some(unwrapper) = &mut self.unwrapper else { return Ok(()) };
        self.peers
            .extract_if(|_, since| since.elapsed() > MEMORY)
            .for_each(|(peer, _)| unwrapper.set_path(peer, None));
        let peers: Vec<_> = self.peers.keys().copied().collect();
        self.hops.follow(&peers, refresh_routes, &mut self.netlink, &self.topology, &<_>::default())?;
        for peer in peers {
            let path = if let Reach::Found(hop) = self.hops.reach(peer)
                && self.can_redirect
            {
                let macs = bytemuck::cast([hop.mac.0, hop.way.asker.mac.0]);
                Some(Path { macs, vlan: hop.way.vlan, ifindex: hop.way.ifindex, ..Path::zeroed() })
            } else {
                None
            };
            unwrapper.set_path(peer, path);
        }
        Ok(())
    }
}
