//! The lab: one veth pair, with the subject at one end, and the generator and the sink at the other.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result};
use lb_common::bench::BACKEND_PREFIX;
use lb_dataplane::bench::Sink;
use lb_dataplane::sys;
use lb_host::net::Netlink;
use lb_host::net::address::family;
use lb_model::hop::Mac;
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{InfoData, InfoKind, InfoVeth, LinkAttribute, LinkInfo, LinkMessage};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};

use crate::lab::{Addresses, Family, Host, Offload};

pub const NEAR_END: &str = "eth0";
pub const FAR_END: &str = "wire";
pub const NEAR_MAC: Mac = Mac([2, 0, 0, 0, 0, 2]);
/// Leaves room for a tunnel around the longest frame.
const MTU: u32 = 1600;

pub struct Wire {
    pub near: Host,
    pub far: Host,
    pub sink: Sink,
    _sink_link: OwnedFd,
}

pub fn backend(family: Family, number: u16) -> IpAddr {
    let [high, low] = (number + 0x100).to_be_bytes();
    Addresses(Ipv4Addr::new(10, 0, high, low), Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 1, number)).of(family)
}

pub fn attach(host: &Host, name: &str, program: BorrowedFd) -> Result<OwnedFd> {
    let index = host.link(name)?.index;
    host.enter(|| sys::attach_xdp(program, index, true).context("cannot attach to the lab's veth"))
}

fn end(name: &str, queues: u32, last: LinkAttribute) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.attributes = vec![
        LinkAttribute::IfName(name.into()),
        LinkAttribute::Mtu(MTU),
        LinkAttribute::NumRxQueues(queues),
        LinkAttribute::NumTxQueues(queues),
        last,
    ];
    message
}

/// Each backend is only a MAC address, by which the sink knows it.
fn neighbour(ifindex: u32, ip: IpAddr, number: u16) -> Message {
    let mut message = NeighbourMessage::default();
    (message.header.family, message.header.ifindex) = (family(ip), ifindex);
    message.header.state = NeighbourState::Permanent;
    let address = match ip {
        IpAddr::V4(ip) => NeighbourAddress::Inet(ip),
        IpAddr::V6(ip) => NeighbourAddress::Inet6(ip),
    };
    let mac = [&BACKEND_PREFIX[..], &number.to_be_bytes()].concat();
    message.attributes =
        vec![NeighbourAttribute::Destination(address), NeighbourAttribute::LinkLayerAddress(mac)];
    Message::NewNeighbour(message)
}

impl Wire {
    /// With a queue for each CPU up to `last_cpu`.
    pub fn new(family: Family, backends: u16, last_cpu: usize) -> Result<Self> {
        let (near, far, queues) = (Host::new()?, Host::new()?, last_cpu as u32 + 1);
        let (mut netlink, namespace) = (near.enter(|| Ok(Netlink::open()?))?, File::open(far.path())?);
        let peer = InfoVeth::Peer(end(FAR_END, queues, LinkAttribute::NetNsFd(namespace.as_raw_fd())));
        let veth = LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(peer)),
        ]);
        netlink
            .request(Message::NewLink(end(NEAR_END, queues, veth)), NLM_F_CREATE)
            .context("cannot create a veth pair")?;
        near.set_mac(NEAR_END, NEAR_MAC.0)?;
        far.set_offload(FAR_END, Offload::Checksums, false)?;
        near.set_up(NEAR_END, true)?;
        far.set_up(FAR_END, true)?;
        Addresses::balancer(0).nets(16).into_iter().try_for_each(|net| near.add_address(NEAR_END, net))?;
        let ifindex = near.link(NEAR_END)?.index;
        for number in 0..backends {
            netlink
                .request(neighbour(ifindex, backend(family, number), number), NLM_F_CREATE)
                .context("cannot add a neighbour")?;
        }
        let sink = Sink::load()?;
        Ok(Self { _sink_link: attach(&far, FAR_END, sink.program.as_fd())?, near, far, sink })
    }
}
