//! Loads the XDP programs.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result};

use aya::programs::Xdp;
use aya::{Ebpf, EbpfLoader};
use lb_common::clock::{JiffyLength, Time};
use lb_common::counters::DropReason;

use lb_common::direct::Direct;
use nix::time::{ClockId, clock_getres};

use super::flows::FlowTable;
use super::maps::Maps;
use super::pins::Pins;
use super::{Ring, sys};
use crate::problem::Problem;

pub(super) static OBJECT: &[u8] =
    aya::include_bytes_aligned!(concat!(env!("CARGO_MANIFEST_DIR"), "/bpf/lb.o"));

#[derive(Clone, Copy, Default)]
pub struct LoadOptions {
    /// Log every drop. When off, the verifier removes the logging code.
    pub log_drops: bool,
    /// Report packets to a `Tap`. When off, that code is removed too.
    pub traces: bool,
}

pub struct Program {
    pub(super) ebpf: Ebpf,
    fd: OwnedFd,
    id: u32,
}

/// The flow table's time.
pub struct Clock(OwnedFd);

impl Clock {
    pub fn now(&self) -> Result<Time> {
        let (bits, _) =
            sys::test_run(self.0.as_fd(), &[0; 64], &mut []).context("cannot read the data path's clock")?;
        Ok(Time::from_low_bits(bits.into()))
    }
}

impl Program {
    pub fn load(
        pins: &Pins,
        maps: &Maps,
        old_flows: Option<&FlowTable>,
        options: LoadOptions,
    ) -> Result<(Self, Clock)> {
        // The coarse clock ticks once a jiffy.
        let jiffy =
            JiffyLength::from_nanoseconds(clock_getres(ClockId::CLOCK_MONOTONIC_COARSE)?.tv_nsec() as u64);
        let (buckets, old_buckets) = (maps.flows.size().0, old_flows.map_or(0, |table| table.size().0));
        let log_level: u8 = if options.log_drops { u8::MAX } else { 0 };
        let nat_records = maps.nat().map_or(0, |nat| nat.size().0);
        let (traces, tables) = (u32::from(options.traces), maps.tables.len() as u32);
        let mut loader = EbpfLoader::new();
        loader
            .btf(None)
            .override_global("JIFFY_LENGTH", &jiffy.0, true)
            .override_global("BUCKET_COUNT", &buckets, true)
            .override_global("OLD_BUCKET_COUNT", &old_buckets, true)
            .override_global("NAT_RECORD_COUNT", &nat_records, true)
            .override_global("TABLE_COUNT", &tables, true)
            .override_global("TRACING", &traces, true)
            .map_max_entries("TRACE_RING", if options.traces { 4 << 20 } else { 1 << 16 })
            .override_global(aya_log::LEVEL, &log_level, true);
        for (map, pin) in maps.bindings(pins, old_flows) {
            loader.map_pin_path(map, pin);
        }
        let object = linked(&maps.direct(old_flows));
        let mut ebpf =
            loader.load(bytemuck::cast_slice(&object)).context("cannot prepare the XDP program")?;
        let (fd, id) = load_one(&mut ebpf, "lb_balance")?;
        let clock = Clock(load_one(&mut ebpf, "lb_clock")?.0);
        Ok((Self { ebpf, fd, id }, clock))
    }

    pub fn id(&self) -> u32 {
        self.id
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    /// Its records start with the path of the packet that is to be split.
    pub fn slow_path(&mut self) -> Result<Ring> {
        Ring::take(&mut self.ebpf, "SLOW_PATH")
    }

    /// Passes the program's log on to ours, for as long as the runtime runs.
    pub fn forward_log(&mut self) -> Result<impl Future<Output = ()> + use<>> {
        let logger = aya_log::EbpfLogger::init_with_logger(&mut self.ebpf, DropLog)
            .context("cannot read the program's log")?;
        let mut logger = crate::readable::readable(logger)?;
        Ok(async move {
            while let Ok(mut ready) = logger.readable_mut().await {
                ready.get_inner_mut().flush();
                ready.clear_ready();
            }
        })
    }
}

/// The object, with each mark of a `Direct` map made the address of that map's value.
fn linked(maps: &[(Direct, BorrowedFd)]) -> Vec<u64> {
    const LOAD_WIDE: u64 = 0x18;
    const MAP_VALUE: u64 = 2 << 12;
    let mut words: Vec<u64> = bytemuck::pod_collect_to_vec(OBJECT);
    for at in 1..words.len() {
        // The instruction has two words, each with half of its constant on top.
        let (first, second) = (words[at - 1], words[at]);
        let is_marked =
            |(map, _): &&(Direct, _)| first & 0xff == LOAD_WIDE && first >> 32 | second == map.mark();
        if let Some((_, fd)) = maps.iter().find(is_marked) {
            (words[at - 1], words[at]) = (first & 0xfff | MAP_VALUE | (fd.as_raw_fd() as u64) << 32, 0);
        }
    }
    words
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

pub(super) fn load_one(ebpf: &mut Ebpf, name: &str) -> Result<(OwnedFd, u32)> {
    let program: &mut Xdp =
        ebpf.program_mut(name).with_context(|| format!("the object lacks {name}"))?.try_into()?;
    program.load().map_err(|error| {
        let log = error.to_string();
        let lines: Vec<_> = log.lines().collect();
        Problem::new("the kernel refused the XDP program")
            .because(lines[lines.len().saturating_sub(12)..].join("\n"))
            .help("lb needs Linux 6.1 or later, with the BPF JIT; if you have that, please report this")
    })?;
    Ok((program.fd()?.as_fd().try_clone_to_owned()?, program.info()?.id()))
}
