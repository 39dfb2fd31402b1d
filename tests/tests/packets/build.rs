//! Makes the packets that clients and routers send.

use std::net::{IpAddr, SocketAddr};

use etherparse::{
    Icmpv4Type, Icmpv6Type, IpHeaders, Ipv4Header, PacketBuilder, PacketBuilderStep, TcpHeader,
};

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;
pub const BALANCER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
pub const SENDER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 0x99];
pub const ACKNOWLEDGED: u32 = 0x1234_5678;

/// An IP packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet(pub Vec<u8>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ends {
    pub from: SocketAddr,
    pub to: SocketAddr,
}

fn ip(from: IpAddr, to: IpAddr) -> PacketBuilderStep<IpHeaders> {
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 57),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 57),
        _ => panic!("{from} and {to} are of two families"),
    }
}

fn filler(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index * 7 + 3) as u8).collect()
}

impl Ends {
    pub fn reversed(self) -> Self {
        Self { from: self.to, to: self.from }
    }

    pub fn tcp(self, flags: u8, payload_len: usize) -> Packet {
        // A bare reset has the number that the other side expects.
        let sequence = if flags == RST { ACKNOWLEDGED } else { 1 };
        let mut header = TcpHeader::new(self.from.port(), self.to.port(), sequence, 1000);
        header.acknowledgment_number = ACKNOWLEDGED;
        [header.fin, header.syn, header.rst, header.ack] = [FIN, SYN, RST, ACK].map(|flag| flags & flag != 0);
        let mut bytes = Vec::new();
        ip(self.from.ip(), self.to.ip()).tcp_header(header).write(&mut bytes, &filler(payload_len)).unwrap();
        Packet(bytes)
    }

    /// An ACK with IP options or an extension header, which always consults the flow table.
    pub fn extended_ack(self) -> Packet {
        self.tcp(ACK, 0).extended(60, 1)
    }

    pub fn udp(self, payload_len: usize) -> Packet {
        self.datagram(&filler(payload_len))
    }

    pub fn datagram(self, payload: &[u8]) -> Packet {
        let mut bytes = Vec::new();
        ip(self.from.ip(), self.to.ip())
            .udp(self.from.port(), self.to.port())
            .write(&mut bytes, payload)
            .unwrap();
        Packet(bytes)
    }

    /// `kinds` are the types in IPv4 and in IPv6.
    pub fn icmp(self, kinds: [u8; 2], body: &[u8]) -> Packet {
        let (ip, mut bytes) = (ip(self.from.ip(), self.to.ip()), Vec::new());
        if self.to.is_ipv4() {
            ip.icmpv4(Icmpv4Type::Unknown { type_u8: kinds[0], code_u8: 4, bytes5to8: [0, 0, 5, 0] })
                .write(&mut bytes, body)
        } else {
            ip.icmpv6(Icmpv6Type::Unknown { type_u8: kinds[1], code_u8: 0, bytes5to8: [0, 0, 5, 0] })
                .write(&mut bytes, body)
        }
        .unwrap();
        Packet(bytes)
    }
}

impl Packet {
    pub fn is_ipv4(&self) -> bool {
        self.0[0] >> 4 == 4
    }

    pub fn header_len(&self) -> usize {
        if self.is_ipv4() { usize::from(self.0[0] & 15) * 4 } else { 40 }
    }

    /// Sets the IP header's length and checksum after a change.
    fn mended(mut self) -> Self {
        let len = self.0.len() as u16;
        if self.is_ipv4() {
            self.0[2..4].copy_from_slice(&len.to_be_bytes());
            let checksum = Ipv4Header::from_slice(&self.0).unwrap().0.calc_header_checksum();
            self.0[10..12].copy_from_slice(&checksum.to_be_bytes());
        } else {
            self.0[4..6].copy_from_slice(&(len - 40).to_be_bytes());
        }
        self
    }

    pub fn with_byte(mut self, at: usize, byte: u8) -> Self {
        self.0[at] = byte;
        self
    }

    pub fn with_class(self, class: u8) -> Self {
        if self.is_ipv4() {
            self.with_byte(1, class).mended()
        } else {
            self.with_byte(0, 0x60 | class >> 4).with_byte(1, class << 4 | 5)
        }
    }

    /// As a router passes it on.
    pub fn routed(mut self) -> Self {
        let ttl = if self.is_ipv4() { 8 } else { 7 };
        self.0[ttl] -= 1;
        self.mended()
    }

    pub fn with_id(self, id: [u8; 2]) -> Self {
        if self.is_ipv4() { self.with_byte(4, id[0]).with_byte(5, id[1]).mended() } else { self }
    }

    pub fn without_df(self) -> Self {
        self.with_byte(6, 0).mended()
    }

    /// Adds `words` times 4 bytes of IPv4 options, or an IPv6 extension header of `kind` with that many more times 8.
    pub fn extended(mut self, kind: u8, words: u8) -> Self {
        if self.is_ipv4() {
            let words = words.min(15 - (self.0[0] & 15));
            self.0.splice(20..20, vec![1; usize::from(words) * 4]);
            self.0[0] += words;
        } else {
            let mut extension = vec![0; 8 + usize::from(words) * 8];
            extension[..2].copy_from_slice(&[self.0[6], if kind == 51 { words * 2 } else { words }]);
            self.0.splice(40..40, extension);
            self.0[6] = kind;
        }
        self.mended()
    }

    /// With `size` bytes of payload in each.
    pub fn fragments(&self, size: usize, id: u16) -> Vec<Self> {
        let (header, payload) = self.0.split_at(self.header_len());
        let fragment = |(index, chunk): (usize, &[u8])| {
            let (offset, has_more) = ((index * size) as u16, u16::from((index + 1) * size < payload.len()));
            let mut bytes = header.to_vec();
            if self.is_ipv4() {
                bytes[4..8].copy_from_slice(
                    [id, (offset / 8) | has_more << 13].map(u16::to_be_bytes).as_flattened(),
                );
            } else {
                bytes.extend(
                    [u16::from(header[6]) << 8, offset | has_more, 0, id]
                        .map(u16::to_be_bytes)
                        .as_flattened(),
                );
                bytes[6] = 44;
            }
            Self([&bytes, chunk].concat()).mended()
        };
        payload.chunks(size).enumerate().map(fragment).collect()
    }

    pub fn frame(&self) -> Vec<u8> {
        let ether_type = if self.is_ipv4() { [8, 0] } else { [0x86, 0xdd] };
        [&BALANCER_MAC[..], &SENDER_MAC, &ether_type, &self.0].concat()
    }
}

pub fn tagged(mut frame: Vec<u8>, vlan: u16) -> Vec<u8> {
    frame.splice(12..12, [0x8100, vlan].into_iter().flat_map(u16::to_be_bytes));
    frame
}
