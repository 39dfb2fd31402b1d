//! The NAT table, from userspace. It exists only while a service needs it.

use std::sync::atomic::Ordering;

use anyhow::Result;
use lb_common::bucket::{FlowHash, WAYS};
use lb_common::entry::Entry;
use lb_common::flow::{Flow, HashKey};
use lb_common::nat::{
    FRAGMENT_RECORDS, FragmentRecord, IndexEntry, Record, RecordCount, RecordState, Sources, Translation,
};
use lb_common::symbol::Symbol;
use lb_model::plan::FamilyPlan;

use super::mapped::Mapped;
use super::object::{Definition, Symbols};
use super::pins::{Pins, create_pinned};

/// The records are pinned last and removed first, so a table that has them is whole.
const NAT_PINS: [&str; 4] = ["nat_records", "nat_index", "nat_trails", "nat_sources"];

pub struct NatTable {
    records: Mapped<Record>,
    index: Mapped<[IndexEntry; WAYS]>,
    fragments: Mapped<FragmentRecord>,
    sources: Mapped<Sources>,
}

impl NatTable {
    pub(super) fn create(pins: &Pins, size: RecordCount) -> Result<Self> {
        Self::unpin(pins)?;
        let create = || {
            Ok(Self {
                fragments: create_pinned(pins, "nat_trails", FRAGMENT_RECORDS)?,
                sources: create_pinned(pins, "nat_sources", 2)?,
                index: create_pinned(pins, "nat_index", size.buckets().0 as usize)?,
                records: create_pinned(pins, "nat_records", size.0 as usize)?,
            })
        };
        create().inspect_err(|_| drop(Self::unpin(pins)))
    }

    pub(super) fn open(pins: &Pins) -> Result<Option<Self>> {
        if !pins.path("nat_records").exists() {
            return Ok(None);
        }
        let records = Mapped::open(&pins.path("nat_records"), None)?;
        let fragments = Mapped::open(&pins.path("nat_trails"), Some(FRAGMENT_RECORDS))?;
        let index = Mapped::open(
            &pins.path("nat_index"),
            Some(RecordCount(records.len() as u32).buckets().0 as usize),
        )?;
        Ok(Some(Self {
            records,
            index,
            fragments,
            sources: Mapped::open(&pins.path("nat_sources"), Some(2))?,
        }))
    }

    pub(super) fn unpin(pins: &Pins) -> Result<()> {
        NAT_PINS.iter().try_for_each(|pin| pins.remove(pin))
    }

    pub(super) fn symbols(&self, may_displace: bool) -> Symbols<'_> {
        vec![
            (Symbol::NatRecords, Definition::Map(self.records.fd())),
            (Symbol::NatIndex, Definition::Map(self.index.fd())),
            (Symbol::NatFragments, Definition::Map(self.fragments.fd())),
            (Symbol::NatSources, Definition::Map(self.sources.fd())),
            (Symbol::NatRecordCount, Definition::Number(self.size().0.into())),
            (Symbol::NatMayDisplace, Definition::Number(may_displace.into())),
        ]
    }

    pub fn size(&self) -> RecordCount {
        RecordCount(self.records.len() as u32)
    }

    pub fn state(&self, place: usize) -> RecordState {
        RecordState(Entry(self.records.words(place)[0].load(Ordering::Acquire)))
    }

    /// Every record that is in use, with its place.
    pub fn in_use(&self) -> impl Iterator<Item = (usize, RecordState)> {
        (0..self.records.len()).map(|place| (place, self.state(place))).filter(|(_, state)| state.is_in_use())
    }

    /// False if the data path changed the record first.
    pub fn replace(&self, place: usize, old: RecordState, new: RecordState) -> bool {
        self.records.words(place)[0]
            .compare_exchange(old.0.0, new.0.0, Ordering::SeqCst, Ordering::Relaxed)
            .is_ok()
    }

    pub fn translation(&self, place: usize) -> Translation {
        self.records.get(place).translation
    }

    pub fn flow(&self, place: usize, state: RecordState) -> Flow {
        let Translation { client, vip, ports, .. } = self.translation(place);
        Flow { client, vip, ports, protocol: state.0.protocol() }
    }

    pub fn find(&self, secret: &HashKey, flow: &Flow) -> Option<(usize, RecordState)> {
        let hash = FlowHash::new(secret, flow, self.size().buckets());
        // In the data path's order, which meets a flow's newest record first.
        let in_order = |bucket: [IndexEntry; WAYS]| (0..WAYS).map(move |step| bucket[hash.tag.way(step)]);
        let entries = (0..2).flat_map(|choice| in_order(self.index.get(hash.anywhere(choice) as usize)));
        let places = entries
            .filter(|it| it.difference(hash.tag) == 0)
            .map(|it| it.record() as usize)
            .filter(|&it| it < self.records.len());
        places
            .map(|place| (place, self.state(place)))
            .find(|&(place, it)| it.is_in_use() && self.flow(place, it) == *flow)
    }

    pub(super) fn set_sources(&self, families: &[FamilyPlan; 2]) {
        for (index, family) in families.iter().enumerate() {
            let before = self.sources.get(index);
            let mut sources = Sources {
                first_port: family.ports.first,
                port_count: family.ports.width() + 1,
                taken: [0; 1024],
                ..before
            };
            sources.addresses.iter_mut().zip(&family.sources).for_each(|(to, &from)| *to = from.into());
            for port in family.taken.iter().flat_map(|range| range.first..=range.last) {
                sources.taken[usize::from(port) / 64] |= 1 << (port % 64);
            }
            // The count rises only once the addresses are there.
            let count = family.sources.len() as u32;
            self.sources.set(index, &Sources { count: before.count.min(count), ..sources });
            self.sources.set(index, &Sources { count, ..sources });
        }
    }
}
