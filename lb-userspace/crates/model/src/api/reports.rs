//! What the daemon answers, and `--json` prints.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;

use lb_table::Table;
use serde::{Deserialize, Serialize};

use super::{
    AccessStatus, DiscoveryStatus, FleetStatus, KubernetesStatus, PeerSyncStatus, ProgramsStatus, QuicStatus,
    RepairStatus, SyncStatus,
};
use crate::change::Change;
use crate::config::{
    Affinity, BackendAddress, BackendName, Mode, ObjectKey, OnDown, Pick, Prefix, QuicLb, ServiceName,
    Tracking, Vip, Weight, WhenAllDown, XdpMode,
};
use crate::edit::Untracked;
use crate::handshakes::Handshakes;
use crate::hidden_ports::HiddenPorts;
use crate::hop::Caveat;
use crate::plan::Health;
use crate::problem::count;
use crate::readiness::Obstacle;
use crate::reason::ReasonKind;

/// What a command did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Receipt {
    /// False if all was so already. Of a dry run: whether the real one would change anything.
    pub changed: bool,
    pub changes: Vec<Change>,
    pub warnings: Vec<String>,
    /// Of a reload: the slots that get another owner, by service.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slots_moved: Option<BTreeMap<ServiceName, usize>>,
    /// Of a reload: the changes made by command that stay in force.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub overrides: Option<Vec<Change>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    /// Whether the start has ended.
    pub ready: bool,
    /// Why this node should get no traffic. `/readyz` fails with it.
    pub obstacle: Option<Obstacle>,
    /// By `lb node drain`.
    pub drained: bool,
    /// The VIPs that `announce = "route"` has a route to now.
    pub routes: Option<Vec<Prefix>>,
    /// Only with `--etcd`.
    pub fleet: Option<FleetStatus>,
    /// Only with `--kubernetes`.
    pub kubernetes: Option<KubernetesStatus>,
    /// Why the state directory is behind what the daemon serves.
    pub store_error: Option<String>,
    /// Why the latest events are not in the state directory.
    pub events_error: Option<String>,
    /// What something else has undone in the kernel.
    #[serde(default)]
    pub repairs: Vec<RepairStatus>,
    /// Only with `--allow-exec`.
    pub programs: Option<ProgramsStatus>,
    pub interfaces: Vec<InterfaceStatus>,
    pub services: Vec<ServiceStatus>,
    pub flow_table: FlowTableStatus,
    /// Only while a service has mode `fullnat`.
    pub nat_table: Option<NatTableStatus>,
    /// In all services. Only while one picks its backends.
    pub remembered_clients: Option<u64>,
    #[serde(default)]
    pub peers: Vec<PeerStatus>,
    /// Only with a `sync_key_file`.
    pub sync: Option<SyncStatus>,
    #[serde(default)]
    pub access: AccessStatus,
    /// Only while a service has `affinity = "quic"`.
    pub quic: Option<QuicStatus>,
    /// The slot that another XDP program calls ours from, with `--into`.
    pub into: Option<String>,
    /// With `--next`.
    pub next: Option<NextProgram>,
    pub drops: BTreeMap<String, u64>,
    pub overrides: Vec<Change>,
}

impl Status {
    pub fn why_unready(&self) -> &'static str {
        if self.sync.as_ref().is_some_and(|sync| !sync.awaited.is_empty()) {
            "it waits for its backends' first check results, and then for its peers' flows"
        } else {
            "some backends have no check result yet, or a VIP cannot be held"
        }
    }
}

/// The XDP program that gets the packets that are not ours.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NextProgram {
    pub pin: std::path::PathBuf,
    pub program_id: u32,
    /// Why that is no longer the program at the pin.
    pub error: Option<String>,
}

/// Another balancer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerStatus {
    pub address: IpAddr,
    /// None unless it answers on one of our links.
    pub mac: Option<String>,
    /// Only with a `sync_key_file`.
    pub sync: Option<PeerSyncStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InterfaceStatus {
    pub name: String,
    /// None while the interface is missing.
    pub xdp_mode: Option<XdpMode>,
    pub program_id: Option<u32>,
    /// With `--into`: the id of the program that is attached.
    pub called_by: Option<u32>,
    pub up: bool,
    #[serde(default)]
    pub send_failures: SendFailures,
}

/// Frames that were forwarded and then lost since the daemon's start, as far as the kernel tells.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct SendFailures {
    /// They were to leave by this interface, and its driver did not take them.
    pub transmit: u64,
    /// They came in by this interface, and did not get to the one that they were to leave by.
    pub redirect: u64,
    /// Whether the kernel's tracepoints count too, and not only the driver.
    pub traced: bool,
}

