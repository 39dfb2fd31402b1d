//! A health check, as configured.

use std::net::IpAddr;
use std::num::{NonZeroU8, NonZeroU16};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};

use super::CommandLine;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Check {
    pub kind: CheckKind,
    /// Where it goes in place of the backend's address; for `syn`, in place of the VIPs.
    pub address: Option<IpAddr>,
    pub port: Option<NonZeroU16>,
    pub timing: Timing,
}

impl Check {
    pub fn new(kind: CheckKind, timing: Timing) -> Self {
        Self { kind, address: None, port: None, timing }
    }

    pub fn command(&self) -> Option<&CommandLine> {
        if let CheckKind::Exec(exec) = &self.kind { Some(&exec.command) } else { None }
    }

    /// Whether an attempt may begin while the last one still runs.
    pub fn may_overlap(&self) -> bool {
        self.timing.retry_interval.is_none() && self.command().is_none()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum CheckKind {
    Syn,
    /// A handshake alone.
    Tcp,
    /// `tcp` with `send` or `expect`.
    TcpExchange(Exchange),
    Http(HttpCheck),
    Grpc(GrpcCheck),
    Dns(DnsCheck),
    Udp(Exchange),
    Ping,
    Exec(ExecCheck),
}

impl CheckKind {
    pub fn word(&self) -> &'static str {
        match self {
            Self::Syn => "syn",
            Self::Tcp | Self::TcpExchange(_) => "tcp",
            Self::Http(HttpCheck { tls: None, .. }) => "http",
            Self::Http(_) => "https",
            Self::Grpc(_) => "grpc",
            Self::Dns(_) => "dns",
            Self::Udp(_) => "udp",
            Self::Ping => "ping",
            Self::Exec(_) => "exec",
        }
    }

    pub fn needs_port(&self) -> bool {
        !matches!(self, Self::Ping | Self::Exec(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Timing {
    pub interval: Duration,
    /// The pause after a failure that has not yet taken the backend down. None: the next interval.
    pub retry_interval: Option<Duration>,
    pub timeout: Duration,
    /// Successes in a row that bring a failed backend back.
    pub rise: NonZeroU8,
    /// Failures in a row that take a backend down.
    pub fall: NonZeroU8,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(1),
            retry_interval: None,
            timeout: Duration::from_secs(1),
            rise: const { NonZeroU8::new(2).unwrap() },
            fall: const { NonZeroU8::new(3).unwrap() },
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HttpCheck {
    pub path: String,
    /// The Host header, and the name that a certificate must have. None: the backend's address.
    pub host: Option<String>,
    pub statuses: Vec<RangeInclusive<u16>>,
    /// What the body must contain.
    pub expect: Vec<u8>,
    /// The MD5 sum that the body must have.
    pub digest: Option<[u8; 16]>,
    pub tls: Option<Tls>,
}

/// A call of `grpc.health.v1.Health/Check`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct GrpcCheck {
    /// Empty: the server as a whole.
    pub service: String,
    /// As in `HttpCheck`.
    pub host: Option<String>,
    pub tls: Option<Tls>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ExecCheck {
    pub command: CommandLine,
    /// The exit statuses that pass.
    pub statuses: Vec<RangeInclusive<u16>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Tls {
    SystemRoots,
    /// The certificates are read with the config, so a reload takes new ones.
    CaFile {
        path: PathBuf,
        certificates: Vec<Vec<u8>>,
    },
    Unverified,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DnsCheck {
    /// None: any answer but a server failure will do.
    pub query: Option<Name>,
    pub record: RecordType,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Exchange {
    pub send: Vec<u8>,
    /// What the reply must contain.
    pub expect: Vec<u8>,
}
