//! The Ethernet header, with at most one 802.1Q tag.

use lb_common::counters::DropReason;
use lb_common::directory::{Catalog, Door};
use lb_common::path::Path;
use network_types::eth::EthHdr;
use network_types::vlan::VlanHdr;

use crate::frame::Frame;
use crate::shared::{copy_words, read_once};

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
    copy_words::<_, 3>(macs, header.first_chunk_mut().ok_or(DropReason::Truncated)?);
    if vlan == 0 {
        header[12..14].copy_from_slice(&ether_type.to_ne_bytes());
    } else {
        header[12..14].copy_from_slice(&DOT_1Q.to_ne_bytes());
        header[14..16].copy_from_slice(&vlan.to_be_bytes());
        header[16..18].copy_from_slice(&ether_type.to_ne_bytes());
    }
    Ok(())
}

/// Gives a frame whose header ends at `offset` the header of a path.
#[inline(always)]
pub fn replace(frame: &mut Frame, offset: usize, path: &Path, ether_type: u16) -> Result<(), DropReason> {
    let vlan = path.vlan;
    let growth = len_for(vlan) as i32 - offset as i32;
    if growth != 0 {
        frame.grow_front(growth)?;
    }
    write(frame, &path.macs, vlan, ether_type)
}

/// Removes `len` bytes after a header that ends at `offset`, and says what follows it now.
#[inline(always)]
pub fn strip(frame: &mut Frame, offset: usize, len: usize, ether_type: u16) -> Result<(), DropReason> {
    let macs = *frame.get::<[u8; 12]>(0).ok_or(DropReason::Truncated)?;
    let tag = *frame.get::<[u8; VlanHdr::LEN]>(macs.len()).ok_or(DropReason::Truncated)?;
    frame.grow_front(-(len as i32))?;
    *frame.place(0)? = macs;
    if offset != EthHdr::LEN {
        *frame.place(macs.len())? = tag;
    }
    *frame.place(offset - 2)? = ether_type.to_ne_bytes();
    Ok(())
}

/// A frame's header, turned around.
pub struct Return([u8; EthHdr::LEN + VlanHdr::LEN]);

impl Return {
    #[inline(always)]
    pub fn of(frame: &Frame) -> Result<Self, DropReason> {
        let header = frame.get::<[u8; EthHdr::LEN + VlanHdr::LEN]>(0).ok_or(DropReason::Truncated)?;
        let mut turned = *header;
        turned[..6].copy_from_slice(&header[6..12]);
        turned[6..12].copy_from_slice(&header[..6]);
        Ok(Self(turned))
    }

    /// Before the IP header is written, since it covers four bytes of that if there is no tag.
    #[inline(always)]
    pub fn write(&self, frame: &mut Frame) -> Result<(), DropReason> {
        frame.place(0).map(|header| *header = self.0)
    }
}

#[inline(always)]
pub fn door<T>(frame: &Frame, catalog: &Catalog, read: impl FnOnce(&Door) -> T) -> Option<T> {
    let halves =
        |m: &[u8; 6]| (u32::from_ne_bytes([m[0], m[1], m[2], m[3]]), u16::from_ne_bytes([m[4], m[5]]));
    let mac = halves(frame.get::<[u8; 6]>(0)?);
    catalog.doors.iter().take_while(|door| door.is_open != 0).find(|door| halves(&door.mac) == mac).map(read)
}

/// The interface that the frame's MAC address names, if it is ours. That may be a bond, where the kernel's ingress
/// index names only the member.
#[derive(Clone, Copy)]
pub struct Entrance(u32);

impl Entrance {
    /// It keeps no pointer to the door, or the verifier would follow what comes next once for each door.
    #[inline(always)]
    pub fn of(frame: &Frame, catalog: &Catalog) -> Option<Self> {
        door(frame, catalog, |door| Self(read_once(&door.ifindex)))
    }

    #[inline(always)]
    pub fn of_any(frame: &Frame, catalog: &Catalog) -> Self {
        Self::of(frame, catalog).unwrap_or(Self(0))
    }

    #[inline(always)]
    pub fn is(self, frame: &Frame, ifindex: u32) -> bool {
        self.0 == ifindex || frame.ingress_ifindex() == ifindex
    }
}
