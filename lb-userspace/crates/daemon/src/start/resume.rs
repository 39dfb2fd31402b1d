//! Decides what a start serves, so that older or emptier state never replaces what the last daemon had. No I/O.

use lb_model::config::{self, Service, ServiceName, Vip};
use lb_model::fleet::{Conflict, Shared};
use lb_model::problem::Problem;

/// Where a start takes its services from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Flags,
    File,
    Etcd,
}

/// What the last daemon left of its fleet's pools.
#[derive(Default)]
pub struct FleetCopy {
    /// From `fleet.json`, unless that is known to be outdated.
    pools: Option<Shared>,
    unsaved_revision: Option<i64>,
}

/// Which pools a node of a fleet starts from.
#[derive(Debug, PartialEq, Eq)]
pub enum FirstPools {
    Etcd,
    /// With no conflict, etcd gives no services.
    Copy(Option<Conflict>),
    /// etcd is behind this revision, of which there is no copy.
    Neither(i64),
}

impl FleetCopy {
    pub fn new(stored: Option<Shared>, unsaved_revision: Option<i64>) -> Self {
        let is_current = |it: &Shared| unsaved_revision.is_none_or(|revision| revision == it.revision());
        Self { pools: stored.filter(is_current), unsaved_revision }
    }

    pub fn pools(&self) -> Option<&Shared> {
        self.pools.as_ref()
    }

    /// Whether the last daemon took its services from etcd.
    pub fn was_in_fleet(&self) -> bool {
        self.pools.as_ref().is_some_and(|it| !it.is_void()) || self.unsaved_revision.is_some()
    }

    /// `read` is None if etcd cannot be reached, or has no valid services.
    pub fn choose(&self, read: Option<&Shared>) -> FirstPools {
        match (&self.pools, read, self.unsaved_revision) {
            (Some(_), None, _) => FirstPools::Copy(None),
            (Some(copy), Some(read), _) => match copy.conflict_with(read, false) {
                None => FirstPools::Etcd,
                conflict => FirstPools::Copy(conflict),
            },
            (None, Some(read), Some(served)) if read.revision() < served => FirstPools::Neither(served),
            (None, ..) => FirstPools::Etcd,
        }
    }
}

/// Why a start needs `--replace-services`.
#[derive(Debug, PartialEq, Eq)]
pub enum Replacement {
    /// The services came from etcd, and now there is no `--etcd`.
    WithoutEtcd(Vec<ServiceName>),
    /// They came from a file or from flags, and now neither is given.
    WithoutConfig(Vec<ServiceName>),
    /// They came from this node, and etcd lacks them.
    NotInEtcd(Vec<ServiceName>),
}

/// None if a start keeps every service of `before`, or takes them from the same kind of place as the last.
pub fn replacement(
    (before, was_in_fleet): (&[(&ServiceName, &[Vip])], bool),
    (after, origin): (&[Service], Origin),
) -> Option<Replacement> {
    let kept = config::predecessors(before, after);
    let dropped = before.iter().enumerate().filter(|(index, _)| !kept.contains(&Some(*index)));
    let dropped: Vec<_> = dropped.map(|(_, (name, _))| (*name).clone()).collect();
    match (was_in_fleet, origin) {
        _ if dropped.is_empty() => None,
        (true, Origin::Etcd) | (false, Origin::File) => None,
        (true, _) => Some(Replacement::WithoutEtcd(dropped)),
        (false, Origin::Flags) => Some(Replacement::WithoutConfig(dropped)),
        (false, Origin::Etcd) => Some(Replacement::NotInEtcd(dropped)),
    }
}

impl Replacement {
    pub fn problem(&self) -> Problem {
        let (names, cause, remedy) = match self {
            Self::WithoutEtcd(names) => {
                (names, "the last daemon took its services from etcd", "give the --etcd that it had")
            }
            Self::WithoutConfig(names) => (
                names,
                "the last daemon had services that these flags lack",
                "give the --config or --vip that it had",
            ),
            Self::NotInEtcd(names) => (
                names,
                "the last daemon had services that etcd lacks",
                "store them first, with `lb config push FILE --etcd URL`",
            ),
        };
        let more = if names.len() > 1 { format!(" and {} more", names.len() - 1) } else { String::new() };
        Problem::new(format!("this start would drop service {}{more}, so nothing was changed", names[0]))
            .because(cause)
            .help(format!("{remedy}; to drop them, add --replace-services"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn service(name: &str, port: u16) -> Service {
        Service::new(name.parse().unwrap(), vec![format!("203.0.113.1:{port}").parse().unwrap()])
    }

    #[test]
    fn only_a_start_from_another_kind_of_source_must_keep_every_service() {
        let web = service("web", 80);
        let (before, names) = ([(&web.name, &*web.vips)], || vec![web.name.clone()]);
        for (was_in_fleet, origin, wanted) in [
            (false, Origin::File, None),
            (false, Origin::Flags, Some(Replacement::WithoutConfig(names()))),
            (false, Origin::Etcd, Some(Replacement::NotInEtcd(names()))),
            (true, Origin::File, Some(Replacement::WithoutEtcd(names()))),
            (true, Origin::Flags, Some(Replacement::WithoutEtcd(names()))),
            (true, Origin::Etcd, None),
        ] {
            assert_eq!(replacement((&before, was_in_fleet), (&[service("other", 81)], origin)), wanted);
            assert_eq!(replacement((&before, was_in_fleet), (&[service("renamed", 80)], origin)), None);
        }
    }

    #[test]
    fn a_copy_that_is_behind_what_was_served_is_not_used() {
        let bytes = include_bytes!("../../../../../tests/fixtures/fleet/1/fleet.json");
        let pools: Shared = lb_model::versioned::decode(bytes, "", "").unwrap();
        assert_eq!(FleetCopy::new(Some(pools.clone()), None).choose(None), FirstPools::Copy(None));
        let outdated = FleetCopy::new(Some(pools.clone()), Some(1000));
        assert_eq!(outdated.choose(None), FirstPools::Etcd);
        assert_eq!(outdated.choose(Some(&pools)), FirstPools::Neither(1000));
    }
}
