//! Encodes VIPs into the VIP map that the data path searches, and back.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::mem::offset_of;
use std::net::IpAddr;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use lb_common::bucket::Client;
use lb_common::flow::{Address, Flow, FlowHasher, HashKey, Ports, Protocol, split_mix};
use lb_common::service::ServiceId;
use lb_common::vip_map::{
    CachedPort, Ingress, MAX_PEERS, MAX_PROBES, PAGES, Page, PortKey, PortOwner, VIP_ENTRIES, VipEntry,
    VipMap, first_probe,
};
use lb_model::config::{PortRange, Prefix, Unmatched, Vip};
use lb_model::trie::Tries;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Maps, mapped};

/// All that a VIP map is made from.
#[derive(Clone, PartialEq)]
pub(super) struct Contents {
    pub vips: Vec<(Vip, ServiceId)>,
    pub local_vips: BTreeSet<IpAddr>,
    pub nat_sources: BTreeSet<IpAddr>,
    /// Those of them that peers use too.
    pub shared_sources: BTreeSet<IpAddr>,
    pub port_owners: Vec<PortOwner>,
    pub has_nat: bool,
    /// The services that have lists or a rate.
    pub guarded: FxHashSet<ServiceId>,
    /// Whether some source reaches no VIP.
    pub denies_any: bool,
    pub guard_side: u64,
    pub unmatched: Unmatched,
    /// Those whose unmatched traffic always goes to the host.
    pub own_vips: BTreeSet<IpAddr>,
    pub peer_macs: Vec<u64>,
    pub ingresses: Vec<Ingress>,
    pub slot_key: HashKey,
}

impl Maps {
    /// A copy of the VIP map in use.
    pub fn vip_map(&self) -> Box<VipMap> {
        self.vip_map_of(self.side().load(Ordering::Acquire))
    }

    /// The one that the last switch replaced, unless the next is being written.
    pub(super) fn last_vip_map(&self) -> Box<VipMap> {
        self.vip_map_of(!self.side().load(Ordering::Acquire))
    }

    fn vip_map_of(&self, side: u64) -> Box<VipMap> {
        let mut vip_map = bytemuck::zeroed_box();
        mapped::load(self.vip_map_words(side), bytemuck::bytes_of_mut(&mut *vip_map));
        vip_map
    }

    pub(super) fn guard_side(&self) -> u64 {
        let words = self.vip_map_words(self.side().load(Ordering::Acquire));
        words[offset_of!(VipMap, guard_side) / 8].load(Ordering::Relaxed) & 1
    }

    pub(super) fn peer_macs(&self) -> Vec<u64> {
        let words =
            &self.vip_map_words(self.side().load(Ordering::Acquire))[offset_of!(VipMap, peer_macs) / 8..];
        words[..MAX_PEERS]
            .iter()
            .map(|word| word.load(Ordering::Relaxed))
            .take_while(|&mac| mac != 0)
            .collect()
    }

    pub fn nat_sources(&self) -> BTreeSet<IpAddr> {
        let is_source = |vip_entry: &&VipEntry| vip_entry.roles & VipEntry::NAT_SOURCE != 0;
        self.vip_map().entries.iter().filter(is_source).map(|vip_entry| vip_entry.address.into()).collect()
    }
}

pub(super) fn version(address: IpAddr) -> u8 {
    if address.is_ipv4() { 4 } else { 6 }
}

/// The VIPs that packets for one entry of the address table may fit.
type Rules = Vec<(Vip, ServiceId)>;

impl Contents {
    /// By address or wide prefix. Each also has the VIPs of the wide prefixes around it, for the ports that its own lack.
    fn rules(&self) -> BTreeMap<Prefix, Rules> {
        let bare = self.nat_sources.iter().chain(&self.local_vips);
        let mut all: BTreeMap<Prefix, Rules> = bare.map(|&address| (address.into(), Vec::new())).collect();
        let (wide, small): (Rules, Rules) = self.vips.iter().partition(|(vip, _)| vip.prefix().is_wide());
        for rule @ (vip, _) in small {
            vip.prefix().addresses().for_each(|address| all.entry(address.into()).or_default().push(rule));
        }
        all.extend(wide.iter().map(|(vip, _)| (vip.prefix(), Vec::new())));
        for (&prefix, rules) in &mut all {
            rules.extend(wide.iter().filter(|(vip, _)| vip.prefix().contains(prefix)));
            rules.sort_by_key(|(vip, _)| vip.precedence());
        }
        all
    }

    fn guards(&self, service: ServiceId) -> bool {
        self.denies_any || self.guarded.contains(&service)
    }

