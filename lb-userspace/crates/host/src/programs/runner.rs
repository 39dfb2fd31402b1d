//! The process between the daemon and one program.
//!
//! Killing a process group misses a child that has left it, as `timeout` and `setsid` do. The runner is a subreaper, so every
//! descendant stays its own. It also keeps the time limit if the daemon dies.

use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use lb_model::api::ProgramPurpose;
use lb_model::problem::printable;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal, kill, killpg};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{Pid, getpid, setsid};
use serde::{Deserialize, Serialize};

use super::Account;

/// The binary is a runner if it is started under this name.
const NAME: &str = "lb-runner";
const ORDER_VARIABLE: &str = "LB_RUNNER_ORDER";
const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// The daemon raises its own limit far beyond what `select` can take.
const OPEN_FILES: u64 = 1024;
/// Of a program's output, for the reason of a failure.
const OUTPUT_KEPT: usize = 200;
/// How long the report waits for killed processes to go.
const KILL_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub(super) struct Order {
    pub purpose: ProgramPurpose,
    pub account: Account,
    pub path: PathBuf,
    pub arguments: Vec<String>,
    pub variables: Vec<(String, String)>,
    pub timeout: Duration,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Exit {
    Status(u16),
    Signal(i32),
    TimedOut,
    NotRun(String),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Report {
    pub exit: Exit,
    /// The first line.
    pub output: String,
}

impl Order {
    /// Starts a runner, which writes one line to `reports`.
    pub fn start(&self, reports: OwnedFd) -> io::Result<Child> {
        // This path leads to the daemon's own release, even after an upgrade has replaced the file.
        let mut runner = Command::new("/proc/self/exe");
        runner.arg0(NAME).env_clear().env(ORDER_VARIABLE, serde_json::to_string(self)?);
        runner.stdin(Stdio::null()).stdout(reports).stderr(Stdio::null()).spawn()
    }
}

/// If this process was started as a runner, does that job. Call it before anything else.
pub fn main() -> Option<ExitCode> {
    if std::env::args_os().next()? != NAME {
        return None;
    }
    let order: Order = serde_json::from_str(&std::env::var(ORDER_VARIABLE).ok()?).ok()?;
    let mut run = None;
    let ended = Run::start(&order).and_then(|started| run.insert(started).wait(&order));
    let exit = ended.unwrap_or_else(|error| {
        Exit::NotRun(format!("cannot run {} as user {}: {error}", order.path.display(), order.account.name()))
    });
    let (killed, output) = (Instant::now(), run.as_ref().map(Run::first_line).unwrap_or_default());
    let mut kill_all = || run.as_mut().is_some_and(Run::kill_all);
    while kill_all() && killed.elapsed() < KILL_TIMEOUT {
        std::thread::sleep(Duration::from_millis(2));
    }
    if let Ok(line) = serde_json::to_string(&Report { exit, output }) {
        writeln!(io::stdout(), "{line}").ok();
    }
    while kill_all() {
        std::thread::sleep(KILL_TIMEOUT);
    }
    Some(ExitCode::SUCCESS)
}

fn confine(account: &Account) -> io::Result<()> {
    // SAFETY: nothing in this process has opened a descriptor yet, so none is closed under its owner.
    Errno::result(unsafe { libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, 0) })?;
    prctl::set_name(c"lb-runner")?;
    // It leaves the daemon's terminal, and the signals from that.
    setsid()?;
    prctl::set_child_subreaper(true)?;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, OPEN_FILES.min(most), most)?;
    std::env::set_current_dir("/")?;
    account.enter()
}

struct Run {
    /// Also the id of its process group.
    program: Pid,
    exit: Option<Exit>,
    /// None once all its writers have closed it.
    pipe: Option<PipeReader>,
    output: Vec<u8>,
}

