//! Who may reach a VIP: the deny and allow lists, and the limit on a client's new flows.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lb_common::client_rate::MAX_RATE;
use serde::{Deserialize, Serialize};

use super::disk::read_at_once;
use super::field::{Field, List, Located, Parsed, each, optional};
use super::node::Node;
use super::{Config, Prefix, Service, Vip, invisible};
use crate::problem::Problem;

/// In all lists together. An IPv6 prefix that is longer than /64 counts twice.
pub const MAX_PREFIXES: usize = 200_000;

/// A service's own rules.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Access {
    pub deny: Arc<[Prefix]>,
    /// Empty: everyone.
    pub clients: Arc<[Prefix]>,
    pub client_rate: Option<NonZeroU32>,
}

/// The sources that reach no VIP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Denied {
    /// The top-level `deny`.
    pub listed: Arc<[Prefix]>,
    pub file: Option<DenyFile>,
    pub by_command: Arc<[Denial]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DenyFile {
    pub path: PathBuf,
    /// Empty until [`Config::with_deny_file`].
    pub prefixes: Arc<[Prefix]>,
}

/// What `lb deny add` stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Denial {
    pub prefix: Prefix,
    /// In seconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<u64>,
}

impl Denial {
    pub fn has_expired(&self, now: u64) -> bool {
        self.until.is_some_and(|until| until <= now)
    }

    /// Nothing, or " until" and the time.
    pub fn end(&self) -> String {
        self.until.map(|it| format!(" until {}", crate::time::rfc3339(it))).unwrap_or_default()
    }
}

pub(super) fn list(items: Option<List<String>>) -> Parsed<Arc<[Prefix]>> {
    each(items, |it| it.parse()).map(Into::into)
}

fn longest_match(list: &[Prefix], source: Prefix) -> Option<Prefix> {
    list.iter().copied().filter(|prefix| prefix.contains(source)).max_by_key(|prefix| prefix.length())
}

impl Access {
    pub(super) fn read(
        (deny, clients): (Option<List<String>>, Option<List<String>>),
        client_rate: Option<Field<i64>>,
        service: Node,
    ) -> Parsed<Self> {
        if clients.as_ref().is_some_and(Vec::is_empty) {
            let problem = Problem::new("clients is empty, so the service would take nobody")
                .help("list the clients' networks, or remove the key to take everyone");
            return Err(Located(service.child("clients").unwrap_or(service).offset(), problem));
        }
        let client_rate =
            optional(client_rate, |it| it.number(1..=MAX_RATE.into()))?.and_then(NonZeroU32::new);
        Ok(Self { deny: list(deny)?, clients: list(clients)?, client_rate })
    }

    pub fn is_open(&self) -> bool {
        self.deny.is_empty() && self.clients.is_empty() && self.client_rate.is_none()
    }

    /// The rule that refuses this source, in words.
    pub fn rule_against(&self, source: Prefix) -> Option<String> {
        if let Some(prefix) = longest_match(&self.deny, source) {
            return Some(format!("{prefix} is in the service's deny"));
        }
        let is_client = self.clients.is_empty() || longest_match(&self.clients, source).is_some();
        if is_client { None } else { Some(format!("{source} is not in the service's clients")) }
    }
}

impl Service {
    pub(super) fn access_warning(&self) -> Option<String> {
        let clients = &self.access.clients;
        let lacks_clients = |vip: &&Vip| {
            !clients.is_empty() && clients.iter().all(|it| it.is_ipv4() != vip.prefix().is_ipv4())
        };
        let vip = self.vips.iter().find(lacks_clients)?;
        Some(format!(
            "service {}: clients has no prefix of the IP family of {vip}, so nobody can reach that",
            self.name
        ))
    }
}

impl Denied {
    pub fn in_file(&self) -> &[Prefix] {
        self.file.as_ref().map_or(&[], |file| &file.prefixes)
    }

    pub fn prefixes(&self) -> impl Iterator<Item = Prefix> {
        let by_command = self.by_command.iter().map(|denial| denial.prefix);
        self.listed.iter().chain(self.in_file()).copied().chain(by_command)
    }

    /// The rule that refuses all of this source, in words.
    pub fn rule_against(&self, source: Prefix) -> Option<String> {
        let listed = || Some(format!("{} is in deny", longest_match(&self.listed, source)?));
        let in_file = || {
            let file = self.file.as_ref()?;
            Some(format!("{} is in {}", longest_match(&file.prefixes, source)?, file.path.display()))
        };
        let by_command = || {
            let denial = self.by_command.iter().find(|denial| denial.prefix.contains(source))?;
            Some(format!("{} is denied by command{}", denial.prefix, denial.end()))
        };
        listed().or_else(in_file).or_else(by_command)
    }
}

impl DenyFile {
    /// `folder` is that of the config file.
    pub(super) fn named(path: &Field<String>, folder: &Path) -> Parsed<Self> {
        let path = std::path::absolute(folder.join(&path.value)).map_err(|error| {
            path.fail(
                Problem::new("deny_file is not a path").because(error).help("name a file, or remove the key"),
            )
        })?;
        Ok(Self { path, prefixes: Arc::default() })
    }

    /// One prefix a line. Public lists start their comments with `#` or `;`.
    fn parse(text: &str, path: &Path) -> Result<Arc<[Prefix]>, Problem> {
        let mut prefixes = Vec::new();
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        for (index, line) in text.split(['\n', '\r']).enumerate() {
            let entry = line.split(['#', ';']).next().unwrap_or_default().trim();
            if !entry.is_empty() {
                let place = |problem| {
                    invisible::point_out(problem, line).at(format!("{}:{}", path.display(), index + 1))
                };
                prefixes.push(entry.parse().map_err(place)?);
            }
        }
        Ok(prefixes.into())
    }
}

impl Config {
    /// With the prefixes that its `deny_file` holds now.
    pub fn with_deny_file(mut self) -> Result<Self, Problem> {
        if let Some(file) = &mut self.denied.file {
            file.prefixes = DenyFile::parse(&read_at_once(&file.path)?, &file.path)?;
            self.admit_lists()?;
        }
        Ok(self)
    }

    pub(super) fn admit_lists(&self) -> Result<(), Problem> {
        let of_services =
            self.services.iter().flat_map(|it| it.access.deny.iter().chain(&*it.access.clients));
        let all = self.denied.prefixes().chain(of_services.copied());
        let count: usize = all.map(|prefix| 1 + usize::from(prefix.length() > 64)).sum();
        if count > MAX_PREFIXES {
            return Err(Problem::new(format!(
                "the deny and client lists have more than {MAX_PREFIXES} prefixes"
            ))
            .because(format!("together they count as {count}; an IPv6 prefix longer than /64 counts twice"))
            .help("merge neighbours into shorter prefixes, or list fewer"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deny_file_may_have_comments_and_any_line_ends_and_its_errors_name_the_line() {
        let read = |text| DenyFile::parse(text, Path::new("drop.txt"));
        let prefixes =
            read("\u{feff}; a list\r\n192.0.2.0/24 ; SBL1\r\n\r\n 2001:db8::1\t# one\r198.51.100.7").unwrap();
        assert_eq!(
            prefixes.iter().map(ToString::to_string).collect::<Vec<_>>(),
            ["192.0.2.0/24", "2001:db8::1", "198.51.100.7"]
        );
        assert!(
            read("192.0.2.1\r\n\r\n192.0.2.2 192.0.2.3\n").unwrap_err().to_string().contains("drop.txt:3")
        );
    }
}