    fn entry(&self, prefix: Prefix, rules: &Rules, pages: &mut Pages) -> VipEntry {
        let is_in =
            |addresses: &BTreeSet<IpAddr>| prefix.is_single() && addresses.contains(&prefix.network());
        let unmatched =
            if rules.is_empty() || is_in(&self.own_vips) { Unmatched::Host } else { self.unmatched };
        let roles = [
            (VipEntry::VIP, !rules.is_empty()),
            (VipEntry::NAT_SOURCE, is_in(&self.nat_sources)),
            (VipEntry::SHARED, is_in(&self.shared_sources)),
            (VipEntry::GUARDED, rules.iter().any(|&(_, service)| self.guards(service))),
            (VipEntry::OWN, is_in(&self.own_vips)),
            (VipEntry::DROPS, unmatched == Unmatched::Drop),
            (VipEntry::REJECTS, unmatched == Unmatched::Reject),
        ];
        let ports_of = |protocol| {
            rules.iter().filter(|it| it.0.protocol == protocol).map(|it| (it.0.ports, it.1)).collect()
        };
        let (wide, prefix_len) = if prefix.is_wide() { (VipEntry::WIDE, prefix.length()) } else { (0, 0) };
        VipEntry {
            address: prefix.network().into(),
            roles: roles.iter().map(|&(role, has_it)| role * u8::from(has_it)).sum(),
            pages: [Protocol::Tcp, Protocol::Udp].map(|protocol| pages.add_ports(ports_of(protocol))),
            version: version(prefix.network()) | wide,
            is_local: is_in(&self.local_vips).into(),
            prefix_len,
            padding: [0; 8],
        }
    }
}

pub(super) fn encode(contents: &Contents, secret: &HashKey) -> Result<Box<VipMap>> {
    let mut vip_map: Box<VipMap> = bytemuck::zeroed_box();
    (vip_map.slot_key, vip_map.guard_side) = (contents.slot_key, contents.guard_side);
    vip_map.peer_macs.iter_mut().zip(&contents.peer_macs).for_each(|(to, from)| *to = *from);
    vip_map.port_owners.iter_mut().zip(&contents.port_owners).for_each(|(to, from)| *to = *from);
    place_ingresses(&mut vip_map, &contents.ingresses);

    let mut pages = Pages { numbers: FxHashMap::from_iter([([0; 256], 0)]), known: FxHashMap::default() };
    let rules = contents.rules();
    let entries = rules.iter().map(|(&prefix, rules)| contents.entry(prefix, rules, &mut pages));
    let (wide, exact): (Vec<_>, Vec<_>) = entries.partition(|entry| prefix_of(entry).is_wide());
    for (page, number) in pages.numbers {
        *vip_map.pages.get_mut(usize::from(number)).context("the VIPs need too many port pages")? = page;
    }

    let mut multipliers = (0..1000).map(|attempt| split_mix(0, attempt) | 1);
    vip_map.multiplier = multipliers
        .find(|&multiplier| place(&mut vip_map.entries, multiplier, &exact))
        .context("the VIPs do not fit the address table")?;
    place_wide(&mut vip_map, &wide).context("the wide prefixes do not fit their trie")?;
    let (nat, guarded) = (u8::from(contents.has_nat), u8::from(!wide.is_empty()));
    vip_map.other_roles = (nat * VipEntry::NAT_SOURCE + guarded * VipEntry::GUARDED).into();
    for (prefix, rules) in rules.iter().filter(|(prefix, _)| prefix.is_single()) {
        cache_ports(&mut vip_map, prefix.network(), rules, contents, secret);
    }
    Ok(vip_map)
}

fn prefix_of(entry: &VipEntry) -> Prefix {
    let address = IpAddr::from(entry.address);
    if entry.version & VipEntry::WIDE == 0 {
        address.into()
    } else {
        Prefix::around(address, entry.prefix_len)
    }
}

/// Only the trie leads to them, so any free entries do. They are spread out, or searches that miss would get longer.
fn place_wide(vip_map: &mut VipMap, entries: &[VipEntry]) -> Option<()> {
    let mut indexes = (0..VIP_ENTRIES).step_by(MAX_PROBES);
    let mut rules = Vec::new();
    for entry in entries {
        let index = indexes.find(|&index| vip_map.entries[index].version == 0)?;
        vip_map.entries[index] = *entry;
        rules.push((prefix_of(entry), index as u16 + 1));
    }
    let mut tries = Tries::default();
    vip_map.prefix_roots = tries.add(rules, 0);
    let nodes = tries.into_nodes();
    vip_map.prefix_nodes.get_mut(..nodes.len())?.copy_from_slice(&nodes);
    Some(())
}

fn place_ingresses(vip_map: &mut VipMap, ingresses: &[Ingress]) {
    let places = vip_map.ingresses.iter_mut().chain(&mut vip_map.more_ingresses);
    places.zip(ingresses).for_each(|(to, from)| *to = *from);
    let start = |ingress: &Ingress| u64::from_le_bytes(bytemuck::cast::<_, [[u8; 8]; 2]>(*ingress)[0]);
    vip_map.more_ingresses.sort_unstable_by_key(|ingress| Reverse(Ingress::sort_key(start(ingress))));
}

