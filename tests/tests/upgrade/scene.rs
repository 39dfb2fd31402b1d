//! A site that the old build has served for a while, and the checks that nothing of it is lost.
//!
//! The balancer is attached to two interfaces. Each family arrives by one, so both carry traffic during an upgrade.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use lb_tests::{Addresses, Balancer, Bench, Family, Process, Server, VIP, eventually, wait_for};

use crate::clients::Clients;
use crate::meter::Meter;
use crate::node::{Build, Node};
use crate::services::{self, CHECK_PORT, Kind, Service};
use crate::snapshot::Snapshot;

/// The backends, by what happens to them before the upgrade.
const DRAINED: usize = 0;
const REWEIGHTED: usize = 1;
const DOWN: usize = 2;
const ADDED: usize = 3;
const BACKENDS: usize = 4;

/// So many that each of three backends has some of each group of flows, but for once in a million times.
const FLOWS: usize = 36;
const LATER_FLOWS: usize = 6;
const DROPS: u64 = 7;

/// The two ends of the link of the balancer's `eth1`.
const SECOND_LINK: [Addresses; 2] = [second_link(1), second_link(2)];

const fn second_link(host: u8) -> Addresses {
    Addresses(Ipv4Addr::new(10, 9, 0, host), Ipv6Addr::new(0x2001, 0xdb8, 9, 0, 0, 0, 0, host as u16))
}

pub struct Scene {
    pub node: Node,
    /// The layout that the old build pinned.
    pub old_version: u64,
    /// They talk all through an upgrade.
    busy: Vec<Clients>,
    /// They are silent until the pool changes again, so no packet can bring back an entry that was lost.
    quiet: Clients,
    /// Opened since `before` was taken.
    recent: Vec<Clients>,
    before: Snapshot,
    meter: Meter,
    drops: u64,
    _backends: Vec<Backend>,
}

/// What a backend runs beside the lab's server on port 80.
struct Backend {
    check: Option<Server>,
    _server: Server,
    _agent: (Process, Balancer),
}

impl Backend {
    /// The agents stay at the old build, as a site upgrades one machine at a time.
    fn start(bench: &Bench, index: usize) -> Self {
        let host = &bench.site.backends[index];
        let vips: Vec<_> = Service::all().filter(|it| it.has_second_chance()).map(Service::vip).collect();
        let instance = Balancer::new(host, &Build::Old.binary()).unwrap();
        let flags = format!("--iface eth0 --vip {} {} --from 10.0.0.0/24 2001:db8:1::/64", VIP.0, VIP.1);
        Self {
            check: Some(Self::answer_checks(bench, index)),
            _server: Server::start(host, index as u8, &vips).unwrap(),
            _agent: (instance.agent(&flags).unwrap(), instance),
        }
    }

    fn answer_checks(bench: &Bench, index: usize) -> Server {
        let addresses = Family::BOTH.map(|family| Addresses::backend(index).at(family, CHECK_PORT));
        Server::start(&bench.site.backends[index], 0, &addresses).unwrap()
    }
}

fn add_second_link(bench: &Bench) {
    let (balancer, router) = (&bench.balancer.host, &bench.site.router);
    balancer.connect("eth1", router, "second").unwrap();
    for (host, name, own) in [(balancer, "eth1", SECOND_LINK[0]), (router, "second", SECOND_LINK[1])] {
        own.nets(24).into_iter().for_each(|net| host.add_address(name, net).unwrap());
    }
    router.wait_for_path(SECOND_LINK[0]).unwrap();
}

/// The other family arrives by `eth0`.
fn route_by_second_link(bench: &Bench, chosen: Family) {
    for (family, net) in Family::BOTH.into_iter().zip(VIP.nets(24)) {
        let gateway = if family == chosen { SECOND_LINK[0] } else { Addresses::balancer(0) };
        bench.site.router.set_route(net.trunc(), &[gateway.of(family)]).unwrap();
    }
}

fn change_every_service(node: &Node, verb: &str, backend: usize, rest: &str) {
    for service in Service::all() {
        node.lb(&format!("backend {verb} {} {rest} --service {}", service.backend(backend), service.name()));
    }
}

