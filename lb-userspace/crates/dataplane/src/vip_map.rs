//! Encodes VIPs into the VIP map that the data path searches, and back.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::mem::offset_of;
use std::net::IpAddr;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use lb_common::flow::{FlowHasher, HashKey, Ports, Protocol, split_mix};
use lb_common::service::ServiceId;
use lb_common::vip_map::{
    CachedPort, Ingress, MAX_PEERS, MAX_PROBES, PAGES, Page, PortKey, VIP_ENTRIES, VipEntry, VipMap,
    first_probe,
};
use lb_model::config::{PortRange, Vip};
use rustc_hash::FxHashMap;

use super::{Maps, mapped};

/// All that a VIP map is made from.
#[derive(Clone, PartialEq)]
pub(super) struct Contents {
    pub vips: Vec<(Vip, ServiceId)>,
    pub local_vips: BTreeSet<IpAddr>,
    pub nat_sources: BTreeSet<IpAddr>,
    pub has_nat: bool,
    pub peer_macs: Vec<u64>,
    pub ingresses: Vec<Ingress>,
    pub slot_key: HashKey,
}

impl Maps {
    /// A copy of the VIP map in use.
    pub fn vip_map(&self) -> Box<VipMap> {
        let mut vip_map = bytemuck::zeroed_box();
        mapped::load(
            self.vip_map_words(self.side().load(Ordering::Acquire)),
            bytemuck::bytes_of_mut(&mut *vip_map),
        );
        vip_map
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

pub(super) fn encode(contents: &Contents, secret: &HashKey) -> Result<Box<VipMap>> {
    let mut vip_map: Box<VipMap> = bytemuck::zeroed_box();
    vip_map.slot_key = contents.slot_key;
    vip_map.takes_any_reply = contents.has_nat.into();
    vip_map.peer_macs.iter_mut().zip(&contents.peer_macs).for_each(|(to, from)| *to = *from);
    place_ingresses(&mut vip_map, &contents.ingresses);

    let mut by_address: BTreeMap<IpAddr, [Vec<(PortRange, ServiceId)>; 2]> = BTreeMap::new();
    for &(vip, service) in &contents.vips {
        by_address.entry(vip.address).or_default()[vip.protocol as usize].push((vip.ports, service));
    }
    for &source in &contents.nat_sources {
        by_address.entry(source).or_default();
    }
    let mut pages = Pages { numbers: FxHashMap::from_iter([([0; 256], 0)]) };
    let entries: Vec<_> = (by_address.into_iter())
        .map(|(address, rules)| VipEntry {
            address: address.into(),
            roles: u8::from(rules.iter().any(|rules| !rules.is_empty())) * VipEntry::VIP
                + u8::from(contents.nat_sources.contains(&address)) * VipEntry::NAT_SOURCE,
            pages: rules.map(|rules| pages.add_ports(rules)),
            version: version(address),
            is_local: contents.local_vips.contains(&address).into(),
            padding: [0; 9],
        })
        .collect();
    for (page, number) in pages.numbers {
        *vip_map.pages.get_mut(usize::from(number)).context("the VIPs need too many port pages")? = page;
    }

    let mut multipliers = (0..1000).map(|attempt| split_mix(0, attempt) | 1);
    vip_map.multiplier = multipliers
        .find(|&multiplier| place(&mut vip_map.entries, multiplier, &entries))
        .context("the VIPs do not fit the address table")?;
    cache_ports(&mut vip_map, &contents.vips, secret);
    Ok(vip_map)
}

fn place_ingresses(vip_map: &mut VipMap, ingresses: &[Ingress]) {
    let places = vip_map.ingresses.iter_mut().chain(&mut vip_map.more_ingresses);
    places.zip(ingresses).for_each(|(to, from)| *to = *from);
    let start = |ingress: &Ingress| u64::from_le_bytes(bytemuck::cast::<_, [[u8; 8]; 2]>(*ingress)[0]);
    vip_map.more_ingresses.sort_unstable_by_key(|ingress| Reverse(Ingress::sort_key(start(ingress))));
}

/// A port that loses its place in the cache to another is still found through the pages.
fn cache_ports(vip_map: &mut VipMap, vips: &[(Vip, ServiceId)], secret: &HashKey) {
    for &(vip, service) in vips {
        let (version, address) = (version(vip.address), vip.address.into());
        let Some((&entry, port)) = vip_map.entry(version, &address).zip(vip.ports.single()) else { continue };
        let key = PortKey::new(version, vip.protocol, Ports::new(0, port));
        vip_map.cached_ports[key.index(&address)] = CachedPort {
            address,
            key,
            service: service.index() as u16,
            is_local: entry.is_local,
            roles: entry.roles,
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
}

impl Pages {
    fn add(&mut self, page: &Page) -> u16 {
        let next = self.numbers.len() as u16;
        *self.numbers.entry(*page).or_insert(next)
    }

    /// Returns the first-level page.
    fn add_ports(&mut self, mut rules: Vec<(PortRange, ServiceId)>) -> u16 {
        // The narrowest is painted last, and so wins.
        rules.sort_by_key(|(ports, _)| Reverse(ports.width()));
        let mut leaves: BTreeMap<u16, Page> = BTreeMap::new();
        for (ports, service) in rules {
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
        self.add(&index)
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
                        runs.push((Vip { address: vip_entry.address.into(), protocol, ports }, service));
                    }
                }
            }
        }
    }
    runs
}
