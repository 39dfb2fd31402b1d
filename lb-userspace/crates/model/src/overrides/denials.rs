//! The sources that `lb deny add` has denied.

use super::Overrides;
use crate::change::Change;
use crate::config::{Config, Denial, Prefix};

impl Overrides {
    /// They share etcd's limit on a request with all other changes. `deny_file` is for long lists.
    pub const MAX_DENIALS: usize = 10_000;

    /// In the order of their prefixes.
    pub fn denials(&self) -> &[Denial] {
        &self.denied
    }

    /// It replaces an earlier denial of that prefix.
    pub fn deny(&mut self, denial: Denial) {
        self.end_denial(denial.prefix);
        self.denied.insert(self.denied.partition_point(|it| it.prefix < denial.prefix), denial);
    }

    pub fn end_denial(&mut self, prefix: Prefix) -> Option<Denial> {
        Some(self.denied.remove(self.denied.iter().position(|it| it.prefix == prefix)?))
    }

    /// `now` is in seconds since 1970.
    pub fn has_expired_denial(&self, now: u64) -> bool {
        self.denied.iter().any(|it| it.has_expired(now))
    }

    pub fn end_expired_denials(&mut self, now: u64) {
        self.denied.retain(|it| !it.has_expired(now));
    }

    /// Ends those that the file has caught up with.
    pub(super) fn rebase_denials(&mut self, file: &Config) {
        if !self.denied.is_empty() {
            let listed: rustc_hash::FxHashSet<_> = file.denied.listed.iter().collect();
            self.denied.retain(|it| !listed.contains(&it.prefix));
        }
    }

    pub(super) fn describe_denials(&self) -> impl Iterator<Item = Change> {
        const SHOWN: usize = 20;
        let shown = self.denied.iter().take(SHOWN).map(|it| format!("{}: denied{}", it.prefix, it.end()));
        let rest = self
            .denied
            .len()
            .checked_sub(SHOWN + 1)
            .map(|more| format!("{} more denied; `lb deny list` has all", more + 1));
        shown.chain(rest).map(Change::of_node)
    }
}
