//! Reads the fleet's pools, and changes them by compare-and-swap.

use std::time::SystemTime;

use lb_model::fleet::{KeyValue, Shared};
use lb_model::problem::{Kind, Problem};

use super::Etcd;
use super::proto::{Compare, Put};

const FOLDER: &str = "pools";
const KEYS: [&str; 2] = ["pools/config", "pools/changes"];
/// A key of its own, which an older lb ignores.
const LINEAGE_KEY: &str = "pools/lineage";

impl Etcd {
    /// With the revision at which it was read.
    pub async fn pools(&self) -> Result<(Shared, i64), Problem> {
        let listed = self.list(FOLDER).await?;
        let find = |name| {
            let key = self.key(name);
            let pair = listed.kvs.iter().find(|pair| pair.key == key.as_bytes())?;
            Some(KeyValue { key, value: pair.value.clone(), revision: pair.mod_revision })
        };
        let [config, changes] = KEYS.map(find);
        Ok((Shared::decode(config, changes, find(LINEAGE_KEY))?, listed.header.revision))
    }

    pub async fn pools_may_have_changed(&self, revision: i64) {
        self.watch(FOLDER, revision).await;
    }

    /// Stores `next`, which was made from `read`. None if the pools have changed since.
    pub async fn swap_pools(&self, read: &Shared, mut next: Shared) -> Result<Option<Shared>, Problem> {
        if next == *read {
            return Ok(Some(next));
        }
        let keys = KEYS.map(|name| self.key(name));
        let conditions =
            keys.iter().zip(read.revisions()).map(|(key, at)| Compare::unchanged(key.clone(), at)).collect();
        let ([config, changes], values) = (keys, next.replace(read, SystemTime::now()));
        let put = |key, value| Put { key, value, lease: 0 };
        let mut puts = vec![put(changes, values.changes), put(self.key(LINEAGE_KEY), values.lineage)];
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
