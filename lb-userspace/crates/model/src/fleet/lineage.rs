//! Tells whether the pools in etcd continue those that a node serves.
//!
//! Revisions alone cannot: after a restore from a snapshot, etcd hands out the lost ones again. So each write also
//! records what it replaced. An older lb records nothing, so a missing record proves nothing.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::problem::Problem;
use crate::versioned::Versioned;

const STEPS_KEPT: usize = 128;

/// One version of the pools.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub revision: i64,
    pub digest: u64,
}

/// One write. The pools had no other version from revision `from` until `to`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Step {
    from: i64,
    /// Stored as 0 for the last step, since etcd picks the revision.
    to: i64,
    /// The digest of the version at `from`.
    replaced: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Lineage {
    /// When the pools were first stored in an empty etcd, in milliseconds since 1970.
    founded: Option<u64>,
    /// Oldest first.
    steps: Vec<Step>,
    /// The digests of versions that etcd had lost, and that an operator has since told the nodes to leave.
    overruled: Vec<u64>,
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

/// What etcd's pools are to a node's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Descent {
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
    /// What the pools with this lineage, at revision `theirs`, are to the version `ours`.
    pub fn descent(&self, theirs: i64, ours: Stamp) -> Descent {
        if self.digests().any(|digest| digest == ours.digest) {
            Descent::Continues
        } else if theirs < ours.revision {
            Descent::Conflicts(Conflict::Older)
        } else if theirs == ours.revision
            || self.steps.iter().any(|step| (step.from..step.to).contains(&ours.revision))
        {
            Descent::Conflicts(Conflict::Diverged)
        } else {
            Descent::Unknown
        }
    }

    /// Whether these pools were stored in an empty etcd after `other`'s were.
    pub fn is_founded_after(&self, other: &Self) -> bool {
        self.founded.zip(other.founded).is_some_and(|(this, other)| this > other)
    }

    fn digests(&self) -> impl Iterator<Item = u64> {
        self.overruled.iter().copied().chain(self.steps.iter().map(|step| step.replaced))
    }

    /// Records a write that replaces the version `base`.
    pub fn replace(&mut self, base: Stamp, now: SystemTime) {
        if base.revision == 0 {
            self.founded = now.duration_since(SystemTime::UNIX_EPOCH).ok().map(|it| it.as_millis() as u64);
        }
        self.steps.push(Step { from: base.revision, to: 0, replaced: base.digest });
        self.steps.drain(..self.steps.len().saturating_sub(STEPS_KEPT));
    }

    /// Fills in the revision of the last write.
    pub fn stored_at(&mut self, revision: i64) {
        if let Some(last) = self.steps.last_mut().filter(|last| last.to == 0) {
            last.to = revision;
        }
    }

    /// Lets the nodes follow that serve the version `lost`, or one before it. A node with a later one still refuses.
    pub fn overrule(&mut self, lost: Stamp, its_lineage: &Self) {
        self.overruled.extend(its_lineage.digests().chain([lost.digest]));
        self.overruled.drain(..self.overruled.len().saturating_sub(STEPS_KEPT));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stamp(revision: i64, digest: u64) -> Stamp {
        Stamp { revision, digest }
    }

    fn written(writes: &[(Stamp, i64)]) -> Lineage {
        let mut lineage = Lineage::default();
        for &(base, revision) in writes {
            lineage.replace(base, SystemTime::UNIX_EPOCH);
            lineage.stored_at(revision);
        }
        lineage
    }

    #[test]
    fn a_restored_etcd_conflicts_whatever_revision_it_reaches() {
        let (snapshot, ours) = (stamp(5, 50), stamp(9, 90));
        assert_eq!(written(&[]).descent(5, ours), Descent::Conflicts(Conflict::Older));
        let diverged = Descent::Conflicts(Conflict::Diverged);
        assert_eq!(written(&[(snapshot, 9)]).descent(9, ours), diverged);
        assert_eq!(written(&[(snapshot, 20)]).descent(20, ours), diverged);
        assert_eq!(written(&[(snapshot, 9), (stamp(9, 91), 20)]).descent(20, ours), diverged);
    }

    #[test]
    fn a_node_that_missed_writes_follows_also_if_an_older_lb_made_some() {
        let lineage = written(&[(stamp(5, 50), 9), (stamp(14, 140), 20)]);
        assert_eq!(lineage.descent(20, stamp(5, 50)), Descent::Continues);
        for revision in [3, 9, 12] {
            assert_eq!(lineage.descent(20, stamp(revision, 1)), Descent::Unknown);
        }
    }

    #[test]
    fn overruling_a_version_covers_the_earlier_ones_but_no_later_one() {
        let mut lineage = written(&[(stamp(5, 50), 7)]);
        lineage.overrule(stamp(12, 120), &written(&[(stamp(9, 90), 12)]));
        assert_eq!(lineage.descent(7, stamp(12, 120)), Descent::Continues);
        assert_eq!(lineage.descent(7, stamp(9, 90)), Descent::Continues);
        assert_eq!(lineage.descent(7, stamp(13, 130)), Descent::Conflicts(Conflict::Older));
    }
}
