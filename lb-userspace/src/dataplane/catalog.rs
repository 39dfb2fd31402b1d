//! Encodes VIPs into the catalog that the data path searches, and back.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use lb_common::directory::{CELLS, Catalog, Cell, Door, MAX_PROBES, PAGES, Page, first_cell};
use lb_common::flow::{HashKey, Protocol, split_mix};
use lb_common::service::ServiceId;
use rustc_hash::FxHashMap;

use super::{Maps, mapped};
use crate::config::{PortRange, Vip};

/// All that a catalog is made from.
#[derive(Clone, PartialEq)]
pub(super) struct Contents {
    pub vips: Vec<(Vip, ServiceId)>,
    pub local_vips: BTreeSet<IpAddr>,
    pub nat_sources: BTreeSet<IpAddr>,
    pub doors: Vec<Door>,
    pub slot_key: HashKey,
}

impl Maps {
    /// A copy of the catalog in use.
    pub(super) fn catalog(&self) -> Box<Catalog> {
        let mut catalog = bytemuck::zeroed_box();
        mapped::load(
            self.catalog_words(self.side().load(Ordering::Acquire)),
            bytemuck::bytes_of_mut(&mut *catalog),
        );
        catalog
    }

    pub fn nat_sources(&self) -> BTreeSet<IpAddr> {
        let is_source = |cell: &&Cell| cell.roles & Cell::NAT_SOURCE != 0;
        self.catalog().cells.iter().filter(is_source).map(|cell| cell.address.into()).collect()
    }
}

pub(super) fn version(address: IpAddr) -> u8 {
    if address.is_ipv4() { 4 } else { 6 }
}

pub(super) fn encode(contents: &Contents) -> Result<Box<Catalog>> {
    let mut catalog: Box<Catalog> = bytemuck::zeroed_box();
    catalog.slot_key = contents.slot_key;
    catalog.doors.iter_mut().zip(&contents.doors).for_each(|(to, from)| *to = *from);

    let mut by_address: BTreeMap<IpAddr, [Vec<(PortRange, ServiceId)>; 2]> = BTreeMap::new();
    for &(vip, service) in &contents.vips {
        by_address.entry(vip.address).or_default()[vip.protocol as usize].push((vip.ports, service));
    }
    for &source in &contents.nat_sources {
        by_address.entry(source).or_default();
    }
    let mut pages = Pages { numbers: FxHashMap::from_iter([([0; 256], 0)]) };
    let cells: Vec<_> = (by_address.into_iter())
        .map(|(address, rules)| Cell {
            address: address.into(),
            roles: u8::from(rules.iter().any(|rules| !rules.is_empty())) * Cell::VIP
                + u8::from(contents.nat_sources.contains(&address)) * Cell::NAT_SOURCE,
            pages: rules.map(|rules| pages.add_ports(rules)),
            version: version(address),
            is_local: contents.local_vips.contains(&address).into(),
            padding: [0; 9],
        })
        .collect();
    for (page, number) in pages.numbers {
        *catalog.pages.get_mut(usize::from(number)).context("the VIPs need too many port pages")? = page;
    }

    let mut multipliers = (0..1000).map(|attempt| split_mix(0, attempt) | 1);
    catalog.multiplier = multipliers
        .find(|&multiplier| place(&mut catalog.cells, multiplier, &cells))
        .context("the VIPs do not fit the address table")?;
    Ok(catalog)
}

fn place(table: &mut [Cell; CELLS], multiplier: u64, cells: &[Cell]) -> bool {
    table.fill(bytemuck::Zeroable::zeroed());
    cells.iter().all(|cell| {
        let first = first_cell(multiplier, &cell.address);
        let free =
            (first..first + MAX_PROBES).map(|index| index % CELLS).find(|&index| table[index].version == 0);
        free.map(|index| table[index] = *cell).is_some()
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
pub(super) fn vips(catalog: &Catalog) -> Vec<(Vip, ServiceId)> {
    let mut runs: Vec<(Vip, ServiceId)> = Vec::new();
    for cell in catalog.cells.iter().filter(|cell| cell.version != 0) {
        for protocol in [Protocol::Tcp, Protocol::Udp] {
            let index = &catalog.pages[usize::from(cell.pages[protocol as usize]) % PAGES];
            let highs = (0..=255_u16).filter(|&high| index[usize::from(high)] != 0);
            let start = runs.len();
            for port in highs.flat_map(|high| high << 8..=high << 8 | 0xff) {
                let Some(service) = catalog.service(cell, protocol, port) else { continue };
                match runs[start..].last_mut() {
                    Some((vip, owner)) if *owner == service && vip.ports.last + 1 == port => {
                        vip.ports.last = port;
                    }
                    _ => {
                        let ports = PortRange { first: port, last: port };
                        runs.push((Vip { address: cell.address.into(), protocol, ports }, service));
                    }
                }
            }
        }
    }
    runs
}
