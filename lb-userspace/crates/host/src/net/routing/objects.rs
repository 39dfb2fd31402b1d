//! Nexthop objects and groups (`ip nexthop`), for which `netlink-packet-route` has no message.
//!
//! With `net.ipv4.nexthop_compat_mode = 0`, a route gives only the id of its object.

use std::io;

use netlink_packet_core::{
    DecodeError, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable, NlasIterator, parse_ip,
    parse_u16, parse_u32,
};

use super::next_hop::NextHop;
use crate::net::Netlink;

// From linux/rtnetlink.h and linux/nexthop.h.
const RTM_GETNEXTHOP: u16 = 106;
const NHMSG_LEN: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP_TYPE: u16 = 7;

/// As a request, it holds only the id.
#[derive(Default)]
struct Object {
    id: u32,
    next_hop: NextHop,
    /// A group's members, as ids and weights.
    members: Vec<(u32, u32)>,
}

impl NetlinkSerializable for Object {
    fn message_type(&self) -> u16 {
        RTM_GETNEXTHOP
    }

    fn buffer_len(&self) -> usize {
        NHMSG_LEN + 8
    }

    fn serialize(&self, buffer: &mut [u8]) {
        let attribute = [&8_u16.to_ne_bytes()[..], &NHA_ID.to_ne_bytes(), &self.id.to_ne_bytes()].concat();
        buffer[..NHMSG_LEN].fill(0);
        buffer[NHMSG_LEN..].copy_from_slice(&attribute);
    }
}

impl NetlinkDeserializable for Object {
    type Error = DecodeError;

    fn deserialize(_: &NetlinkHeader, payload: &[u8]) -> Result<Self, DecodeError> {
        let mut object = Self::default();
        for attribute in NlasIterator::new(payload.get(NHMSG_LEN..).unwrap_or_default()) {
            let attribute = attribute?;
            let value = attribute.value();
            match attribute.kind() {
                NHA_OIF => object.next_hop.ifindex = parse_u32(value)?,
                NHA_GATEWAY => object.next_hop.gateway = Some(parse_ip(value)?),
                NHA_ENCAP_TYPE => object.next_hop.encapsulation = Some(parse_u16(value)?.into()),
                NHA_GROUP => object.members = value.as_chunks().0.iter().copied().map(member).collect(),
                _ => {}
            }
        }
        Ok(object)
    }
}

/// A `struct nexthop_grp`, which holds one less than the weight.
fn member([id @ .., low, high, _, _]: [u8; 8]) -> (u32, u32) {
    (u32::from_ne_bytes(id), u32::from(u16::from_le_bytes([low, high])) + 1)
}

/// None if it has just been deleted.
fn get(netlink: &mut Netlink, id: u32) -> io::Result<Option<Object>> {
    match netlink.request(Object { id, ..Object::default() }, 0) {
        Err(error) if error.raw_os_error() == Some(libc::ENOENT) => Ok(None),
        answers => Ok(answers?.pop()),
    }
}

/// Empty unless `id` is a group. Groups do not nest.
pub fn group_members(netlink: &mut Netlink, id: u32) -> io::Result<Vec<NextHop>> {
    let mut next_hops = Vec::new();
    for (member, weight) in get(netlink, id)?.unwrap_or_default().members {
        next_hops.extend(get(netlink, member)?.map(|it| NextHop { weight, ..it.next_hop }));
    }
    Ok(next_hops)
}
