//! Asks the daemon, if there is one.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use lb_host::nic::finding::{Finding, word};
use lb_model::api::{Export, FleetStatus, Status, StatusQuery};
use lb_model::config::{self, Config};
use lb_model::problem::Problem;
use nix::sys::socket::{getsockopt, sockopt};

use crate::client::Client;

/// A daemon that has just started answers once its first checks are in.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Daemon {
    pub status: Status,
    pub config: Config,
    /// 0 if it is in another PID namespace.
    pub pid: i32,
    socket: PathBuf,
}

impl Daemon {
    /// An error is a daemon that is there, or may be, and gives no answer.
    pub fn ask(socket: &Path) -> Result<Option<Self>, Box<Finding>> {
        let ((answer, answered), path) = (mpsc::channel(), socket.to_owned());
        std::thread::spawn(move || answer.send(Self::wait_for(&path)).ok());
        answered.recv_timeout(ANSWER_TIMEOUT).unwrap_or_else(|_| {
            let finding = Finding::fault(
                "daemon",
                format!("the daemon on {} does not answer", socket.display()),
            )
            .because(format!("it kept silent for {} s", ANSWER_TIMEOUT.as_secs()))
            .help("unless it has just started, kill it and start it again; the data path keeps forwarding");
            Err(finding.into())
        })
    }

    /// An `lb` command that reaches this daemon from the shell that ran the doctor.
    pub fn command(&self, arguments: &str) -> String {
        if std::env::args_os().any(|it| it.as_encoded_bytes().starts_with(b"--socket")) {
            format!("lb {arguments} --socket {}", word(self.socket.display()))
        } else {
            format!("lb {arguments}")
        }
    }

    pub fn unready(&self) -> Option<Finding> {
        (!self.status.ready).then(|| {
            Finding::warning("daemon", "the daemon is not ready")
                .because(self.status.why_unready())
                .help("its log says which")
        })
    }

    pub fn unsaved(&self) -> Option<Finding> {
        let finding = Finding::warning("state", "the state directory is behind what the daemon serves");
        let help = "free some space there, or make it writable; the daemon keeps trying";
        Some(finding.because(self.status.store_error.as_ref()?).help(help))
    }

    pub fn unsaved_events(&self) -> Option<Finding> {
        let finding = Finding::warning("events", "a restart would lose the latest events");
        Some(
            finding
                .because(self.status.events_error.as_ref()?)
                .help("free some space in the state directory, or make it writable"),
        )
    }

    pub fn not_following(&self) -> Option<Finding> {
        let fleet = self.status.fleet.as_ref()?;
        let finding =
            Finding::warning("fleet", "this node is not following etcd").because(fleet.error.as_ref()?);
        Some(finding.help(if fleet.conflict.is_some() {
            "run `lb config recover --keep node` or `--keep etcd`, first with --dry-run"
        } else {
            "it serves the pools that it has; its log gives the remedy"
        }))
    }

    /// The fleet's nodes that hold up every drain.
    pub fn cut_off_nodes(&self) -> Vec<Finding> {
        if self.status.fleet.as_ref().is_none_or(|fleet| fleet.error.is_some()) {
            return Vec::new();
        }
        match Client::new(&self.socket).and_then(|client| client.get::<FleetStatus>("fleet", &())) {
            Ok(fleet) => (fleet.nodes.iter().flatten().filter(|node| node.cut_off))
                .map(|node| Finding::warning("fleet", "every drain waits for a node").because(node.absence()))
                .collect(),
            Err(problem) => {
                vec![Finding::unchecked("fleet", "the fleet's other nodes").because(problem.error)]
            }
        }
    }

    /// The daemon's status now.
    pub fn ask_again(&self) -> Option<Status> {
        Client::new(&self.socket).ok()?.status(&StatusQuery::default()).ok()
    }

    fn wait_for(socket: &Path) -> Result<Option<Self>, Box<Finding>> {
        let pid = match UnixStream::connect(socket) {
            Ok(stream) => getsockopt(&stream, sockopt::PeerCredentials).map_or(0, |peer| peer.pid()),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                let finding = Finding::unchecked("daemon", "the daemon, its interfaces and its backends");
                return Err(finding
                    .because(format!("no permission to use {}", socket.display()))
                    .fix_with_sudo()
                    .into());
            }
            Err(_) => return Ok(None),
        };
        let ask = || -> Result<Self, Problem> {
            let client = Client::new(socket)?;
            let (status, export): (_, Export) =
                (client.status(&StatusQuery::default())?, client.get("config", &())?);
            Ok(Self {
                status,
                config: config::parse(
                    &export.resolved.unwrap_or(export.config),
                    Path::new("the config in force"),
                )?,
                pid,
                socket: socket.into(),
            })
        };
        let unclear = |problem: Problem| {
            Finding::unchecked("daemon", "the daemon, its interfaces and its backends")
                .because([Some(problem.error), problem.cause].into_iter().flatten().collect::<Vec<_>>().join(": "))
                .help("use an lb of the daemon's version, with the right to read the files that its config names")
        };
        ask().map(Some).map_err(|problem| unclear(problem).into())
    }
}
