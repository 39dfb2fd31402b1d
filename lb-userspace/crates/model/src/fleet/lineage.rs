//! Tells whether the pools in etcd continue those that a node serves.
//!
//! Revisions alone cannot: after a restore from a snapshot, etcd hands out the lost ones again. So each write also
//! records what it replaced. An older lb records nothing, so a missing record proves nothing.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::problem::Problem;
use crate::versioned::Versioned;

const WRITES_KEPT: usize = 128;

/// Identifies one version of the pools.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    pub revision: i64,
    pub digest: u64,
}

/// One write. The pools had no other version from revision `from` until `to`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Write {
    from: i64,
    /// Stored as 0 for the last write, since etcd picks the revision.
    to: i64,
    /// The digest of the version at `from`.
    replaced: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Lineage {
    /// When the pools were first stored in an empty etcd, in milliseconds since 1970.
    created_at: Option<u64>,
    /// Whether the config is a file that an operator pushed. If not, it is a node's copy or a placeholder.
    pub has_pushed_config: bool,
    /// Oldest first.
    writes: Vec<Write>,
    /// The digests of versions that etcd had lost, and that `lb config recover` has since told the nodes to leave.
    superseded: Vec<u64>,
}

impl Versioned for Lineage {
    const VERSION: u64 = 1;
}

/// Why following etcd would lose acknowledged changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Conflict {
    /// etcd's revision is lower than the node's.
    Older,
    /// etcd's pools were changed, starting from a version other than the node's.
    Diverged,
}

/// Whether etcd's pools were made from the version that a node serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ancestry {
    /// They were, or an operator has superseded that version.
    Continues,
    /// They have a higher revision, and no record covers the node's.
    Unknown,
    Conflicts(Conflict),
}

impl Conflict {
    pub fn problem(self, ours: i64, theirs: i64) -> Problem {
        let error = match self {
            Self::Older => "etcd's pools are older than this node's",
            Self::Diverged => "etcd's pools lack changes that this node has",
        };
        Problem::new(error)
            .because(format!(
                "etcd has revision {theirs}, as after a restore from a snapshot; this node keeps revision {ours} \
                 until `lb config recover`"
            ))
            .help(
                "run `lb config recover --keep node` to store this node's pools in etcd, or `--keep etcd` to move \
                 the nodes to etcd's; add --dry-run to see what that changes",
            )
    }
}

impl Lineage {
    /// Whether the pools with this lineage, at revision `theirs`, were made from the version `ours`.
    pub fn ancestry(&self, theirs: i64, ours: Version) -> Ancestry {
        if self.digests().any(|digest| digest == ours.digest) {
            Ancestry::Continues
        } else if theirs < ours.revision {
            Ancestry::Conflicts(Conflict::Older)
        } else if theirs == ours.revision
            || self.writes.iter().any(|write| (write.from..write.to).contains(&ours.revision))
        {
            Ancestry::Conflicts(Conflict::Diverged)
        } else {
            Ancestry::Unknown
        }
    }

    /// Whether etcd was empty at some time after `other` began, and has had a file pushed to it since.
    pub fn is_pushed_after_loss_of(&self, other: &Self) -> bool {
        let is_later = self.created_at.zip(other.created_at).is_some_and(|(this, other)| this > other);
        is_later && self.has_pushed_config
    }

    /// Whether the two began with different first writes to an empty etcd.
    pub fn is_unrelated_to(&self, other: &Self) -> bool {
        self.created_at.zip(other.created_at).is_some_and(|(this, other)| this != other)
    }

    fn digests(&self) -> impl Iterator<Item = u64> {
        self.superseded.iter().copied().chain(self.writes.iter().map(|write| write.replaced))
    }

    /// Records a write that replaces the version `base`.
    pub fn replace(&mut self, base: Version, now: SystemTime) {
        if base.revision == 0 {
            self.created_at = now.duration_since(SystemTime::UNIX_EPOCH).ok().map(|it| it.as_millis() as u64);
        }
        self.writes.push(Write { from: base.revision, to: 0, replaced: base.digest });
        self.writes.drain(..self.writes.len().saturating_sub(WRITES_KEPT));
    }

    /// Fills in the revision of the last write.
    pub fn stored_at(&mut self, revision: i64) {
        if let Some(last) = self.writes.last_mut().filter(|last| last.to == 0) {
            last.to = revision;
        }
    }

    /// Records that nodes may leave the version `lost`, or any before it. A node with a later one still refuses.
    pub fn supersede(&mut self, lost: Version, its_lineage: &Self) {
        self.superseded.extend(its_lineage.digests().chain([lost.digest]));
        self.superseded.drain(..self.superseded.len().saturating_sub(WRITES_KEPT));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn version(revision: i64, digest: u64) -> Version {
        Version { revision, digest }
    }

    fn written(writes: &[(Version, i64)]) -> Lineage {
        let mut lineage = Lineage::default();
        for &(base, revision) in writes {
            lineage.replace(base, SystemTime::UNIX_EPOCH);
            lineage.stored_at(revision);
        }
        lineage
    }

    #[test]
    fn a_restored_etcd_conflicts_whatever_revision_it_reaches() {
        let (snapshot, ours) = (version(5, 50), version(9, 90));
        assert_eq!(written(&[]).ancestry(5, ours), Ancestry::Conflicts(Conflict::Older));
        let diverged = Ancestry::Conflicts(Conflict::Diverged);
        assert_eq!(written(&[(snapshot, 9)]).ancestry(9, ours), diverged);
        assert_eq!(written(&[(snapshot, 20)]).ancestry(20, ours), diverged);
        assert_eq!(written(&[(snapshot, 9), (version(9, 91), 20)]).ancestry(20, ours), diverged);
    }

    #[test]
    fn a_node_that_missed_writes_follows_also_if_an_older_lb_made_some() {
        let lineage = written(&[(version(5, 50), 9), (version(14, 140), 20)]);
        assert_eq!(lineage.ancestry(20, version(5, 50)), Ancestry::Continues);
        for revision in [3, 9, 12] {
            assert_eq!(lineage.ancestry(20, version(revision, 1)), Ancestry::Unknown);
        }
    }

    #[test]
    fn superseding_a_version_covers_the_earlier_ones_but_no_later_one() {
        let mut lineage = written(&[(version(5, 50), 7)]);
        lineage.supersede(version(12, 120), &written(&[(version(9, 90), 12)]));
        assert_eq!(lineage.ancestry(7, version(12, 120)), Ancestry::Continues);
        assert_eq!(lineage.ancestry(7, version(9, 90)), Ancestry::Continues);
        assert_eq!(lineage.ancestry(7, version(13, 130)), Ancestry::Conflicts(Conflict::Older));
    }
}