fn await_health(node: &Node, backend: usize, health: &str) {
    eventually("a backend's health to change", || {
        let snapshot = Snapshot::take(node);
        Service::all().all(|service| {
            let backend = &snapshot.backends(service)[backend];
            backend["health"] == health && (backend["slots"] == 0) == (health == "down")
        })
    });
}

impl Scene {
    pub fn new() -> Self {
        let bench = Bench::new(Family::V4, BACKENDS);
        let mut backends: Vec<_> = (0..BACKENDS).map(|index| Backend::start(&bench, index)).collect();
        let (client, meter) = (bench.site.client.clone(), Meter::install(&bench.site.client));
        add_second_link(&bench);
        route_by_second_link(&bench, Family::V6);
        bench.write_config(&services::config(false));
        let mut node = Node::new(bench);
        node.start(Build::Old);
        let [mut busy, mut quiet] = [FLOWS; 2].map(|count| Clients::open(&client, count));

        backends[DOWN].check = None;
        await_health(&node, DOWN, "down");
        backends[DOWN].check = Some(Backend::answer_checks(&node.bench, DOWN));
        [&mut busy, &mut quiet].into_iter().for_each(Clients::learn_udp_backends);
        change_every_service(&node, "add", ADDED, "");
        await_health(&node, ADDED, "up");
        change_every_service(&node, "drain", DRAINED, "");
        change_every_service(&node, "weight", REWEIGHTED, "2");
        node.bench.write_config(&services::config(true));
        node.lb("reload");
        [&mut busy, &mut quiet].into_iter().for_each(Clients::assert_answered);

        let mut scene = Self {
            old_version: node.layout_version(),
            busy: vec![busy, Clients::open(&client, LATER_FLOWS)],
            quiet,
            recent: Vec::new(),
            before: Snapshot::take(&node),
            node,
            meter,
            drops: 0,
            _backends: backends,
        };
        scene.cause_drops();
        scene.assert_flows_differ_from_the_table();
        scene
    }

    /// Or the tests would pass with a flow table or a history that was lost.
    fn assert_flows_differ_from_the_table(&mut self) {
        let earlier = self.settled_snapshot();
        self.assert_all_answered();
        self.before = self.settled_snapshot();
        for service in Service::all() {
            for clients in [&self.busy[0], &self.quiet] {
                assert!([DRAINED, DOWN].iter().all(|&it| clients.flows_with(service, it) > 0), "{service:?}");
            }
            if service.has_second_chance() {
                // The drained backend answered, though the balancer sent it nothing.
                let packets = |snapshot: &Snapshot| snapshot.count(service, DRAINED, "packets");
                assert_eq!(packets(&self.before), packets(&earlier), "{service:?}");
            } else {
                assert!(
                    ["tcp", "udp"].iter().all(|it| self.before.has_flow_off_table(service, it)),
                    "{service:?}"
                );
            }
        }
    }

    fn cause_drops(&mut self) {
        let bind = || Ok(UdpSocket::bind((IpAddr::from(Ipv4Addr::UNSPECIFIED), 0))?);
        let socket = self.node.bench.site.client.enter(bind).unwrap();
        (0..DROPS).for_each(|_| _ = socket.send_to(b"?", services::empty_vip()).unwrap());
        self.drops += DROPS;
    }

    /// Waits for delayed ACKs. Then lb must have counted each packet and byte that the client ever sent, once.
    #[track_caller]
    fn settled_snapshot(&self) -> Snapshot {
        let drops = BTreeMap::from([("no_backend", self.drops)]);
        let mut difference = String::new();
        let settled = wait_for("the counters to match the traffic", Duration::from_secs(15), || {
            let (snapshot, sent) = (Snapshot::take(&self.node), self.meter.read());
            let (counted, expected) = ((snapshot.traffic(), snapshot.drops()), (sent, drops.clone()));
            difference = format!("counted {counted:?}\n   sent {expected:?}");
            Ok(if counted == expected { Some(snapshot) } else { None })
        });
        settled.unwrap_or_else(|error| panic!("{error}\n{difference}"))
    }

