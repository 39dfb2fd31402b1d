//! A service and its pool.

use std::net::SocketAddr;
use std::num::{NonZeroU16, NonZeroU32};
use std::sync::Arc;
use std::time::Duration;

use lb_common::clock::Seconds;
use lb_common::entry::LINGER;
use lb_common::flow::Protocol;
use lb_common::path::GUE_PORT;
use lb_common::service::Settings;
use lb_table::{Algorithm, Builder, DEFAULT_VNODES};

use super::{
    Access, Affinity, BackendAddress, BackendName, Check, CheckKind, CommandLine, Discover, Mode, Notify,
    ObjectKey, OnDown, Persistence, Pick, QuicLb, ServerId, ServiceName, Timing, Tracking, Vip, Weight,
    WhenAllDown,
};

#[derive(Clone, Debug, PartialEq)]
pub struct Service {
    pub name: ServiceName,
    pub vips: Vec<Vip>,
    pub mode: Mode,
    pub gue_port: Option<NonZeroU16>,
    pub algorithm: Algorithm,
    pub vnodes: Option<NonZeroU16>,
    pub pick: Pick,
    pub affinity: Affinity,
    pub quic_lb: Option<QuicLb>,
    pub persistence: Option<Persistence>,
    pub tracking: Tracking,
    /// None: each protocol's default.
    pub idle_timeout: Option<Duration>,
    /// How long a flow that its client has closed counts as live while it is silent. None: the mode's default.
    pub close_timeout: Option<Duration>,
    /// How long a drained or deleted backend keeps its flows. None: until they end.
    pub drain_timeout: Option<Duration>,
    pub on_down: OnDown,
    /// With fewer usable backends that are no backups, the pool counts as down.
    pub min_backends: u16,
    pub when_all_down: WhenAllDown,
    pub slow_start: Option<Duration>,
    pub max_load: Option<f64>,
    pub second_chance: bool,
    pub access: Access,
    /// As listed. None: the default; empty: no checks.
    pub checks: Option<Vec<Check>>,
    /// Whether `syn` runs beside the listed checks.
    pub syn_check: bool,
    pub notify: Vec<Notify>,
    pub discover: Option<Discover>,
    /// The Kubernetes Service that it was made from.
    pub origin: Option<ObjectKey>,
    pub backends: Vec<Backend>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Backend {
    pub address: BackendAddress,
    pub name: Option<BackendName>,
    pub weight: Weight,
    pub drain: bool,
    /// It takes new flows only while the others count as down.
    pub backup: bool,
    /// With this many open flows it gets no new ones, except from the clients that it has by persistence.
    pub max_flows: Option<NonZeroU32>,
    /// What its QUIC connection ids hold, with `quic_lb`.
    pub server_id: Option<ServerId>,
    /// As listed. None: the service's; empty: no checks.
    pub checks: Option<Arc<[Check]>>,
    /// These run as well as the service's.
    pub notify: Vec<Notify>,
    /// It comes from DNS or Kubernetes, and not from a file or a command.
    pub discovered: bool,
}

/// How a packet gets to a backend that holds the VIP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Wrapping {
    Nothing,
    Ipip,
    Gue { port: u16 },
}

impl Backend {
    pub fn new(address: BackendAddress) -> Self {
        Self {
            address,
            name: None,
            weight: Weight::default(),
            drain: false,
            backup: false,
            max_flows: None,
            server_id: None,
            checks: None,
            notify: Vec::new(),
            discovered: false,
        }
    }
}

impl Service {
    pub fn new(name: ServiceName, vips: Vec<Vip>) -> Self {
        Self {
            name,
            vips,
            mode: Mode::default(),
            gue_port: None,
            algorithm: Algorithm::default(),
            vnodes: None,
            pick: Pick::default(),
            affinity: Affinity::default(),
            quic_lb: None,
            access: Access::default(),
            persistence: None,
            min_backends: 1,
            tracking: Tracking::default(),
            idle_timeout: None,
            close_timeout: None,
            drain_timeout: None,
            on_down: OnDown::default(),
            when_all_down: WhenAllDown::default(),
            slow_start: None,
            max_load: None,
            second_chance: false,
            checks: None,
            syn_check: true,
            notify: Vec::new(),
            discover: None,
            origin: None,
            backends: Vec::new(),
        }
    }

    pub fn backend(&self, address: BackendAddress) -> Option<&Backend> {
        self.backends.iter().find(|backend| backend.address == address)
    }

    /// Whether backends come and go by themselves.
    pub fn finds_backends(&self) -> bool {
        self.discover.is_some() || self.origin.is_some()
    }

    /// For weights that no operator could be told to correct: an algorithm that takes no weights gets equal ones.
    pub fn level_weights_if_needed(&mut self) {
        if self.builder("").admit(&[1, 2]).is_err() {
            self.backends.iter_mut().for_each(|backend| backend.weight.0 = backend.weight.0.min(1));
        }
    }

    pub fn translates(&self) -> bool {
        matches!(self.mode, Mode::Fullnat | Mode::Nat)
    }

    /// Whether a backend that is deleted can keep its flows.
    pub fn keeps_flows(&self) -> bool {
        self.tracking == Tracking::Flows || self.second_chance
    }

