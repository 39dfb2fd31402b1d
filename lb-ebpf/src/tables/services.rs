//! Finds a packet's VIP, its service, and the interface that it came in by.

use core::mem::offset_of;

use bytemuck::{Pod, Zeroable};
use lb_common::clock::Time;
use lb_common::flow::{Address, Flow, FlowHasher, HashKey, VipSum};
use lb_common::service::{SERVICE_IDS, Service, ServiceId};
use lb_common::slow_path::PROMISE;
use lb_common::symbol::Symbol;
use lb_common::table::Slot;
use lb_common::vip_map::{
    CachedPort, FIRST_INGRESSES, Ingress, MAX_PEERS, MAX_PROBES, MORE_INGRESSES, PortKey, PortOwner,
    VIP_ENTRIES, VipEntry, VipMap, VipMaps, first_probe,
};

use super::trie;
use crate::bpf::frame::Frame;
use crate::bpf::hint::{cold_path, opaque};
use crate::bpf::link::Value;
use crate::bpf::pointer::{Ptr, field};
use crate::packet::ip::IpFamily;
use crate::packet::verdict::Verdict;

type BothVipMaps = Value<VipMaps, { Symbol::VipMaps.mark() }>;
type Services = Value<[Service; SERVICE_IDS], { Symbol::Services.mark() }>;

#[inline(always)]
pub fn get(id: ServiceId) -> Service {
    Services::get().at(id.index()).load()
}

/// For no service it gives one with no table, which spares a branch.
#[inline(always)]
pub fn get_or_blank(id: Option<ServiceId>) -> Service {
    Services::get().at(opaque(id.map_or(0, ServiceId::index))).load()
}

/// The key of the flow table's hash.
#[inline(always)]
pub fn secret() -> Ptr<HashKey> {
    field!(BothVipMaps::get(), secret)
}

/// The key of the hash that picks a slot.
#[inline(always)]
pub fn slot_key() -> Ptr<HashKey> {
    field!(current_map().0, slot_key)
}

/// Whether the daemon has renewed its promise to read the slow path, and so is running.
#[inline(always)]
pub fn has_daemon(now: Time) -> bool {
    Time::from_low_bits(field!(BothVipMaps::get(), daemon_until).load()).since(now) <= PROMISE
}

/// Whether a packet for any address may be a reply that NAT must translate.
#[inline(always)]
pub fn takes_any_reply() -> bool {
    field!(current_map().0, other_roles).read() & u64::from(VipEntry::NAT_SOURCE) != 0
}

#[inline(always)]
pub fn guard_side() -> usize {
    field!(current_map().0, guard_side).read() as usize
}

/// Whether a packet for this address may be ours. It spares the fast path a search of the wide prefixes.
#[inline(always)]
pub fn may_take<Ip: IpFamily>(address: &Address) -> bool {
    let (map, multiplier) = current_map();
    Vip::find_in::<Ip>(map, multiplier, address).is_some() || field!(map, other_roles).read() != 0
}

/// None unless the frame is for one of our MAC addresses.
#[inline(always)]
pub fn ingress_of(frame: &Frame) -> Option<IngressInterface> {
    ingress(current_map().0, frame)
}

/// Whether another balancer has sent the frame.
#[inline(always)]
pub fn is_from_peer(frame: &Frame) -> bool {
    frame.get(4).is_some_and(|&bytes| is_peer(u64::from_le_bytes(bytes) >> 16) != 0)
}

/// As a function of its own, it leaves the verifier one case to go on with.
#[inline(never)]
fn is_peer(mac: u64) -> usize {
    let macs = field!(current_map().0, peer_macs);
    let listed = (0..opaque(MAX_PEERS)).map(|index| macs.at(index).read());
    listed.take_while(|&it| it != 0).any(|it| it == mac).into()
}

/// The way to the peer that gives out this port of the shared `nat_sources`.
#[inline(always)]
pub fn port_owner(is_ipv4: bool, port: u16) -> Option<Ptr<PortOwner>> {
    let owners = field!(current_map().0, port_owners);
    owners.get(find_port_owner(owners, (!is_ipv4).into(), port))
}

/// Its index, or `MAX_PEERS`. As a function of its own, it leaves the verifier one case to go on with.
#[inline(never)]
fn find_port_owner(owners: Ptr<[PortOwner; MAX_PEERS]>, family: usize, port: u16) -> usize {
    let has_port = |&index: &usize| {
        let [first, count] = field!(owners.at(index), ports).at(opaque(family)).read();
        port.wrapping_sub(first) < count
    };
    (0..opaque(MAX_PEERS)).find(has_port).unwrap_or(MAX_PEERS)
}

