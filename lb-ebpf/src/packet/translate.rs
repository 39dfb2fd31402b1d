//! Gives a packet other addresses and ports.

use lb_common::counters::DropReason;
use lb_common::flow::{Address, Ports};

use super::checksum::{self, Change, Room, never_zero};
use super::icmp;
use super::ip::IpFamily;
use super::transport::TCP;
use crate::bpf::frame::Frame;

/// The addresses and ports that a packet gets.
pub struct Endpoints {
    pub source: Address,
    pub destination: Address,
    pub ports: Ports,
}

/// Where the headers of a packet, or of a quoted one, lie in the frame.
pub struct Headers {
    pub ip: usize,
    pub transport: usize,
    /// What lies at `transport`.
    pub protocol: u8,
    pub end: usize,
}

/// Translates a TCP or UDP packet that has its ports.
#[inline(always)]
pub fn packet<Ip: IpFamily>(frame: &mut Frame, at: &Headers, new: &Endpoints) -> Result<(), DropReason> {
    let change = Ip::readdress(frame.get_mut(at.ip)?, &new.source, &new.destination);
    let field = frame.get_mut::<[u8; 4]>(at.transport)?;
    let change = change.replacing(u32::from_le_bytes(*field), new.ports.0);
    *field = new.ports.0.to_le_bytes();
    let checksum = at.transport + if at.protocol == TCP { 16 } else { 6 };
    // A quote may end before it.
    if checksum + 2 <= at.end {
        let field = frame.get_mut::<[u8; 2]>(checksum)?;
        if at.protocol == TCP {
            *field = change.applied_to(*field);
        } else if u16::from_ne_bytes(*field) != 0 {
            *field = never_zero(change.applied_to(*field));
        }
    }
    Ok(())
}

/// Translates an ICMP error and the packet that it quotes, which went the other way. The ICMP checksum is adjusted, not
/// made anew, so a wrong one stays wrong.
#[inline(always)]
pub fn error<Ip: IpFamily>(
    frame: &mut Frame,
    offset: usize,
    quote: &Headers,
    new: &Endpoints,
    room: Room,
) -> Result<(), DropReason> {
    let icmp = quote.ip - icmp::HEADER_LEN;
    let len = (quote.end - icmp) as u32;
    let before = checksum::of_frame(frame, icmp, len, room)?;
    let reversed =
        Endpoints { source: new.destination, destination: new.source, ports: new.ports.reversed() };
    packet::<Ip>(frame, quote, &reversed)?;
    let after = checksum::of_frame(frame, icmp, len, room)?;
    let outer = Ip::readdress(frame.get_mut(offset)?, &new.source, &new.destination);
    // Only ICMPv6 has a pseudo-header.
    let change = if Ip::VERSION == 6 { outer } else { Change::NONE };
    let field = frame.get_mut::<[u8; 2]>(icmp + 2)?;
    *field = change.replacing_sum(before, after).applied_to(*field);
    Ok(())
}
