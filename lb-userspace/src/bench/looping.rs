//! The generator for a kernel that has no pktgen and refuses live frames: a few frames go round, and the sink turns
//! each that arrives into the next. It offers only as much as the subject delivers.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use lb_common::bench::{SEED_PREFIX, Stream};
use lb_host::net::{EtherType, PacketSocket};
use lb_model::hop::Mac;
use nix::poll::{PollTimeout, poll};

use super::generator::{Generator, MOST_PER_SECOND, pin_to};
use super::traffic::Traffic;
use super::wire::{NEAR_END, Wire};

/// Frames in flight on each CPU: a full batch of NAPI.
const WINDOW: usize = 64;
const LOOK: Duration = Duration::from_millis(50);

pub struct Looping<'a> {
    wire: &'a Wire,
    shares: Vec<(usize, Stream)>,
    is_stopped: AtomicBool,
}

impl<'a> Looping<'a> {
    pub fn new(wire: &'a Wire, traffic: &Traffic, cpus: &[usize]) -> Result<Self> {
        let share = |(&cpu, part)| Ok((cpu, traffic.stream(part, cpus.len() as u32, false)?));
        Ok(Self {
            wire,
            is_stopped: false.into(),
            shares: cpus.iter().zip(0..).map(share).collect::<Result<_>>()?,
        })
    }

    fn keep_going(&self, cpu: usize, stream: &Stream) -> Result<()> {
        let ifindex = self.wire.near.link(NEAR_END)?.index;
        pin_to(cpu)?;
        self.wire.near.move_in()?;
        let (socket, [a, b, c, d]) = (PacketSocket::sender()?, SEED_PREFIX);
        socket.use_own_queue()?;
        let (payload, mut last) = (vec![0; stream.frame_len as usize - 14], 0);
        while !self.is_stopped.load(Ordering::SeqCst) {
            // At first, and if the subject has lost every frame.
            if std::mem::replace(&mut last, self.wire.sink.looped(cpu)?) == last {
                for _ in 0..WINDOW {
                    socket.send_tagged(ifindex, 0, Mac([a, b, c, d, 0, 0]), EtherType::IPV4, &payload).ok();
                }
            }
            // Unlike a sleep, a signal ends it.
            poll(&mut [], PollTimeout::try_from(LOOK)?).ok();
        }
        Ok(())
    }
}

impl Generator for Looping<'_> {
    fn name(&self) -> &'static str {
        "xdp-loop"
    }

    fn prepare(&self, most: u32) -> Result<usize> {
        self.is_stopped.store(false, Ordering::SeqCst);
        self.shares.iter().try_for_each(|(cpu, stream)| self.wire.sink.set_loop(*cpu, stream))?;
        self.wire
            .sink
            .allow_loops(Some(Duration::from_secs_f64(f64::from(most) / MOST_PER_SECOND)))
            .map(|()| self.shares.len())
    }

    fn send(&self, thread: usize, _: u32) -> Result<()> {
        let (cpu, stream) = &self.shares[thread];
        self.keep_going(*cpu, stream)
    }

    fn stop(&self) -> Result<()> {
        self.is_stopped.store(true, Ordering::SeqCst);
        self.wire.sink.allow_loops(None)
    }

    fn sent(&self) -> Result<u64> {
        self.shares.iter().map(|(cpu, _)| self.wire.sink.looped(*cpu)).sum()
    }
}
