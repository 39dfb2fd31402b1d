//! On a backend: passes a GUE packet on to the next backend that its list names.

use lb_common::counters::DropReason;
use lb_common::flow::Address;
use lb_common::path::GUE_LEN;
use lb_common::second_chance::{HEADER_LEN, MAX_ADDRESSES};

use crate::bpf::frame::Frame;
use crate::bpf::pointer::field;
use crate::packet::checksum::never_zero;
use crate::packet::ethernet::Link;
use crate::packet::ip::IpFamily;
use crate::packet::verdict::Verdict;
use crate::tables::{agent, slow_path};

/// The address to try next, and the index of the one after it. None if only this host is left to try.
#[inline(always)]
pub fn next_peer<Outer: IpFamily>(frame: &Frame, offset: usize) -> Option<(Address, u8)> {
    let list = offset + Outer::HEADER_LEN + GUE_LEN;
    let &[_, _, first, count] = frame.get::<[u8; HEADER_LEN]>(list)?;
    // The index only rises, so no packet goes round.
    for index in (0..MAX_ADDRESSES as u8).filter(|index| (first..count).contains(index)) {
        let at = list + HEADER_LEN + usize::from(index) * Outer::ADDRESS_LEN;
        let peer =
            if Outer::VERSION == 4 { Address::v4(*frame.get(at)?) } else { Address::v6(frame.get(at)?) };
        if !agent::is_own(peer) {
            return Some((peer, index + 1));
        }
    }
    None
}

#[inline(always)]
pub fn pass_on<Outer: IpFamily>(
    frame: &mut Frame,
    offset: usize,
    peer: Address,
    next: u8,
) -> Result<Verdict, DropReason> {
    let header = frame.get_mut::<Outer::Header>(offset)?;
    let (sender, own) = (Outer::source(header), Outer::destination(header));
    // The peer takes only what comes from its `--from` networks, which are likely the same as ours.
    let source = if agent::is_trusted::<Outer>(own) { own } else { sender };
    let change = Outer::readdress(header, &source, &peer);

    let gue = frame.get_mut::<[u8; GUE_LEN + HEADER_LEN]>(offset + Outer::HEADER_LEN)?;
    let (udp_len, checksum) = (u16::from_be_bytes([gue[4], gue[5]]), [gue[6], gue[7]]);
    let change = change.replacing(gue[GUE_LEN + 2].into(), next.into());
    gue[GUE_LEN + 2] = next;
    if u16::from_ne_bytes(checksum) != 0 {
        gue[6..8].copy_from_slice(&never_zero(change.applied_to(checksum)));
    }
    let Some(path) = agent::path_to(peer) else {
        slow_path::hand_over(frame, offset, Outer::HEADER_LEN as u32 + u32::from(udp_len))?;
        return Ok(Verdict::DROP);
    };
    Link::of_path(path).replace(frame, offset, Outer::ETHER_TYPE)?;
    let ifindex = field!(path, ifindex).read();
    Ok(if frame.ingress_ifindex() == ifindex { Verdict::TRANSMIT } else { Verdict::redirect(ifindex) })
}
