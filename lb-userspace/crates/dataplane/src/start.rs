//! Brings the data path up, or takes over one that is running.

use std::sync::Arc;

use anyhow::Result;
use lb_common::bucket::BucketCount;
use lb_common::nat::RecordCount;
use lb_host::net::Link;
use lb_model::config::{Capacity, Config, XdpMode};
use parking_lot::RwLock;

use super::flows::FlowTable;
use super::guards::GuardMap;
use super::nat::NatTable;
use super::picks::PickMaps;
use super::{Clock, Links, Maps, Pins, Program, flow_move, migrate, resize};

pub struct DataPath {
    pub maps: Arc<Maps>,
    pub program: Program,
    pub clock: Arc<Clock>,
}

impl DataPath {
    /// On failure, a fresh start leaves nothing behind, and an adopted data path keeps forwarding.
    pub fn start(
        pins: &Pins,
        adopted: Option<Maps>,
        links: &mut Links,
        wanted: (&[&Link], XdpMode),
        config: &Config,
    ) -> Result<Self> {
        let capacity = config.capacity;
        let is_fresh = adopted.is_none();
        let start = || {
            let mut maps = adopted.map_or_else(|| Maps::create(pins, capacity), Ok)?;
            if config.translates() {
                resize::nat::prepare(pins, &maps, capacity)?;
            }
            let clock = Clock::load()?;
            let mut program = take_over(pins, &mut maps, links, capacity, &clock)?;
            if config.translates() {
                resize::nat::grow(pins, &maps, &mut program, &clock, capacity)?;
            }
            maps.nat().map(|nat| nat.pin_acks(pins)).transpose()?;
            links.attach(pins, program.fd(), wanted.0, wanted.1)?;
            Ok(Self { maps: Arc::new(maps), program, clock: Arc::new(clock) })
        };
        start().inspect_err(|_| {
            if is_fresh {
                pins.clear().ok();
            }
        })
    }

    /// Switches NAT on with a new table, or off. The attached program stays.
    pub fn set_nat(&mut self, pins: &Pins, size: Option<RecordCount>) -> Result<()> {
        let table = size.map(|size| NatTable::create(pins, size)).transpose()?;
        self.switch(|maps| &maps.nat, table, Program::follow_nat, || NatTable::unpin(pins))
    }

    /// Switches the stages and maps of the services that pick on or off.
    pub fn set_picks(&mut self, pins: &Pins, is_on: bool) -> Result<()> {
        let picks = if is_on { Some(PickMaps::create(pins)?) } else { None };
        self.switch(|maps| &maps.picks, picks, Program::follow_picks, || PickMaps::unpin(pins))
    }

    /// The same, for the lists, the rates and the wide prefixes.
    pub fn set_guards(&mut self, pins: &Pins, is_on: bool) -> Result<()> {
        let guards = if is_on { Some(GuardMap::create(pins)?) } else { None };
        self.switch(|maps| &maps.guards, guards, Program::follow_guards, || GuardMap::unpin(pins))
    }

    /// Gives a feature its maps, or none, and has its stages `follow`.
    fn switch<T>(
        &mut self,
        place: fn(&Maps) -> &RwLock<Option<Arc<T>>>,
        new: Option<T>,
        follow: fn(&mut Program, &Maps) -> Result<()>,
        unpin: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        if new.is_none() {
            // Packets that have read the last VIP map may still be on their way to the stages.
            self.maps.grace.wait()?;
        }
        let place = place(&self.maps);
        let before = std::mem::replace(&mut *place.write(), new.map(Arc::new));
        let followed = follow(&mut self.program, &self.maps).inspect_err(|_| *place.write() = before);
        if place.read().is_none() {
            unpin()?;
        }
        followed
    }
}

/// Switches the links to a program for maps of this release's layout and the config's sizes. Each step leaves pins from
/// which the next start can go on.
fn take_over(
    pins: &Pins,
    maps: &mut Maps,
    links: &Links,
    capacity: Capacity,
    clock: &Clock,
) -> Result<Program> {
    let size = BucketCount::for_flows(capacity.max_flows);
    resize::fit_tables(pins, maps, capacity)?;
    maps.drains.pin(pins)?;
    maps.service_drops.pin(pins)?;
    loop {
        let previous = pins.numbered("flows")?.into_iter().rfind(|&number| number < maps.flows.number);
        let old = previous.map(|number| FlowTable::open(pins, number)).transpose()?;
        if old.is_none() && maps.flows.size() != size {
            flow_move::admit(maps, clock.now()?, capacity)?;
            maps.flows = FlowTable::create(pins, maps.flows.number + 1, size)?;
            continue;
        }
        migrate::prepare(pins, maps)?;
        let mut program = Program::load(pins, maps, old.as_ref(), links.linkage())?;
        links.replace_program(program.fd())?;
        if links.may_forward() {
            maps.grace.wait()?;
        }
        if migrate::finish(pins, maps)? {
            program.follow_nat(maps)?;
        }
        program.unpin_others(pins)?;
        for number in pins.numbered("tables")?.into_iter().filter(|&number| number != maps.tables_number) {
            pins.remove(&format!("tables_{number}"))?;
        }
        let Some(old) = old else {
            return Ok(program);
        };
        flow_move::run(maps, &old, clock.now()?);
        FlowTable::unpin(pins, old.number)?;
    }
}