/// A port that loses its place in the cache to another is still found through the pages.
fn cache_ports(vip_map: &mut VipMap, ip: IpAddr, rules: &Rules, contents: &Contents, secret: &HashKey) {
    let (version, address) = (version(ip), ip.into());
    let Some(&entry) = vip_map.entry(version, &address) else { return };
    for (vip, _) in rules {
        let Some(port) = vip.ports.single() else { continue };
        let Some(service) = vip_map.service(&entry, vip.protocol, port) else { continue };
        let key = PortKey::new(version, vip.protocol, Ports::new(0, port));
        vip_map.cached_ports[key.index(&address)] = CachedPort {
            address,
            key,
            service: service.index() as u16,
            is_local: entry.is_local,
            roles: if contents.guards(service) { entry.roles } else { entry.roles & !VipEntry::GUARDED },
            slot_sum: vip_map.slot_key.vip_sum(version, &address, vip.protocol),
            flow_sum: secret.vip_sum(version, &address, vip.protocol),
            padding: [0; 3],
        };
    }
}

fn place(table: &mut [VipEntry; VIP_ENTRIES], multiplier: u64, entries: &[VipEntry]) -> bool {
    table.fill(bytemuck::Zeroable::zeroed());
    entries.iter().all(|vip_entry| {
        let first = first_probe(multiplier, &vip_entry.address);
        let free = (first..first + MAX_PROBES)
            .map(|index| index % VIP_ENTRIES)
            .find(|&index| table[index].version == 0);
        free.map(|index| table[index] = *vip_entry).is_some()
    })
}

/// Equal pages are stored once.
struct Pages {
    numbers: FxHashMap<Page, u16>,
    /// The first-level page of each list of rules so far. All addresses of a prefix have the same.
    known: FxHashMap<Vec<(PortRange, ServiceId)>, u16>,
}

impl Pages {
    fn add(&mut self, page: &Page) -> u16 {
        let next = self.numbers.len() as u16;
        *self.numbers.entry(*page).or_insert(next)
    }

    /// Returns the first-level page. Of the rules that have a port, the last wins.
    fn add_ports(&mut self, rules: Vec<(PortRange, ServiceId)>) -> u16 {
        if let Some(&page) = self.known.get(&rules) {
            return page;
        }
        let mut leaves: BTreeMap<u16, Page> = BTreeMap::new();
        for &(ports, service) in &rules {
            for high in ports.first >> 8..=ports.last >> 8 {
                let (first, last) =
                    (ports.first.max(high << 8) & 0xff, ports.last.min(high << 8 | 0xff) & 0xff);
                leaves.entry(high).or_insert([0; 256])[first.into()..=last.into()]
                    .fill(service.index() as u16);
            }
        }
        let mut index = [0; 256];
        for (high, leaf) in leaves {
            index[usize::from(high)] = self.add(&leaf);
        }
        let page = self.add(&index);
        self.known.insert(rules, page);
        page
    }
}

/// Each run of ports that leads to one service.
pub(super) fn vips(vip_map: &VipMap) -> Vec<(Vip, ServiceId)> {
    let mut runs: Vec<(Vip, ServiceId)> = Vec::new();
    for vip_entry in vip_map.entries.iter().filter(|vip_entry| vip_entry.version != 0) {
        for protocol in [Protocol::Tcp, Protocol::Udp] {
            let index = &vip_map.pages[usize::from(vip_entry.pages[protocol as usize]) % PAGES];
            let highs = (0..=255_u16).filter(|&high| index[usize::from(high)] != 0);
            let start = runs.len();
            for port in highs.flat_map(|high| high << 8..=high << 8 | 0xff) {
                let Some(service) = vip_map.service(vip_entry, protocol, port) else { continue };
                match runs[start..].last_mut() {
                    Some((vip, owner)) if *owner == service && vip.ports.last + 1 == port => {
                        vip.ports.last = port;
                    }
                    _ => {
                        let ports = PortRange { first: port, last: port };
                        runs.push((Vip::new(prefix_of(vip_entry), protocol, ports), service));
                    }
                }
            }
        }
    }
    runs
}

/// Where a service's flows go. The flow table does not store a flow's VIP, so each address is tried.
#[derive(Default)]
pub(super) struct Addresses {
    pub each: Vec<Address>,
    /// These have too many to try.
    pub wide: Vec<Vip>,
}

impl Addresses {
    /// For a flow that is to none of `each`: the same flow to the first address of a wide prefix that fits.
    pub fn nearest_flow(
        &self,
        Client { address: client, ports }: Client,
        protocol: Protocol,
    ) -> Option<Flow> {
        let fits = |vip: &&Vip| {
            let is_alike =
                vip.protocol == protocol && vip.prefix().is_ipv4() == IpAddr::from(client).is_ipv4();
            is_alike && vip.ports.contains(ports.service())
        };
        Some(Flow { client, vip: self.wide.iter().find(fits)?.address().into(), ports, protocol })
    }
}

pub(super) fn addresses(vips: impl IntoIterator<Item = (Vip, ServiceId)>) -> FxHashMap<ServiceId, Addresses> {
    let (mut all, mut seen): (FxHashMap<_, Addresses>, _) = (FxHashMap::default(), FxHashSet::default());
    for (vip, service) in vips {
        let addresses = all.entry(service).or_default();
        if vip.prefix().is_wide() {
            addresses.wide.push(vip);
        }
        addresses
            .each
            .extend(vip.prefix().addresses().filter(|&it| seen.insert((service, it))).map(Address::from));
    }
    all
}
