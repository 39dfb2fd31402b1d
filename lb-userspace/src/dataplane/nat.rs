//! The NAT table, from userspace. It exists only while a service needs it.

use std::sync::atomic::Ordering;

use anyhow::Result;
use lb_common::bucket::{Home, WAYS};
use lb_common::entry::Entry;
use lb_common::flow::{Flow, HashKey};
use lb_common::nat::{Pointer, Progress, Record, RecordCount, Sources, TRAILS, Trail, Translation};

use super::mapped::Mapped;
use super::maps::create_pinned;
use super::pins::Pins;
use crate::plan::FamilyPlan;

/// The records are pinned last and removed first, so a table that has them is whole.
pub(super) const NAT_PINS: [(&str, &str); 4] = [
    ("NAT_RECORDS", "nat_records"),
    ("NAT_INDEX", "nat_index"),
    ("NAT_TRAILS", "nat_trails"),
    ("NAT_SOURCES", "nat_sources"),
];

pub struct NatTable {
    records: Mapped<Record>,
    index: Mapped<[Pointer; WAYS]>,
    sources: Mapped<Sources>,
}

impl NatTable {
    pub(super) fn create(pins: &Pins, size: RecordCount) -> Result<Self> {
        Self::unpin(pins)?;
        let create = || {
            create_pinned::<Trail>(pins, "nat_trails", TRAILS)?;
            let (sources, index) = (
                create_pinned(pins, "nat_sources", 2)?,
                create_pinned(pins, "nat_index", size.buckets().0 as usize)?,
            );
            Ok(Self { sources, index, records: create_pinned(pins, "nat_records", size.0 as usize)? })
        };
        create().inspect_err(|_| drop(Self::unpin(pins)))
    }

    pub(super) fn open(pins: &Pins) -> Result<Option<Self>> {
        if !pins.path("nat_records").exists() {
            return Ok(None);
        }
        let records = Mapped::open(&pins.path("nat_records"), None)?;
        Mapped::<Trail>::open(&pins.path("nat_trails"), Some(TRAILS))?;
        let index = Mapped::open(
            &pins.path("nat_index"),
            Some(RecordCount(records.len() as u32).buckets().0 as usize),
        )?;
        Ok(Some(Self { records, index, sources: Mapped::open(&pins.path("nat_sources"), Some(2))? }))
    }

    pub(super) fn unpin(pins: &Pins) -> Result<()> {
        NAT_PINS.iter().try_for_each(|(_, pin)| pins.remove(pin))
    }

    pub fn size(&self) -> RecordCount {
        RecordCount(self.records.len() as u32)
    }

    pub fn progress(&self, place: usize) -> Progress {
        Progress(Entry(self.records.words(place)[0].load(Ordering::Acquire)))
    }

    /// Every record that is in use, with its place.
    pub fn in_use(&self) -> impl Iterator<Item = (usize, Progress)> {
        (0..self.records.len())
            .map(|place| (place, self.progress(place)))
            .filter(|(_, progress)| progress.is_in_use())
    }

    /// False if the data path changed the record first.
    pub fn replace(&self, place: usize, old: Progress, new: Progress) -> bool {
        self.records.words(place)[0]
            .compare_exchange(old.0.0, new.0.0, Ordering::SeqCst, Ordering::Relaxed)
            .is_ok()
    }

    pub fn translation(&self, place: usize) -> Translation {
        self.records.get(place).translation
    }

    pub fn flow(&self, place: usize, progress: Progress) -> Flow {
        let Translation { client, vip, ports, .. } = self.translation(place);
        Flow { client, vip, ports, protocol: progress.0.protocol() }
    }

    pub fn find(&self, secret: &HashKey, flow: &Flow) -> Option<(usize, Progress)> {
        let home = Home::new(secret, flow, self.size().buckets());
        let pointers = (0..2).flat_map(|choice| self.index.get(home.anywhere(choice) as usize));
        let places = pointers
            .filter(|it| it.has(home.tag))
            .map(|it| it.place() as usize)
            .filter(|&it| it < self.records.len());
        places
            .map(|place| (place, self.progress(place)))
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
