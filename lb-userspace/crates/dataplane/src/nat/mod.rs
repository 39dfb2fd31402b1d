//! The NAT table, from userspace. It exists only while a service needs it.

mod copies;
mod resets;

use std::fs;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use lb_common::bucket::{FlowHash, WAYS};
use lb_common::entry::Entry;
use lb_common::flow::{Flow, HashKey};
use lb_common::nat::{
    ClientAck, FRAGMENT_RECORDS, FragmentRecord, IndexEntry, Record, RecordCount, RecordState, Side, Sources,
    Translation,
};
use lb_common::symbol::Symbol;
use lb_model::plan::FamilyPlan;

use super::mapped::{self, Mapped};
use super::object::{Definition, Symbols};
use super::pins::{Pins, create_pinned};

/// The records are pinned last and removed first, so a table that has them is whole.
const NAT_PINS: [&str; 5] = ["nat_records", "nat_index", "nat_trails", "nat_sources", ACKS];
/// Layout 1 lacks it, and a resize replaces it last. So one that is missing or of another size is made anew.
const ACKS: &str = "nat_acks";

/// A larger table's two maps are pinned under these names in this order, and renamed in the same order. So `NEXT_RECORDS`
/// alone belongs with the index in use, and beside `NEXT_INDEX` it is left over.
const NEXT_INDEX: &str = "nat_index_next";
const NEXT_RECORDS: &str = "nat_records_next";

pub struct NatTable {
    records: Mapped<Record>,
    index: Mapped<[IndexEntry; WAYS]>,
    fragments: Mapped<FragmentRecord>,
    sources: Mapped<Sources>,
    acks: Mapped<ClientAck>,
}

