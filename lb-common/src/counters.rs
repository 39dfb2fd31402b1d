//! What the data path counts. Each CPU has its own copy; userspace sums them.

use bytemuck::{Pod, Zeroable};

macro_rules! drop_reasons {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// Why a packet for a VIP was dropped. Counters are pinned by position, so new reasons go last.
        #[repr(u8)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason {
            $(#[doc = $meaning] $variant,)*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

drop_reasons! {
    NoBackend "no_backend" "No backend of the service can take new flows.",
    NoNextHop "no_next_hop" "The flow's backend has never had a next hop.",
    NoService "no_service" "No service has this port or protocol, and this host does not hold the VIP.",
    Truncated "truncated" "The frame is shorter than its headers say.",
    BadIpHeader "bad_ip_header" "The IP version, header length or total length is impossible.",
    BadTransportHeader "bad_transport_header" "The TCP or UDP header is cut short or states an impossible length.",
    TooManyHeaders "too_many_headers" "The packet has more than six IPv6 extension headers.",
    Fragment "fragment" "The packet is a fragment.",
    TooBig "too_big" "The packet does not fit the path to its backend.",
    NoHeadroom "no_headroom" "The driver left no room to resize the frame.",
    ProbeReturned "probe_returned" "A backend routed a health probe back instead of answering it.",
    FlowReset "flow_reset" "The flow's backend is down and the service resets its flows.",
    MapFault "map_fault" "A map lacks an entry that it must have; a reload repairs it.",
}

/// Room for drop reasons in the pinned layout.
pub const DROP_COUNTERS: usize = 48;
const _: () = assert!(DropReason::ALL.len() <= DROP_COUNTERS);

/// One backend's traffic on one CPU.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Traffic {
    pub packets: u64,
    /// Of the clients' IP packets, without what the balancer adds.
    pub bytes: u64,
    pub new_flows: u64,
}

/// One CPU's own counters and rate limits. Its size is whole cache lines, so CPUs share none.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Cpu {
    pub syns: Budget,
    /// Packets sent by the lookup table alone because their flow found no room.
    pub untracked: u64,
    /// SYNs that skipped the flow table because of their rate.
    pub skipped_syns: u64,
    pub spare: [u64; 13],
    pub drops: [u64; DROP_COUNTERS],
}
const _: () = assert!(size_of::<Cpu>().is_multiple_of(64));

/// Counts events in the present second.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Budget {
    second: u32,
    spent: u32,
}

impl Budget {
    /// Whether one more event is within `limit` for this second.
    #[inline(always)]
    pub fn spend(&mut self, now: crate::clock::Time, limit: u32) -> bool {
        let second = now.bits() as u32;
        if self.second != second {
            *self = Self { second, spent: 0 };
        }
        let allowed = self.spent < limit;
        if allowed {
            self.spent += 1;
        }
        allowed
    }
}