/// The VIP map that is in use, and its multiplier.
#[inline(always)]
fn current_map() -> (Ptr<VipMap>, u64) {
    let both = BothVipMaps::get();
    let side = field!(both, side).load();
    (field!(both, sides).at(side as usize), side | 1)
}

/// Where a packet is going: a port of an address that the balancer takes packets for.
#[derive(Clone, Copy)]
pub struct Destination {
    map: Ptr<VipMap>,
    /// The roles above the service's id. One word takes one register.
    roles_and_service: u32,
    slot_sum: VipSum,
    flow_sum: VipSum,
}

impl Destination {
    /// Without `WIDE`, an address that a wide prefix may have is guarded, and has no service.
    #[inline(always)]
    pub fn find<Ip: IpFamily, const WIDE: bool>(flow: &Flow) -> Option<Self> {
        const { assert!(offset_of!(CachedPort, roles) == offset_of!(CachedPort, service) + 3) };
        let ((map, multiplier), key) = (current_map(), PortKey::new(Ip::VERSION, flow.protocol, flow.ports));
        let cached = field!(map, cached_ports).at(key.index(&flow.vip));
        if field!(cached, key).read() == key && holds::<Ip>(field!(cached, address), &flow.vip) {
            return Some(Self {
                map,
                roles_and_service: u32::from_le(cached.read_at(offset_of!(CachedPort, service))),
                slot_sum: field!(cached, slot_sum).read(),
                flow_sum: field!(cached, flow_sum).read(),
            });
        }
        cold_path();
        let exact = Vip::find_in::<Ip>(map, multiplier, &flow.vip);
        let Some(vip) = (if WIDE { exact.or_else(|| Vip::find_wide::<Ip>(map, &flow.vip)) } else { exact })
        else {
            let wanted = if WIDE { VipEntry::NAT_SOURCE } else { VipEntry::NAT_SOURCE | VipEntry::GUARDED };
            let roles = field!(map, other_roles).read() as u32 & u32::from(wanted);
            if roles == 0 {
                return None;
            }
            cold_path();
            let (slot_sum, flow_sum) = Zeroable::zeroed();
            return Some(Self {
                map,
                roles_and_service: (roles << 8 | Roles::NOT_OURS) << 16,
                slot_sum,
                flow_sum,
            });
        };
        Some(Self {
            map,
            roles_and_service: vip.roles().0 << 16 | vip.service(flow).map_or(0, |id| id.index() as u32),
            slot_sum: field!(map, slot_key).vip_sum(Ip::VERSION, &flow.vip, flow.protocol),
            flow_sum: secret().vip_sum(Ip::VERSION, &flow.vip, flow.protocol),
        })
    }

    #[inline(always)]
    pub fn service_id(self) -> Option<ServiceId> {
        ServiceId::new(self.roles_and_service as u16)
    }

    /// For no service it gives one with no table.
    #[inline(always)]
    pub fn service(self) -> Service {
        Services::get().at(self.roles_and_service as usize).load()
    }

    #[inline(always)]
    pub fn roles(self) -> Roles {
        Roles(self.roles_and_service >> 16)
    }

    #[inline(always)]
    pub fn with_roles(self, roles: Roles) -> Self {
        Self { roles_and_service: roles.0 << 16 | self.roles_and_service & 0xffff, ..self }
    }

    /// For a service that goes by its slots' owners.
    #[inline(always)]
    pub fn slot<Ip: IpFamily>(self, flow: &Flow, service: Service) -> Slot {
        let key = field!(self.map, slot_key);
        if service.hashes_by_client() {
            cold_path();
            return key.slot(flow, true);
        }
        Slot::of_hash(key.hash_from(Ip::VERSION, self.slot_sum, flow))
    }

    /// The flow's hash in the flow table.
    #[inline(always)]
    pub fn flow_hash<Ip: IpFamily>(self, flow: &Flow) -> u64 {
        secret().hash_from(Ip::VERSION, self.flow_sum, flow)
    }

    #[inline(always)]
    pub fn ingress(self, frame: &Frame) -> Option<IngressInterface> {
        ingress(self.map, frame)
    }
}

/// The caller compares the IP version, so the prefix of a mapped IPv4 address needs no look.
#[inline(always)]
fn holds<Ip: IpFamily>(stored: Ptr<Address>, address: &Address) -> bool {
    if Ip::VERSION == 4 { stored.read_at::<u32>(12) == address.0[3] } else { stored.address().is(address) }
}

/// An address that the balancer takes packets for.
#[derive(Clone, Copy)]
pub struct Vip {
    map: Ptr<VipMap>,
    entry: Ptr<VipEntry>,
    index: usize,
}

impl Vip {
    #[inline(always)]
    pub fn find<Ip: IpFamily>(address: &Address) -> Option<Self> {
        let (map, multiplier) = current_map();
        Self::find_in::<Ip>(map, multiplier, address).or_else(|| Self::find_wide::<Ip>(map, address))
    }

