//! The loaded program, with the tasks that read from it. What a set-up does not use is left out when it is loaded, so
//! a change of that loads it again.

use anyhow::Result;
use lb_common::nat::RecordCount;
use tokio::task::JoinSet;

use super::owner::Owner;
use super::splitter;
use crate::dataplane::DataPath;

/// They end when this is dropped.
pub fn start_readers(data_path: &mut DataPath) -> Result<JoinSet<()>> {
    let mut readers = JoinSet::new();
    readers.spawn(splitter::start(data_path)?);
    if data_path.options.log_drops {
        readers.spawn(data_path.program.forward_log()?);
    }
    Ok(readers)
}

impl Owner {
    pub fn set_nat(&mut self, is_needed: bool) -> Result<()> {
        if self.data_path.maps.nat().is_some() != is_needed {
            let size = RecordCount::for_flows(self.desired.config.capacity.max_nat_flows);
            self.data_path.set_nat(&self.pins, &self.links, is_needed.then_some(size))?;
            self.restart_readers()?;
        }
        Ok(())
    }

    /// With the tracing code or without, as is needed now.
    pub fn load_again(&mut self) -> Result<()> {
        self.data_path.options.traces = self.trace.is_some();
        self.data_path.reload(&self.pins, &self.links)?;
        self.restart_readers()?;
        self.reconcile(false)
    }

    fn restart_readers(&mut self) -> Result<()> {
        self.readers = start_readers(&mut self.data_path)?;
        if let Some(trace) = self.trace.clone() {
            let reader = self.read_trace(trace)?;
            self.readers.spawn(reader);
        }
        Ok(())
    }
}
