//! Decides which pools a fleet's node starts from, so that older ones never replace what the last daemon had. No I/O.

use lb_model::fleet::{Conflict, Shared};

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

#[cfg(test)]
mod tests {
    use super::*;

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