    #[inline(always)]
    fn find_wide<Ip: IpFamily>(map: Ptr<VipMap>, address: &Address) -> Option<Self> {
        let root = field!(map, prefix_roots).at((Ip::VERSION == 6).into()).read();
        let index = trie::search(field!(map, prefix_nodes), root, address).checked_sub(1)?;
        Some(Self::at(map, opaque(index)))
    }

    #[inline(always)]
    fn find_in<Ip: IpFamily>(map: Ptr<VipMap>, multiplier: u64, address: &Address) -> Option<Self> {
        let first = Self::at(map, first_probe(multiplier, address));
        if first.is_empty() {
            return None;
        }
        if first.is::<Ip>(address) {
            return Some(first);
        }
        cold_path();
        let [front, back] = address.halves();
        let index = Self::probe::<Ip>(map, first.index, front, back);
        if index < VIP_ENTRIES { Some(Self::at(map, index)) } else { None }
    }

    /// The index of an address that is not where its search starts, or one that no entry has. As a function of its own, it
    /// leaves the verifier one case to go on with.
    #[inline(never)]
    fn probe<Ip: IpFamily>(map: Ptr<VipMap>, first: usize, front: u64, back: u64) -> usize {
        let others = (1..opaque(MAX_PROBES)).map(|step| Self::at(map, opaque(first + step)));
        let found = others
            .take_while(|vip| !vip.is_empty())
            .find(|vip| vip.is::<Ip>(&Address::from_halves([front, back])));
        found.map_or(VIP_ENTRIES, |vip| vip.index)
    }

    #[inline(always)]
    fn at(map: Ptr<VipMap>, index: usize) -> Self {
        Self { map, entry: field!(map, entries).at(index), index: index % VIP_ENTRIES }
    }

    #[inline(always)]
    fn is_empty(self) -> bool {
        field!(self.entry, version).read() == 0
    }

    #[inline(always)]
    fn is<Ip: IpFamily>(self, address: &Address) -> bool {
        field!(self.entry, version).read() == Ip::VERSION && holds::<Ip>(field!(self.entry, address), address)
    }

    #[inline(always)]
    pub fn service(self, flow: &Flow) -> Option<ServiceId> {
        let page = |number: u16| field!(self.map, pages).get(number.into());
        let [high, low] = flow.ports.service().to_be_bytes();
        let root = field!(self.entry, pages).at(flow.protocol as usize).read();
        let leaf = page(root)?.at(high.into()).read();
        ServiceId::new(page(leaf)?.at(low.into()).read())
    }

    #[inline(always)]
    pub fn roles(self) -> Roles {
        const { assert!(offset_of!(VipEntry, roles) == offset_of!(VipEntry, is_local) + 1) };
        Roles(u16::from_le(self.entry.read_at(offset_of!(VipEntry, is_local))).into())
    }
}

#[inline(always)]
fn ingress(map: Ptr<VipMap>, frame: &Frame) -> Option<IngressInterface> {
    let start = u64::from_le_bytes(*frame.get(0)?);
    let first = field!(map, ingresses).at(0);
    if has_mac(first, start) {
        return Some(IngressInterface::of(first));
    }
    cold_path();
    let interface = later_ingress(map, start);
    if interface.is_known() { Some(interface) } else { None }
}

/// Both an `Ingress` and a frame start with the MAC address. `start` is the frame's first eight bytes.
#[inline(always)]
fn has_mac(ingress: Ptr<Ingress>, start: u64) -> bool {
    opaque(((ingress.read_at::<u64>(0) ^ start) << 16) as usize) == 0
}

/// Searches all but the first. As a function of its own, it leaves the verifier one case to go on with.
#[inline(never)]
fn later_ingress(map: Ptr<VipMap>, start: u64) -> IngressInterface {
    if field!(field!(map, more_ingresses).at(0), is_used).read() != 0 {
        let candidate = search_more_ingresses(map, start);
        if has_mac(candidate, start) {
            return IngressInterface::of(candidate);
        }
    }
    let others = (1..opaque(FIRST_INGRESSES)).map(|index| field!(map, ingresses).at(index));
    let found = others.take_while(|&it| field!(it, is_used).read() != 0).find(|&it| has_mac(it, start));
    found.map_or(IngressInterface::UNKNOWN, IngressInterface::of)
}

