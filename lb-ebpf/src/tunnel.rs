//! Wraps a packet in IP (RFC 2003, RFC 2473, RFC 4213) or in GUE (draft-ietf-intarea-gue, variant 0).

use lb_common::counters::DropReason;

use lb_common::path::{GUE_LEN, Path, entropy, gue_source_port};

use crate::checksum::{self, Sum};
use crate::frame::Frame;
use crate::ip::{Envelope, IpFamily};
use crate::packet::{Packet, UDP};
use crate::{ethernet, maps};

/// Returns where the `extra` bytes after the outer IP header lie.
#[inline(always)]
fn wrap<Outer: IpFamily>(
    frame: &mut Frame,
    packet: &Packet,
    path: &Path,
    protocol: u8,
    extra: usize,
) -> Result<usize, DropReason> {
    let vlan = path.vlan;
    let offset = ethernet::len_for(vlan);
    frame.grow_front((offset + Outer::HEADER_LEN + extra) as i32 - packet.offset as i32)?;
    ethernet::write(frame, &path.macs, vlan, Outer::ETHER_TYPE)?;
    let envelope = Envelope {
        source: &path.source,
        destination: &path.destination,
        address_sum: Sum(path.address_sum.into()),
        protocol,
        class: packet.class,
        label: entropy(&packet.flow),
        payload_len: packet.len + extra as u32,
    };
    Outer::write(frame.place(offset)?, &envelope);
    Ok(offset + Outer::HEADER_LEN)
}

#[inline(always)]
pub fn ipip<Inner: IpFamily, Outer: IpFamily>(
    frame: &mut Frame,
    packet: &Packet,
    path: &Path,
) -> Result<(), DropReason> {
    wrap::<Outer>(frame, packet, path, Inner::PROTOCOL, 0).map(drop)
}

#[inline(always)]
pub fn gue<Inner: IpFamily, Outer: IpFamily>(
    frame: &mut Frame,
    packet: &Packet,
    path: &Path,
) -> Result<(), DropReason> {
    let private_len = packet.private_len;
    let (source, destination, len) =
        (gue_source_port(entropy(&packet.flow)), path.port, packet.len + GUE_LEN as u32 + private_len);
    let kind = [private_len as u8 / 4, Inner::PROTOCOL];
    // UDP may go without a checksum in IPv4 only.
    let checksum = if Outer::VERSION == 4 {
        [0; 2]
    } else {
        let inner = if packet.is_self_checked {
            Inner::sum_of_plain(frame.get(packet.offset).ok_or(DropReason::Truncated)?)
        } else {
            checksum::of_frame(frame, packet.offset, packet.len)?
        };
        let fields = u32::from(source)
            + u32::from(destination)
            + 2 * len
            + u32::from(UDP)
            + u32::from(u16::from_be_bytes(kind));
        let private = if private_len == 0 { Sum(0) } else { maps::scratch()?.chances.sum() };
        inner.and(private).plus(path.address_sum).plus(fields).udp_checksum()
    };
    let at = wrap::<Outer>(frame, packet, path, UDP, GUE_LEN + private_len as usize)?;
    let header = frame.place::<[u8; GUE_LEN]>(at)?;
    header[..2].copy_from_slice(&source.to_be_bytes());
    header[2..4].copy_from_slice(&destination.to_be_bytes());
    header[4..6].copy_from_slice(&(len as u16).to_be_bytes());
    header[6..8].copy_from_slice(&checksum);
    header[8..].copy_from_slice(&[kind[0], kind[1], 0, 0]);
    if private_len != 0 {
        frame.store(at + GUE_LEN, private_len, &maps::scratch()?.chances.bytes)?;
    }
    Ok(())
}
