//! A service's `discover`: the name in DNS that lists its backends.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::time::Duration;

use hickory_proto::rr::Name;

use super::export::{duration, number, unless, word, words};
use super::field::{Field, Located, Parsed, each, missing, optional};
use super::schema::DiscoverKeys;
use super::{Keyword, Service};
use crate::problem::{Problem, Quoted};

const MIN_TTL: Duration = Duration::from_secs(5);
const MAX_TTL: Duration = Duration::from_mins(1);
const MAX_SERVERS: usize = 8;
const DNS_PORT: u16 = 53;

/// Which of A and AAAA records count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Families {
    Ipv4,
    Ipv6,
    Both,
}

impl Keyword for Families {
    const WHAT: &'static str = "family";
    const WORDS: &'static [(&'static str, Self)] =
        &[("ipv4", Self::Ipv4), ("ipv6", Self::Ipv6), ("both", Self::Both)];
}

impl Families {
    pub fn has(self, ip: IpAddr) -> bool {
        self != if ip.is_ipv4() { Self::Ipv6 } else { Self::Ipv4 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Discover {
    query: Query,
    /// None: those of the service's VIPs.
    family: Option<Families>,
    /// Of the backends in A and AAAA records.
    pub port: Option<NonZeroU16>,
}

/// What to ask, whom, and how often. Services with equal queries share their lookups.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Query {
    pub name: Name,
    pub is_srv: bool,
    pub families: Families,
    /// Empty: those in /etc/resolv.conf.
    pub servers: Vec<SocketAddr>,
    pub tcp_only: bool,
    pub min_ttl: Duration,
    pub max_ttl: Duration,
}

impl Query {
    /// Without the last dot.
    pub fn host(&self) -> String {
        self.name.to_ascii().trim_end_matches('.').to_owned()
    }

    pub fn records(&self) -> &'static str {
        match self.families {
            _ if self.is_srv => "SRV",
            Families::Ipv4 => "A",
            Families::Ipv6 => "AAAA",
            Families::Both => "A and AAAA",
        }
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the {} records of {}", self.records(), self.host())
    }
}

fn name(field: &Field<String>) -> Parsed<Name> {
    let text = field.value.trim();
    let is_plain = text.chars().all(|it| it.is_ascii_alphanumeric() || "-_.".contains(it));
    let name = Name::from_ascii(text).ok().filter(|it| is_plain && it.num_labels() > 0);
    let mut name = name.filter(|_| text.parse::<IpAddr>().is_err()).ok_or_else(|| {
        let help = "write one such as web.example.com, in ASCII and with no port; addresses go in backends";
        field.fail(Problem::new(format!("{} is not a name in DNS", Quoted(text))).help(help))
    })?;
    name.set_fqdn(true);
    Ok(name.to_lowercase())
}

/// Unlike a backend, a server may be on this host's loopback.
fn server(field: &Field<String>) -> Parsed<SocketAddr> {
    let text = field.value.trim();
    let bare = text.trim_matches(['[', ']']).parse().map(|ip| SocketAddr::new(ip, DNS_PORT));
    bare.or_else(|_| text.parse()).ok().filter(|it| it.port() != 0 && !it.ip().is_unspecified()).ok_or_else(
        || {
            let help = "write one such as 10.0.0.53, 127.0.0.1:8600 or [2001:db8::53]:53";
            field
                .fail(Problem::new(format!("{} is not the address of a DNS server", Quoted(text))).help(help))
        },
    )
}

impl Discover {
    pub(super) fn read(Field { key, offset, value: keys }: Field<DiscoverKeys>) -> Parsed<Self> {
        let refuse = |error: &str, help: &str| Err(Located(offset, Problem::new(error).help(help)));
        let (name, is_srv) = match (&keys.dns, &keys.srv) {
            (Some(dns), None) => (name(dns)?, false),
            (None, Some(srv)) => (name(srv)?, true),
            (Some(_), Some(_)) => return refuse("discover has both dns and srv", "remove one of the two"),
            (None, None) => {
                return Err(missing(
                    &key,
                    offset,
                    "dns",
                    "\"web.example.com\", or srv = \"_web._tcp.example.com\"",
                ));
            }
        };
        if is_srv && keys.port.is_some() {
            return refuse("SRV records have ports of their own", "remove port, or use dns in place of srv");
        }
        if keys.servers.as_ref().is_some_and(|it| !(1..=MAX_SERVERS).contains(&it.len())) {
            let help = format!("list 1 to {MAX_SERVERS}, or remove the key to use those in /etc/resolv.conf");
            return refuse("the number of servers is out of range", &help);
        }
        let ttls = Duration::from_secs(1)..=Duration::from_hours(24);
        let min_ttl = optional(keys.min_ttl, |it| it.duration(ttls.clone()))?;
        let max_ttl = optional(keys.max_ttl, |it| it.duration(ttls))?;
        let min_ttl = min_ttl.unwrap_or(MIN_TTL.min(max_ttl.unwrap_or(MIN_TTL)));
        let max_ttl = max_ttl.unwrap_or(MAX_TTL.max(min_ttl));
        if min_ttl > max_ttl {
            return refuse("min_ttl is longer than max_ttl", "swap them, or remove one");
        }
        let servers = each(keys.servers, |it| server(&it))?;
        let tcp_only = keys.tcp.is_some_and(|it| it.value);
        Ok(Self {
            query: Query { name, is_srv, families: Families::Both, servers, tcp_only, min_ttl, max_ttl },
            family: optional(keys.family, Field::keyword)?,
            port: optional(keys.port, |it| it.number(1..=65_535))?.and_then(NonZeroU16::new),
        })
    }