impl SendFailures {
    pub fn total(self) -> u64 {
        self.transmit + self.redirect
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServiceStatus {
    pub name: ServiceName,
    pub vips: Vec<Vip>,
    pub mode: Mode,
    pub algorithm: String,
    /// Only with `discover`.
    pub discovery: Option<DiscoveryStatus>,
    /// The Kubernetes Service that it was made from.
    pub kubernetes_service: Option<ObjectKey>,
    #[serde(default)]
    pub pick: Pick,
    pub affinity: Affinity,
    pub quic_lb: Option<QuicLb>,
    /// The prefixes in its `deny`, and in its `clients`.
    #[serde(default)]
    pub deny: usize,
    #[serde(default)]
    pub clients: usize,
    pub client_rate: Option<u32>,
    /// Its timeout, and its prefixes if it has any.
    pub persistence: Option<String>,
    #[serde(default)]
    pub min_backends: u16,
    /// Whether the pool counts as down, and its backups take the new flows.
    #[serde(default)]
    pub on_backups: bool,
    pub tracking: Tracking,
    pub second_chance: bool,
    pub on_down: OnDown,
    pub when_all_down: WhenAllDown,
    /// Whether `when_all_down = "try-all"` is in effect now.
    pub trying_all: bool,
    /// Why this node should get no new flows of the service.
    pub obstacle: Option<Obstacle>,
    #[serde(default)]
    pub hidden_ports: Vec<HiddenPorts>,
    pub checks: Vec<String>,
    pub table_digest: String,
    pub drain_timeout_seconds: Option<u64>,
    /// Its packets among the node's `drops`, without the reasons that have none.
    #[serde(default)]
    pub drops: BTreeMap<String, u64>,
    pub backends: Vec<BackendStatus>,
    /// Deleted backends with no live flows, which flows that their clients have closed can still reach.
    #[serde(default)]
    pub departed: Vec<BackendAddress>,
}

impl ServiceStatus {
    /// Whether new flows are turned away because of the backends' `max_flows`.
    pub fn is_full(&self) -> bool {
        let mut takers = self.backends.iter().filter(|backend| backend.slots > 0).peekable();
        takers.peek().is_some() && takers.all(|it| it.max_flows.is_some_and(|limit| it.open_flows >= limit))
    }

    /// Why the backend's drain may never end.
    pub fn endless_drain(&self, backend: &BackendStatus) -> Option<String> {
        if backend.state != BackendState::Draining
            || backend.udp_flows == 0
            || self.drain_timeout_seconds.or(backend.deadline_seconds).is_some()
        {
            return None;
        }
        let blind = if backend.health == Health::Unchecked {
            ", even if its server is gone, as it has no check"
        } else {
            ""
        };
        Some(format!("it keeps {} until the senders pause{blind}", count(backend.udp_flows, "UDP flow")))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BackendState {
    Active,
    Draining,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[expect(clippy::struct_excessive_bools, reason = "each is a field of the JSON")]
pub struct BackendStatus {
    pub address: IpAddr,
    pub port: Option<NonZeroU16>,
    pub name: Option<BackendName>,
    pub weight: Weight,
    #[serde(default)]
    pub backup: bool,
    /// Whether it comes from DNS or Kubernetes.
    #[serde(default)]
    pub discovered: bool,
    pub max_flows: Option<u32>,
    /// In hex.
    pub server_id: Option<String>,
    /// Whether it is the balancer's own host.
    #[serde(default)]
    pub own_host: bool,
    pub state: BackendState,
    pub health: Health,
    /// The kinds of its checks, if it has its own.
    pub checks: Option<Vec<String>>,
    /// Why it has no slots.
    pub reason: Option<String>,
    pub reason_kind: Option<ReasonKind>,
    /// Why it is down, whatever its state.
    pub failure: Option<String>,
    pub failure_kind: Option<ReasonKind>,
    /// Why some packets cannot reach it.
    pub warning: Option<String>,
    /// Set while clients' handshakes with it do not finish, though those with its peers do.
    pub failing_handshakes: Option<Handshakes>,
    pub next_hop: Option<NextHop>,
    /// Whether it has been enabled, and has passed no check since.
    #[serde(default)]
    pub awaits_check: bool,
    /// How far `slow_start` has come, in percent.
    pub ramp: Option<u8>,
    pub slots: u32,
    pub flows: u32,
    pub idle_flows: u32,
    /// Those of the live flows that are past their handshake, and have not been closed.
    #[serde(default)]
    pub open_flows: u32,
    /// Closed by their clients, and silent past `close_timeout`. Its server may still answer them.
    #[serde(default)]
    pub closed_flows: u32,
    /// The clients that persistence returns to it.
    #[serde(default)]
    pub remembered_clients: u32,
    /// In NAT: the recent connections in which it has sent a packet, and those whose SYN it has left unanswered.
    #[serde(default)]
    pub answered_flows: u32,
    #[serde(default)]
    pub unanswered_flows: u32,
    /// Whether `drain_timeout` or a deadline has ended its flows.
    #[serde(default)]
    pub drain_timed_out: bool,
    /// Those of the live flows that are UDP.
    #[serde(default)]
    pub udp_flows: u32,
    /// In NAT: those of them in which it has sent a packet.
    #[serde(default)]
    pub answered_udp_flows: u32,
    /// Which flows it may have beyond those counted.
    #[serde(default)]
    pub untracked_flows: Untracked,
    /// How long it has been draining.
    pub draining_seconds: Option<u64>,
    /// The time that is left until the deadline of its drain.
    pub deadline_seconds: Option<u64>,
    /// Its checks' attempts, all kinds together, since the daemon began to make them.
    #[serde(default)]
    pub checks_passed: u64,
    #[serde(default)]
    pub checks_failed: u64,
    /// How long the last attempt of its slowest check took.
    pub check_seconds: Option<f64>,
    pub new_flows: u64,
    pub packets: u64,
    pub bytes: u64,
}

impl BackendStatus {
    /// Whether clients' connections through NAT get no answer from it, though no check has failed.
    pub fn is_unanswering(&self) -> bool {
        self.unanswered_flows >= 3 && self.answered_flows == 0 && self.health != Health::Down
    }

    /// Its address, and its name if it has one.
    pub fn label(&self) -> String {
        self.backend().labelled(self.name.as_ref())
    }

    pub fn backend(&self) -> BackendAddress {
        BackendAddress { ip: self.address, port: self.port }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NextHop {
    pub interface: String,
    pub gateway: Option<IpAddr>,
    pub mac: String,
    pub mtu: u32,
    /// The address that checks, tunnels and NAT send from, unless `nat_sources` names others.
    pub source: Option<IpAddr>,
    pub vrf: Option<String>,
    #[serde(default)]
    pub caveats: Vec<Caveat>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlowTableStatus {
    pub max_flows: u32,
    pub entries: u64,
    pub used: u64,
    /// Packets whose flow found no room.
    pub untracked: u64,
    pub skipped_syns: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NatTableStatus {
    pub records: u64,
    /// By flows, and by ports that are held after theirs.
    pub used: u64,
    /// Whether flows get ports that the host's own connections may get too.
    #[serde(default)]
    pub shares_ports: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableReport {
    pub service: ServiceName,
    pub digest: String,
    pub backends: Vec<String>,
    pub slots: Vec<u16>,
}

impl TableReport {
    pub fn new(service: ServiceName, table: &Table) -> Self {
        Self {
            service,
            digest: table.digest(),
            backends: table.backends().to_vec(),
            slots: table.slots().to_vec(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explanation {
    pub service: ServiceName,
    pub slot: usize,
    /// Where the flow's next packet goes. None: it is dropped or answered with a reset.
    pub backend: Option<BackendAddress>,
    /// Where a new connection with these addresses and ports goes.
    pub slot_owner: Option<BackendAddress>,
    /// That of `backend`.
    pub backend_name: Option<BackendName>,
    /// The VIP that was asked about, or that the service's name stood for.
    pub vip: Option<Vip>,
    /// The backend that persistence returns the client to.
    pub remembered_backend: Option<BackendAddress>,
    pub flow: Option<TrackedFlow>,
    /// Where `backend` comes from, if that is DNS or Kubernetes.
    pub discovered_from: Option<String>,
    /// The rule of a deny or client list that drops its packets.
    pub refused_by: Option<String>,
    pub why: String,
    /// If asked for: where a new flow goes now, and then as each of these fails.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owners: Option<Vec<BackendAddress>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TrackedFlow {
    pub backend: BackendAddress,
    pub state: String,
    /// What the backend sees as the client.
    pub nat_source: Option<SocketAddr>,
    /// With flow sync: whether it has been sent to the peers, or has come from one.
    pub synced: Option<bool>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Export {
    /// The text of a config file.
    pub config: String,
    /// The same, listing what DNS and Kubernetes give now in place of asking them. None if they give nothing.
    pub resolved: Option<String>,
}
