//! `lb run --log-drops`.

use anyhow::{Context, Result};
use lb_common::counters::DropReason;
use lb_common::stage::Feature;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::DataPath;

impl DataPath {
    /// Switches the log on. The future passes its lines on to ours, for as long as the runtime runs.
    pub fn log_drops(&mut self) -> Result<impl Future<Output = ()> + use<>> {
        let mut ebpf = self.program.enable(Feature::DropLog, &self.maps, Vec::new())?;
        let logger = aya_log::EbpfLogger::init_with_logger(&mut ebpf, DropLog)
            .context("cannot read the program's log")?;
        // SAFETY: the logger owns its ring buffer's map, and keeps it open until it is dropped.
        let mut logger = unsafe { AsyncFd::register_with_interest(logger, Interest::READABLE) }
            .map_err(std::io::Error::from)?;
        Ok(async move {
            while let Ok(mut ready) = logger.readable_mut().await {
                ready.get_inner_mut().flush();
                ready.clear_ready();
            }
        })
    }
}

/// The program logs a reason's number, and this gives it its name.
struct DropLog;

impl log::Log for DropLog {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        if let Ok(number) = record.args().to_string().parse() {
            tracing::info!("dropped a packet: {}", DropReason::from_number(number).name());
        }
    }

    fn flush(&self) {}
}