    pub(super) fn keys(&self) -> DiscoverKeys {
        let query = &self.query;
        let (dns, srv) = if query.is_srv { (None, Some(query.host())) } else { (Some(query.host()), None) };
        let server =
            |it: &SocketAddr| if it.port() == DNS_PORT { it.ip().to_string() } else { it.to_string() };
        DiscoverKeys {
            dns: dns.map(word),
            srv: srv.map(word),
            port: self.port.map(|port| number(port.get())),
            family: self.family.map(|it| word(it.word())),
            servers: words(query.servers.iter().map(server)),
            tcp: unless(&false, query.tcp_only).map(Field::new),
            min_ttl: unless(&MIN_TTL, query.min_ttl).map(duration),
            max_ttl: unless(&MAX_TTL, query.max_ttl).map(duration),
        }
    }
}

impl Service {
    fn vip_families(&self) -> Families {
        match self.vips.iter().filter(|vip| vip.prefix().is_ipv4()).count() {
            0 => Families::Ipv6,
            count if count == self.vips.len() => Families::Ipv4,
            _ => Families::Both,
        }
    }

    /// None without `discover`.
    pub fn query(&self) -> Option<Query> {
        let discover = self.discover.as_ref()?;
        Some(Query {
            families: discover.family.unwrap_or_else(|| self.vip_families()),
            ..discover.query.clone()
        })
    }

    pub(super) fn discover_flaw(&self) -> Option<Problem> {
        let (discover, families) = (self.discover.as_ref()?, self.query()?.families);
        let (name, mode) = (&self.name, self.mode);
        if self.quic_lb.is_some() {
            let problem = Problem::new(format!("service {name} has quic_lb, and DNS gives no server_id"));
            return Some(
                problem.help("list the backends, or remove quic_lb so that connection ids are learned"),
            );
        }
        if self.translates() && (families == Families::Both || families != self.vip_families()) {
            let problem =
                Problem::new(format!("service {name} would have VIPs and backends of different IP families"));
            return Some(problem.help(format!("in mode \"{mode}\", give each family a service of its own")));
        }
        if !self.translates() && discover.port.is_some() {
            let problem = Problem::new(format!("discover has a port, which mode \"{mode}\" cannot change"));
            return Some(problem.help("remove it, or use mode = \"nat\" or \"fullnat\""));
        }
        None
    }
}
