//! The state as last written to the data path. Questions are answered from it and from the maps, never by the owner.
//! It is made from `reconcile`.

mod access;
mod explain;
mod listing;
mod services;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use lb_dataplane::{Clock, FailureCounts, Generation, Maps, Placed, Placement};
use lb_host::health::CheckTimes;
use lb_host::net;
use lb_host::programs::Programs;
use lb_model::api::{
    FlowTableStatus, InterfaceStatus, NatTableStatus, NextProgram, PeerStatus, SendFailures, ServiceStatus,
    Status, StatusQuery, TableQuery, TableReport,
};
use lb_model::change::Change;
use lb_model::config::{Announce, Config, Prefix, XdpMode};
use lb_model::desired::Desired;
use lb_model::fleet::Conflict;
use lb_model::histogram::Histogram;
use lb_model::plan::{self, Member, Pool, PoolKey, Pools, Selection};
use lb_model::problem::Problem;
use lb_model::readiness::{Obstacle, Readiness};
use rustc_hash::FxHashMap;
use tokio::sync::watch;

pub use self::listing::lets_through;
use crate::dns::Reports;
use crate::reconcile::{FailingHandshakes, Meters, Reconciler, Repairs};
use crate::{history, sync};

/// None until the first results are in.
pub type Views = watch::Receiver<Option<Arc<View>>>;

/// How far the node is in step with etcd and with its state directory.
#[derive(Clone, Default, PartialEq)]
pub struct Following {
    /// The plan that last applied the fleet's pools.
    pub followed: Generation,
    /// Why etcd's pools are refused.
    pub conflict: Option<Conflict>,
    pub store_error: Option<String>,
}

#[derive(Clone)]
pub struct View {
    pub(super) desired: Desired,
    pools: Pools,
    placement: Arc<Placement>,
    /// Without their failures, which are read for each question.
    interfaces: Vec<InterfaceStatus>,
    failures: Arc<FailureCounts>,
    pub(super) link_names: FxHashMap<u32, String>,
    routes: Option<Vec<Prefix>>,
    into: Option<String>,
    next: Option<NextProgram>,
    peers: Vec<PeerStatus>,
    pub(super) flow_sync: Option<Arc<sync::Node>>,
    /// The VIPs that are addresses of the host's own.
    own_vips: BTreeSet<IpAddr>,
    shares_nat_ports: bool,
    repairs: Repairs,
    lookups: Reports,
    programs: Option<Arc<Programs>>,
    failing_handshakes: FailingHandshakes,
    pub(super) is_ready: bool,
    pub(super) readiness: Arc<Readiness>,
    pub(super) is_drained: bool,
    pub(super) generation: Generation,
    pub(super) following: Following,
    pub build_times: Histogram,
    pub check_times: CheckTimes,
    meters: FxHashMap<PoolKey, Meters>,
    pub(super) maps: Arc<Maps>,
    pub(super) clock: Arc<Clock>,
}

impl View {
    pub(super) fn of(
        reconciler: &Reconciler,
        placement: Arc<Placement>,
        following: Following,
        lookups: &Reports,
    ) -> Self {
        let (state, kernel, topology) = (reconciler.state(), reconciler.kernel(), reconciler.topology());
        let config = state.config();
        let interface = |name| {
            let link = topology.named(name).ok();
            let attachment =
                kernel.links.attachments().find(|it| Some(it.ifindex) == link.map(|link| link.index));
            InterfaceStatus {
                name: name.to_string(),
                xdp_mode: attachment.map(|it| if it.is_native { XdpMode::Native } else { XdpMode::Generic }),
                program_id: attachment.map(|_| kernel.data_path.program.id()),
                called_by: attachment.and_then(|it| it.caller),
                up: link.is_some_and(|link| link.is_running),
                send_failures: SendFailures::default(),
            }
        };
        Self {
            desired: state.desired.clone(),
            pools: state.pools.clone(),
            placement,
            interfaces: config.interfaces.iter().map(interface).collect(),
            failures: Arc::clone(kernel.links.failures()),
            link_names: topology.links.iter().map(|link| (link.index, link.name.clone())).collect(),
            routes: (config.announce == Announce::Route)
                .then(|| reconciler.routed_vips().into_iter().collect()),
            peers: (reconciler.peers().into_iter())
                .map(|(address, mac)| PeerStatus {
                    address,
                    mac: mac.as_ref().map(ToString::to_string),
                    sync: None,
                })
                .collect(),
            flow_sync: reconciler.sync().cloned(),
            into: kernel.links.caller_slot(),
            next: kernel.data_path.program.next().cloned(),
            own_vips: net::own_vips(config, topology),
            shares_nat_ports: reconciler.shares_nat_ports(),
            repairs: reconciler.repairs().clone(),
            lookups: lookups.clone(),
            programs: reconciler.programs().cloned(),
            failing_handshakes: Arc::clone(reconciler.failing_handshakes()),
            is_ready: reconciler.startup().is_ready(),
            readiness: Arc::clone(reconciler.readiness()),
            is_drained: reconciler.is_drained(),
            generation: kernel.writer.generation(),
            following,
            build_times: kernel.writer.build_times(),
            check_times: reconciler.observer().check_times(),
            meters: reconciler.observer().meters(),
            maps: Arc::clone(&kernel.data_path.maps),
            clock: Arc::clone(&kernel.data_path.clock),
        }
    }

    pub(super) fn has_reached(&self, generation: Generation) -> bool {
        self.placement.has_reached(generation)
    }