    #[track_caller]
    fn assert_all_answered(&mut self) {
        self.busy
            .iter_mut()
            .chain(&mut self.recent)
            .chain([&mut self.quiet])
            .for_each(Clients::assert_answered);
    }

    /// Runs `work` while the busy flows talk. Fails if one of them loses a datagram, breaks or moves.
    pub fn under_traffic<T>(&mut self, work: impl FnOnce(&mut Node) -> T) -> T {
        let (stop, stopped) = mpsc::channel::<()>();
        let busy = &mut self.busy;
        let mut talk = move || {
            loop {
                let is_last =
                    stopped.recv_timeout(Duration::from_millis(1)) != Err(RecvTimeoutError::Timeout);
                busy.iter_mut().for_each(Clients::assert_answered);
                if is_last {
                    return;
                }
            }
        };
        std::thread::scope(|scope| {
            let (talker, outcome) = (scope.spawn(&mut talk), {
                // Also a panic in `work` drops it, and so ends the traffic.
                let _stop = stop;
                work(&mut self.node)
            });
            talker.join().expect("the traffic broke");
            outcome
        })
    }

    /// Old flows and new ones work by either interface, whichever programs those have. It needs no daemon.
    #[track_caller]
    pub fn assert_forwards(&mut self) {
        for family in Family::BOTH {
            route_by_second_link(&self.node.bench, family);
            self.busy.iter_mut().chain(&mut self.recent).for_each(Clients::assert_answered);
            self.recent.push(Clients::open(&self.node.bench.site.client, LATER_FLOWS));
            self.cause_drops();
        }
    }

    /// The daemon reports what the last one did, and the traffic since.
    #[track_caller]
    pub fn assert_carried_over(&mut self) {
        self.assert_forwards();
        let (before, after) = (&self.before, self.settled_snapshot());
        let programs = self.node.attached_programs();
        assert!(programs[0] == programs[1] && after.program_ids() == programs, "{programs:?}");
        assert_ne!(after.program_ids(), before.program_ids());
        let (old, new) = (before.settings(), after.settings());
        assert!(old == new, "settings differ: {:#?}", old.symmetric_difference(&new).collect::<Vec<_>>());

        let listed = BTreeSet::from_iter(after.flows());
        let lost: Vec<_> = before.flows().into_iter().filter(|flow| !listed.contains(flow)).collect();
        assert!(lost.is_empty(), "{} flows are gone or changed, such as {}", lost.len(), lost[0]);
        let mut tracked = 0;
        for (service, backend) in
            Service::all().flat_map(|it| (0..BACKENDS).map(move |backend| (it, backend)))
        {
            let opened: u64 = self.recent.iter().map(|it| it.flows_with(service, backend)).sum();
            let counts = |key| (before.count(service, backend, key), after.count(service, backend, key));
            let entered = if service.kind == Kind::Chance { 0 } else { opened };
            for (key, growth) in [("new_flows", opened), ("flows", entered)] {
                let (then, now) = counts(key);
                assert_eq!(now, then + growth, "{key} of backend {backend} in {service:?}");
            }
            // Their sums are known to be exact.
            for key in ["packets", "bytes"] {
                let (then, now) = counts(key);
                assert!(now >= then, "{key} of backend {backend} in {service:?} fell from {then} to {now}");
            }
            tracked += entered as usize;
        }
        assert_eq!(after.flows().len(), before.flows().len() + tracked);
        self.before = after;
        self.busy.append(&mut self.recent);
    }

    /// Moves most slots, and then lets the quiet flows speak.
    #[track_caller]
    pub fn assert_pool_change_breaks_nothing(&mut self) {
        self.under_traffic(|node| {
            change_every_service(node, "enable", DRAINED, "");
            change_every_service(node, "drain", REWEIGHTED, "");
        });
        self.assert_all_answered();
        let newcomers = Clients::open(&self.node.bench.site.client, FLOWS);
        for service in Service::all() {
            let has_flows =
                [DRAINED, REWEIGHTED, DOWN, ADDED].map(|it| newcomers.flows_with(service, it) > 0);
            assert_eq!(has_flows, [true, false, false, true], "{service:?}");
        }
        self.busy.push(newcomers);
        self.before = self.settled_snapshot();
    }
}
