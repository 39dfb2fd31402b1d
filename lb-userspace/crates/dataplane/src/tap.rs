//! The data path's side of `lb trace`.

use std::os::fd::AsFd;

use anyhow::{Context, Result};
use lb_common::stage::Feature;
use lb_common::symbol::Symbol;
use lb_common::trace::{Draft, Filter, Record};

use super::object::Definition;
use super::ring::Ring;
use super::{DataPath, Mapped, sys};

const RING_BYTES: u32 = 4 << 20;

pub struct Tap {
    filter: Mapped<Filter>,
    ring: Ring,
}

impl DataPath {
    /// Packets are reported from when this returns.
    pub fn start_trace(&mut self, filter: &Filter) -> Result<Tap> {
        let ring =
            sys::create_ring("lb_trace", RING_BYTES).context("cannot create the trace's ring buffer")?;
        let drafts = sys::create_per_cpu_value("lb_trace_draft", size_of::<Draft>() as u32)?;
        let tap = Tap { filter: Mapped::create("lb_trace_filter", 1)?, ring: Ring::open(ring.as_fd())? };
        tap.set_filter(filter);
        let symbols = vec![
            (Symbol::TraceFilter, Definition::Value(tap.filter.fd())),
            (Symbol::TraceDraft, Definition::Map(drafts.as_fd())),
            (Symbol::TraceRing, Definition::Map(ring.as_fd())),
        ];
        self.program.enable(Feature::Trace, &self.maps, symbols)?;
        self.maps.cpus.set_tracing(true);
        Ok(tap)
    }

    pub fn end_trace(&mut self) -> Result<()> {
        self.maps.cpus.set_tracing(false);
        self.program.disable(Feature::Trace)
    }
}

impl Tap {
    pub fn set_filter(&self, filter: &Filter) {
        self.filter.set(0, filter);
    }

    /// With the frame.
    pub async fn next(&mut self) -> Option<(Record, Vec<u8>)> {
        self.ring.next().await
    }
}
