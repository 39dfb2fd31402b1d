//! The daemon's side of the CPUs' rings of changes; see `lb_common::changes`.

use std::mem::offset_of;
use std::sync::atomic::{Ordering, fence};

use lb_common::changes::{Change, RING_LEN};
use lb_common::cpu::Cpu;

use crate::Cpus;
use crate::cpus::Row;

pub(super) struct Rings {
    /// For each CPU: the position of the next change to read, and its head at the last look.
    positions: Vec<(u64, u64)>,
    /// The CPU that goes first next time, so that a busy one does not starve the others.
    first: usize,
}

fn head(cpu: Row) -> u64 {
    cpu.word(offset_of!(Cpu, changes.head)).load(Ordering::Acquire)
}

impl Rings {
    /// Skips what they hold.
    pub fn open(cpus: &Cpus) -> Self {
        let skip = |cpu: Row| {
            let head = head(cpu);
            cpu.word(offset_of!(Cpu, changes.read)).store(head, Ordering::Relaxed);
            (head, head)
        };
        Self { positions: cpus.each().map(skip).collect(), first: 0 }
    }

    /// Adds changes to `changes` until it has `limit`. Returns whether a ring has lost some.
    pub fn read(&mut self, cpus: &Cpus, changes: &mut Vec<Change>, limit: usize) -> bool {
        let (mut has_lost, count) = (false, self.positions.len());
        self.first = (self.first + 1) % count;
        for (number, cpu) in
            cpus.each().enumerate().skip(self.first).chain(cpus.each().enumerate().take(self.first))
        {
            let (next, last_head) = &mut self.positions[number];
            let earlier_head = std::mem::replace(last_head, head(cpu));
            // eBPF has no release store, so where the CPU reorders stores a change may show later than its position.
            let written = if cfg!(target_arch = "x86_64") { *last_head } else { earlier_head.max(*next) };
            let end = written.min(*next + (limit - changes.len()) as u64);
            if end == *next {
                continue;
            }
            changes.extend((*next..end).map(|position| {
                let index = position as usize % RING_LEN;
                cpu.get::<[Change; 2]>(offset_of!(Cpu, changes.ring) + index / 2 * 8)[index % 2]
            }));
            let is_overrun = head(cpu).wrapping_sub(*next) > RING_LEN as u64;
            has_lost |= is_overrun;
            *next = if is_overrun { head(cpu) } else { end };
            cpu.word(offset_of!(Cpu, changes.read)).store(*next, Ordering::Relaxed);
        }
        has_lost
    }

    /// `watched` has a bit for each backend. An entry that changes before a CPU sees its bit is seen by a scan that begins
    /// after this.
    pub fn watch(cpus: &Cpus, watched: &[u64]) {
        for cpu in cpus.each() {
            for (index, &bits) in watched.iter().enumerate() {
                let word = cpu.word(offset_of!(Cpu, changes.watched) + 8 * index);
                if word.load(Ordering::Relaxed) != bits {
                    word.store(bits, Ordering::Relaxed);
                }
            }
        }
        fence(Ordering::SeqCst);
    }
}