/// The one entry that may have the frame's MAC address. The search has no branch, as the verifier would follow each.
#[inline(always)]
fn search_more_ingresses(map: Ptr<VipMap>, start: u64) -> Ptr<Ingress> {
    let (sorted, wanted, mut index) = (field!(map, more_ingresses), Ingress::sort_key(start), 0);
    for bit in (0..MORE_INGRESSES.ilog2()).rev() {
        let key = Ingress::sort_key(sorted.at(opaque(index | 1 << bit)).read_at(0));
        let is_not_past = opaque(wanted.wrapping_sub(key + 1) as usize) >> 63;
        index |= is_not_past << bit;
    }
    sorted.at(opaque(index))
}

/// What an address is to this host: its entry's `roles` above its `is_local`.
#[repr(transparent)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Roles(u32);

impl Roles {
    /// Of an address that no entry has. It is to mode `nat` what a source is to `fullnat`.
    pub const NAT_CLIENT: Self = Self((VipEntry::NAT_SOURCE as u32) << 8 | Self::NOT_OURS);
    /// A bit of `is_local` that no entry has.
    const NOT_OURS: u32 = 0x80;
    /// Another. The lists have admitted the packet, and a new flow is yet to be charged to its client.
    const RATED: u32 = 0x40;
    /// In a context it says that the packet is yet to be held against the lists.
    const GUARDED: u32 = (VipEntry::GUARDED as u32) << 8;
    const DROPS: u32 = (VipEntry::DROPS as u32) << 8;
    const REJECTS: u32 = (VipEntry::REJECTS as u32) << 8;

    /// Whether it is neither guarded nor a NAT source.
    #[inline(always)]
    pub fn is_plain(self) -> bool {
        self.0 & (Self::GUARDED | u32::from(VipEntry::NAT_SOURCE) << 8) == 0
    }

    #[inline(always)]
    pub fn is_guarded(self) -> bool {
        self.0 & Self::GUARDED != 0
    }

    #[inline(always)]
    pub fn is_own(self) -> bool {
        self.0 & u32::from(VipEntry::OWN) << 8 != 0
    }

    #[inline(always)]
    pub fn is_rated(self) -> bool {
        self.0 & Self::RATED != 0
    }

    /// Once the lists have admitted the packet.
    #[inline(always)]
    pub fn admitted(self, is_rated: bool) -> Self {
        Self(self.0 & !(Self::GUARDED | Self::RATED) | if is_rated { Self::RATED } else { 0 })
    }

    /// For a packet that the host must get, whoever has sent it.
    #[inline(always)]
    pub fn exempt(self) -> Self {
        Self(self.0 & !(Self::GUARDED | Self::DROPS | Self::REJECTS))
    }

    #[inline(always)]
    pub fn drops_unmatched(self) -> bool {
        self.0 & (Self::DROPS | Self::REJECTS) != 0
    }

    #[inline(always)]
    pub fn rejects_unmatched(self) -> bool {
        self.0 & Self::REJECTS != 0
    }

    #[inline(always)]
    pub fn is_nat_client(self) -> bool {
        self.0 & Self::NOT_OURS != 0
    }

    #[inline(always)]
    pub fn is_nat_source(self) -> bool {
        self.0 & u32::from(VipEntry::NAT_SOURCE) << 8 != 0
    }

    /// Whether the address is no VIP, so that what is not a reply must pass untouched.
    #[inline(always)]
    pub fn is_only_a_nat_source(self) -> bool {
        self.0 >> 8 & !u32::from(VipEntry::SHARED) == VipEntry::NAT_SOURCE.into()
    }

    #[inline(always)]
    pub fn is_shared_source(self) -> bool {
        self.0 & u32::from(VipEntry::SHARED) << 8 != 0
    }

    #[inline(always)]
    pub fn is_local(self) -> bool {
        self.0 & 1 != 0
    }
}

/// The interface that the frame's MAC address names: its index below its MTU. That may be a bond, where the kernel's
/// ingress index names only the member.
#[repr(transparent)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct IngressInterface(u64);

impl IngressInterface {
    pub const UNKNOWN: Self = Self(0);

    #[inline(always)]
    fn of(ingress: Ptr<Ingress>) -> Self {
        Self(ingress.word(offset_of!(Ingress, ifindex) / 8))
    }

    #[inline(always)]
    pub fn is_known(self) -> bool {
        self.0 != 0
    }

    #[inline(always)]
    pub fn ifindex(self, frame: &Frame) -> u32 {
        if self.0 as u32 == 0 { frame.ingress_ifindex() } else { self.0 as u32 }
    }

    #[inline(always)]
    pub fn mtu(self) -> u16 {
        (self.0 >> 32) as u16
    }

    /// The verdict that sends the frame out of an interface, which may be this one.
    #[inline(always)]
    pub fn send_to(self, frame: &Frame, ifindex: u32) -> Verdict {
        let is_same = self.0 as u32 == ifindex || frame.ingress_ifindex() == ifindex;
        if is_same { Verdict::TRANSMIT } else { Verdict::redirect(ifindex) }
    }
}
