//! The flow table, from userspace.

use std::sync::atomic::Ordering;

use anyhow::Result;
use lb_common::bucket::{Bucket, BucketCount, Client, Clients, Home, WAYS};
use lb_common::entry::Entry;
use lb_common::flow::{Address, Flow, HashKey};

use super::mapped::Mapped;
use super::maps::create_pinned;
use super::pins::Pins;

/// An entry's position: its bucket times `WAYS`, plus its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat(usize);

pub struct FlowTable {
    /// A resized table is pinned beside the old under the next number.
    pub(super) number: u32,
    pub(super) buckets: Mapped<Bucket>,
    clients: Mapped<Clients>,
}

impl FlowTable {
    /// The buckets are pinned last and removed first, so a table whose buckets are pinned is whole.
    pub(super) fn create(pins: &Pins, number: u32, size: BucketCount) -> Result<Self> {
        Self::unpin(pins, number)?;
        let table = create_pinned(pins, &format!("clients_{number}"), size.0 as usize).and_then(|clients| {
            Ok(Self {
                number,
                clients,
                buckets: create_pinned(pins, &format!("flows_{number}"), size.0 as usize)?,
            })
        });
        table.inspect_err(|_| drop(Self::unpin(pins, number)))
    }

    pub(super) fn open(pins: &Pins, number: u32) -> Result<Self> {
        let buckets = Mapped::open(&pins.path(&format!("flows_{number}")), None)?;
        let clients = Mapped::open(&pins.path(&format!("clients_{number}")), Some(buckets.len()))?;
        Ok(Self { number, buckets, clients })
    }

    pub(super) fn unpin(pins: &Pins, number: u32) -> Result<()> {
        pins.remove(&format!("flows_{number}"))?;
        pins.remove(&format!("clients_{number}"))
    }

    pub fn size(&self) -> BucketCount {
        BucketCount(self.buckets.len() as u32)
    }

    pub fn home(&self, secret: &HashKey, flow: &Flow) -> Home {
        Home::new(secret, flow, self.size())
    }

    /// Every entry that is not empty.
    pub fn entries(&self) -> impl Iterator<Item = (Seat, Entry)> {
        let all = self.buckets.all_words().iter().enumerate();
        all.map(|(seat, word)| (Seat(seat), Entry(word.load(Ordering::Relaxed))))
            .filter(|&(_, entry)| entry != Entry::EMPTY)
    }

    pub fn get(&self, seat: Seat) -> Entry {
        Entry(self.buckets.all_words()[seat.0].load(Ordering::Acquire))
    }

    /// The entries of its buckets, in the order that the data path searches them.
    pub fn candidates(&self, home: &Home) -> impl Iterator<Item = (Seat, Entry)> {
        let tag = home.tag;
        let ways = move |bucket| (0..WAYS).map(move |step| Seat(bucket as usize * WAYS + tag.way(step)));
        let seats = home.all().into_iter().flat_map(ways);
        seats.map(|seat| (seat, self.get(seat)))
    }

    pub fn find(&self, home: &Home) -> Option<(Seat, Entry)> {
        self.candidates(home).find(|(_, entry)| entry.tag() == home.tag)
    }

    /// False if the data path changed the entry first.
    pub fn replace(&self, seat: Seat, old: Entry, new: Entry) -> bool {
        self.buckets.all_words()[seat.0]
            .compare_exchange(old.0, new.0, Ordering::SeqCst, Ordering::Relaxed)
            .is_ok()
    }

    pub fn client(&self, seat: Seat) -> Client {
        self.clients.get(seat.0 / WAYS)[seat.0 % WAYS]
    }

    /// Clients straddle words, so each word is changed by compare-and-swap: its other half is a neighbour's.
    pub(super) fn set_client(&self, seat: Seat, client: &Client) {
        let halves: [u32; size_of::<Client>() / 4] = bytemuck::cast(*client);
        for (index, half) in (seat.0 * halves.len()..).zip(halves) {
            let change = |word| {
                let mut pair: [u32; 2] = bytemuck::cast(word);
                pair[index % 2] = half;
                Some(bytemuck::cast(pair))
            };
            self.clients.all_words()[index / 2]
                .fetch_update(Ordering::SeqCst, Ordering::Relaxed, change)
                .ok();
        }
    }

    /// An entry's whole 5-tuple. The VIP is not stored: it is the one among `vips` that gives the entry's tag.
    pub fn flow(&self, secret: &HashKey, seat: Seat, entry: Entry, vips: &[Address]) -> Option<Flow> {
        let Client { address: client, ports } = self.client(seat);
        let mut flows = vips.iter().map(|&vip| Flow { client, vip, ports, protocol: entry.protocol() });
        flows.find(|flow| self.home(secret, flow).tag == entry.tag())
    }
}
