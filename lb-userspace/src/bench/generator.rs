//! Runs a generator for a bounded time.

use std::io;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::pthread::{pthread_kill, pthread_self};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::unistd::Pid;

use crate::lab::{Interrupt, wait_for};

/// More than any CPU sends in a second. A generator stops by itself after that many for each second of its burst.
pub const MOST_PER_SECOND: f64 = 50e6;

pub trait Generator: Sync {
    fn name(&self) -> &'static str;
    /// Sets its count to zero, and its limit for each CPU. Returns the number of threads that must call `send`.
    fn prepare(&self, most: u32) -> Result<usize>;
    /// Blocks until the limit is reached or a signal arrives.
    fn send(&self, thread: usize, most: u32) -> Result<()>;
    /// For a generator whose frames keep its own threads from running.
    fn stop(&self) -> Result<()> {
        Ok(())
    }
    fn sent(&self) -> Result<u64>;
}

pub struct Burst {
    pub sent: u64,
    /// Without the time that it takes to start and stop.
    pub per_second: f64,
}

/// The first `count` CPUs that this process may use.
pub fn cpus(count: u16) -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let cpus: Vec<_> =
        (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).take(count.into()).collect();
    ensure!(cpus.len() == usize::from(count), "only {} CPUs can be used; lower --cores", cpus.len());
    Ok(cpus)
}

pub fn pin_to(cpu: usize) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(cpu)?;
    sched_setaffinity(Pid::from_raw(0), &only).context("cannot keep to one CPU")
}

/// Being cut short is how sending ends.
pub fn until_signal<T>(outcome: io::Result<T>) -> io::Result<()> {
    match outcome {
        Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
        _ => Ok(()),
    }
}

pub fn burst(generator: &dyn Generator, duration: Duration, interrupt: &Interrupt) -> Result<Burst> {
    extern "C" fn wake(_: i32) {}
    // SAFETY: the handler does nothing.
    unsafe {
        sigaction(
            Signal::SIGUSR1,
            &SigAction::new(SigHandler::Handler(wake), SaFlags::empty(), SigSet::empty()),
        )
    }?;
    let most = (MOST_PER_SECOND * (duration.as_secs_f64() + 1.0)) as u32;
    let threads = generator.prepare(most)?;
    let per_second = std::thread::scope(|scope| {
        let start = |thread| {
            let (tell, told) = mpsc::channel();
            let sender = scope.spawn(move || {
                tell.send(pthread_self()).ok();
                generator.send(thread, most)
            });
            (told.recv(), sender)
        };
        let senders: Vec<_> = (0..threads).map(start).collect();
        let measure = || {
            let has_ended = || senders.iter().any(|(_, sender)| sender.is_finished());
            let first = || Ok(Some(generator.sent()?).filter(|&sent| sent > 0 || has_ended()));
            let (before, began) =
                (wait_for("the first packet", Duration::from_secs(10), first)?, Instant::now());
            interrupt.sleep(duration)?;
            anyhow::Ok(generator.sent()?.saturating_sub(before) as f64 / began.elapsed().as_secs_f64())
        };
        let (per_second, stopped) = (measure(), generator.stop());
        // A signal that comes before the system call is lost.
        while senders.iter().any(|(_, sender)| !sender.is_finished()) {
            senders
                .iter()
                .flat_map(|(thread, _)| thread)
                .for_each(|&thread| _ = pthread_kill(thread, Signal::SIGUSR1));
            std::thread::sleep(Duration::from_millis(5));
        }
        let ended = |(_, sender): (_, std::thread::ScopedJoinHandle<_>)| {
            sender.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        senders.into_iter().try_for_each(ended).and(stopped).and(per_second)
    })?;
    let sent = generator.sent()?;
    ensure!(
        sent > 0,
        "{} sent nothing; check that the interface is up, or choose another --generator",
        generator.name()
    );
    Ok(Burst { sent, per_second })
}
