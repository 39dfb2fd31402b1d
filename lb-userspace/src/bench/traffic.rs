//! What is sent.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Range;

use anyhow::Result;
use etherparse::PacketBuilder;
use lb_common::bench::{MIN_FRAME, Stream};
use lb_model::hop::Mac;

use crate::lab::{Addresses, Family};

/// In the ranges for benchmarks (RFC 2544, RFC 5180).
pub const FIRST_CLIENT: Addresses =
    Addresses(Ipv4Addr::new(198, 18, 0, 0), Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 1, 0));
pub const FIRST_CLIENT_PORT: u16 = 32_768;
pub const MAX_FLOWS: i64 = 16 << 20;
pub const MAX_FRAME: i64 = 1514;
const SENDER: [u8; 6] = [2, 0, 0, 0, 0, 1];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    Udp,
    Tcp,
}

/// The kind of TCP segment. UDP ignores it.
#[derive(Clone, Copy)]
pub enum Segment {
    Syn,
    Ack,
    Fin,
}

#[derive(Clone, Copy)]
pub struct Traffic {
    /// The first service's.
    pub vip: SocketAddr,
    pub mac: Mac,
    pub protocol: Protocol,
    pub flows: u32,
    /// Without the frame check sequence.
    pub frame_len: u16,
    /// On consecutive ports.
    pub services: u16,
}

pub fn family_of(address: SocketAddr) -> Family {
    if address.is_ipv4() { Family::V4 } else { Family::V6 }
}

/// The frame size that was asked for, or else the least.
pub fn frame_len(asked: Option<u16>, family: Family) -> Result<u16> {
    let least = MIN_FRAME[family as usize] as u16;
    anyhow::ensure!(
        asked.is_none_or(|len| len >= least),
        "the frames are too short; give --frame-size {least} or more"
    );
    Ok(asked.unwrap_or(least))
}

fn greatest_common_divisor(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

impl Traffic {
    /// One of `parts` equal shares of the flows, as a NIC would hand each queue its own.
    pub fn stream(&self, part: u32, parts: u32, is_opening: bool) -> Result<Stream> {
        let border = |part: u32| (u64::from(self.flows) * u64::from(part) / u64::from(parts)) as u32;
        self.stream_of(border(part)..border(part + 1), if is_opening { Segment::Syn } else { Segment::Ack })
    }

    /// The flows with these numbers, which may lie beyond `self.flows`.
    pub fn stream_of(&self, numbers: Range<u32>, segment: Segment) -> Result<Stream> {
        let link = PacketBuilder::ethernet2(SENDER, self.mac.0);
        let ip = match self.vip {
            SocketAddr::V4(vip) => link.ipv4(FIRST_CLIENT.0.octets(), vip.ip().octets(), 64),
            SocketAddr::V6(vip) => link.ipv6(FIRST_CLIENT.1.octets(), vip.ip().octets(), 64),
        };
        let (mut frame, padding) = (Vec::new(), |headers| vec![0; usize::from(self.frame_len) - headers]);
        if self.protocol == Protocol::Udp {
            let udp = ip.udp(FIRST_CLIENT_PORT, self.vip.port());
            let payload = padding(udp.size(0));
            udp.write(&mut frame, &payload)?;
        } else {
            let tcp = ip.tcp(FIRST_CLIENT_PORT, self.vip.port(), 1, u16::MAX);
            let tcp = match segment {
                Segment::Syn => tcp.syn(),
                Segment::Ack => tcp.ack(1),
                Segment::Fin => tcp.ack(1).fin(),
            };
            let payload = padding(tcp.size(0));
            tcp.write(&mut frame, &payload)?;
        }
        let flows = (numbers.end - numbers.start).max(1);
        let golden = (f64::from(flows) * 0.618) as u32;
        Ok(Stream {
            template: std::array::from_fn(|at| frame.get(at).copied().unwrap_or(0)),
            frame_len: self.frame_len.into(),
            first_flow: numbers.start,
            flows,
            stride: (golden..flows).find(|&stride| greatest_common_divisor(stride, flows) == 1).unwrap_or(0),
            services: self.services.into(),
            cursor: 0,
            sent: 0,
        })
    }
}