impl NatTable {
    pub(super) fn create(pins: &Pins, size: RecordCount) -> Result<Self> {
        Self::unpin(pins)?;
        let create = || {
            Ok(Self {
                fragments: create_pinned(pins, "nat_trails", FRAGMENT_RECORDS)?,
                sources: create_pinned(pins, "nat_sources", 2)?,
                acks: create_pinned(pins, ACKS, size.0 as usize)?,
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
        let records = if Self::is_half_renamed(pins) { NEXT_RECORDS } else { "nat_records" };
        let records = Mapped::open(&pins.path(records), None)?;
        let fragments = Mapped::open(&pins.path("nat_trails"), Some(FRAGMENT_RECORDS))?;
        let index = Mapped::open(
            &pins.path("nat_index"),
            Some(RecordCount(records.len() as u32).buckets().0 as usize),
        )?;
        let acks = Mapped::open(&pins.path(ACKS), Some(records.len()));
        Ok(Some(Self {
            acks: acks.or_else(|_| Mapped::create("lb_nat_acks", records.len()))?,
            records,
            index,
            fragments,
            sources: Mapped::open(&pins.path("nat_sources"), Some(2))?,
        }))
    }

    /// With empty records and an empty index that are not pinned, and the pinned table's other maps.
    pub(super) fn beside(pins: &Pins, size: RecordCount) -> Result<Self> {
        Ok(Self {
            records: Mapped::create("lb_nat_records", size.0 as usize)?,
            index: Mapped::create("lb_nat_index", size.buckets().0 as usize)?,
            acks: Mapped::create("lb_nat_acks", size.0 as usize)?,
            ..Self::open(pins)?.context("the NAT table is not pinned")?
        })
    }

    /// Takes the pinned table's place.
    pub(super) fn replace_pins(&self, pins: &Pins) -> Result<()> {
        self.index.pin(&pins.path(NEXT_INDEX))?;
        self.records.pin(&pins.path(NEXT_RECORDS))?;
        fs::rename(pins.path(NEXT_INDEX), pins.path("nat_index")).context("cannot pin the NAT index")?;
        Self::settle_pins(pins)
    }

    /// Finishes or undoes a `replace_pins` that was cut short.
    pub(super) fn settle_pins(pins: &Pins) -> Result<()> {
        if Self::is_half_renamed(pins) {
            fs::rename(pins.path(NEXT_RECORDS), pins.path("nat_records"))
                .context("cannot pin the NAT records")?;
        }
        [NEXT_RECORDS, NEXT_INDEX].iter().try_for_each(|pin| pins.remove(pin))
    }

    /// Pins the clients' acknowledgements, if `open` or `beside` has made that map.
    pub(super) fn pin_acks(&self, pins: &Pins) -> Result<()> {
        if Mapped::<ClientAck>::open(&pins.path(ACKS), Some(self.acks.len())).is_ok() {
            return Ok(());
        }
        pins.remove(ACKS)?;
        self.acks.pin(&pins.path(ACKS))
    }

    fn is_half_renamed(pins: &Pins) -> bool {
        pins.path(NEXT_RECORDS).exists() && !pins.path(NEXT_INDEX).exists()
    }

    pub(super) fn unpin(pins: &Pins) -> Result<()> {
        Self::settle_pins(pins)?;
        NAT_PINS.iter().try_for_each(|pin| pins.remove(pin))
    }

    pub(super) fn symbols(&self, may_displace: bool) -> Symbols<'_> {
        vec![
            (Symbol::NatRecords, Definition::Map(self.records.fd())),
            (Symbol::NatIndex, Definition::Map(self.index.fd())),
            (Symbol::NatFragments, Definition::Map(self.fragments.fd())),
            (Symbol::NatSources, Definition::Map(self.sources.fd())),
            (Symbol::NatClientAcks, Definition::Map(self.acks.fd())),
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

    pub(super) fn read(&self, place: usize) -> Record {
        self.records.get(place)
    }

    fn record(&self, place: usize) -> (Record, ClientAck) {
        (self.records.get(place), self.acks.get(place))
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
        self.indexed(hash).find(|&(place, it)| self.flow(place, it) == *flow)
    }

    /// The records in use that the entries with this hash's tag lead to.
    pub(super) fn indexed(&self, hash: FlowHash) -> impl Iterator<Item = (usize, RecordState)> {
        let entries = self.candidates(hash).map(|word| IndexEntry(word.load(Ordering::Acquire)));
        let places = entries
            .filter(move |it| it.difference(hash.tag) == 0)
            .map(|it| it.record() as usize)
            .filter(|&it| it < self.records.len());
        places.map(|place| (place, self.state(place))).filter(|(_, state)| state.is_in_use())
    }

    /// The index entries that a flow may have. They are in the data path's order, which meets a flow's newest record first.
    fn candidates(&self, hash: FlowHash) -> impl Iterator<Item = &AtomicU64> {
        let buckets = (0..2).map(move |choice| self.index.words(hash.anywhere(choice) as usize));
        buckets.flat_map(move |bucket| (0..WAYS).map(move |step| &bucket[hash.tag.way(step)]))
    }

    /// For a table that no packet uses yet.
    pub(super) fn copy_record(&self, from: &Self, place: usize, state: RecordState) {
        self.records.set(place, &Record { state, ..from.records.get(place) });
        self.acks.set(place, &from.acks.get(place));
    }

    /// For a table that no packet uses yet. False if there is no room.
    pub(super) fn add_to_index(&self, secret: &HashKey, flow: &Flow, side: Side, place: usize) -> bool {
        let hash = FlowHash::new(secret, flow, self.size().buckets());
        let entry = IndexEntry::new(hash.tag, side, self.state(place), place as u32);
        let take = |word: &AtomicU64| {
            word.compare_exchange(0, entry.0, Ordering::Relaxed, Ordering::Relaxed).is_ok()
        };
        self.candidates(hash).any(take)
    }

    /// Leaves new flows no port, until the result is dropped or `set_sources` is called.
    pub(super) fn pause_new_flows(&self) -> Pause<'_> {
        let before = [0, 1].map(|family| self.sources.get(family));
        for (family, &sources) in before.iter().enumerate() {
            self.sources.set(family, &Sources { port_count: 0, ..sources });
        }
        Pause { sources: &self.sources, before: before.into() }
    }

    /// Returns whether that changed any.
    pub(super) fn set_sources(&self, families: &[FamilyPlan; 2]) -> bool {
        let mut has_changed = false;
        for (index, family) in families.iter().enumerate() {
            let before = self.sources.get(index);
            let mut sources = Sources {
                first_port: family.own_ports.map_or(0, |ports| ports.first),
                port_count: family.own_ports.map_or(0, |ports| ports.width() + 1),
                taken: [0; 1024],
                ..before
            };
            sources.addresses.iter_mut().zip(&family.sources).for_each(|(to, &from)| *to = from.into());
            for port in (0..=u16::MAX).filter(|&port| family.is_taken(port)) {
                sources.taken[usize::from(port) / 64] |= 1 << (port % 64);
            }
            // The count rises only once the addresses are there.
            let count = family.sources.len() as u32;
            self.sources.set(index, &Sources { count: before.count.min(count), ..sources });
            self.sources.set(index, &Sources { count, ..sources });
            has_changed |= !mapped::equals(self.sources.words(index), bytemuck::bytes_of(&before));
        }
        has_changed
    }
}

pub(super) struct Pause<'a> {
    sources: &'a Mapped<Sources>,
    before: Vec<Sources>,
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.before.iter().enumerate().for_each(|(family, sources)| self.sources.set(family, sources));
    }
}
