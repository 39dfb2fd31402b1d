//! Writes to a rig's maps, to bring about at once what would take time or a busy machine.

use std::mem::offset_of;
use std::sync::atomic::{AtomicU64, Ordering};

use lb_common::backend::BackendId;
use lb_common::bucket::Bucket;
use lb_common::clock::{Seconds, Time};
use lb_common::cpu::Cpu;
use lb_common::entry::{Entry, State, Tag};
use lb_common::flow::Protocol;
use lb_common::persistence::ENTRIES;
use lb_common::queue::QUEUE_LEN;
use lb_common::service::Service;
use lb_common::table::Table;
use lb_tests::eventually;
use lb_userspace::internal::dataplane::Mapped;

use crate::rig::Rig;

/// None for an empty entry.
fn older(word: u64, seconds: u32) -> Option<u64> {
    let entry = Entry(word);
    if entry == Entry::EMPTY {
        None
    } else {
        Some(entry.with(entry.state(), entry.deadline().before(Seconds(seconds))).0)
    }
}

impl Rig {
    /// As if this much time had passed with no packet.
    pub fn age(&self, seconds: u32) {
        // The daemon applies the queued notes before it counts, so their flows age too.
        if self.queued_notes() > 0 {
            self.bench.status();
        }
        self.age_entries(seconds);
    }

    /// The same, but for the flows whose notes are queued. It needs no daemon.
    pub fn age_entries(&self, seconds: u32) {
        let flows = self.flow_table();
        let records = Mapped::<lb_common::nat::Record>::open(
            &self.bench.balancer.pin_dir().join("lb_nat_records"),
            None,
        )
        .ok();
        let progresses =
            records.iter().flat_map(|records| (0..records.len()).map(|place| &records.words(place)[0]));
        for word in flows.all_words().iter().chain(progresses) {
            word.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |word| older(word, seconds)).ok();
        }
    }

    /// The same, for the clients that persistence remembers.
    pub fn age_clients(&self, seconds: u32) {
        for word in &self.clients().all_words()[..ENTRIES] {
            word.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |word| older(word, seconds)).ok();
        }
    }

    /// Its first `ENTRIES` words are the entries.
    pub fn clients(&self) -> Mapped<Entry> {
        Mapped::open(&self.bench.balancer.pin_dir().join("lb_persistence"), None).unwrap()
    }

    /// A test can send SYNs fast enough to count as a flood. This leaves one that `set_flooded` has begun.
    pub fn forget_recent_syns(&self) {
        if self.cpus.each().all(|cpu| cpu.word(offset_of!(Cpu, syns)).load(Ordering::SeqCst) != u64::MAX) {
            self.set_flooded(false);
        }
    }

    /// As if each CPU had seen its limit of SYNs for years to come, or none.
    pub fn set_flooded(&self, is_flooded: bool) {
        let due = if is_flooded { u64::MAX } else { 0 };
        self.cpus.each().for_each(|cpu| cpu.word(offset_of!(Cpu, syns)).store(due, Ordering::SeqCst));
    }

    /// As if each CPU were so busy that it lets notes queue. That lasts until the daemon next switches a table.
    pub fn defer_notes(&self) {
        self.cpus
            .each()
            .for_each(|cpu| cpu.word(offset_of!(Cpu, queue.defer_until)).store(u64::MAX, Ordering::SeqCst));
    }

    /// The notes that nobody has applied yet.
    pub fn queued_notes(&self) -> u64 {
        let offsets =
            [offset_of!(Cpu, queue.head), offset_of!(Cpu, queue.flushed), offset_of!(Cpu, queue.replayed)];
        let queues =
            self.cpus.each().map(|cpu| offsets.map(|offset| cpu.word(offset).load(Ordering::SeqCst)));
        queues.map(|[head, flushed, replayed]| head.saturating_sub(flushed.max(replayed))).sum()
    }

    /// Applies all notes, and has the next start at the front of its queue.
    pub fn empty_queues(&self) {
        self.bench.status();
        for cpu in self.cpus.each() {
            let front = cpu
                .word(offset_of!(Cpu, queue.head))
                .load(Ordering::SeqCst)
                .next_multiple_of(QUEUE_LEN as u64);
            for offset in [offset_of!(Cpu, queue.replayed), offset_of!(Cpu, queue.head)] {
                cpu.word(offset).store(front, Ordering::SeqCst);
            }
        }
    }

    /// As if each CPU had applied this many notes in the jiffy of its last.
    pub fn count_recent_notes(&self, count: u64) {
        self.cpus
            .each()
            .for_each(|cpu| cpu.word(offset_of!(Cpu, queue.recent_notes)).store(count, Ordering::SeqCst));
    }

    /// As if each CPU had sent this many replies in the second of its last.
    pub fn count_replies(&self, count: u32) {
        let with_count = |word: u64| Some(word & u64::from(u32::MAX) | u64::from(count) << 32);
        for cpu in self.cpus.each() {
            cpu.word(offset_of!(Cpu, replies))
                .fetch_update(Ordering::SeqCst, Ordering::SeqCst, with_count)
                .unwrap();
        }
    }

    /// Empties the flow table, and waits until no slot is mixed.
    pub fn forget_flows(&self) {
        self.bench.status();
        self.flow_table().all_words().iter().for_each(|word| word.store(0, Ordering::SeqCst));
        self.bench.lb("reload");
        eventually("the sweep to clear the marks", || self.mixed_slots() == 0);
    }

    /// In all tables that are in use.
    pub fn mixed_slots(&self) -> usize {
        let pin = |name| self.bench.balancer.pin_dir().join(name);
        let services = Mapped::<Service>::open(&pin("lb_services"), None).unwrap();
        let tables = Mapped::<Table>::open(&pin("lb_tables_0"), None).unwrap();
        let in_use = (0..services.len()).filter_map(|id| services.get(id).table());
        in_use.map(|index| tables.get(index.0.into()).owners.iter().filter(|it| it.is_mixed()).count()).sum()
    }

    /// Returns once a sweep has passed the end of the flow table. One follows each change.
    pub fn await_sweep(&self) {
        let (flows, unused) = (self.flow_table(), BackendId::all().next_back().unwrap());
        let bait = Entry::new(Tag::new(1, Protocol::Tcp), unused, State::Closing, Time::from_low_bits(0)).0;
        let place =
            |word: &&AtomicU64| word.compare_exchange(0, bait, Ordering::SeqCst, Ordering::SeqCst).is_ok();
        let word = flows.all_words().iter().rfind(place).unwrap();
        self.bench.lb("reload");
        eventually("a sweep", || word.load(Ordering::SeqCst) != bait);
    }

    fn flow_table(&self) -> Mapped<Bucket> {
        Mapped::open(&self.bench.balancer.pin_dir().join("lb_flows_0"), None).unwrap()
    }
}
