//! Waits for grace periods and plans sweeps, after which what was retired can be used again.

use std::sync::Arc;

use anyhow::{Context, Result};
use rustc_hash::FxHashMap;

use super::Writer;
use crate::recycle::Epoch;
use crate::{Sweep, Swept, vip_map};

impl Writer {
    fn next_epoch(&mut self) -> Epoch {
        self.epoch.0 += 1;
        self.epoch
    }

    /// Returns once no packet still acts on anything written before.
    pub fn wait_for_packets(&mut self) -> Result<()> {
        self.commit_switches()?;
        let epoch = self.next_epoch();
        self.maps.grace.wait().context("cannot wait for a grace period")?;
        self.settle(epoch);
        Ok(())
    }

    /// Waits a grace period unless one has passed since `switch`, so that no packet still reads the copy that it replaced.
    pub(super) fn wait_for_readers(&mut self, switch: Option<Epoch>) -> Result<()> {
        if switch.is_some_and(|switch| switch >= self.settled) { self.wait_for_packets() } else { Ok(()) }
    }

    fn settle(&mut self, epoch: Epoch) {
        self.settled = self.settled.max(epoch);
        self.service_ids.release(epoch);
        self.places.release(epoch);
        self.path_switches.retain(|_, switch| *switch >= epoch);
    }

    pub fn start_sweep(&mut self) -> Sweep {
        self.exclusively(Self::plan_sweep)
    }

    fn plan_sweep(&mut self) -> Sweep {
        let epoch = self.next_epoch();
        let vips = self.contents.as_ref().map_or(&[][..], |contents| &contents.vips);
        // Until a switch is made, the old table goes on placing flows.
        let may_clear_marks = self.contents.is_some() && self.switches.is_empty();
        let mut marked: FxHashMap<_, _> = (self.services.values())
            .filter(|_| may_clear_marks)
            .filter_map(|written| Some((written.id, written.table.marked()?)))
            .collect();
        for (service, addresses) in
            vip_map::addresses(vips.iter().copied().filter(|it| marked.contains_key(&it.1)))
        {
            marked.entry(service).and_modify(|marked| marked.vips = addresses);
        }
        Sweep {
            maps: Arc::clone(&self.maps),
            clock: Arc::clone(&self.clock),
            epoch,
            slot_key: self.slot_key,
            marked,
        }
    }

    pub fn finish_sweep(&mut self, swept: &Swept) {
        self.settle(swept.epoch);
        self.backend_ids.release(swept.epoch);
        self.exclusively(|writer| {
            for written in writer.services.values_mut() {
                if let Some(marked) = swept.marked.get(&written.id) {
                    written.table.keep_marks(&writer.maps, marked, swept.epoch);
                }
            }
        });
    }

    pub fn sweep_now(&mut self) -> Result<()> {
        self.commit_switches()?;
        let swept = self.start_sweep().run()?;
        self.finish_sweep(&swept);
        Ok(())
    }
}
