//! The Ethernet header, with at most one VLAN tag, of 802.1Q or 802.1ad.

use lb_common::counters::DropReason;
use lb_common::path::{Path, VLAN_802_1AD, vlan_tag};
use network_types::eth::EthHdr;
use network_types::vlan::VlanHdr;

use crate::bpf::frame::Frame;
use crate::bpf::pointer::{Ptr, field};

/// In network order.
pub const DOT_1Q: u16 = 0x8100_u16.to_be();
pub const DOT_1AD: u16 = 0x88a8_u16.to_be();
/// The length of a header without a tag, and with one.
pub const UNTAGGED: usize = EthHdr::LEN;
pub const TAGGED: usize = EthHdr::LEN + VlanHdr::LEN;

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
        match ether_type(frame, UNTAGGED)? {
            DOT_1Q | DOT_1AD => Some(Self { ether_type: ether_type(frame, TAGGED)?, len: TAGGED }),
            ether_type => Some(Self { ether_type, len: UNTAGGED }),
        }
    }
}

/// The type at the end of a header of this length, in network order.
#[inline(always)]
pub fn ether_type(frame: &Frame, len: usize) -> Option<u16> {
    frame.get(len - 2).map(|&bytes| u16::from_ne_bytes(bytes))
}

/// A header to write.
#[derive(Clone, Copy)]
pub struct Link {
    /// The destination's MAC address and then the source's, as little-endian words.
    pub macs: (u64, u32),
    /// As in `vlan_tag`. It counts if the header is `TAGGED`.
    pub vlan: u16,
}

impl Link {
    #[inline(always)]
    pub fn of_path(path: Ptr<Path>) -> Self {
        Self::new(field!(path, macs), field!(path, vlan).read())
    }

    #[inline(always)]
    pub fn new(macs: Ptr<[u8; 12]>, vlan: u16) -> Self {
        Self { macs: (macs.read_at(0), macs.read_at(8)), vlan }
    }

    #[inline(always)]
    pub fn store(self, macs: Ptr<[u8; 12]>) {
        macs.write_at(0, self.macs.0);
        macs.write_at(8, self.macs.1);
    }

    /// The way back to where a frame came from. Its header has `len` bytes.
    #[inline(always)]
    pub fn back(frame: &Frame, len: usize) -> Result<Self, DropReason> {
        let header = frame.get::<[u8; 16]>(0).ok_or(DropReason::Truncated)?;
        let half = |at: usize| u64::from(u16::from_le_bytes([header[at], header[at + 1]]));
        let word =
            |at: usize| u32::from_le_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]]);
        let vlan = if len == UNTAGGED {
            0
        } else {
            let kind = if u16::from_ne_bytes([header[12], header[13]]) == DOT_1AD { VLAN_802_1AD } else { 0 };
            u16::from_be_bytes([header[14], header[15]]) & !VLAN_802_1AD | kind
        };
        Ok(Self { macs: (u64::from(word(6)) | half(10) << 32 | half(0) << 48, word(2)), vlan })
    }

    /// Writes a header of `len` bytes at the start of the frame.
    #[inline(always)]
    pub fn write(self, frame: &mut Frame, len: usize, ether_type: u16) -> Result<(), DropReason> {
        let header = frame.get_mut::<[u8; TAGGED]>(0)?;
        header[..8].copy_from_slice(&self.macs.0.to_le_bytes());
        header[8..12].copy_from_slice(&self.macs.1.to_le_bytes());
        if len == UNTAGGED {
            header[12..14].copy_from_slice(&ether_type.to_ne_bytes());
        } else {
            let [kind, control] = vlan_tag(self.vlan);
            header[12..14].copy_from_slice(&kind.to_be_bytes());
            header[14..16].copy_from_slice(&control.to_be_bytes());
            header[16..18].copy_from_slice(&ether_type.to_ne_bytes());
        }
        Ok(())
    }

    /// Takes the place of a header of `old_len` bytes.
    #[inline(always)]
    pub fn replace(self, frame: &mut Frame, old_len: usize, ether_type: u16) -> Result<(), DropReason> {
        let len = len_for(self.vlan);
        if len != old_len {
            frame.grow_front(len as i32 - old_len as i32)?;
        }
        self.write(frame, len, ether_type)
    }
}

/// The length of the header for a VLAN id, where 0 is none.
#[inline(always)]
pub fn len_for(vlan: u16) -> usize {
    if vlan == 0 { UNTAGGED } else { TAGGED }
}

/// Removes `len` bytes after a header that ends at `offset`, and says what follows it now.
#[inline(always)]
pub fn strip(frame: &mut Frame, offset: usize, len: usize, ether_type: u16) -> Result<(), DropReason> {
    let macs = *frame.get::<[u8; 12]>(0).ok_or(DropReason::Truncated)?;
    let tag = *frame.get::<[u8; VlanHdr::LEN]>(macs.len()).ok_or(DropReason::Truncated)?;
    frame.grow_front(-(len as i32))?;
    *frame.get_mut(0)? = macs;
    if offset != UNTAGGED {
        *frame.get_mut(macs.len())? = tag;
    }
    *frame.get_mut(offset - 2)? = ether_type.to_ne_bytes();
    Ok(())
}
