//! Searches the flow table.

use lb_common::bucket::{Client, Home, WAYS};
use lb_common::clock::Time;
use lb_common::counters::DropReason;
use lb_common::entry::{Entry, Tag};
use lb_common::rules::Vacancy;

use crate::maps::{self, FlowTable};
use crate::shared::{Shared, opaque};

/// An entry's place: its bucket times `WAYS`, plus its way. The top bit says that it is in the old table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Seat(u32);

impl Seat {
    const NOWHERE: Self = Self(u32::MAX);
    const OLD: u32 = 1 << 31;

    #[inline(always)]
    fn new(table: FlowTable, bucket: u32, way: usize) -> Self {
        Self((bucket * WAYS as u32 + way as u32) | if table == FlowTable::Old { Self::OLD } else { 0 })
    }

    #[inline(always)]
    pub fn is_somewhere(self) -> bool {
        self != Self::NOWHERE
    }

    /// One map for each lookup, or the verifier would not inline it.
    #[inline(always)]
    fn within<T>(self, bucket: impl Fn(FlowTable, u32) -> maps::Found<[T; WAYS]>) -> maps::Found<T> {
        let index = (self.0 & !Self::OLD) / WAYS as u32;
        let is_old = FlowTable::Old.size().0 != 0 && self.0 & Self::OLD != 0;
        let bucket = if is_old { bucket(FlowTable::Old, index) } else { bucket(FlowTable::Current, index) };
        Ok(&bucket?[opaque(self.0 as usize) % WAYS])
    }

    #[inline(always)]
    pub fn cell(self) -> maps::Found<Shared<Entry>> {
        self.within(FlowTable::bucket)
    }

    #[inline(always)]
    pub fn client(self) -> maps::Found<Shared<Client>> {
        self.within(FlowTable::clients)
    }
}

type Hit = Option<(&'static Shared<Entry>, Entry)>;

/// In the first two buckets of the current table only.
#[inline(always)]
pub fn find_quickly(home: &Home) -> Result<Hit, DropReason> {
    let within = |bucket, tag: Tag| {
        let entries = FlowTable::Current.bucket(bucket)?;
        let mut cells = (0..WAYS).map(|step| &entries[tag.way(step)]).map(|cell| (cell, cell.get()));
        Ok(cells.find(|(_, entry)| entry.tag() == home.tag))
    };
    match within(home.first(), home.tag)? {
        // Else LLVM keeps all eight ways of the first search on the stack, for the second.
        None => within(home.spare(1), Tag::from_bits(opaque(home.tag.bits() as usize) as u64)),
        hit => Ok(hit),
    }
}

#[inline(always)]
pub fn find(home: &Home) -> Seat {
    let seat = search(FlowTable::Current, home);
    if seat.is_somewhere() || FlowTable::Old.size().0 == 0 {
        return seat;
    }
    search(FlowTable::Old, &home.resized(FlowTable::Old.size()))
}

/// The way is worked out without branches, so that the verifier has one path to follow.
#[inline(always)]
fn search(table: FlowTable, home: &Home) -> Seat {
    for bucket in home.all() {
        let Ok(entries) = table.bucket(bucket) else { break };
        let is_hit = |way: usize| {
            opaque((entries[way].get().tag().bits() ^ home.tag.bits()).wrapping_sub(1) as usize) >> 63
        };
        let hits = (0..WAYS).fold(0, |hits, way| hits | is_hit(way) << way);
        if hits != 0 {
            return Seat::new(table, bucket, lowest_bit(hits));
        }
    }
    Seat::NOWHERE
}

/// Of eight. eBPF has no instruction for it.
#[inline(always)]
fn lowest_bit(bits: usize) -> usize {
    const BY_SEQUENCE: usize = 0x3457_2610;
    let window = ((bits & bits.wrapping_neg()) * 0x1d) >> 5 & 7;
    BY_SEQUENCE >> (window * 4) & 7
}

/// The entry that a new flow would most readily take. Each bucket is for when those before it are full.
#[inline(always)]
pub fn most_vacant(home: &Home, now: Time) -> Seat {
    let (mut bucket, mut rank) = (home.first(), best_rank(home.first(), home.tag, now));
    for choice in [1, 2] {
        if rank.vacancy() < Vacancy::STALE {
            let other = best_rank(home.spare(choice), home.tag, now);
            if other.vacancy() > rank.vacancy() {
                (bucket, rank) = (home.spare(choice), other);
            }
        }
    }
    Seat::new(FlowTable::Current, bucket, rank.way(home.tag))
}

/// A vacancy, above three bits that break ties and name the way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank(u32);

impl Rank {
    /// Ties go to the flow's earliest step. Under a flood all half-open entries have the same age, and with one order for
    /// all flows the flood would take every new entry again at once.
    #[inline(always)]
    fn new(vacancy: Vacancy, step: usize) -> Self {
        Self(vacancy.0 * WAYS as u32 + (WAYS - 1 - step) as u32)
    }

    #[inline(always)]
    fn vacancy(self) -> Vacancy {
        Vacancy(self.0 / WAYS as u32)
    }

    #[inline(always)]
    fn way(self, tag: Tag) -> usize {
        tag.way(!self.0 as usize % WAYS)
    }
}

#[inline(never)]
fn best_rank(bucket: u32, tag: Tag, now: Time) -> Rank {
    let (Ok(entries), Ok(scratch)) = (FlowTable::Current.bucket(bucket), maps::scratch()) else {
        return Rank(0);
    };
    // Kept in a map, where the verifier does not follow it through each entry's cases.
    let best = &scratch.word;
    best.set(0);
    for step in 0..WAYS {
        let entry = entries[tag.way(step)].get();
        best.set(best.get().max(Rank::new(Vacancy::of(entry, now), step).0));
        if entry == Entry::EMPTY {
            break;
        }
    }
    Rank(best.get())
}