impl Run {
    fn start(order: &Order) -> io::Result<Self> {
        confine(&order.account)?;
        let (pipe, writer) = io::pipe()?;
        let mut command = Command::new(&order.path);
        command.args(&order.arguments).env_clear().env("PATH", PATH).envs(order.variables.iter().cloned());
        command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer).process_group(0);
        let program = Pid::from_raw(command.spawn()?.id() as i32);
        Ok(Self { program, exit: None, pipe: Some(pipe), output: Vec::new() })
    }

    /// A check is over when its program is, or the daemon. A `notify` may use all its time, also for work in the background.
    fn wait(&mut self, order: &Order) -> io::Result<Exit> {
        let (deadline, is_check) = (Instant::now() + order.timeout, order.purpose == ProgramPurpose::Check);
        // They are blocked only now, since the program would inherit that.
        let signals = SigSet::from_iter([
            Signal::SIGCHLD,
            Signal::SIGTERM,
            Signal::SIGINT,
            Signal::SIGHUP,
            Signal::SIGUSR2,
        ]);
        signals.thread_block()?;
        let (signals, reports) = (SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK)?, io::stdout());
        loop {
            let has_children = self.reap();
            let left = deadline.saturating_duration_since(Instant::now());
            let is_over = !has_children || is_check && self.exit.is_some() || left.is_zero();
            let mut watched = vec![PollFd::new(signals.as_fd(), PollFlags::POLLIN)];
            // With no event asked for, it tells only that the daemon has closed the other end.
            watched.extend(is_check.then(|| PollFd::new(reports.as_fd(), PollFlags::empty())));
            watched.extend(self.pipe.as_ref().map(|pipe| PollFd::new(pipe.as_fd(), PollFlags::POLLIN)));
            let pause = if is_over { Duration::ZERO } else { left + Duration::from_millis(1) };
            poll(&mut watched, PollTimeout::try_from(pause).unwrap_or(PollTimeout::MAX))?;
            let is_ready: Vec<_> = watched.iter().map(|it| it.any() == Some(true)).collect();
            if is_ready.last() == Some(&true) {
                self.read_output();
            }
            while let Some(signal) = signals.read_signal()? {
                if signal.ssi_signo != Signal::SIGCHLD as u32 {
                    return Err(io::Error::other("its runner was told to stop"));
                }
            }
            if is_over || is_check && is_ready[1] {
                return Ok(self.exit.take().unwrap_or(Exit::TimedOut));
            }
        }
    }

    /// What is not kept is read too, or the program would block.
    fn read_output(&mut self) {
        let mut part = [0; 16 << 10];
        match self.pipe.as_mut().map(|pipe| pipe.read(&mut part)) {
            Some(Ok(length @ 1..)) => {
                self.output.extend(&part[..length.min(OUTPUT_KEPT - self.output.len())]);
            }
            _ => self.pipe = None,
        }
    }

    fn first_line(&self) -> String {
        printable(String::from_utf8_lossy(&self.output).trim().lines().next().unwrap_or_default())
    }

    /// Collects the children that have ended. Returns whether any is left.
    fn reap(&mut self) -> bool {
        loop {
            let mut status = 0;
            // SAFETY: the pointer is to a live integer. nix's wrapper would lose the status of a real-time signal.
            match unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG) } {
                ..0 => return false,
                0 => return true,
                pid if pid != self.program.as_raw() => {}
                _ if libc::WIFEXITED(status) => {
                    self.exit = Some(Exit::Status(libc::WEXITSTATUS(status) as u16));
                }
                _ => self.exit = Some(Exit::Signal(libc::WTERMSIG(status))),
            }
        }
    }

    /// Returns whether there was a process to kill. The children of those that die are ours at the next call.
    fn kill_all(&mut self) -> bool {
        if !self.reap() {
            return false;
        }
        // A child keeps its id until it is reaped, so these signals cannot reach a stranger.
        for child in children() {
            killpg(child, Signal::SIGKILL).ok();
            kill(child, Signal::SIGKILL).ok();
        }
        true
    }
}

fn children() -> Vec<Pid> {
    let own = getpid().to_string();
    let child = |entry: std::fs::DirEntry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let stat = std::fs::read(entry.path().join("stat")).ok()?;
        // The state and the parent follow the name, which is in brackets and may hold anything.
        let after_name = stat.rsplit(|&byte| byte == b')').next()?;
        let parent = str::from_utf8(after_name).ok()?.split_whitespace().nth(1)?;
        if parent == own { Some(Pid::from_raw(pid)) } else { None }
    };
    std::fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(child).collect()
}
