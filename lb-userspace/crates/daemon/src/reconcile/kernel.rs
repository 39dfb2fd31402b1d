//! The daemon's objects in the kernel.

use anyhow::Result;
use lb_common::nat::RecordCount;
use lb_dataplane::{DataPath, Links, Pins, Placement, Writer};
use lb_model::config::{Capacity, XdpMode};
use lb_model::plan::Plan;

pub struct Kernel {
    pub pins: Pins,
    pub links: Links,
    pub xdp_mode: XdpMode,
    pub data_path: DataPath,
    pub writer: Writer,
}

impl Kernel {
    /// Writes a plan, after it has loaded the stages that the plan needs.
    pub fn apply(&mut self, plan: &Plan, capacity: Capacity) -> Result<Placement> {
        self.switch_features(plan, capacity, true)?;
        self.writer.apply(plan)
    }

    /// Once the plan is written: unloads the stages that no service uses any more.
    pub fn unload_unused(&mut self, plan: &Plan, capacity: Capacity) -> Result<()> {
        self.switch_features(plan, capacity, false)
    }

    /// Switches either those on that the plan needs, or the others off.
    fn switch_features(&mut self, plan: &Plan, capacity: Capacity, on: bool) -> Result<()> {
        let Self { data_path, pins, .. } = self;
        let is_due = |is_on: bool, is_needed: bool| is_on != on && is_needed == on;
        if is_due(data_path.maps.nat().is_some(), plan.nat.is_some()) {
            data_path.set_nat(pins, on.then_some(RecordCount::for_flows(capacity.max_nat_flows)))?;
            pins.remember();
        }
        if is_due(data_path.maps.guards().is_some(), plan.guard.is_some()) {
            data_path.set_guards(pins, on)?;
            pins.remember();
        }
        if is_due(data_path.maps.picks().is_some(), plan.picks()) {
            data_path.set_picks(pins, on)?;
            pins.remember();
        }
        Ok(())
    }
}
