//! A service as the data path reads it.

use core::num::NonZeroU16;

use bytemuck::{Pod, Zeroable};

use crate::clock::Seconds;
use crate::flow::Protocol;

/// Entries in the services map: enough to replace the largest set of services with another in one step.
pub const SERVICE_IDS: usize = 8192;

/// Names a service. Zero in a map means none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServiceId(NonZeroU16);

impl ServiceId {
    #[inline(always)]
    pub fn new(number: u16) -> Option<Self> {
        NonZeroU16::new(number).map(Self)
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Self> {
        (1..SERVICE_IDS as u16).filter_map(Self::new)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.get().into()
    }
}

/// An index into the tables map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TableIndex(pub u16);

impl TableIndex {
    /// As many as a `Service` can name.
    pub const COUNT: usize = Service::TABLE as usize + 1;
}

/// How a service treats flows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent")]
pub struct Settings {
    /// Mode `fullnat` or `nat`.
    pub translates: bool,
    /// Mode `nat`.
    pub keeps_client: bool,
    /// New flows go by its `pick::Policy`.
    pub picks: bool,
    /// With `affinity = "packet"`.
    pub per_packet: bool,
    /// With `affinity = "quic"`. It excludes `per_packet` and `by_client`.
    pub by_quic_id: bool,
    /// Balancers are among its backends, so a packet that comes from one is for this host.
    pub has_peers: bool,
    /// With `when_all_down = "reject"`.
    pub rejects: bool,
    /// With `max_load`.
    pub is_bounded: bool,
    pub second_chance: bool,
    /// With `on_down = "reset"` or `drain_timeout`.
    pub may_reset: bool,
    pub tracked: bool,
    pub by_client: bool,
    pub tcp_timeout: Seconds,
    pub udp_timeout: Seconds,
    /// A `Service` has no room for it, so each `Backend` holds it.
    pub close_timeout: Seconds,
}

/// A service's settings and table, in one word so that one store switches them.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Service(pub u64);

impl Service {
    const TABLE: u64 = (1 << 12) - 1;
    const KEEPS_CLIENT: u64 = 1 << 12;
    const PER_PACKET: u64 = 1 << 13;
    const HAS_PEERS: u64 = 1 << 14;
    const REJECTS: u64 = 1 << 15;
    const HAS_TABLE: u64 = 1 << 16;
    const TRACKED: u64 = 1 << 17;
    const BY_CLIENT: u64 = 1 << 18;
    /// The two bits of the affinity. Both together stand for QUIC.
    const AFFINITY: u64 = Self::PER_PACKET | Self::BY_CLIENT;
    const TRANSLATES: u64 = 1 << 19;
    const BOUNDED: u64 = 1 << 20;
    const SECOND_CHANCE: u64 = 1 << 21;
    const MAY_RESET: u64 = 1 << 22;
    const PICKS: u64 = 1 << 23;
    const TIMEOUTS: u64 = 24;
    const TIMEOUT_BITS: u64 = 20;

    pub fn new(settings: Settings, table: Option<TableIndex>) -> Self {
        let flag = |on: bool, bit: u64| if on { bit } else { 0 };
        let timeouts =
            u64::from(settings.tcp_timeout.0) | u64::from(settings.udp_timeout.0) << Self::TIMEOUT_BITS;
        Self(
            table.map_or(0, |index| Self::HAS_TABLE | u64::from(index.0))
                | flag(settings.tracked, Self::TRACKED)
                | flag(settings.by_client, Self::BY_CLIENT)
                | flag(settings.translates, Self::TRANSLATES)
                | flag(settings.is_bounded, Self::BOUNDED)
                | flag(settings.second_chance, Self::SECOND_CHANCE)
                | flag(settings.may_reset, Self::MAY_RESET)
                | flag(settings.keeps_client, Self::KEEPS_CLIENT)
                | flag(settings.picks, Self::PICKS)
                | flag(settings.per_packet, Self::PER_PACKET)
                | flag(settings.by_quic_id, Self::AFFINITY)
                | flag(settings.has_peers, Self::HAS_PEERS)
                | flag(settings.rejects, Self::REJECTS)
                | timeouts << Self::TIMEOUTS,
        )
    }

    /// None while no backend can take new flows.
    #[inline(always)]
    pub fn table(self) -> Option<TableIndex> {
        (self.0 & Self::HAS_TABLE != 0).then_some(TableIndex((self.0 & Self::TABLE) as u16))
    }

    /// Whether a new flow simply goes to its slot's owner, as it is.
    #[inline(always)]
    pub fn goes_by_owner(self) -> bool {
        self.0 & (Self::HAS_TABLE | Self::TRANSLATES | Self::BOUNDED | Self::PICKS | Self::HAS_PEERS)
            == Self::HAS_TABLE
    }

    /// Whether a flow may be with any backend, so that the marks of the slots say nothing.
    #[inline(always)]
    pub fn places_anywhere(self) -> bool {
        self.0 & (Self::BOUNDED | Self::PICKS | Self::HAS_PEERS) != 0
    }

    /// Whether an established flow's packet needs no more than its entry in the flow table.
    #[inline(always)]
    pub fn goes_by_entry(self) -> bool {
        self.0 & (Self::PICKS | Self::HAS_PEERS) != 0
            && self.0 & (Self::TRACKED | Self::TRANSLATES | Self::SECOND_CHANCE) == Self::TRACKED
            && !self.per_packet()
    }

    #[inline(always)]
    pub fn picks(self) -> bool {
        self.0 & Self::PICKS != 0
    }

    #[inline(always)]
    pub fn keeps_client(self) -> bool {
        self.0 & Self::KEEPS_CLIENT != 0
    }

    #[inline(always)]
    pub fn per_packet(self) -> bool {
        self.0 & Self::AFFINITY == Self::PER_PACKET
    }

    #[inline(always)]
    pub fn by_quic_id(self) -> bool {
        self.0 & Self::AFFINITY == Self::AFFINITY
    }

    #[inline(always)]
    pub fn has_peers(self) -> bool {
        self.0 & Self::HAS_PEERS != 0
    }

    #[inline(always)]
    pub fn rejects(self) -> bool {
        self.0 & Self::REJECTS != 0
    }

    #[inline(always)]
    pub fn tracked(self) -> bool {
        self.0 & Self::TRACKED != 0
    }

    #[inline(always)]
    pub fn translates(self) -> bool {
        self.0 & Self::TRANSLATES != 0
    }

    #[inline(always)]
    pub fn has_second_chance(self) -> bool {
        self.0 & Self::SECOND_CHANCE != 0
    }

    #[inline(always)]
    pub fn may_reset(self) -> bool {
        self.0 & Self::MAY_RESET != 0
    }

    #[inline(always)]
    pub fn is_bounded(self) -> bool {
        self.0 & Self::BOUNDED != 0
    }

    #[inline(always)]
    pub fn by_client(self) -> bool {
        self.0 & Self::AFFINITY == Self::BY_CLIENT
    }

    /// The same in one instruction less, for a service that `goes_by_owner`.
    #[inline(always)]
    pub fn hashes_by_client(self) -> bool {
        self.0 & Self::BY_CLIENT != 0
    }

    #[inline(always)]
    pub fn idle_timeout(self, protocol: Protocol) -> Seconds {
        let shift = Self::TIMEOUTS + Self::TIMEOUT_BITS * protocol as u64;
        Seconds((self.0 >> shift & ((1 << Self::TIMEOUT_BITS) - 1)) as u32)
    }
}
