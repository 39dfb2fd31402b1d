//! Answers that the balancer gives itself.

use lb_common::counters::DropReason;
use network_types::tcp::TcpHdr;

use crate::checksum::Sum;
use crate::frame::{Frame, Verdict};
use crate::ip::{Envelope, IpFamily};
use crate::packet::{ACK, Packet, RST, TCP, TcpBytes};
use crate::{ethernet, maps};

/// Turns a TCP segment into the RST that ends its connection (RFC 9293 §3.10.7.1).
#[inline(always)]
pub fn reset<Ip: IpFamily>(frame: &mut Frame, packet: &Packet) -> Result<Verdict, DropReason> {
    let tcp =
        frame.get::<TcpBytes>(packet.offset + packet.headers_len as usize).ok_or(DropReason::Truncated)?;
    if tcp[13] & (RST | ACK) != ACK {
        return Err(DropReason::FlowReset);
    }
    let sequence = u32::from_be_bytes([tcp[8], tcp[9], tcp[10], tcp[11]]);
    let flow = &packet.flow;
    let address_sum = Sum::of_addresses(&flow.client, &flow.vip);
    let ports = flow.ports.reversed().0;
    let length_and_flags = (TcpHdr::LEN as u16 / 4) << 12 | u16::from(RST);
    let sum = address_sum
        .plus(u32::from(TCP) + TcpHdr::LEN as u32 + u32::from(length_and_flags))
        .plus(ports.swap_bytes())
        .plus(sequence);

    frame.set_len(packet.offset + Ip::HEADER_LEN + TcpHdr::LEN)?;
    ethernet::turn_around(frame)?;
    let envelope = Envelope {
        source: &flow.vip,
        destination: &flow.client,
        address_sum,
        protocol: TCP,
        class: 0,
        label: 0,
        payload_len: TcpHdr::LEN as u32,
    };
    Ip::write(frame.place(packet.offset)?, &envelope);
    let tcp = frame.place::<TcpBytes>(packet.offset + Ip::HEADER_LEN)?;
    *tcp = [0; TcpHdr::LEN];
    tcp[..4].copy_from_slice(&ports.to_le_bytes());
    tcp[4..8].copy_from_slice(&sequence.to_be_bytes());
    tcp[12..14].copy_from_slice(&length_and_flags.to_be_bytes());
    tcp[16..18].copy_from_slice(&sum.checksum());
    maps::count_drop(DropReason::FlowReset);
    Ok(Verdict::TRANSMIT)
}
