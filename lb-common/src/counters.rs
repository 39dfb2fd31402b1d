//! What the data path counts. Each CPU has its own copy; userspace sums them.

use bytemuck::{Pod, Zeroable};

macro_rules! drop_reasons {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// Why a packet for a VIP was dropped. Counters are pinned by position, so new reasons go last.
        // As wide as the values that it shares a `Result` with, or LLVM leaves bits undefined that the verifier refuses.
        #[repr(u32)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason {
            $(#[doc = $meaning] $variant,)*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            #[inline(always)]
            pub fn from_number(number: u8) -> Self {
                match number { $(number if number == Self::$variant as u8 => Self::$variant,)* _ => Self::MapFault }
            }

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
    BadIcmp "bad_icmp" "An ICMP error is cut short, or quotes an impossible packet.",
    EarlyFragment "early_fragment" "The fragment came before its datagram's first, or over 5 s after it.",
    TooBig "too_big" "The packet does not fit the path to its backend, and its sender was told so.",
    TooBigUnanswered "too_big_unanswered" "The packet does not fit, and an answer is not allowed or over its rate.",
    TunnelTooSmall "tunnel_too_small" "The path to the backend cannot carry an IPv6 packet of 1,280 bytes.",
    SlowPathFull "slow_path_full" "The packet must be split, and the daemon is away or over its rate.",
    NoHeadroom "no_headroom" "The driver left no room to resize the frame.",
    ProbeReturned "probe_returned" "A backend routed a health probe back instead of answering it.",
    FlowReset "flow_reset" "The flow's backend is down and the service resets its flows.",
    NatFull "nat_full" "No source port, or no room in the NAT table, is free for a new flow.",
    NatUnknownFlow "nat_unknown_flow" "The packet belongs to no flow in the NAT table. If it is TCP, it was answered with a reset.",
    TtlExpired "ttl_expired" "The packet's TTL or hop limit ran out in NAT. Where allowed, its sender was told so.",
    MapFault "map_fault" "A map lacks an entry that it must have, or a stage is missing; a reload repairs it.",
    NotOurMac "not_our_mac" "The frame is for a VIP that this host holds, and for a MAC address that lb does not know as ours.",
    SplitHeaders "split_headers" "The frame's headers are not in its first buffer, and it is too long, or has no headroom, to move them there.",
    BackendsFull "backends_full" "Each backend that could take the new flow has reached its `max_flows`.",
    Denied "denied" "The source is in `deny` or in `deny_file`, or was denied by command.",
    DeniedByService "denied_by_service" "The source is in the service's `deny`.",
    NotAClient "not_a_client" "The source is not in the service's `clients`.",
    RateLimited "rate_limited" "The client is over the service's `client_rate`.",
    Unmatched "unmatched" "No service has this port or protocol, and `unmatched` says to drop or reject it.",
    NatUnknownReply "nat_unknown_reply" "The packet is for one of the `nat_sources` that peers share, and has no record here. No peer on our links gives out its port.",
}

/// Room for drop reasons in the pinned layout.
pub const DROP_COUNTERS: usize = 48;
const _: () = assert!(DropReason::ALL.len() <= DROP_COUNTERS);

/// The reasons that each service counts by themselves. All others share its last counter. New ones cannot be added
/// without a new layout.
pub const SERVICE_DROP_REASONS: [DropReason; 15] = {
    use DropReason as R;
    [
        R::NoBackend,
        R::NoNextHop,
        R::TooBig,
        R::TooBigUnanswered,
        R::TunnelTooSmall,
        R::SlowPathFull,
        R::FlowReset,
        R::NatFull,
        R::NatUnknownFlow,
        R::TtlExpired,
        R::BackendsFull,
        R::Denied,
        R::DeniedByService,
        R::NotAClient,
        R::RateLimited,
    ]
};

/// One CPU's drops, by service id and then by `service_drop_counter`.
pub type ServiceDrops = [[u64; SERVICE_DROP_REASONS.len() + 1]; crate::service::SERVICE_IDS];

/// Which of a service's counters a reason has. The table is in two constants, which costs the data path no load.
#[inline(always)]
pub fn service_drop_counter(reason: usize) -> usize {
    const TABLE: [u64; 2] = {
        let (mut table, mut counter) = ([u64::MAX; 2], 0);
        while counter < SERVICE_DROP_REASONS.len() {
            let reason = SERVICE_DROP_REASONS[counter] as usize;
            table[reason / 16] ^= (15 ^ counter as u64) << (reason % 16 * 4);
            counter += 1;
        }
        table
    };
    const { assert!(DropReason::ALL.len() <= 32) };
    let half = if reason < 16 { TABLE[0] } else { TABLE[1] };
    (half >> (reason % 16 * 4) & 15) as usize
}

/// One backend's traffic on one CPU.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Traffic {
    pub packets: u64,
    /// Of the clients' IP packets, without what the balancer adds.
    pub bytes: u64,
    pub new_flows: u64,
    /// Its packets among `Counters::untracked` and `Counters::skipped_syns`.
    pub untracked: u64,
}

/// One CPU's counters that belong to no backend.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Counters {
    /// Packets sent by the lookup table alone because their flow found no room.
    pub untracked: u64,
    /// SYNs that skipped the flow table because of their rate.
    pub skipped_syns: u64,
    pub drops: [u64; DROP_COUNTERS],
}
