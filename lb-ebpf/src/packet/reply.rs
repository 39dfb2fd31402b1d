//! Turns a packet into the balancer's own answer to it, from the VIP.

use lb_common::counters::DropReason;
use lb_common::flow::Address;
use lb_common::tcp::{ACK, RST, SYN};
use network_types::tcp::TcpHdr;

use super::checksum::{self, Room, Sum};
use super::ethernet::Link;
use super::icmp;
use super::ip::{IpFamily, NewHeader};
use super::transport::{TCP, TcpBytes};
use crate::bpf::frame::Frame;

/// The way back to a packet's sender.
struct Sender {
    link: Link,
    vip: Address,
    address: Address,
}

impl Sender {
    #[inline(always)]
    fn of<Ip: IpFamily>(frame: &Frame, offset: usize) -> Result<Self, DropReason> {
        let header = frame.get::<Ip::Header>(offset).ok_or(DropReason::Truncated)?;
        if !Ip::is_from_one_host(header) {
            return Err(DropReason::TooBigUnanswered);
        }
        Ok(Self {
            link: Link::back(frame, offset)?,
            vip: Ip::destination(header),
            address: Ip::source(header),
        })
    }

    #[inline(always)]
    fn address_sum(&self) -> Sum {
        Sum::of_addresses(&self.vip, &self.address)
    }

    #[inline(always)]
    fn write_headers<Ip: IpFamily>(
        &self,
        frame: &mut Frame,
        offset: usize,
        protocol: u8,
        payload_len: u32,
    ) -> Result<(), DropReason> {
        self.link.write(frame, offset, Ip::ETHER_TYPE)?;
        let (source, destination, address_sum) = (self.vip, self.address, self.address_sum());
        Ip::write(
            frame,
            offset,
            &NewHeader { source, destination, address_sum, protocol, class: 0, label: 0, payload_len },
        )
    }
}

/// Turns the TCP segment at `transport` into the RST that ends its connection (RFC 9293 §3.10.7.1). Fails for one that
/// must not be answered.
#[inline(always)]
pub fn reset<Ip: IpFamily>(frame: &mut Frame, offset: usize, transport: usize) -> Result<(), DropReason> {
    let sender = Sender::of::<Ip>(frame, offset)?;
    let tcp = frame.get::<TcpBytes>(transport).ok_or(DropReason::Truncated)?;
    let word = |at: usize| u32::from_be_bytes([tcp[at], tcp[at + 1], tcp[at + 2], tcp[at + 3]]);
    let (sequence, acknowledged, flags) = if tcp[13] & (RST | ACK) == ACK {
        (word(8), 0, RST)
    } else if tcp[13] & (RST | SYN) == SYN {
        (0, word(4).wrapping_add(1), RST | ACK)
    } else {
        return Err(DropReason::FlowReset);
    };
    let ports = u32::from_be_bytes([tcp[2], tcp[3], tcp[0], tcp[1]]);
    let length_and_flags = (TcpHdr::LEN as u16 / 4) << 12 | u16::from(flags);
    let fields = u32::from(TCP) + TcpHdr::LEN as u32 + u32::from(length_and_flags);
    let sum = sender.address_sum().plus(fields).plus(ports).plus(sequence).plus(acknowledged);

    frame.set_len(offset + Ip::HEADER_LEN + TcpHdr::LEN)?;
    sender.write_headers::<Ip>(frame, offset, TCP, TcpHdr::LEN as u32)?;
    let tcp = frame.get_mut::<TcpBytes>(offset + Ip::HEADER_LEN)?;
    *tcp = [0; TcpHdr::LEN];
    tcp[..4].copy_from_slice(&ports.to_be_bytes());
    tcp[4..8].copy_from_slice(&sequence.to_be_bytes());
    tcp[8..12].copy_from_slice(&acknowledged.to_be_bytes());
    tcp[12..14].copy_from_slice(&length_and_flags.to_be_bytes());
    tcp[16..18].copy_from_slice(&sum.checksum());
    Ok(())
}

/// Turns a packet into an ICMP error of this type and code (RFC 792, RFC 4443). `mtu` is zero unless it is "too big".
#[inline(always)]
pub fn icmp_error<Ip: IpFamily>(
    frame: &mut Frame,
    offset: usize,
    len: u32,
    (kind, mtu): ([u8; 2], u32),
    room: Room,
) -> Result<(), DropReason> {
    let added = Ip::HEADER_LEN + icmp::HEADER_LEN;
    let quoted = len.min(Ip::MAX_ERROR_LEN - added as u32);
    let payload_len = quoted + icmp::HEADER_LEN as u32;
    let mut sum =
        checksum::of_frame(frame, offset, quoted, room)?.plus(u16::from_be_bytes(kind).into()).plus(mtu);
    let sender = Sender::of::<Ip>(frame, offset)?;
    if Ip::VERSION == 6 {
        sum = sum.and(sender.address_sum()).plus(payload_len + u32::from(Ip::ICMP));
    }
    frame.set_len(offset + quoted as usize)?;
    frame.grow_front(added as i32)?;
    sender.write_headers::<Ip>(frame, offset, Ip::ICMP, payload_len)?;
    let header = frame.get_mut::<[u8; icmp::HEADER_LEN]>(offset + Ip::HEADER_LEN)?;
    header[..2].copy_from_slice(&kind);
    header[2..4].copy_from_slice(&sum.checksum());
    header[4..].copy_from_slice(&mtu.to_be_bytes());
    Ok(())
}
