//! A backend as the data path reads it.

use bytemuck::{Pod, Zeroable};

use crate::clock::Seconds;
use crate::entry::LINGER;
use crate::service::ServiceId;

/// Backends in all services together.
pub const MAX_BACKENDS: usize = 1 << 15;

/// Names one backend of one service. It is as wide as a `DropReason`, for the reason given there.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
pub struct BackendId(u32);

impl BackendId {
    /// Stands for no backend in a trace.
    pub const NONE: Self = Self(MAX_BACKENDS as u32);

    #[inline(always)]
    pub fn from_low_bits(bits: u64) -> Self {
        Self((bits & (MAX_BACKENDS as u64 - 1)) as u32)
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Self> {
        (0..MAX_BACKENDS as u32).map(Self)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// What becomes of the flows that a backend already has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlowPolicy {
    /// They stay.
    Keep,
    /// TCP flows stay; UDP flows leave.
    KeepTcp,
    /// TCP flows are reset; UDP flows leave.
    Reset,
    /// The same, and they stop counting at once: the backend's `drain_timeout` has passed.
    End,
}

/// Which new flows a backend gets from a service that picks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intake {
    Nothing,
    /// Those of the clients that persistence remembers.
    RememberedClients,
    Any,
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
    const ENDS: u64 = 1 << 20;
    const KEEPS_CLIENTS: u64 = 1 << 21;
    const TAKES_FLOWS: u64 = 1 << 22;
    /// The upper half holds what `close_timeout` has beyond its default, since layout 1 has zeros there.
    const CLOSE_TIMEOUT: u32 = 32;

    /// The same path, under another service and flow policy.
    pub fn in_service(self, service: ServiceId, flow_policy: FlowPolicy, close_timeout: Seconds) -> Self {
        let flags = match flow_policy {
            FlowPolicy::Keep => 0,
            FlowPolicy::KeepTcp => Self::DOWN,
            FlowPolicy::Reset => Self::DOWN | Self::RESETS,
            FlowPolicy::End => Self::DOWN | Self::RESETS | Self::ENDS,
        };
        let timeout = u64::from(close_timeout.0.wrapping_sub(LINGER.0)) << Self::CLOSE_TIMEOUT;
        Self(self.0 & Self::SIDE | timeout | flags | service.index() as u64)
    }

    /// For a word that `in_service` has just made.
    pub fn with_intake(self, intake: Intake) -> Self {
        Self(
            self.0
                | match intake {
                    Intake::Nothing => 0,
                    Intake::RememberedClients => Self::KEEPS_CLIENTS,
                    Intake::Any => Self::KEEPS_CLIENTS | Self::TAKES_FLOWS,
                },
        )
    }

    /// Whether this service's remembered clients return to it.
    #[inline(always)]
    pub fn keeps_clients_of(self, service: ServiceId) -> bool {
        self.0 & (Self::SERVICE | Self::KEEPS_CLIENTS) == service.index() as u64 | Self::KEEPS_CLIENTS
    }

    /// Whether this service may pick it. Only a service that picks says so.
    #[inline(always)]
    pub fn takes_flows_of(self, service: ServiceId) -> bool {
        self.0 & (Self::SERVICE | Self::TAKES_FLOWS) == service.index() as u64 | Self::TAKES_FLOWS
    }

    /// In no service. The path stays, for packets that picked this backend a moment ago.
    pub fn retired(self) -> Self {
        Self(self.0 & Self::SIDE)
    }

    /// A lent backend keeps its flows whichever service they arrive for. That lasts while a VIP moves from the
    /// backend's service to another.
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

    #[inline(always)]
    pub fn close_timeout(self) -> Seconds {
        Seconds(LINGER.0.wrapping_add((self.0 >> Self::CLOSE_TIMEOUT) as u32))
    }

    pub fn ends_flows(self) -> bool {
        self.0 & Self::ENDS != 0
    }

    /// Where the path in use lies in the paths map.
    #[inline(always)]
    pub fn path_index(self, id: BackendId) -> usize {
        id.index() * 2 + (self.0 >> 16 & 1) as usize
    }
}
