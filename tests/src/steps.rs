//! Kills a start of `lb run` at its Nth step, from outside.
//!
//! A step is a system call whose effect may outlive the process. Stores to mapped memory are no system calls, so a kill
//! leaves all or none of those between two steps.
//!
//! It uses ptrace itself, because strace can only pick the Nth of all `bpf` calls, and aya orders those at random.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use libc::{c_int, c_long, c_uint, pid_t};

use crate::Balancer;

const START_TIMEOUT: Duration = Duration::from_mins(6);
/// How a stop at a system call is reported under `PTRACE_O_TRACESYSGOOD`.
const SYSCALL_STOP: c_int = libc::SIGTRAP | 0x80;

/// What the daemon was about to do when it was killed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Pin,
    UpdateLink,
    DetachLink,
    /// Also a wait for a grace period.
    WriteMap,
    Unlink,
    Rename,
    /// To log that it is ready. This is the last step.
    Ready,
}

/// Runs `binary run --config lb.toml`, lets it take `steps` steps, and kills it before the next.
///
/// To try every step, count `steps` up from 0, each time from the same state, until this returns [`Step::Ready`].
#[track_caller]
pub fn kill_start_after(steps: usize, balancer: &Balancer, binary: &Path) -> Step {
    kill_start(move |taken, _| taken == steps, balancer, binary)
}

/// The same, before the first step of this kind.
#[track_caller]
pub fn kill_start_before(step: Step, balancer: &Balancer, binary: &Path) {
    assert_eq!(kill_start(move |_, next| next == step, balancer, binary), step);
}

/// `is_fatal` gets the number of steps taken, and the next one.
#[track_caller]
fn kill_start(
    is_fatal: impl Fn(usize, Step) -> bool + Send + 'static,
    balancer: &Balancer,
    binary: &Path,
) -> Step {
    let log = File::options().create(true).append(true).open(balancer.file("log")).unwrap();
    let mut command = balancer.wrapper(binary);
    command.args(["run", "--config", "lb.toml"]).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
    // A thread of its own has no other children to wait for, and its end kills the daemon whatever happens.
    std::thread::spawn(move || trace(&mut command, is_fatal)).join().unwrap().unwrap()
}

fn trace(command: &mut Command, is_fatal: impl Fn(usize, Step) -> bool) -> Result<Step> {
    // SAFETY: it makes one system call, and allocates nothing.
    unsafe { command.pre_exec(|| request(libc::PTRACE_TRACEME, 0, 0)) };
    let (daemon, began) =
        (command.spawn().context("cannot start lb under ptrace")?.id() as pid_t, Instant::now());
    // It stops once it has been executed.
    next_event()?;
    request(libc::PTRACE_SETOPTIONS, daemon, libc::PTRACE_O_TRACESYSGOOD | libc::PTRACE_O_TRACECLONE)?;
    request(libc::PTRACE_SYSCALL, daemon, 0)?;
    let mut taken = 0;
    loop {
        ensure!(began.elapsed() < START_TIMEOUT, "gave up waiting for lb to be ready");
        let (thread, status) = next_event()?;
        if !libc::WIFSTOPPED(status) {
            if thread == daemon {
                bail!("lb ended by itself, with wait status {status:#x}");
            }
            continue;
        }
        let signal = libc::WSTOPSIG(status);
        if signal == SYSCALL_STOP
            && let Some(step) = step_of(daemon, thread)?
        {
            if is_fatal(taken, step) || step == Step::Ready {
                // The kernel skips the call of a thread that is killed at its entry.
                nix::sys::signal::kill(nix::unistd::Pid::from_raw(daemon), crate::Signal::SIGKILL)?;
                while next_event().is_ok() {}
                return Ok(step);
            }
            taken += 1;
        }
        // ptrace itself causes these, at a new thread's birth.
        let is_ours = [SYSCALL_STOP, libc::SIGTRAP, libc::SIGSTOP].contains(&signal);
        // It fails only for a thread that has ended meanwhile.
        request(libc::PTRACE_SYSCALL, thread, if is_ours { 0 } else { signal }).ok();
    }
}

