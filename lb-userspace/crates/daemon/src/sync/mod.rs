//! Flow sync: a thread of its own that exchanges flows with the peers, so that none of it can hold up the owner.
//!
//! Each node connects to every peer, and *subscribes* to its records. So two nodes have two connections, and each
//! *publishes* on one.
//!
//! ```text
//! rings, scans ─► collector ─► outbox ─► publisher ══ TLS ══► subscriber ─► the peer's tables
//! ```
//!
//! It uses no other module of this crate.

mod agreement;
mod channel;
mod collector;
mod dictionary;
mod failure;
mod identity;
mod listener;
mod node;
mod outbox;
mod peer;
mod publisher;
mod return_paths;
mod subscriber;
mod wire;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use lb_dataplane::{Clock, Maps};
use tokio::sync::oneshot;
use tokio::task::{AbortHandle, JoinSet};

pub use self::channel::SILENCE_TIMEOUT;
pub use self::identity::{Identity, key_id, new_key};
pub use self::listener::admit_port;
pub use self::node::{Node, Scan, Settings, Written};

/// It stops when dropped.
pub struct Running {
    pub node: Arc<Node>,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Running {
    /// `on_change` is called when the owner has something to look at: a peer's ports, its backends, or a snapshot's end.
    pub fn start(
        maps: &Arc<Maps>,
        clock: &Arc<Clock>,
        settings: Settings,
        on_change: Arc<dyn Fn() + Send + Sync>,
    ) -> Result<Self> {
        let node = Arc::new(Node::new(maps, clock, settings, on_change));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let (runtime, (stop, stopped), shared) = (runtime?, oneshot::channel(), Arc::clone(&node));
        let work = async move {
            tokio::select! {
                _ = stopped => {}
                () = collector::run(&shared) => {}
                () = listener::run(&shared) => {}
                () = subscribe_to_all(&shared) => {}
            }
        };
        let thread = std::thread::Builder::new().name("sync".into()).spawn(move || runtime.block_on(work));
        Ok(Self {
            node,
            stop: Some(stop),
            thread: Some(thread.context("cannot start the thread of flow sync")?),
        })
    }

    pub fn has_ended(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop.take();
        self.thread.take().map(JoinHandle::join);
    }
}

/// Keeps a subscriber for each peer, from when this node has its first tables.
async fn subscribe_to_all(node: &Arc<Node>) {
    let (mut settings, mut tasks) = (node.watch_settings(), JoinSet::new());
    let mut running: BTreeMap<IpAddr, AbortHandle> = BTreeMap::new();
    loop {
        let now = Arc::clone(&settings.borrow_and_update());
        running.extract_if(.., |peer, _| !now.peers.contains_key(peer)).for_each(|(_, task)| task.abort());
        for &peer in now.peers.keys().filter(|_| now.has_tables) {
            running.entry(peer).or_insert_with(|| tasks.spawn(subscriber::run(Arc::clone(node), peer)));
        }
        tokio::select! {
            _ = settings.changed() => {}
            Some(Err(error)) = tasks.join_next() => if error.is_panic() {
                return;
            }
        }
    }
}
