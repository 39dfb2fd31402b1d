//! The generator for where pktgen is missing: an XDP program whose test run sends its frames for real.

use anyhow::{Context, Result};
use lb_common::bench::Stream;
use lb_dataplane::bench::FrameWriter;

use super::generator::{Generator, pin_to, until_signal};
use super::traffic::Traffic;
use super::wire::{FAR_END, Wire};
use crate::lab::Host;

pub struct LiveFrames {
    host: Host,
    ifindex: u32,
    shares: Vec<(usize, Stream, FrameWriter)>,
}

impl LiveFrames {
    pub fn new(wire: &Wire, traffic: &Traffic, cpus: &[usize]) -> Result<Self> {
        let share = |(&cpu, part)| {
            let stream = traffic.stream(part, cpus.len() as u32, false)?;
            Ok((cpu, stream, FrameWriter::load(&stream, None)?))
        };
        Ok(Self {
            host: wire.far.clone(),
            ifindex: wire.far.link(FAR_END)?.index,
            shares: cpus.iter().zip(0..).map(share).collect::<Result<_>>()?,
        })
    }
    /// Some kernels refuse them. It sends one frame to find out.
    pub fn are_allowed(wire: &Wire, traffic: &Traffic) -> Result<bool> {
        let (writer, ifindex) =
            (FrameWriter::load(&traffic.stream(0, 1, false)?, None)?, wire.far.link(FAR_END)?.index);
        wire.far.enter(|| Ok(writer.run(1, Some(ifindex)).is_ok()))
    }
}

impl Generator for LiveFrames {
    fn name(&self) -> &'static str {
        "xdp-live-frames"
    }

    fn prepare(&self, _: u32) -> Result<usize> {
        self.shares.iter().try_for_each(|(_, stream, writer)| writer.restart(stream))?;
        Ok(self.shares.len())
    }

    fn send(&self, thread: usize, most: u32) -> Result<()> {
        let (cpu, _, writer) = &self.shares[thread];
        pin_to(*cpu)?;
        self.host.move_in()?;
        until_signal(writer.run(most, Some(self.ifindex))).context("cannot send live frames")
    }

    fn sent(&self) -> Result<u64> {
        self.shares.iter().map(|(.., writer)| writer.sent()).sum()
    }
}
