//! The Ethernet header, with at most one 802.1Q tag.

use lb_common::counters::DropReason;
use lb_common::directory::Catalog;
use network_types::eth::EthHdr;
use network_types::vlan::VlanHdr;

use crate::frame::Frame;

const DOT_1Q: u16 = 0x8100_u16.to_be();

#[derive(Clone, Copy)]
pub struct Ethernet {
    /// In network order.
    pub ether_type: u16,
    /// Where the IP header starts.
    pub len: usize,
}

impl Ethernet {
    #[inline(always)]
    pub fn parse(frame: &Frame) -> Option<Self> {
        let [.., high, low] = *frame.get::<[u8; EthHdr::LEN]>(0)?;
        let ether_type = u16::from_ne_bytes([high, low]);
        if ether_type != DOT_1Q {
            return Some(Self { ether_type, len: EthHdr::LEN });
        }
        let [_, _, high, low] = *frame.get::<[u8; VlanHdr::LEN]>(EthHdr::LEN)?;
        Some(Self { ether_type: u16::from_ne_bytes([high, low]), len: EthHdr::LEN + VlanHdr::LEN })
    }
}

#[inline(always)]
pub fn len_for(vlan: u16) -> usize {
    if vlan == 0 { EthHdr::LEN } else { EthHdr::LEN + VlanHdr::LEN }
}

#[inline(always)]
pub fn write(frame: &mut Frame, macs: &[u8; 12], vlan: u16, ether_type: u16) -> Result<(), DropReason> {
    let header = frame.place::<[u8; EthHdr::LEN + VlanHdr::LEN]>(0)?;
    header[..12].copy_from_slice(macs);
    if vlan == 0 {
        header[12..14].copy_from_slice(&ether_type.to_ne_bytes());
    } else {
        header[12..14].copy_from_slice(&DOT_1Q.to_ne_bytes());
        header[14..16].copy_from_slice(&vlan.to_be_bytes());
        header[16..18].copy_from_slice(&ether_type.to_ne_bytes());
    }
    Ok(())
}

/// Addresses the frame to its sender.
#[inline(always)]
pub fn turn_around(frame: &mut Frame) -> Result<(), DropReason> {
    let macs = frame.place::<[u8; 12]>(0)?;
    let old = *macs;
    macs[..6].copy_from_slice(&old[6..]);
    macs[6..].copy_from_slice(&old[..6]);
    Ok(())
}

/// The interface that a frame arrived on, or none if it is addressed to another machine.
///
/// A switch floods frames meant for backends and other balancers to us too; forwarding them would double them.
/// The MAC address also names a bond, where the kernel's ingress index names only the member.
#[inline(always)]
pub fn ingress(frame: &Frame, catalog: &Catalog) -> Option<u32> {
    let mac = frame.get::<[u8; 6]>(0)?;
    let halves =
        |m: &[u8; 6]| (u32::from_ne_bytes([m[0], m[1], m[2], m[3]]), u16::from_ne_bytes([m[4], m[5]]));
    for door in &catalog.doors {
        if door.is_open == 0 {
            break;
        }
        if halves(&door.mac) == halves(mac) {
            return Some(if door.ifindex == 0 { frame.ingress_ifindex() } else { door.ifindex });
        }
    }
    None
}
