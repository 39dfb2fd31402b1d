//! Brings the data path up, or takes over one that is running.

use std::sync::Arc;

use anyhow::Result;
use lb_common::bucket::BucketCount;
use lb_common::nat::RecordCount;

use super::flows::FlowTable;
use super::nat::NatTable;
use super::{Clock, Links, LoadOptions, Maps, Pins, Program, resize};
use crate::config::{Capacity, Config, XdpMode};
use crate::net::Link;

pub struct DataPath {
    pub maps: Arc<Maps>,
    pub program: Program,
    pub clock: Arc<Clock>,
    pub options: LoadOptions,
}

impl DataPath {
    /// On failure, a fresh start leaves nothing behind, and an adopted data path keeps forwarding.
    pub fn start(
        pins: &Pins,
        adopted: Option<Maps>,
        links: &mut Links,
        wanted: (&[&Link], XdpMode),
        config: &Config,
        options: LoadOptions,
    ) -> Result<Self> {
        let capacity = config.capacity;
        let is_fresh = adopted.is_none();
        let start = || {
            let mut maps = adopted.map_or_else(|| Maps::create(pins, capacity), Ok)?;
            if config.translates() {
                resize::fit_nat(pins, &maps, capacity)?;
            }
            let (program, clock) = take_over(pins, &mut maps, links, capacity, options)?;
            links.attach(pins, program.fd(), wanted.0, wanted.1)?;
            Ok(Self { maps: Arc::new(maps), program, clock: Arc::new(clock), options })
        };
        start().inspect_err(|_| {
            if is_fresh {
                pins.clear().ok();
            }
        })
    }

    /// Loads the program again, with a new NAT table or with none.
    pub fn set_nat(&mut self, pins: &Pins, links: &Links, size: Option<RecordCount>) -> Result<()> {
        let table = size.map(|size| NatTable::create(pins, size)).transpose()?;
        let before = std::mem::replace(&mut *self.maps.nat.write(), table.map(Arc::new));
        let replaced = self.reload(pins, links).inspect_err(|_| *self.maps.nat.write() = before);
        if self.maps.nat().is_none() {
            NatTable::unpin(pins)?;
        }
        replaced
    }

    pub fn reload(&mut self, pins: &Pins, links: &Links) -> Result<()> {
        let (program, _) = Program::load(pins, &self.maps, None, self.options)?;
        links.replace_program(program.fd())?;
        self.program = program;
        Ok(())
    }
}

/// Each step leaves pins from which the next start can go on.
fn take_over(
    pins: &Pins,
    maps: &mut Maps,
    links: &Links,
    capacity: Capacity,
    options: LoadOptions,
) -> Result<(Program, Clock)> {
    resize::fit_tables(pins, maps, capacity)?;
    let size = BucketCount::for_flows(capacity.max_flows);
    loop {
        let previous = pins.numbered("flows")?.into_iter().rfind(|&number| number < maps.flows.number);
        let old = previous.map(|number| FlowTable::open(pins, number)).transpose()?;
        let (program, clock) = Program::load(pins, maps, old.as_ref(), options)?;
        if old.is_none() && maps.flows.size() != size {
            resize::admit_flows(maps, clock.now()?, capacity)?;
            maps.flows = FlowTable::create(pins, maps.flows.number + 1, size)?;
            continue;
        }
        links.replace_program(program.fd())?;
        if links.attachments().next().is_some() {
            maps.grace.wait()?;
        }
        for number in pins.numbered("tables")?.into_iter().filter(|&number| number != maps.tables_number) {
            pins.remove(&format!("tables_{number}"))?;
        }
        let Some(old) = old else {
            return Ok((program, clock));
        };
        resize::move_flows(maps, &old, clock.now()?);
        FlowTable::unpin(pins, old.number)?;
    }
}
