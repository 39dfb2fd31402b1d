//! Puts a path's headers on a packet: only Ethernet's, or also IP's (RFC 2003, RFC 2473, RFC 4213), or also GUE's
//! (draft-ietf-intarea-gue, variant 0).

use lb_common::counters::DropReason;
use lb_common::path::{Encap, GUE_LEN, Path, gue_source_port};

use super::checksum::Sum;
use super::ethernet::Link;
use super::ip::{IpFamily, NewHeader};
use super::ipv4::Ipv4;
use super::ipv6::Ipv6;
use super::transport::UDP;
use crate::bpf::frame::Frame;
use crate::bpf::pointer::{Ptr, field};

/// The client's packet. Its methods are called before the frame is changed.
pub trait Inner {
    type Ip: IpFamily;

    /// Where its IP header starts.
    fn offset(&self) -> usize;
    fn len(&self) -> u32;
    /// See `lb_common::path::entropy`.
    fn entropy(&self, frame: &Frame) -> Result<u32, DropReason>;
    /// Of all its bytes.
    fn sum(&self, frame: &Frame) -> Result<Sum, DropReason>;
}

/// What follows the GUE header.
pub trait PrivateData {
    fn len(&self) -> u32;
    /// Writes it at `at`, and returns its sum.
    fn write(&self, frame: &mut Frame, at: usize) -> Result<Sum, DropReason>;
}

struct NoPrivateData;

impl PrivateData for NoPrivateData {
    #[inline(always)]
    fn len(&self) -> u32 {
        0
    }

    #[inline(always)]
    fn write(&self, _: &mut Frame, _: usize) -> Result<Sum, DropReason> {
        Ok(Sum(0))
    }
}

/// A backend's path, and the length of the Ethernet header on it.
#[derive(Clone, Copy)]
pub struct Egress {
    pub path: Ptr<Path>,
    pub link_len: usize,
}

#[inline(always)]
pub fn encapsulate<P: Inner>(frame: &mut Frame, packet: &P, egress: Egress) -> Result<(), DropReason> {
    let encap = field!(egress.path, encap).read();
    if encap == Encap::IPV4 {
        push_ip::<Ipv4>(frame, packet, egress, P::Ip::PROTOCOL, 0, 0).map(drop)
    } else if encap == Encap::IPV6 {
        push_ip::<Ipv6>(frame, packet, egress, P::Ip::PROTOCOL, 0, packet.entropy(frame)?).map(drop)
    } else if encap == Encap::GUE_IPV4 {
        gue::<Ipv4, P>(frame, packet, egress, &NoPrivateData)
    } else if encap == Encap::GUE_IPV6 {
        gue::<Ipv6, P>(frame, packet, egress, &NoPrivateData)
    } else {
        if egress.link_len != packet.offset() {
            frame.grow_front(egress.link_len as i32 - packet.offset() as i32)?;
        }
        Link::of_path(egress.path).write(frame, egress.link_len, P::Ip::ETHER_TYPE)
    }
}

/// Leaves `extra` bytes between the outer IP header and the packet, and returns where they lie.
#[inline(always)]
fn push_ip<Outer: IpFamily>(
    frame: &mut Frame,
    packet: &impl Inner,
    Egress { path, link_len }: Egress,
    protocol: u8,
    extra: u32,
    label: u32,
) -> Result<usize, DropReason> {
    let (class, payload_len) = (class_of(frame, packet)?, packet.len() + extra);
    frame.grow_front((link_len + Outer::HEADER_LEN) as i32 + extra as i32 - packet.offset() as i32)?;
    if !frame.require(link_len + Outer::HEADER_LEN + extra.min(GUE_LEN as u32) as usize) {
        return Err(DropReason::Truncated);
    }
    let (source, destination) = (field!(path, source).address(), field!(path, destination).address());
    let address_sum = Sum(field!(path, address_sum).read().into());
    let header = NewHeader { source, destination, address_sum, protocol, class, label, payload_len };
    Outer::write(frame, link_len, &header)?;
    Link::of_path(path).write(frame, link_len, Outer::ETHER_TYPE)?;
    Ok(link_len + Outer::HEADER_LEN)
}

#[inline(always)]
fn class_of<P: Inner>(frame: &Frame, packet: &P) -> Result<u8, DropReason> {
    frame.get(packet.offset()).map(P::Ip::class).ok_or(DropReason::Truncated)
}

#[inline(always)]
pub fn gue<Outer: IpFamily, P: Inner>(
    frame: &mut Frame,
    packet: &P,
    egress: Egress,
    private: &impl PrivateData,
) -> Result<(), DropReason> {
    // UDP may go without a checksum in IPv4 only.
    let needs_checksum = Outer::VERSION == 6;
    let inner_sum = if needs_checksum { packet.sum(frame)? } else { Sum(0) };
    let (entropy, extra) = (packet.entropy(frame)?, GUE_LEN as u32 + private.len());
    let at = push_ip::<Outer>(frame, packet, egress, UDP, extra, entropy)?;
    let private_sum = private.write(frame, at + GUE_LEN)?;

    let (source, destination) = (gue_source_port(entropy), field!(egress.path, port).read());
    let (len, kind) = (packet.len() + extra, [private.len() as u8 / 4, P::Ip::PROTOCOL]);
    let checksum = if needs_checksum {
        let pseudo_header = field!(egress.path, address_sum).read() + len + u32::from(UDP);
        let headers = u32::from(source) + u32::from(destination) + len + u32::from(u16::from_be_bytes(kind));
        inner_sum.and(private_sum).plus(pseudo_header).plus(headers).udp_checksum()
    } else {
        [0; 2]
    };
    let header = frame.get_mut::<[u8; GUE_LEN]>(at)?;
    header[..2].copy_from_slice(&source.to_be_bytes());
    header[2..4].copy_from_slice(&destination.to_be_bytes());
    header[4..6].copy_from_slice(&(len as u16).to_be_bytes());
    header[6..8].copy_from_slice(&checksum);
    header[8..].copy_from_slice(&u32::from(u16::from_le_bytes(kind)).to_le_bytes());
    Ok(())
}
