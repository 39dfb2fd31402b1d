//! The agent's maps.
#![expect(clippy::needless_borrows_for_generic_args, reason = "a copy of a key would not be aligned")]

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::lpm_trie::Key;
use aya_ebpf::maps::{HashMap, LpmTrie, PerCpuArray};
use lb_common::agent::{
    DATAGRAM_SUMS, DatagramSum, MAX_ADDRESSES, MAX_NETWORKS, MAX_PEERS, MAX_VIPS, SOURCE_BITS, Source, source,
};
use lb_common::flow::Address;
use lb_common::path::Path;

use crate::bpf::pointer::Ptr;
use crate::bpf::socket::Aligned;
use crate::packet::ip::IpFamily;

#[map]
static AGENT_VIPS: HashMap<Address, u8> = HashMap::with_max_entries(MAX_VIPS as u32, 0);
/// The VIPs that are prefixes.
#[map]
static AGENT_PREFIXES: LpmTrie<Source, u8> = LpmTrie::with_max_entries(MAX_VIPS as u32, BPF_F_NO_PREALLOC);
#[map]
static AGENT_OWN: HashMap<Address, u8> = HashMap::with_max_entries(MAX_ADDRESSES as u32, 0);
/// Each network's value is its IP version, since IPv4 addresses lie within IPv6's.
#[map]
static AGENT_FROM: LpmTrie<Source, u8> = LpmTrie::with_max_entries(MAX_NETWORKS as u32, BPF_F_NO_PREALLOC);
/// The agent fills it as packets ask for their peers.
#[map]
static AGENT_PEERS: HashMap<Address, Path> = HashMap::with_max_entries(MAX_PEERS as u32, BPF_F_NO_PREALLOC);
/// A datagram's fragments have one outer header, so they all arrive on one CPU.
#[map]
static AGENT_SUMS: PerCpuArray<DatagramSum> = PerCpuArray::with_max_entries(DATAGRAM_SUMS, 0);
#[unsafe(no_mangle)]
static AGENT_GUE_PORT: Global<u16> = Global::new(0);

#[inline(always)]
pub fn gue_port() -> u16 {
    AGENT_GUE_PORT.load()
}

#[inline(always)]
pub fn is_vip(address: Address) -> bool {
    AGENT_VIPS.get_ptr(&Aligned(address).0).is_some()
        || AGENT_PREFIXES.get(&Aligned(Key::new(SOURCE_BITS, source(address))).0).is_some()
}

/// Whether tunnels may lead to this address.
#[inline(always)]
pub fn is_own(address: Address) -> bool {
    AGENT_OWN.get_ptr(&Aligned(address).0).is_some()
}

/// Whether tunnels may come from this address.
#[inline(always)]
pub fn is_trusted<Outer: IpFamily>(sender: Address) -> bool {
    AGENT_FROM.get(&Aligned(Key::new(SOURCE_BITS, source(sender))).0) == Some(&Outer::VERSION)
}

#[inline(always)]
pub fn path_to(peer: Address) -> Option<Ptr<Path>> {
    // SAFETY: the agent replaces entries whole, and a replaced one lasts until this program has ended.
    AGENT_PEERS.get_ptr_mut(&Aligned(peer).0).map(|path| unsafe { Ptr::new(path) })
}

/// The place for the datagram with this key, which may hold another's.
#[inline(always)]
pub fn datagram_sum(key: u64) -> Option<Ptr<DatagramSum>> {
    // SAFETY: an array's values last as long as the program.
    AGENT_SUMS.get_ptr_mut(key as u32 % DATAGRAM_SUMS).map(|sum| unsafe { Ptr::new(sum) })
}
