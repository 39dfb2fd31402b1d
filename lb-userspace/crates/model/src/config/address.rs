//! Addresses of backends, and the parsing that they share with VIPs.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::str::FromStr;

use super::{Backend, BackendName, serde_as_text};
use crate::problem::{Problem, Quoted};

/// An address that one host can have. Spaces around it and brackets are allowed.
pub fn parse_ip(text: &str) -> Result<IpAddr, Problem> {
    let text = text.trim();
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text).trim();
    let ip = bare.parse::<IpAddr>().map_err(|_| {
        Problem::new(format!("{} is not an IP address", Quoted(text)))
            .help("write one such as 10.0.1.1 or 2001:db8::1; host names and prefixes are not taken")
    })?;
    let ip = ip.to_canonical();
    let flaw = match ip {
        _ if ip.is_unspecified() => "it is the unspecified address",
        _ if ip.is_loopback() => "it is a loopback address",
        _ if ip.is_multicast() => "it is a multicast address",
        IpAddr::V4(ip) if ip.is_broadcast() => "it is the broadcast address",
        IpAddr::V6(ip) if ip.is_unicast_link_local() => "it is link-local",
        _ => return Ok(ip),
    };
    Err(Problem::new(format!("{ip} cannot be used"))
        .because(flaw)
        .help("use an address that other hosts can reach"))
}

/// Splits `ADDRESS:PORT` or `[ADDRESS]:PORT`. A bare IPv6 address has no port.
pub(super) fn split_port(text: &str) -> (&str, Option<&str>) {
    match text.rsplit_once(':') {
        Some((address, port)) if !address.contains(':') || address.trim_end().ends_with(']') => {
            (address, Some(port))
        }
        _ => (text, None),
    }
}

pub(super) fn parse_port(text: &str) -> Result<NonZeroU16, Problem> {
    text.trim()
        .parse()
        .map_err(|_| Problem::new(format!("{} is not a port", Quoted(text))).help("use 1 to 65535"))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BackendAddress {
    pub ip: IpAddr,
    pub port: Option<NonZeroU16>,
}

serde_as_text!(BackendAddress);

impl BackendAddress {
    /// With the backend's name after it, if there is one.
    pub fn labelled(self, name: Option<&BackendName>) -> String {
        name.map_or_else(|| self.to_string(), |name| format!("{self} ({name})"))
    }

    /// A bare address means all its ports.
    pub fn covers(self, other: Self) -> bool {
        self.ip == other.ip && (self.port.is_none() || self.port == other.port)
    }
}

impl From<IpAddr> for BackendAddress {
    fn from(ip: IpAddr) -> Self {
        Self { ip, port: None }
    }
}

impl FromStr for BackendAddress {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let (address, port) = split_port(text);
        Ok(Self { ip: parse_ip(address)?, port: port.map(parse_port).transpose()? })
    }
}

/// Tables hash this text, so it must never change.
impl fmt::Display for BackendAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            Some(port) => SocketAddr::new(self.ip, port.get()).fmt(f),
            None => self.ip.fmt(f),
        }
    }
}

/// How a command says which backends it means.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BackendSelector {
    /// A bare address means all its ports.
    Address(BackendAddress),
    Name(BackendName),
}

serde_as_text!(BackendSelector);

impl BackendSelector {
    pub fn picks(&self, backend: &Backend) -> bool {
        match self {
            Self::Address(address) => address.covers(backend.address),
            Self::Name(name) => backend.name.as_ref() == Some(name),
        }
    }

    pub fn address(&self) -> Option<BackendAddress> {
        if let Self::Address(address) = self { Some(*address) } else { None }
    }
}

impl<T: Into<BackendAddress>> From<T> for BackendSelector {
    fn from(address: T) -> Self {
        Self::Address(address.into())
    }
}

impl FromStr for BackendSelector {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let address = || {
            text.parse().map(Self::Address).map_err(|problem: Problem| {
                if text.trim().starts_with(char::is_alphabetic) && !text.contains(':') {
                    problem.help("give a backend's address or name; its service goes in --service")
                } else {
                    problem
                }
            })
        };
        text.trim().parse().map(Self::Name).or_else(|_| address())
    }
}

impl fmt::Display for BackendSelector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}
