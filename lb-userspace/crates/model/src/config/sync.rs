//! Flow sync's settings, and its key file.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disk::read_at_once;
use super::field::{Field, Parsed, optional};
use super::validate::{Flaw, Part, flaw};
use super::{Announce, Config, Mode, Service, SyncFlows};
use crate::problem::Problem;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlowSync {
    pub key_file: PathBuf,
    /// The oldest first. Empty until [`Config::with_sync_keys`].
    pub keys: Arc<[SyncKey]>,
    pub port: u16,
    pub flows: SyncFlows,
}

/// A secret that all peers have.
#[derive(Clone, PartialEq, Eq)]
pub struct SyncKey(pub [u8; 32]);

impl fmt::Debug for SyncKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SyncKey")
    }
}

impl SyncKey {
    /// In one file.
    pub const MAX: usize = 4;

    pub fn read_file(path: &Path) -> Result<Vec<Self>, Problem> {
        let help = "make it with `lb keygen FILE`, copy it to every peer, and let root read it";
        Self::parse(&read_at_once(path).map_err(|problem| problem.help(help))?, path)
    }

    /// One key a line, in hex. No error quotes a line, as it may be most of a key.
    fn parse(text: &str, path: &Path) -> Result<Vec<Self>, Problem> {
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        let mut keys = Vec::new();
        for (index, line) in text.split(['\n', '\r']).enumerate() {
            let digits = line.split('#').next().unwrap_or_default().trim();
            if digits.is_empty() {
                continue;
            }
            let (mut key, place) = (Self([0; 32]), format!("{}:{}", path.display(), index + 1));
            hex::decode_to_slice(digits, &mut key.0).map_err(|_| {
                let problem =
                    Problem::new("this is not a sync key").because("a key is a line of 64 hex digits");
                problem
                    .help("copy the file again from a peer, or make a new one with `lb keygen FILE`")
                    .at(&place)
            })?;
            if keys.len() == Self::MAX {
                let problem = Problem::new(format!("there are more than {} sync keys", Self::MAX));
                return Err(problem.help("remove the old ones with `lb keygen FILE --retire`").at(place));
            }
            keys.push(key);
        }
        if keys.is_empty() {
            let problem = Problem::new(format!("{} has no sync key", path.display()));
            return Err(
                problem.help("copy the file again from a peer, or delete it and run `lb keygen FILE`")
            );
        }
        Ok(keys)
    }

    pub fn file_text(keys: &[Self]) -> String {
        let lines: Vec<_> = keys.iter().map(|key| hex::encode(key.0)).collect();
        format!("# The keys of lb's flow sync, oldest first. Keep this file secret.\n{}\n", lines.join("\n"))
    }
}

impl FlowSync {
    pub const DEFAULT_PORT: u16 = 6081;

    pub(super) fn read(
        key_file: Option<Field<String>>,
        port: Option<Field<i64>>,
        flows: Option<Field<String>>,
        folder: &Path,
    ) -> Parsed<Option<Self>> {
        let Some(key_file) = key_file else {
            let needless = |key: &str| {
                Problem::new(format!("{key} needs sync_key_file"))
                    .help("add sync_key_file and peers to turn flow sync on, or remove the key")
            };
            return match (port, flows) {
                (Some(it), _) => Err(it.fail(needless(&it.key))),
                (_, Some(it)) => Err(it.fail(needless(&it.key))),
                _ => Ok(None),
            };
        };
        let path = std::path::absolute(folder.join(&key_file.value)).map_err(|error| {
            let problem = Problem::new("sync_key_file is not a path").because(error);
            key_file.fail(problem.help("name a file, or remove the key"))
        })?;
        Ok(Some(Self {
            key_file: path,
            keys: Arc::default(),
            port: optional(port, |it| it.number(1..=65_535))?.unwrap_or(Self::DEFAULT_PORT),
            flows: optional(flows, Field::keyword)?.unwrap_or_default(),
        }))
    }
}

impl Config {
    /// With the keys that its `sync_key_file` holds now.
    pub fn with_sync_keys(mut self) -> Result<Self, Problem> {
        if let Some(sync) = &mut self.sync {
            sync.keys = SyncKey::read_file(&sync.key_file)?.into();
        }
        Ok(self)
    }

    /// Whether the `nat_sources` move between nodes as the VIPs do, so that lb does not add them to this host.
    pub fn shares_nat_sources(&self) -> bool {
        self.sync.is_some() && self.announce != Announce::Address
    }

    pub(super) fn sync_flaw(&self) -> Result<(), Flaw> {
        if self.sync.is_none() {
            return Ok(());
        }
        if self.peers.is_empty() {
            let error = "sync_key_file needs peers".into();
            flaw(None, Part::Key("sync_key_file"), error, "list the address of every balancer in peers")?;
        }
        if self.shares_nat_sources()
            && self.nat.ports.is_some_and(|it| usize::from(it.width()) < self.peers.len())
        {
            let error = "nat_ports has too few ports to give each peer a part".into();
            flaw(None, Part::Key("nat_ports"), error, "widen it, or remove the key")?;
        }
        Ok(())
    }

    /// The flows that sync cannot save.
    pub fn sync_warnings(&self) -> Vec<String> {
        let Some(sync) = &self.sync else { return Vec::new() };
        let warning = |service: &Service| {
            let (name, vips) = (&service.name, || service.vips.iter());
            let has_source = |is_ipv4| self.nat.sources.iter().any(|source| source.is_ipv4() == is_ipv4);
            let is_shared = self.shares_nat_sources() && vips().all(|vip| has_source(vip.prefix().is_ipv4()));
            if service.mode == Mode::Fullnat && !is_shared {
                return Some(format!(
                    "service {name} sends from addresses that only this node has, so its flows end with the node; give all \
                     peers the same nat_sources, with announce = \"route\" or VRRP"
                ));
            }
            if !service.keeps_flows() && sync.flows == SyncFlows::All {
                return Some(format!("service {name} tracks no flows, so sync sends none of them"));
            }
            let wide = vips().find(|vip| vip.prefix().is_wide() && !service.translates())?;
            Some(format!(
                "service {name}: sync cannot send the flows to {}, since outside NAT it needs a prefix of at most 256 addresses",
                wide.prefix()
            ))
        };
        self.services.iter().filter_map(warning).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_file_reads_back_however_it_was_saved_and_its_errors_show_no_key() {
        let read = |text: &str| SyncKey::parse(text, Path::new("sync.key"));
        let keys = vec![SyncKey([0xab; 32]), SyncKey([7; 32])];
        let text = SyncKey::file_text(&keys);
        assert_eq!(read(&text).unwrap(), keys);
        assert_eq!(read(&format!("\u{feff}{}", text.to_uppercase().replace('\n', " \r\n"))).unwrap(), keys);
        let error = read(&text.replacen("abab", "ab", 1)).unwrap_err().to_string();
        assert!(error.contains("sync.key:2") && !error.contains("abab"), "{error}");
        assert!(read("# none\n").is_err() && read(&text.repeat(3)).is_err());
    }
}
