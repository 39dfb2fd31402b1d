//! Runs the real `lb` binary on a lab's host.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use lb_model::api::{Status, StatusQuery};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::bpffs::Bpffs;
use super::{Family, Host, VIP, wait_for};
use crate::client::Client;

/// On an emulated arm64 CPU, a start beside a running peer can take three minutes.
const PROCESS_TIMEOUT: Duration = Duration::from_mins(6);

/// Killed when dropped.
pub struct Process {
    pub child: Child,
    log: PathBuf,
}

impl Process {
    /// Its output goes to the end of `log`.
    pub fn start(command: &mut Command, log: &Path) -> Result<Self> {
        let file = File::options().create(true).append(true).open(log)?;
        let child = command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).spawn();
        Ok(Self {
            child: child.with_context(|| format!("cannot start {}", command.get_program().display()))?,
            log: log.into(),
        })
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.child.id() as i32), signal)?)
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("a process to end", PROCESS_TIMEOUT, || Ok(self.child.try_wait()?))
    }

    pub fn stop(mut self, signal: Signal) -> Result<ExitStatus> {
        self.signal(signal)?;
        self.wait()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    /// Asks until there is an answer, and fails with the log if the process ends first.
    pub fn wait_for<T>(&mut self, what: &str, mut ask: impl FnMut() -> Option<T>) -> Result<T> {
        wait_for(what, PROCESS_TIMEOUT, || match self.child.try_wait()? {
            Some(status) => bail!("the process ended with {status}"),
            None => Ok(ask()),
        })
        .with_context(|| self.log().trim_end().to_owned())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// A host with a socket, a state directory and pins of its own.
pub struct Balancer {
    pub host: Host,
    binary: PathBuf,
    folder: TempDir,
    bpffs: Bpffs,
}

impl Balancer {
    pub fn new(host: &Host, binary: &Path) -> Result<Self> {
        let folder = TempDir::with_prefix("lb-lab-").context("cannot make a temporary directory")?;
        Ok(Self { host: host.clone(), binary: binary.into(), folder, bpffs: Bpffs::new()? })
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn pin_dir(&self) -> PathBuf {
        self.bpffs.path().join("lb")
    }

    /// `program`, with the variables that lead `lb` to this instance.
    pub fn wrapper(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.host.command(program);
        command
            .env("LB_SOCKET", self.file("lb.sock"))
            .env("LB_STATE_DIR", self.file("state"))
            .env("LB_PIN_DIR", self.pin_dir());
        command.current_dir(self.folder.path()).env_remove("NOTIFY_SOCKET");
        command
    }

    /// `lb` with arguments that have no spaces in them.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.wrapper(&self.binary);
        command.args(arguments.split_whitespace());
        command
    }

    /// Runs a command that must succeed. Returns what it printed.
    pub fn lb(&self, arguments: &str) -> Result<String> {
        let output = self.command(arguments).output()?;
        ensure!(
            output.status.success(),
            "`lb {arguments}` failed: {}",
            String::from_utf8_lossy(&output.stderr).trim_end()
        );
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }

    pub fn status(&self) -> Result<Status> {
        Ok(Client::new(self.file("lb.sock"))?.status(&StatusQuery::default())?)
    }

    /// Starts a daemon, and returns once it is ready.
    pub fn start(&self, command: &mut Command) -> Result<Process> {
        let mut daemon = self.launch(command)?;
        self.await_ready(&mut daemon).map(|()| daemon)
    }

    /// Starts a daemon, and returns at once.
    pub fn launch(&self, command: &mut Command) -> Result<Process> {
        Process::start(command, &self.file("log"))
    }

    pub fn await_ready(&self, daemon: &mut Process) -> Result<()> {
        let client = Client::new(self.file("lb.sock"))?;
        // No backend has this address, which keeps the answer short.
        let query = StatusQuery { service: None, backend: Some(VIP.of(Family::V4).into()) };
        daemon.wait_for("lb to be ready", || client.status(&query).ok().filter(|status| status.ready))?;
        Ok(())
    }

    /// Returns once it and each of its peers have had the other's flows.
    pub fn await_sync(&self) -> Result<()> {
        wait_for("the peers to be in sync", PROCESS_TIMEOUT, || {
            let peers = self.status()?.peers;
            Ok(peers.iter().all(|peer| peer.sync.as_ref().is_some_and(|it| it.in_sync)).then_some(()))
        })
    }

    pub fn agent(&self, arguments: &str) -> Result<Process> {
        self.start_agent(&mut self.command(&format!("agent {arguments}")))
    }

    /// Returns once the agent is ready.
    pub fn start_agent(&self, command: &mut Command) -> Result<Process> {
        let log = self.file("log");
        fs::write(&log, "")?;
        let mut agent = Process::start(command, &log)?;
        agent
            .wait_for("the agent", || fs::read_to_string(&log).ok().filter(|log| log.contains(" ready ")))?;
        Ok(agent)
    }

    pub fn run(&self, arguments: &str) -> Result<Process> {
        self.start(&mut self.command(&format!("run {arguments}")))
    }
}
