//! A health check, as configured.

use std::num::{NonZeroU8, NonZeroU16};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Check {
    pub kind: CheckKind,
    pub port: Option<NonZeroU16>,
    pub timing: Timing,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum CheckKind {
    Syn,
    Tcp,
    Http(HttpCheck),
    Dns(DnsCheck),
    Udp(UdpCheck),
}

impl CheckKind {
    pub fn word(&self) -> &'static str {
        match self {
            Self::Syn => "syn",
            Self::Tcp => "tcp",
            Self::Http(HttpCheck { tls: None, .. }) => "http",
            Self::Http(_) => "https",
            Self::Dns(_) => "dns",
            Self::Udp(_) => "udp",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Timing {
    pub interval: Duration,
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
    pub tls: Option<Tls>,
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
pub struct UdpCheck {
    pub send: Vec<u8>,
    /// What the reply must contain.
    pub expect: Vec<u8>,
}
