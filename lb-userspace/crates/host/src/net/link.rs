//! Network interfaces.

use std::io;

use lb_common::path::VLAN_802_1AD;
use lb_model::hop::Mac;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, InfoData, InfoKind, InfoVlan, LinkAttribute, LinkFlags, LinkInfo,
    LinkLayerType, LinkMessage, LinkXdp, VlanProtocol, XdpAttached,
};

use super::Netlink;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AttachedProgram {
    pub program_id: u32,
    pub is_native: bool,
}

/// The interface that a VLAN or a macvlan sends through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lower {
    pub index: u32,
    /// 0 if no tag is added; see `lb_common::path::vlan_tag`.
    pub vlan: u16,
}

/// The other end of a veth pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerEnd {
    pub index: u32,
    /// This namespace's number for the peer's, if that is another.
    pub namespace: Option<i32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// None unless it is Ethernet.
    pub mac: Option<Mac>,
    pub mtu: u32,
    /// Router advertisements may have lowered it.
    pub ipv6_mtu: Option<u32>,
    pub is_up: bool,
    /// Up, with a carrier.
    pub is_running: bool,
    /// How often the carrier has come or gone.
    pub carrier_changes: u32,
    pub lower: Option<Lower>,
    pub peer: Option<PeerEnd>,
    /// The bond, bridge or VRF that it is part of.
    pub controller: Option<u32>,
    pub is_vrf: bool,
    pub xdp: Option<AttachedProgram>,
}

impl Link {
    pub fn all(netlink: &mut Netlink) -> io::Result<Vec<Self>> {
        let answers = netlink.dump(&Message::GetLink(LinkMessage::default()))?;
        let link = |answer| if let Message::NewLink(link) = answer { Some(Self::of(link)) } else { None };
        Ok(answers.into_iter().filter_map(link).collect())
    }

    fn of(message: LinkMessage) -> Self {
        let header = message.header;
        let is_running = header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp);
        let is_up = header.flags.contains(LinkFlags::Up);
        let mut link = Self { index: header.index, is_up, is_running, ..Self::default() };
        let (mut parent, mut vlan, mut namespace, mut is_veth) = (None, None, None, false);
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::CarrierChanges(count) => link.carrier_changes = count,
                LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                LinkAttribute::Address(bytes) if header.link_layer_type == LinkLayerType::Ether => {
                    link.mac = Mac::unicast(&bytes);
                }
                LinkAttribute::AfSpecUnspec(families) => {
                    link.ipv6_mtu = families.iter().find_map(ipv6_mtu_of);
                }
                LinkAttribute::Link(index) => parent = Some(index),
                LinkAttribute::LinkNetNsId(id) => namespace = Some(id),
                LinkAttribute::Controller(index) => link.controller = Some(index),
                LinkAttribute::LinkInfo(info) => {
                    vlan = info.iter().find_map(tag_of);
                    link.is_vrf = info.contains(&LinkInfo::Kind(InfoKind::Vrf));
                    is_veth = info.contains(&LinkInfo::Kind(InfoKind::Veth));
                }
                LinkAttribute::Xdp(xdp) => link.xdp = program_of(&xdp),
                _ => {}
            }
        }
        link.lower =
            parent.zip(vlan).filter(|_| namespace.is_none()).map(|(index, vlan)| Lower { index, vlan });
        link.peer = parent.filter(|_| is_veth).map(|index| PeerEnd { index, namespace });
        link
    }
}

fn ipv6_mtu_of(family: &AfSpecUnspec) -> Option<u32> {
    let AfSpecUnspec::Inet6(settings) = family else { return None };
    settings
        .iter()
        .find_map(|it| if let AfSpecInet6::DevConf(conf) = it { u32::try_from(conf.mtu6).ok() } else { None })
}

fn tag_of(info: &LinkInfo) -> Option<u16> {
    match info {
        LinkInfo::Kind(InfoKind::MacVlan) => Some(0),
        LinkInfo::Data(InfoData::Vlan(vlan)) => {
            let kind =
                if vlan.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Ad)) { VLAN_802_1AD } else { 0 };
            vlan.iter().find_map(|it| if let InfoVlan::Id(id) = it { Some(id | kind) } else { None })
        }
        _ => None,
    }
}

fn program_of(xdp: &[LinkXdp]) -> Option<AttachedProgram> {
    let is_native = !xdp.contains(&LinkXdp::Attached(XdpAttached::SocketBuffer));
    xdp.iter().find_map(|it| match *it {
        LinkXdp::ProgId(program_id) | LinkXdp::DrvProgId(program_id) | LinkXdp::SkbProgId(program_id) => {
            Some(AttachedProgram { program_id, is_native })
        }
        _ => None,
    })
}
