//! Reads the fleet's pools, and changes them by compare-and-swap.

use std::time::SystemTime;

use lb_model::fleet::{KeyValue, Shared};
use lb_model::problem::{Kind, Problem};

use lb_model::versioned::{self, Versioned};
use serde::{Deserialize, Serialize};

use super::Etcd;
use super::proto::{Compare, Put};

const FOLDER: &str = "pools";
const KEYS: [&str; 2] = ["pools/config", "pools/changes"];
/// A key of its own, which an older lb ignores.
const LINEAGE_KEY: &str = "pools/lineage";

const AUTHOR_KEY: &str = "pools/author";

/// Who made the last write.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Author {
    user: String,
    /// All writes after this revision were that user's.
    replaced: i64,
}

impl Versioned for Author {
    const VERSION: u64 = 1;
}

impl Author {
    /// Of a write that replaces `read`, whose author was `last`.
    pub fn new(user: String, read: &Shared, last: Option<&Self>) -> Self {
        let replaced = last.filter(|last| last.user == user).map_or(read.revision(), |last| last.replaced);
        Self { user, replaced }
    }

    /// None if others have written since the `served` revision too, so that the changes are not all this user's.
    pub fn of_changes_since(self, served: i64) -> Option<String> {
        (self.replaced <= served).then_some(self.user)
    }
}

impl Etcd {
    /// With the revision at which it was read.
    pub async fn pools(&self) -> Result<(Shared, i64), Problem> {
        self.pools_and_author().await.map(|(shared, revision, _)| (shared, revision))
    }

    /// The author is unknown after a write by an earlier release.
    pub async fn pools_and_author(&self) -> Result<(Shared, i64, Option<Author>), Problem> {
        let listed = self.list(FOLDER).await?;
        let find = |name| {
            let key = self.key(name);
            let pair = listed.kvs.iter().find(|pair| pair.key == key.as_bytes())?;
            Some(KeyValue { key, value: pair.value.clone(), revision: pair.mod_revision })
        };
        let [config, changes] = KEYS.map(find);
        let shared = Shared::decode(config, changes, find(LINEAGE_KEY))?;
        let author = find(AUTHOR_KEY).filter(|it| it.revision == shared.revision());
        let author = author.and_then(|it| versioned::decode(&it.value, "", "").ok());
        Ok((shared, listed.header.revision, author))
    }

    pub async fn pools_may_have_changed(&self, revision: i64) {
        self.watch(FOLDER, revision).await;
    }

    /// Stores `next`, which was made from `read`. None if the pools have changed since.
    pub async fn swap_pools(
        &self,
        read: &Shared,
        mut next: Shared,
        author: &Author,
    ) -> Result<Option<Shared>, Problem> {
        if next == *read {
            return Ok(Some(next));
        }
        let keys = KEYS.map(|name| self.key(name));
        let conditions =
            keys.iter().zip(read.revisions()).map(|(key, at)| Compare::unchanged(key.clone(), at)).collect();
        let ([config, changes], values) = (keys, next.replace(read, SystemTime::now()));
        let put = |key, value| Put { key, value, lease: 0 };
        let mut puts = vec![put(changes, values.changes), put(self.key(LINEAGE_KEY), values.lineage)];
        puts.push(put(self.key(AUTHOR_KEY), versioned::encode(author).to_string()));
        puts.extend(values.config.map(|value| put(config, value)));
        let stored = self.put(conditions, puts).await.map_err(|problem| {
            let fate = match problem.kind {
                Kind::Usage => "nothing was changed",
                _ => "the change may not have been stored; it is safe to repeat",
            };
            Problem { error: format!("{}, so {fate}", problem.error), ..problem }
        })?;
        Ok(stored.map(|revision| next.stored_at(read, revision)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_author_opens_and_answers_only_for_its_own_write() {
        let author: Author =
            versioned::decode(include_bytes!("../../../../../tests/fixtures/author/1/author"), "", "")
                .unwrap();
        assert_eq!(
            [7, 6].map(|served| author.clone().of_changes_since(served)),
            [Some("root@edge1".into()), None]
        );
    }
}
