//! ICMP errors about a flow (RFC 792, RFC 4443), which must reach the flow's backend.

use lb_common::counters::DropReason;
use lb_common::flow::{Address, Ports};

use super::ip::{Fragment, IpFamily};
use super::transport::{self, TCP, UDP};
use crate::bpf::frame::Frame;

pub const HEADER_LEN: usize = 8;

/// The flow of the packet that an error quotes, as its client sees it.
pub struct Quote {
    pub client: Address,
    pub ports: Ports,
    pub is_tcp: bool,
    /// Of the quoted IP headers.
    pub headers_len: u32,
}

/// Reads the ICMP message from `at` to `end`. None unless it is an error about a TCP or UDP packet from `vip`.
#[inline(always)]
pub fn read_quote<Ip: IpFamily>(
    frame: &Frame,
    at: usize,
    end: usize,
    vip: &Address,
) -> Result<Option<Quote>, DropReason> {
    let icmp = frame.get::<[u8; HEADER_LEN]>(at).ok_or(DropReason::BadIcmp)?;
    let at = at + HEADER_LEN;
    if at > end {
        return Err(DropReason::BadIcmp);
    }
    if !Ip::is_icmp_error(icmp[0]) {
        return Ok(None);
    }
    let layout = Ip::layout(frame, at).map_err(|_| DropReason::BadIcmp)?;
    let quoted = frame.get::<Ip::Header>(at).ok_or(DropReason::BadIcmp)?;
    let has_ports = (layout.protocol == TCP || layout.protocol == UDP) && layout.fragment != Fragment::LATER;
    if !has_ports || !Ip::source(quoted).is(vip) {
        return Ok(None);
    }
    let at = at + layout.headers_len as usize;
    let ports = transport::ports(frame, at).map_err(|_| DropReason::BadIcmp)?;
    if at + size_of::<Ports>() > end {
        return Err(DropReason::BadIcmp);
    }
    Ok(Some(Quote {
        client: Ip::destination(quoted),
        ports: ports.reversed(),
        is_tcp: layout.protocol == TCP,
        headers_len: layout.headers_len,
    }))
}
