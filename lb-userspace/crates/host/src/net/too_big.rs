//! Hears routers say that a tunnel's packet was too big. The kernel ignores them, as it has no such tunnel.

use std::io;
use std::net::IpAddr;

use etherparse::{IpNumber, LaxIpSlice};
use tokio::io::Interest;

use super::{EtherType, Filter, PacketSocket};
use crate::readable::readable;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooBig {
    pub source: IpAddr,
    pub backend: IpAddr,
    pub mtu: u32,
}

pub fn watch_too_big(report: impl Fn(TooBig) + Clone + Send + 'static) -> io::Result<()> {
    let byte = |at, is| Filter::Byte { at, is };
    let filters = [
        (EtherType::IPV4, vec![byte(9, IpNumber::ICMP.0), byte(20, 3), byte(21, 4)]),
        (EtherType::IPV6, vec![byte(6, IpNumber::IPV6_ICMP.0), byte(40, 2)]),
    ];
    for (ether_type, filters) in filters {
        let (socket, report) = (readable(PacketSocket::listen(ether_type, &filters)?)?, report.clone());
        tokio::spawn(async move {
            let mut buffer = [0; 256];
            loop {
                if let Ok((len, _)) =
                    socket.async_io(Interest::READABLE, |socket| socket.receive(&mut buffer)).await
                {
                    parse(&buffer[..len]).map(&report);
                }
            }
        });
    }
    Ok(())
}

fn parse(packet: &[u8]) -> Option<TooBig> {
    let (error, _) = LaxIpSlice::from_slice(packet).ok()?;
    let (header, quote) = error.payload().payload.split_first_chunk::<8>()?;
    let (quoted, _) = LaxIpSlice::from_slice(quote).ok()?;
    let (source, backend) = (quoted.source_addr(), quoted.destination_addr());
    let is_tunnel = [IpNumber::IPV4, IpNumber::IPV6, IpNumber::UDP].contains(&quoted.payload_ip_number());
    // The floors bound what a forged report can do.
    let mtu = match *header {
        [.., high, low] if source.is_ipv4() => u32::from(u16::from_be_bytes([high, low])).max(576),
        [.., a, b, c, d] => u32::from_be_bytes([a, b, c, d]).max(1280),
    };
    (is_tunnel && source == error.destination_addr()).then_some(TooBig { source, backend, mtu })
}
