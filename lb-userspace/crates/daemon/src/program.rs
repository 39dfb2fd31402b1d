//! The tasks that read from the loaded programs, and the switch for NAT's stages.

use anyhow::Result;
use lb_common::nat::RecordCount;
use lb_dataplane::DataPath;

use super::owner::Owner;
use super::splitter;

/// They last as long as the runtime.
pub fn start_readers(data_path: &mut DataPath, logs_drops: bool) -> Result<()> {
    tokio::spawn(splitter::start(data_path)?);
    if logs_drops {
        tokio::spawn(data_path.log_drops()?);
    }
    Ok(())
}

impl Owner {
    pub fn set_nat(&mut self, is_needed: bool) -> Result<()> {
        if self.data_path.maps.nat().is_some() != is_needed {
            let size = RecordCount::for_flows(self.desired.config.capacity.max_nat_flows);
            self.data_path.set_nat(&self.pins, is_needed.then_some(size))?;
        }
        Ok(())
    }
}
