//! Loads the programs of `lb bench`.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use aya::EbpfLoader;
use aya::maps::{Array, Map, MapData, PerCpuArray};
use lb_common::bench::Stream;
use nix::time::ClockId;
use parking_lot::Mutex;

use super::{object, sys};

type Words = [u64; size_of::<Stream>() / 8];

fn load<const N: usize>(name: &str, maps: [&str; N]) -> Result<(OwnedFd, [Map; N])> {
    let mut ebpf = object::link(&mut EbpfLoader::new(), &Vec::new())?;
    let program = object::load(&mut ebpf, name)?;
    let maps: Vec<_> = maps.iter().filter_map(|name| ebpf.take_map(name)).collect();
    Ok((program, maps.try_into().ok().context("the object lacks a map")?))
}

/// A program that does no more than send each frame back.
pub fn floor() -> Result<OwnedFd> {
    load("lb_reflect", []).map(|(program, [])| program)
}

/// Writes the frames of a stream, on one CPU at a time.
pub struct FrameWriter {
    program: OwnedFd,
    stream: Mutex<Array<MapData, Words>>,
    /// The kernel empties it once nobody has it open.
    _subjects: MapData,
    frame_len: usize,
}

impl FrameWriter {
    /// With a subject, each frame is handed straight to that program.
    pub fn load(stream: &Stream, subject: Option<BorrowedFd>) -> Result<Self> {
        let (program, [words, Map::ProgramArray(subjects)]) =
            load("lb_generate", ["BENCH_STREAM", "BENCH_SUBJECT"])?
        else {
            bail!("the object lacks an array of programs");
        };
        if let Some(subject) = subject {
            sys::set_slot(subjects.fd().as_fd(), 0, subject)
                .context("cannot call the program that is to be timed")?;
        }
        let (words, frame_len) = (Mutex::new(words.try_into()?), stream.frame_len as usize);
        let writer = Self { program, stream: words, _subjects: subjects, frame_len };
        writer.restart(stream).map(|()| writer)
    }

    pub fn restart(&self, stream: &Stream) -> Result<()> {
        Ok(self.stream.lock().set(0, bytemuck::cast::<_, Words>(*stream), 0)?)
    }

    pub fn sent(&self) -> Result<u64> {
        Ok(bytemuck::cast::<Words, Stream>(self.stream.lock().get(&0, 0)?).sent)
    }

    /// Returns the last verdict. The frames leave by the interface, if one is given.
    pub fn run(&self, frames: u32, ifindex: Option<u32>) -> io::Result<u32> {
        sys::run_repeatedly(self.program.as_fd(), self.frame_len, frames, ifindex)
    }
}

/// Counts the frames for the lab's backends. It drops them, or within a limit sends each back as a stream's next.
pub struct Sink {
    pub program: OwnedFd,
    arrivals: PerCpuArray<MapData, u64>,
    loops: Mutex<Array<MapData, Words>>,
    limit: Mutex<Array<MapData, u64>>,
}

impl Sink {
    pub fn load() -> Result<Self> {
        let (program, [arrivals, loops, limit]) =
            load("lb_sink", ["BENCH_ARRIVALS", "BENCH_LOOPS", "BENCH_LOOP_LIMIT"])?;
        let (loops, limit) = (Mutex::new(loops.try_into()?), Mutex::new(limit.try_into()?));
        Ok(Self { program, arrivals: arrivals.try_into()?, loops, limit })
    }

    pub fn set_loop(&self, cpu: usize, stream: &Stream) -> Result<()> {
        Ok(self.loops.lock().set(2 * cpu as u32, bytemuck::cast::<_, Words>(*stream), 0)?)
    }

    /// With none, they end now.
    pub fn allow_loops(&self, span: Option<Duration>) -> Result<()> {
        let now = Duration::from(ClockId::CLOCK_MONOTONIC.now()?);
        Ok(self.limit.lock().set(0, span.map_or(0, |span| (now + span).as_nanos() as u64), 0)?)
    }

    pub fn looped(&self, cpu: usize) -> Result<u64> {
        Ok(bytemuck::cast::<Words, Stream>(self.loops.lock().get(&(2 * cpu as u32), 0)?).sent)
    }

    pub fn arrivals(&self, backends: u16) -> Result<Vec<u64>> {
        (0..backends.into()).map(|backend| Ok(self.arrivals.get(&backend, 0)?.iter().sum())).collect()
    }
}
