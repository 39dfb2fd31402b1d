//! A backend as the data path reads it.

use bytemuck::{Pod, Zeroable};

use crate::service::ServiceId;

/// Backends in all services together.
pub const MAX_BACKENDS: usize = 1 << 15;

/// Names one backend of one service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BackendId(u16);

impl BackendId {
    #[inline(always)]
    pub fn from_low_bits(bits: u64) -> Self {
        Self((bits & (MAX_BACKENDS as u64 - 1)) as u16)
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Self> {
        (0..MAX_BACKENDS as u16).map(Self)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// What becomes of the flows that a backend already has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// They stay.
    Sound,
    /// TCP flows stay; UDP flows leave.
    Down,
    /// TCP flows are reset; UDP flows leave.
    Resetting,
}

/// A backend's state, in one word so that one store changes it.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Backend(pub u64);

impl Backend {
    const SERVICE: u64 = 0xffff;
    const SIDE: u64 = 1 << 16;
    const DOWN: u64 = 1 << 17;
    const RESETS: u64 = 1 << 18;
    const LENT: u64 = 1 << 19;

    /// The same path, under another service and standing.
    pub fn in_service(self, service: ServiceId, standing: Standing) -> Self {
        let flags = match standing {
            Standing::Sound => 0,
            Standing::Down => Self::DOWN,
            Standing::Resetting => Self::DOWN | Self::RESETS,
        };
        Self(self.0 & Self::SIDE | flags | service.index() as u64)
    }

    /// In no service. The path stays, for packets that picked this backend a moment ago.
    pub fn retired(self) -> Self {
        Self(self.0 & Self::SIDE)
    }

    /// Keeping its flows in any service, for the moment that a VIP takes to move from its own to another.
    pub fn lent(self, is_lent: bool) -> Self {
        Self(self.0 & !Self::LENT | if is_lent { Self::LENT } else { 0 })
    }

    pub fn is_lent(self) -> bool {
        self.0 & Self::LENT != 0
    }

    /// Using the other of its two paths.
    pub fn flipped(self) -> Self {
        Self(self.0 ^ Self::SIDE)
    }

    #[inline(always)]
    pub fn service(self) -> Option<ServiceId> {
        ServiceId::new(self.0 as u16)
    }

    #[inline(always)]
    pub fn serves(self, service: ServiceId) -> bool {
        self.0 & Self::SERVICE == service.index() as u64 || self.0 & Self::LENT != 0
    }

    #[inline(always)]
    pub fn is_down(self) -> bool {
        self.0 & Self::DOWN != 0
    }

    #[inline(always)]
    pub fn resets(self) -> bool {
        self.0 & Self::RESETS != 0
    }

    /// Where the path in use lies in the paths map.
    #[inline(always)]
    pub fn path_index(self, id: BackendId) -> usize {
        id.index() * 2 + (self.0 >> 16 & 1) as usize
    }
}
