//! The maps of a program that was loaded for `lb trace`.

use anyhow::{Context, Result};
use aya::maps::{Array, MapData};
use lb_common::trace::{Filter, Record};

use super::Program;
use super::ring::Ring;

pub struct Tap {
    filter: Array<MapData, [u8; size_of::<Filter>()]>,
    ring: Ring,
}

impl Tap {
    /// It reports nothing until it has a filter.
    pub fn of(program: &mut Program) -> Result<Self> {
        let filter = program.ebpf.take_map("TRACE_FILTER").context("the object lacks its trace filter")?;
        Ok(Self { filter: filter.try_into()?, ring: Ring::take(&mut program.ebpf, "TRACE_RING")? })
    }

    pub fn set_filter(&mut self, filter: &Filter) -> Result<()> {
        let bytes: [u8; size_of::<Filter>()] = bytemuck::bytes_of(filter).try_into()?;
        Ok(self.filter.set(0, bytes, 0)?)
    }

    /// With the frame.
    pub async fn next(&mut self) -> Option<(Record, Vec<u8>)> {
        self.ring.next().await
    }
}
