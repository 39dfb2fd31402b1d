//! Nodes and an etcd that loses changes, with the etcd as a plain value.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::{KeyValue, Shared};
use crate::api::{BackendRequest, BackendVerb, Edit, Keep, Receipt, RemoveService};
use crate::config::{self, Config};
use crate::desired::Desired;
use crate::edit::{self, Flows};
use crate::plan::Pools;
use crate::state::State;
use crate::time::Now;
use crate::{sharing, versioned};

fn now() -> Now {
    Now { instant: Instant::now(), wall: SystemTime::now() }
}

fn file(names: &[&str]) -> Config {
    let service = |(name, port)| format!("[[service]]\nname = '{name}'\nvip = '203.0.113.1:{port}'\n");
    config::parse(&names.iter().zip(80..).map(service).collect::<String>(), "test.toml".as_ref()).unwrap()
}

#[derive(Clone, Default)]
struct Etcd {
    /// The config, the changes and the lineage, each with its revision.
    keys: [Option<(String, i64)>; 3],
    revision: i64,
    /// Goes on through a wipe, as the wall clock does.
    seconds: u64,
}

impl Etcd {
    fn read(&self) -> Arc<Shared> {
        let pair =
            |(value, revision): (String, i64)| KeyValue { key: String::new(), value: value.into(), revision };
        let [config, changes, lineage] = self.keys.clone().map(|it| it.map(pair));
        Arc::new(Shared::decode(config, changes, lineage).unwrap())
    }

    fn store(&mut self, mut next: Shared) {
        let read = self.read();
        if next == *read {
            return;
        }
        (self.revision, self.seconds) = (self.revision + 1, self.seconds + 1);
        let values = next.replace(&read, SystemTime::UNIX_EPOCH + Duration::from_secs(self.seconds));
        for (key, value) in
            self.keys.iter_mut().zip([values.config, Some(values.changes), Some(values.lineage)])
        {
            *key = value.map(|it| (it, self.revision)).or(key.take());
        }
    }

    fn push(&mut self, names: &[&str]) {
        self.store(self.read().pushed(&file(names), false, now()).unwrap());
    }

    fn wipe(&mut self) {
        *self = Self { seconds: self.seconds, ..Self::default() };
    }
}

struct Node(State);

impl Node {
    fn serving(shared: Arc<Shared>) -> Self {
        let desired = Desired::of_fleet(&Config::default(), &<_>::default(), shared).unwrap();
        Self(State::new(desired, &Pools::default(), now()).unwrap())
    }

    /// From its `fleet.json`.
    fn restart(&mut self) {
        let stored = versioned::encode(self.0.desired.shared.as_deref().unwrap()).to_string();
        *self = Self::serving(Arc::new(versioned::decode(stored.as_bytes(), "", "").unwrap()));
    }

    fn follows(&mut self, etcd: &Etcd) -> bool {
        let Ok(next) = sharing::follow(&self.0, &etcd.read(), None, now()) else { return false };
        self.0 = next.unwrap_or_else(|| self.0.clone());
        true
    }

    fn run(&mut self, etcd: &mut Etcd, edit: &Edit) {
        assert!(self.follows(etcd));
        let edited = edit::apply(&self.0, edit, Some(&Flows::default()), now()).unwrap();
        etcd.store(sharing::edit(&self.0, &etcd.read(), edited, now()).next);
        assert!(self.follows(etcd));
    }

    fn recover(&mut self, etcd: &mut Etcd) -> Receipt {
        let read = etcd.read();
        let unfollowed = sharing::follow(&self.0, &read, None, now()).err();
        let (proposal, _) = sharing::recover(&self.0, (&read, unfollowed), Keep::Node, now()).unwrap();
        etcd.store(proposal.next);
        assert!(self.follows(etcd));
        proposal.receipt
    }
}

fn add_service(name: &str) -> Edit {
    let request = serde_json::json!({ "name": name, "vips": ["203.0.113.2:80"] });
    Edit::AddService(serde_json::from_value(request).unwrap())
}

/// The first node has missed a push.
fn stale_and_current() -> (Etcd, Node, Node) {
    let mut etcd = Etcd::default();
    etcd.push(&["old"]);
    let stale = Node::serving(etcd.read());
    etcd.push(&["old", "web"]);
    let current = Node::serving(etcd.read());
    (etcd, stale, current)
}