    /// How long a deleted backend stays at least, for flows that only a second chance leads to it.
    pub fn linger(&self) -> Duration {
        let seconds = if self.second_chance { self.settings().tcp_timeout.0.into() } else { 0 };
        Duration::from_secs(seconds).min(self.drain_timeout.unwrap_or(Duration::MAX))
    }

    pub fn wrapping(&self) -> Wrapping {
        match self.mode {
            Mode::L2 | Mode::Fullnat | Mode::Nat => Wrapping::Nothing,
            Mode::Ipip => Wrapping::Ipip,
            Mode::Gue => Wrapping::Gue { port: self.gue_port.map_or(GUE_PORT, NonZeroU16::get) },
        }
    }

    pub fn builder(&self, hash_key: &str) -> Builder {
        Builder::new(self.algorithm).key(hash_key).vnodes(self.vnodes.unwrap_or(DEFAULT_VNODES))
    }

    pub fn settings(&self) -> Settings {
        let seconds = |timeout: Duration| Seconds(timeout.as_secs_f64().ceil() as u32);
        let timeout = |default| self.idle_timeout.map_or(Seconds(default), seconds);
        // NAT sees whether the backend has closed too, so there a half-closed flow is as good as an open one.
        let default_close_timeout = if self.translates() { timeout(15 * 60) } else { LINGER };
        Settings {
            translates: self.translates(),
            keeps_client: self.mode == Mode::Nat,
            picks: self.picks(),
            per_packet: self.affinity == Affinity::Packet,
            by_quic_id: self.affinity == Affinity::Quic,
            has_peers: false,
            rejects: self.when_all_down == WhenAllDown::Reject,
            is_bounded: self.max_load.is_some(),
            second_chance: self.second_chance,
            may_reset: self.on_down == OnDown::Reset || self.drain_timeout.is_some(),
            tracked: self.tracking == Tracking::Flows,
            // Then a flood and other nodes send a client where persistence most likely has it.
            by_client: self.affinity == Affinity::Client || self.persistence.is_some(),
            close_timeout: self.close_timeout.map_or(default_close_timeout, seconds),
            tcp_timeout: timeout(15 * 60),
            udp_timeout: timeout(30),
        }
    }

    /// The first port that the service has by itself, not in a range.
    pub fn single_port(&self, protocol: Protocol) -> Option<u16> {
        self.vips.iter().filter(|vip| vip.protocol == protocol).find_map(|vip| vip.ports.single())
    }

    /// The checks that run: those listed, with `syn` beside them where there is a port for it. NAT has no `syn`,
    /// and `tcp` by default.
    pub fn checks_in_force(&self) -> Vec<Check> {
        self.with_default_checks(self.checks.as_deref())
    }

    /// The same for one backend, whose own list takes the place of the service's.
    pub fn checks_of(&self, backend: &Backend) -> Vec<Check> {
        self.with_default_checks(backend.checks.as_deref().or(self.checks.as_deref()))
    }

    /// Those of its `exec` checks and its `notify`, and of its backends'.
    pub fn commands(&self) -> impl Iterator<Item = &CommandLine> {
        let of_backends = self.backends.iter().map(|it| (it.checks.as_deref(), &it.notify));
        let all = std::iter::once((self.checks.as_deref(), &self.notify)).chain(of_backends);
        all.flat_map(|(checks, notify)| {
            checks.into_iter().flatten().filter_map(Check::command).chain(notify.iter().map(|it| &it.command))
        })
    }

    fn with_default_checks(&self, listed: Option<&[Check]>) -> Vec<Check> {
        let mut checks = match listed {
            Some([]) => return Vec::new(),
            listed => listed.unwrap_or_default().to_vec(),
        };
        if self.translates() {
            let tcp = Check::new(CheckKind::Tcp, Timing::default());
            checks
                .extend(Some(tcp).filter(|_| checks.is_empty() && self.single_port(Protocol::Tcp).is_some()));
            return checks;
        }
        let timing = checks.first().map_or_else(Timing::default, |check| check.timing);
        let syn = Check::new(CheckKind::Syn, timing);
        let is_listed = checks.iter().any(|check| check.kind == CheckKind::Syn);
        if self.syn_check && !is_listed && !self.syn_targets(&syn).is_empty() {
            checks.insert(0, syn);
        }
        checks
    }

    /// What a `syn` check connects to: the check's port, or else each single port, on its address or every TCP VIP.
    pub fn syn_targets(&self, check: &Check) -> Vec<SocketAddr> {
        let tcp = self.vips.iter().filter(|vip| vip.protocol == Protocol::Tcp);
        let port = |vip: &Vip| check.port.map(NonZeroU16::get).or(vip.ports.single());
        let mut targets: Vec<_> = tcp
            .filter_map(|vip| {
                Some(SocketAddr::new(check.address.unwrap_or(vip.prefix().first_host()), port(vip)?))
            })
            .collect();
        targets.sort_unstable();
        targets.dedup();
        targets
    }

    /// The port on a backend's own address that any other check goes to.
    pub fn check_port(&self, check: &Check) -> Option<u16> {
        check.port.map(NonZeroU16::get).or_else(|| match check.kind {
            CheckKind::Dns(_) => self.single_port(Protocol::Udp).or(Some(53)),
            CheckKind::Udp(_) => self.single_port(Protocol::Udp),
            CheckKind::Exec(_) => self.single_port(Protocol::Tcp).or(self.single_port(Protocol::Udp)),
            _ => self.single_port(Protocol::Tcp),
        })
    }
}
