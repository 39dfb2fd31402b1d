//! Starts and stops flow sync, and keeps it told of the config, the host and the maps.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use lb_common::flow::HashKey;
use lb_dataplane::Placement;
use lb_model::config::{Config, SyncKey};
use lb_model::plan::{Claim, NatPlan, Pools, PortShares};
use lb_model::readiness::Cause;

use super::{Kernel, Observer};
use crate::inbox::Inbox;
use crate::sync::{Identity, Node, Running, Settings, Written};

pub struct Peering {
    running: Option<Running>,
    on_change: Arc<dyn Fn() + Send + Sync>,
    /// Those that the running identities are of.
    keys: Arc<[SyncKey]>,
    /// The address by which the peers know this node. It outlasts a link that is down, and so has lost its addresses.
    own: Option<IpAddr>,
    has_tables: bool,
    rejoin: Rejoin,
    /// The ports that this node has last claimed.
    claim: Claim,
}

/// A node that may have been cut off lacks what its peers have opened meanwhile, and would break those flows.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rejoin {
    Done,
    /// It begins when the node could serve again.
    Owed,
    Waiting,
}

impl Peering {
    pub fn new<Job: Send + 'static>(inbox: &Inbox<Job>) -> Self {
        let inbox = inbox.clone();
        let on_change = Arc::new(move || inbox.post(|events| events.peer_changed = true));
        Self {
            running: None,
            on_change,
            keys: Arc::default(),
            own: None,
            has_tables: false,
            rejoin: Rejoin::Done,
            claim: Claim::default(),
        }
    }

    pub fn node(&self) -> Option<&Arc<Node>> {
        self.running.as_ref().map(|running| &running.node)
    }

    /// Whether its thread has died, so that the next `follow` starts another.
    pub fn has_failed(&self) -> bool {
        self.running.as_ref().is_some_and(Running::has_ended)
    }

    /// For a daemon that has its first tables: whether it has the peers' flows too, or has waited long enough.
    pub fn may_start(&mut self) -> bool {
        let Some(Running { node, .. }) = &self.running else { return true };
        if !std::mem::replace(&mut self.has_tables, true) {
            node.configure(Settings { has_tables: true, ..Settings::clone(&node.settings()) });
        }
        node.may_start()
    }

    /// Whether the node must wait for its peers' flows before it serves again.
    pub fn must_rejoin(&mut self) -> bool {
        let is_over = |node: &Arc<Node>| self.rejoin == Rejoin::Waiting && node.may_start();
        if self.node().is_none_or(is_over) {
            self.rejoin = Rejoin::Done;
        }
        self.rejoin != Rejoin::Done
    }

    pub fn is_rejoining(&self) -> bool {
        self.rejoin == Rejoin::Waiting
    }

    /// `cause` is why the node does not serve.
    pub fn follow_readiness(&mut self, cause: Option<Cause>) {
        match (cause, self.node()) {
            (
                Some(Cause::NoInterface | Cause::LinkDown | Cause::NoNextHop | Cause::BackendsDown),
                Some(_),
            ) => {
                self.rejoin = Rejoin::Owed;
            }
            (Some(Cause::Starting), Some(node)) if self.rejoin == Rejoin::Owed => {
                node.await_again();
                self.rejoin = Rejoin::Waiting;
            }
            _ => {}
        }
    }

    /// Keeps the backends that only a peer has, for as long as it has flows with them.
    pub fn add_lacked_backends(&self, pools: &mut Pools) -> bool {
        let mut has_added = false;
        for (service, backend) in self.node().map(|node| node.take_lacked_backends()).unwrap_or_default() {
            if pools.add_leaving(&service, backend, Instant::now()) {
                tracing::info!(%service, %backend, "keeping a backend that only a peer has, until its flows end");
                has_added = true;
            }
        }
        has_added
    }

    /// Keeps the plan to this node's part of the shared sources' ports.
    pub fn share_ports(&mut self, plan: &mut NatPlan, config: &Config, observer: &Observer) {
        if !config.shares_nat_sources() {
            return;
        }
        self.find_own_address(config, observer);
        let claims = self.node().map(|node| node.claims()).unwrap_or_default();
        let shares = PortShares {
            nodes: config.peers.iter().copied().collect(),
            own: self.own.filter(|_| !self.node().is_some_and(|node| node.is_unlisted())),
            claims,
            earlier: std::mem::take(&mut self.claim),
        };
        plan.share(&shares, |peer| observer.hop_on_link(peer));
        self.claim = plan.claim.clone();
    }

    fn find_own_address(&mut self, config: &Config, observer: &Observer) {
        let listed = config.peers.iter().copied().filter(|&ip| observer.topology.holds(ip)).min();
        let still_listed = self.own.filter(|ip| config.peers.contains(ip));
        let routed = || config.peers.iter().find_map(|&peer| observer.source_for(peer));
        self.own = listed.or(still_listed).or_else(routed).or(self.own);
    }

    fn peers(&self, config: &Config, observer: &Observer) -> BTreeMap<IpAddr, Option<IpAddr>> {
        let is_own = |ip: &IpAddr| observer.topology.holds(*ip) || Some(*ip) == self.own;
        let from = |peer: IpAddr| {
            let mut listed = config.peers.iter().copied().filter(is_own);
            listed.find(|own| own.is_ipv4() == peer.is_ipv4()).or_else(|| observer.source_for(peer))
        };
        config.peers.iter().filter(|ip| !is_own(ip)).map(|&peer| (peer, from(peer))).collect()
    }

    /// After each write. `is_ready` says that the daemon's start has ended, so that nothing waits for the peers.
    pub fn follow(
        &mut self,
        (config, observer): (&Config, &Observer),
        kernel: &mut Kernel,
        (pools, placement, slot_key): (&Pools, &Arc<Placement>, HashKey),
        nat: Option<&NatPlan>,
        is_ready: bool,
    ) -> Result<()> {
        let port = config.sync.as_ref().map(|sync| sync.port);
        self.running.take_if(|running| Some(running.node.settings().port) != port || running.has_ended());
        kernel.writer.set_synced(config.sync.is_some());
        let Some(sync) = &config.sync else {
            kernel.data_path.maps.cpus.set_syncing(false);
            return Ok(());
        };
        self.find_own_address(config, observer);
        self.has_tables |= is_ready;
        let before = self.node().map(|node| node.settings());
        let keys = match before.as_ref().filter(|_| self.keys == sync.keys) {
            Some(before) => Arc::clone(&before.keys),
            None => sync.keys.iter().map(Identity::new).collect::<Result<_>>()?,
        };
        self.keys = Arc::clone(&sync.keys);
        let topology = before.map(|it| Arc::clone(&it.topology)).filter(|it| **it == observer.topology);
        let settings = Settings {
            port: sync.port,
            flows: sync.flows,
            keys,
            peers: self.peers(config, observer),
            claim: nat.map(|plan| plan.claim.clone()).unwrap_or_default(),
            topology: topology.unwrap_or_else(|| Arc::new(observer.topology.clone())),
            has_tables: self.has_tables,
        };
        let node = if let Some(running) = &self.running {
            running.node.configure(settings);
            &running.node
        } else {
            let (maps, clock) = (&kernel.data_path.maps, &kernel.data_path.clock);
            &self.running.insert(Running::start(maps, clock, settings, Arc::clone(&self.on_change))?).node
        };
        if is_ready && self.rejoin != Rejoin::Waiting {
            node.await_nobody();
        }
        let moved = kernel.writer.take_moved_slots().collect();
        node.follow(Written { pools: pools.clone(), placement: Arc::clone(placement), slot_key, moved });
        Ok(())
    }
}