#[test]
fn a_command_that_changes_nothing_stores_nothing_in_an_empty_etcd() {
    let mut etcd = Etcd::default();
    let request: BackendRequest = serde_json::from_str(r#"{ "address": "10.0.1.9" }"#).unwrap();
    Node::serving(etcd.read()).run(&mut etcd, &Edit::Backend(BackendVerb::Remove, request));
    assert!(etcd.read().is_void());
}

#[test]
fn commands_on_a_new_node_after_a_wipe_take_no_service_from_the_others() {
    for keeps_lineage in [false, true] {
        let (mut etcd, mut stale, mut current) = stale_and_current();
        etcd.keys = [None, None, if keeps_lineage { etcd.keys[2].take() } else { None }];
        let mut new = Node::serving(etcd.read());
        // More writes than the lineage keeps.
        for _ in 0..70 {
            new.run(&mut etcd, &add_service("extra"));
            new.run(&mut etcd, &Edit::RemoveService(RemoveService { service: "extra".into() }));
            assert!(!current.follows(&etcd) && !stale.follows(&etcd));
        }
    }
}

#[test]
fn a_recovery_on_a_stale_node_rolls_no_other_back() {
    for is_pushed_first in [false, true] {
        let (mut etcd, mut stale, mut current) = stale_and_current();
        etcd.wipe();
        if is_pushed_first {
            etcd.push(&["other"]);
            Node::serving(etcd.read()).run(&mut etcd, &add_service("extra"));
        }
        stale.recover(&mut etcd);
        assert!(!current.follows(&etcd));
        current.recover(&mut etcd);
        assert!(stale.follows(&etcd) && stale.0.config().services.len() == 2);
    }
}

#[test]
fn a_push_after_a_wipe_is_followed_by_nodes_that_lose_no_override() {
    let (mut etcd, _, mut plain) = stale_and_current();
    let mut changed = Node::serving(etcd.read());
    changed.run(&mut etcd, &add_service("extra"));
    etcd.wipe();
    etcd.push(&["new"]);
    plain.restart();
    assert!(plain.follows(&etcd) && !changed.follows(&etcd));
}

#[test]
fn a_recovery_after_a_restart_brings_the_earlier_nodes_along() {
    let mut etcd = Etcd::default();
    etcd.push(&["a"]);
    let snapshot = etcd.clone();
    etcd.push(&["a", "b"]);
    let mut earlier = Node::serving(etcd.read());
    etcd.push(&["a", "b", "c"]);
    let mut newest = Node::serving(etcd.read());
    etcd = snapshot;
    newest.restart();
    newest.recover(&mut etcd);
    assert!(earlier.follows(&etcd) && earlier.0.config().services.len() == 3);
}

#[test]
fn keeping_a_node_lists_what_etcd_loses() {
    let (mut etcd, _, mut node) = stale_and_current();
    etcd.wipe();
    Node::serving(etcd.read()).run(&mut etcd, &add_service("extra"));
    let Receipt { changes, warnings, .. } = node.recover(&mut etcd);
    assert!(changes.iter().any(|it| it.to_string() == "service extra: removed, which ends its flows"));
    assert!(warnings[0].starts_with("etcd loses this change made by command: service extra"));
}

#[test]
fn a_missing_or_blank_config_is_followed_by_no_node_and_mended_by_a_push() {
    for config in [None, Some(""), Some("# hash_key")] {
        let (mut etcd, _, mut node) = stale_and_current();
        etcd.keys[0] = config.map(|text| (text.into(), etcd.revision));
        assert!(!node.follows(&etcd) && !Node::serving(Arc::default()).follows(&etcd));
        etcd.push(&["old", "web"]);
        assert!(node.follows(&etcd));
    }
}

#[test]
fn a_node_that_follows_a_push_warns_as_a_reload_does() {
    let (mut etcd, _, mut node) = stale_and_current();
    let request = serde_json::json!({ "address": "10.0.1.9", "service": "old" });
    node.run(&mut etcd, &Edit::Backend(BackendVerb::Add, serde_json::from_value(request).unwrap()));
    let other = config::parse("[[service]]\nname = 'other'\nvip = '203.0.113.3:80'", "test.toml".as_ref());
    etcd.store(etcd.read().pushed(&other.unwrap(), false, now()).unwrap());
    let warnings = sharing::warnings(&node.0, &Node::serving(etcd.read()).0);
    assert!(warnings.iter().any(|it| it.contains("ends with its service")), "{warnings:?}");
}

/// The fixture has what etcd held after some commands, and the `fleet.json` of a node that followed.
#[test]
fn the_stored_lineage_opens_whole() {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../tests/fixtures/fleet/2");
    let text = |name| std::fs::read_to_string(folder.join(name)).unwrap();
    let copy: Shared = versioned::decode(text("fleet.json").as_bytes(), "", "").unwrap();
    let [config, changes] = copy.revisions();
    let keys = [("config", config), ("changes", changes), ("lineage", changes)];
    let etcd = Etcd { keys: keys.map(|(name, revision)| Some((text(name), revision))), ..Etcd::default() };
    let read = etcd.read();
    assert_eq!(versioned::encode(&*read)["lineage"], versioned::encode(&copy)["lineage"]);
    let stored: serde_json::Value = serde_json::from_str(&text("fleet.json")).unwrap();
    assert_eq!(versioned::encode(&copy), stored);
}
