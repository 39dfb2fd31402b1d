//! ICMP errors about a flow (RFC 792, RFC 4443), which must reach the flow's backend.

use lb_common::counters::DropReason;
use lb_common::flow::{Flow, Ports, Protocol};

use crate::frame::Frame;
use crate::ip::{IpFamily, Layout, MAX_HEADERS_LEN, Piece};
use crate::packet::{TCP, UDP};

pub const HEADER_LEN: usize = 8;

/// If `packet` is an error about a packet from `flow`'s VIP to a client, makes `flow` that one's. Returns the
/// length of the quoted IP headers then, and else 0.
#[inline(always)]
pub fn read_quoted_flow<Ip: IpFamily>(
    frame: &Frame,
    offset: usize,
    packet: &Layout,
    flow: &mut Flow,
) -> Result<u32, DropReason> {
    let (at, end) = (offset + (packet.headers_len & MAX_HEADERS_LEN) as usize, offset + packet.len as usize);
    let icmp =
        frame.get::<[u8; HEADER_LEN]>(at).filter(|_| at + HEADER_LEN <= end).ok_or(DropReason::BadIcmp)?;
    if !Ip::is_icmp_error(icmp[0]) {
        return Ok(0);
    }
    let at = at + HEADER_LEN;
    let layout = Ip::layout(frame, at).map_err(|_| DropReason::BadIcmp)?;
    let quoted = frame.get::<Ip::Header>(at).ok_or(DropReason::BadIcmp)?;
    let is_a_flows = (layout.protocol == TCP || layout.protocol == UDP) && layout.piece != Piece::Later;
    if !is_a_flows || !Ip::source(quoted).is(&flow.vip) {
        return Ok(0);
    }
    let at = at + layout.headers_len as usize;
    let ports = frame.get::<[u8; 4]>(at).filter(|_| at + 4 <= end).ok_or(DropReason::BadIcmp)?;
    flow.client = Ip::destination(quoted);
    flow.ports = Ports(u32::from_le_bytes(*ports)).reversed();
    flow.protocol = if layout.protocol == TCP { Protocol::Tcp } else { Protocol::Udp };
    Ok(layout.headers_len)
}