/// For the requests that take a number, and no memory.
fn request(request: c_uint, thread: pid_t, data: c_int) -> io::Result<()> {
    // SAFETY: no pointer is passed.
    let result = unsafe { libc::ptrace(request, thread, 0_usize, data as usize) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// The next of this thread's tracees to stop or end, and its wait status. Fails once none is left.
fn next_event() -> io::Result<(pid_t, c_int)> {
    let mut status = 0;
    // SAFETY: `status` outlives the call.
    let thread = unsafe { libc::waitpid(-1, &raw mut status, libc::__WALL | libc::__WNOTHREAD) };
    if thread < 0 { Err(io::Error::last_os_error()) } else { Ok((thread, status)) }
}

/// The number and the arguments of the call that a stopped thread enters. None if it is leaving one.
fn entered_call(thread: pid_t) -> io::Result<Option<(c_long, [u64; 6])>> {
    // SAFETY: the struct has only integers.
    let mut info: libc::ptrace_syscall_info = unsafe { std::mem::zeroed() };
    // SAFETY: the kernel writes no more than the size that it is given.
    if unsafe { libc::ptrace(libc::PTRACE_GET_SYSCALL_INFO, thread, size_of_val(&info), &raw mut info) } < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: every member of the union has only integers.
    let entry = unsafe { info.u.entry };
    Ok(if info.op == libc::PTRACE_SYSCALL_INFO_ENTRY { Some((entry.nr as c_long, entry.args)) } else { None })
}

fn step_of(daemon: pid_t, thread: pid_t) -> Result<Option<Step>> {
    let Some((number, [first, second, third, ..])) = entered_call(thread)? else { return Ok(None) };
    Ok(match number {
        // The sweeper's thread waits for grace periods at no fixed point, which would shift the numbers of the steps.
        libc::SYS_bpf => bpf_step(first as u32).filter(|&step| step != Step::WriteMap || thread == daemon),
        libc::SYS_unlinkat => Some(Step::Unlink),
        libc::SYS_renameat | libc::SYS_renameat2 => Some(Step::Rename),
        #[cfg(target_arch = "x86_64")]
        libc::SYS_unlink | libc::SYS_rmdir => Some(Step::Unlink),
        #[cfg(target_arch = "x86_64")]
        libc::SYS_rename => Some(Step::Rename),
        libc::SYS_write if first == 2 && read_text(daemon, second, third)?.contains(" ready ") => {
            Some(Step::Ready)
        }
        _ => None,
    })
}

fn bpf_step(command: u32) -> Option<Step> {
    const MAP_UPDATE_ELEM: u32 = 2;
    const MAP_DELETE_ELEM: u32 = 3;
    const OBJ_PIN: u32 = 6;
    const MAP_UPDATE_BATCH: u32 = 26;
    const MAP_DELETE_BATCH: u32 = 27;
    const LINK_UPDATE: u32 = 29;
    const LINK_DETACH: u32 = 34;
    match command {
        MAP_UPDATE_ELEM | MAP_DELETE_ELEM | MAP_UPDATE_BATCH | MAP_DELETE_BATCH => Some(Step::WriteMap),
        OBJ_PIN => Some(Step::Pin),
        LINK_UPDATE => Some(Step::UpdateLink),
        LINK_DETACH => Some(Step::DetachLink),
        _ => None,
    }
}

fn read_text(process: pid_t, address: u64, len: u64) -> io::Result<String> {
    let mut bytes = vec![0; len as usize];
    File::open(format!("/proc/{process}/mem"))?.read_exact_at(&mut bytes, address)?;
    Ok(String::from_utf8_lossy(&bytes).into())
}
