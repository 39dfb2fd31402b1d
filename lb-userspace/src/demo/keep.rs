//! `--keep`: a process in the background holds the lab, until `--stop` ends it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use lb_model::problem::Problem;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, dup2_stderr, dup2_stdout};

use super::relay;
use super::story::{Stage, vip};
use crate::console::{note, print};
use crate::lab::{Addresses, Interrupt, wait_for};

/// Locked while the holder lives.
const PID_FILE: &str = "holder.pid";
const LINKS: [&str; 3] = ["lb.sock", "client", "balancer"];
pub const DEFAULT_FOLDER: &str = "/run/lb-demo";

/// Runs this command again in the background, and returns once that has closed its output.
pub fn start_holder(interrupt: &Interrupt) -> Result<()> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1)).arg("--hold").process_group(0);
    let mut holder = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let (pid, interrupt) = (Pid::from_raw(holder.id() as i32), interrupt.clone());
    std::thread::spawn(move || {
        interrupt.wait();
        kill(pid, Signal::SIGTERM).ok();
    });
    io::copy(&mut holder.stdout.take().context("no output")?, &mut io::stdout())?;
    let last_words = io::read_to_string(holder.stderr.take().context("no output")?)?;
    if let Some(error) = last_words.strip_prefix("error: ") {
        holder.wait()?;
        return Err(Problem::new(error.trim_end()).into());
    }
    note(last_words.trim_end());
    Ok(())
}

pub struct Folder {
    path: PathBuf,
    _lock: File,
}

fn stop_command(folder: &Path) -> String {
    if folder == Path::new(DEFAULT_FOLDER) {
        "demo --stop".into()
    } else {
        format!("demo --stop --dir {}", folder.display())
    }
}

fn clear(folder: &Path) {
    for name in LINKS.into_iter().filter(|name| folder.join(name).is_symlink()) {
        fs::remove_file(folder.join(name)).ok();
    }
}

impl Folder {
    pub fn claim(path: &Path) -> Result<Self> {
        let open = || {
            fs::create_dir_all(path)
                .and_then(|()| File::options().create(true).append(true).open(path.join(PID_FILE)))
        };
        let mut lock = open().with_context(|| format!("cannot write to {}", path.display()))?;
        if lock.try_lock().is_err() {
            let help = format!("take it down with `lb {}`", stop_command(path));
            return Err(Problem::new("a kept lab is already up").help(help).into());
        }
        lock.set_len(0)?;
        write!(lock, "{}", std::process::id())?;
        clear(path);
        Ok(Self { path: path.into(), _lock: lock })
    }

    pub fn hold(&self, stage: &Stage, interrupt: &Interrupt) -> Result<()> {
        let balancer = &stage.balancers[0];
        for (name, target) in
            LINKS.into_iter().zip([balancer.file("lb.sock"), stage.site.client.path(), balancer.host.path()])
        {
            symlink(target, self.path.join(name))
                .with_context(|| format!("cannot create {name} in {}", self.path.display()))?;
        }
        let (binary, folder) = (std::env::current_exe()?, self.path.display());
        let (binary, drained) = (binary.display(), Addresses::backend(0).0);
        let page = match relay::start(&balancer.host) {
            Ok(address) => format!("Open its status page at http://{address}/"),
            Err(error) => {
                format!("Its status page cannot be served on this machine's loopback address: {error}")
            }
        };
        note(format_args!(
            "\nThe lab is still up. {page}\nTry, as root:\n  \
             export LB_SOCKET={folder}/lb.sock\n  \
             {binary} status\n  \
             nsenter --net={folder}/client curl -s http://{}/\n  \
             {binary} backend enable {drained}\n\
             Take it down with:\n  {binary} {}",
            vip().ip(),
            stop_command(&self.path)
        ));
        let nowhere = File::options().write(true).open("/dev/null")?;
        dup2_stdout(&nowhere).and(dup2_stderr(&nowhere))?;
        interrupt.wait();
        Ok(())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        remove(&self.path);
    }
}

fn remove(folder: &Path) {
    clear(folder);
    fs::remove_file(folder.join(PID_FILE)).ok();
    fs::remove_dir(folder).ok();
}

pub fn stop(folder: &Path) -> Result<()> {
    let Ok(file) = File::open(folder.join(PID_FILE)) else {
        return Ok(print("no lab is up")?);
    };
    // Only a live holder has the lock, so the id cannot be another process's.
    if file.try_lock().is_err() {
        let pid = io::read_to_string(&file)?
            .parse()
            .ok()
            .filter(|&pid| pid > 1)
            .context("the lab is still starting; try again")?;
        kill(Pid::from_raw(pid), Signal::SIGTERM)?;
        wait_for("the lab to go", Duration::from_secs(30), || Ok(file.try_lock().ok()))?;
    }
    remove(folder);
    Ok(print("the lab is gone")?)
}
