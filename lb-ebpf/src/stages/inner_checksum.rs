//! On a backend: checks the TCP, UDP or ICMP checksum of a packet that came in a UDP tunnel.
//!
//! A NIC that has passed the tunnel's UDP checksum, or found none, marks the frame as checked. XDP cannot take that mark
//! off, so the host would take it for the inner packet's. A tc program could, but GRO trusts the mark before tc runs.

use lb_common::agent::DatagramSum;
use lb_common::flow::mix;
use network_types::udp::UdpHdr;

use crate::bpf::frame::Frame;
use crate::bpf::helpers;
use crate::bpf::pointer::field;
use crate::packet::checksum::{self, Sum};
use crate::packet::ip::{Fragment, IpFamily, Layout};
use crate::packet::ipv4::Ipv4;
use crate::packet::transport::{TCP, UDP};
use crate::tables::{agent, slow_path};

/// How long a datagram's sum waits for its next fragment.
const FRAGMENT_TIMEOUT_NS: u64 = 2_000_000_000;

/// False also for a packet that cannot be judged here. The host refuses a malformed one whatever its mark.
#[inline(always)]
pub fn is_wrong<Ip: IpFamily>(frame: &Frame, offset: usize) -> bool {
    judge::<Ip>(frame, offset).unwrap_or(false)
}

#[inline(always)]
fn judge<Ip: IpFamily>(frame: &Frame, offset: usize) -> Option<bool> {
    let layout = Ip::layout(frame, offset).ok()?;
    let protocol = layout.protocol;
    if protocol != TCP && protocol != UDP && protocol != Ip::ICMP {
        return None;
    }
    let (at, mut len) = (offset + layout.headers_len as usize, layout.len - layout.headers_len);
    let covered = if protocol == UDP && layout.fragment != Fragment::LATER {
        udp_coverage(frame, at)?
    } else {
        DatagramSum::ALL
    };
    if layout.fragment == Fragment::WHOLE && covered != DatagramSum::ALL {
        if covered > len {
            return None;
        }
        len = covered;
    }
    let mut sum = checksum::of_frame(frame, at, len, slow_path::checksum_room().ok()?).ok()?;
    let header = frame.get::<Ip::Header>(offset)?;
    let addresses = Sum::of_addresses(&Ip::source(header), &Ip::destination(header));
    if layout.fragment != Fragment::WHOLE {
        let key = mix(u64::from(layout.datagram) << 32 | addresses.0 << 8 | u64::from(protocol));
        let end = Ip::end_of_datagram(frame, offset, &layout);
        (sum, len) = add_fragment(key, &layout, end, covered, sum)?;
    }
    let pseudo_header =
        if protocol == Ipv4::ICMP { Sum(0) } else { addresses.plus(u32::from(protocol) + len) };
    if sum.and(pseudo_header).folded() == u16::MAX {
        return Some(false);
    }
    // A sender on this machine leaves only the pseudo-header's sum there, for a NIC that the packet never meets.
    let field = frame.get::<[u8; 2]>(at + if protocol == TCP { 16 } else { 6 });
    let is_unfinished = layout.fragment == Fragment::WHOLE
        && protocol != Ip::ICMP
        && field.is_some_and(|&it| u16::from_be_bytes(it) == pseudo_header.folded());
    Some(!is_unfinished)
}

/// The bytes that the checksum of the UDP header at `at` covers.
#[inline(always)]
fn udp_coverage(frame: &Frame, at: usize) -> Option<u32> {
    let udp = frame.get::<UdpHdr>(at)?;
    Some(if u16::from_ne_bytes(udp.check) == 0 {
        DatagramSum::NOTHING
    } else {
        u16::from_be_bytes(udp.len).into()
    })
}

/// Returns the sum and the length of the whole datagram, if this fragment completes it. Without that fragment the host
/// cannot deliver the datagram, so it is the only one to drop.
#[inline(always)]
fn add_fragment(key: u64, layout: &Layout, end: u32, covered: u32, sum: Sum) -> Option<(Sum, u32)> {
    let (place, now) = (agent::datagram_sum(key)?, helpers::nanoseconds());
    let is_known = field!(place, key).read() == key && now < field!(place, deadline).read();
    let so_far = |value: u32| if is_known { value } else { 0 };
    let sum = sum.plus(so_far(field!(place, sum).read()));
    let received = so_far(field!(place, received).read()) + layout.len - layout.headers_len;
    // Only the last fragment tells the length, and only the first what the checksum covers.
    let (len, covered) =
        (so_far(field!(place, len).read()) | end, so_far(field!(place, covered).read()) | covered);
    let is_complete = len != 0 && received >= len;
    field!(place, key).write(key);
    field!(place, deadline).write(if is_complete { 0 } else { now + FRAGMENT_TIMEOUT_NS });
    field!(place, sum).write(sum.folded().into());
    field!(place, received).write(received);
    field!(place, len).write(len);
    field!(place, covered).write(covered);
    // More bytes than the length are fragments that came twice.
    (is_complete && received == len && (covered == DatagramSum::ALL || covered == len)).then_some((sum, len))
}
