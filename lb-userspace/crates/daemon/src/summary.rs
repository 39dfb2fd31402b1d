//! Says in a few words what a frame carries.

use std::net::SocketAddr;

use etherparse::{LaxNetSlice, LaxSlicedPacket, TransportSlice};

/// It may be cut short or malformed.
pub fn of_frame(frame: &[u8]) -> String {
    let Ok(packet) = LaxSlicedPacket::from_ethernet(frame) else { return "malformed".into() };
    let (source, destination, payload) = match &packet.net {
        Some(LaxNetSlice::Ipv4(ip)) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into(), ip.payload())
        }
        Some(LaxNetSlice::Ipv6(ip)) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into(), ip.payload())
        }
        _ => return "malformed".into(),
    };
    let ends = |from, to| format!("{} > {}", SocketAddr::new(source, from), SocketAddr::new(destination, to));
    let hosts = format!("{source} > {destination}");
    match &packet.transport {
        Some(TransportSlice::Tcp(tcp)) => {
            let flags =
                [(tcp.syn(), "S"), (tcp.fin(), "F"), (tcp.rst(), "R"), (tcp.psh(), "P"), (tcp.ack(), ".")];
            let flags: String =
                flags.into_iter().filter_map(|(is_set, sign)| is_set.then_some(sign)).collect();
            format!("tcp {} [{flags}]", ends(tcp.source_port(), tcp.destination_port()))
        }
        Some(TransportSlice::Udp(udp)) => format!("udp {}", ends(udp.source_port(), udp.destination_port())),
        Some(TransportSlice::Icmpv4(icmp)) => {
            format!("icmp {hosts} type {} code {}", icmp.type_u8(), icmp.code_u8())
        }
        Some(TransportSlice::Icmpv6(icmp)) => {
            format!("icmp6 {hosts} type {} code {}", icmp.type_u8(), icmp.code_u8())
        }
        _ if payload.fragmented => format!("fragment {hosts} protocol {}", payload.ip_number.0),
        _ => format!("ip {hosts} protocol {}", payload.ip_number.0),
    }
}