    /// The same, of only the services that these changes name.
    pub(super) fn has_built(&self, changes: &[Change], generation: Generation) -> bool {
        let mut lagging = self.pools().filter(|(_, placed)| placed.generation < generation);
        !lagging.any(|(pool, _)| changes.iter().any(|it| it.service.as_ref() == Some(&pool.service.name)))
    }

    /// Whether a table has yet to be built without a backend that is being removed.
    pub(super) fn may_send_to_fenced(&self) -> bool {
        self.pools().any(|(pool, placed)| {
            pool.members
                .iter()
                .any(|it| it.is_fenced && placed.may_send_new_flows(it.backend.address, self.generation))
        })
    }

    /// Why this node should get no traffic, or none of one service.
    pub(super) fn obstacle(&self, service: Option<&str>) -> Result<Option<&Obstacle>, Problem> {
        let Some(selector) = service else { return Ok(self.readiness.obstacle()) };
        let name = &self.config().select(selector)?.name;
        let pool = self.pools.iter().find(|pool| pool.service.name == *name);
        Ok(pool.and_then(|pool| self.readiness.obstacle_of(pool.key)))
    }

    pub fn config(&self) -> &Config {
        &self.desired.config
    }

    pub(super) fn pools(&self) -> impl Iterator<Item = (&Pool, &Placed)> {
        self.placement.join(&self.pools)
    }

    fn touched<'a>(&'a self, changes: &'a [Change]) -> impl Iterator<Item = (&'a Pool, &'a Member)> {
        changes.iter().filter_map(|change| {
            let pool = self.pools.iter().find(|pool| Some(&pool.service.name) == change.service.as_ref())?;
            Some((pool, pool.member(change.backend?)?))
        })
    }

    pub fn has_settled(&self, changes: &[Change]) -> bool {
        self.touched(changes).all(|(pool, member)| member.is_settled(&pool.service))
    }

    /// Why the backends that a command touched get no flows.
    pub fn obstacles(&self, changes: &[Change]) -> Vec<String> {
        let obstacle = |(pool, member): (&Pool, &Member)| {
            let exclusion = Selection::of(pool).exclusion(member)?;
            let remedy =
                if exclusion == plan::Exclusion::Draining { "; `lb backend enable` ends that" } else { "" };
            Some(format!(
                "backend {} gets no flows of service {} yet: {exclusion}{remedy}",
                member.backend.address, pool.service.name
            ))
        };
        self.touched(changes).filter_map(obstacle).collect()
    }

    pub fn status(&self, query: &StatusQuery) -> Result<Status, Problem> {
        let selected = query.service.as_deref().map(|selector| self.config().select(selector)).transpose()?;
        let now = self.clock.now()?;
        let (counts, totals) = (self.maps.count_flows(now), self.maps.cpus.totals());
        let pools = self.pools().filter(|(pool, _)| selected.is_none_or(|it| it.name == pool.service.name));
        let hidden = net::hidden_ports(self.config(), &self.own_vips).unwrap_or_default();
        let services = pools.map(|(pool, placed)| ServiceStatus {
            hidden_ports: hidden.iter().filter(|it| it.service == pool.service.name).cloned().collect(),
            ..self.service(pool, placed, &counts, query)
        });
        let (sync, mut of_peers) = self.flow_sync.as_ref().map(|node| node.status()).unzip();
        let peer = |it: &PeerStatus| PeerStatus {
            sync: of_peers.as_mut().and_then(|all| all.remove(&it.address)),
            ..it.clone()
        };
        Ok(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            ready: self.is_ready,
            obstacle: self.readiness.obstacle().cloned(),
            drained: self.is_drained,
            routes: self.routes.clone(),
            fleet: None,
            kubernetes: None,
            store_error: self.following.store_error.clone(),
            events_error: history::error(),
            repairs: self.repairs.status(),
            programs: self.programs.as_ref().map(|it| it.status(self.config())),
            interfaces: self.interfaces(),
            services: services
                .filter(|service| query.backend.is_none() || !service.backends.is_empty())
                .collect(),
            flow_table: FlowTableStatus {
                max_flows: self.config().capacity.max_flows,
                entries: counts.entries,
                used: counts.used,
                untracked: totals.untracked,
                skipped_syns: totals.skipped_syns,
            },
            nat_table: self.maps.nat().map(|nat| NatTableStatus {
                records: nat.size().0.into(),
                used: counts.nat_used,
                shares_ports: self.shares_nat_ports,
            }),
            remembered_clients: self.maps.picks().map(|_| counts.clients),
            peers: self.peers.iter().map(peer).collect(),
            sync,
            access: self.access(selected)?,
            quic: self.quic(now),
            into: self.into.clone(),
            next: self.next.clone(),
            drops: totals.drops.iter().map(|(reason, count)| (reason.name().to_owned(), *count)).collect(),
            overrides: self.desired.overrides.describe(self.config()),
        })
    }

    fn interfaces(&self) -> Vec<InterfaceStatus> {
        let failures = self.failures.read();
        let complete = |it: &InterfaceStatus| InterfaceStatus {
            send_failures: failures.get(&it.name).copied().unwrap_or_default(),
            ..it.clone()
        };
        self.interfaces.iter().map(complete).collect()
    }

    pub fn table(&self, query: &TableQuery) -> Result<TableReport, Problem> {
        let name = &self.config().select_or_only(query.service.as_deref())?.name;
        let table = self
            .pools()
            .find(|(pool, _)| pool.service.name == *name)
            .map(|(_, placed)| self.maps.table(placed.id));
        Ok(TableReport::new(name.clone(), &table.unwrap_or_default()))
    }
}
