//! A state with its maps, and a stand-in for what the daemon observes.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant, SystemTime};

use fastrand::Rng;
use lb_dataplane::{Clock, Maps, Pins, Writer};
use lb_model::config::{Backend, BackendAddress, Config, Service};
use lb_model::desired::Desired;
use lb_model::hop::{Asker, Hop, Mac, Neighbour, Reach, Routing, Way};
use lb_model::overrides::Overrides;
use lb_model::plan::{Health, Member, Plan, Planner, Pool, Pools, ServicePlan};
use lb_model::state::State;
use lb_model::time::Now;
use lb_model::versioned;
use lb_tests::Bpffs;

use crate::snapshot::{self, Snapshot};

/// Each backend's health, and the last byte of its MAC address. One that is missing is up.
pub type World = HashMap<BackendAddress, (Health, u8)>;

pub fn now() -> Now {
    Now { instant: Instant::now(), wall: SystemTime::now() }
}

fn observed(member: &Member, world: &World) -> Member {
    let address = member.backend.address;
    let (health, byte) = world.get(&address).copied().unwrap_or((Health::Up, 0));
    let source = IpAddr::from([10, 0, 0, 1]);
    let way = Way {
        neighbour: Neighbour { ifindex: 2, ip: address.ip },
        interface: "eth0".into(),
        asker: Asker { mac: Mac([2, 0, 0, 0, 0, 1]), ip: Some(source) },
        gateway: None,
        ifindex: 2,
        vlan: 0,
        mtu: 1500,
        source,
        other_source: None,
        routing: Routing::default(),
    };
    let mut member = member.clone();
    (member.health, member.reach) =
        (health, Reach::Found(Arc::new(Hop { way, mac: Mac([2, 0, 0, 0, 1, byte]), mtu: 1500 })));
    member
}

/// What a restart loses.
struct Process {
    maps: Arc<Maps>,
    planner: Planner,
    writer: Writer,
    built: Receiver<()>,
}

impl Process {
    fn start(maps: Maps) -> Self {
        let (maps, (on_built, built)) = (Arc::new(maps), channel());
        let writer =
            Writer::new(Arc::clone(&maps), Arc::new(Clock::load().unwrap()), move || _ = on_built.send(()));
        Self { maps, planner: Planner::default(), writer: writer.unwrap(), built }
    }
}

pub struct Node {
    pub state: State,
    process: Process,
    pins: Pins,
    _bpffs: Bpffs,
}

impl Node {
    pub fn new(file: Config, overrides: Overrides) -> Self {
        let bpffs = Bpffs::new().unwrap();
        let pins = Pins::create(&bpffs.path().join("lb")).unwrap();
        let process = Process::start(Maps::create(&pins, file.capacity).unwrap());
        let state = State::new(
            Desired::load(file, &<_>::default(), overrides, false).unwrap(),
            &Pools::default(),
            now(),
        )
        .unwrap();
        Self { state, process, pins, _bpffs: bpffs }
    }

    /// As the next start would read them.
    pub fn stored_overrides(&self) -> Overrides {
        versioned::decode(versioned::encode(&*self.state.desired.overrides).to_string().as_bytes(), "", "")
            .unwrap()
    }

    pub fn restart(&mut self) {
        let maps = Maps::open(&self.pins).unwrap().unwrap();
        let desired = Desired::load(
            (*self.state.desired.file).clone(),
            &<_>::default(),
            self.stored_overrides(),
            false,
        )
        .unwrap();
        self.state = State::new(desired, &Pools::adopt(maps.adopted()), now()).unwrap();
        self.state.pools.change(|pool| pool.holds_table).for_each(|pool| pool.holds_table = false);
        self.process = Process::start(maps);
    }

    /// No backend has flows here, so a sweep finds all unused.
    pub fn let_leaving_go(&mut self) {
        self.process.writer.sweep_now().unwrap();
        for pool in self.state.pools.change(|pool| pool.members.iter().any(|it| it.leaving.is_some())) {
            pool.members.retain(|it| it.leaving.is_none());
        }
    }

    /// Like the daemon, it leaves unchanged pools as they are, so that the planner and the writer skip them.
    fn plan(&mut self, world: &World) -> Plan {
        for pool in self.state.pools.change(|pool| pool.members.iter().any(|it| *it != observed(it, world))) {
            pool.members.iter_mut().for_each(|it| *it = observed(it, world));
        }
        self.process.planner.plan(
            &self.state.pools,
            &self.state.config().hash_key,
            BTreeSet::new(),
            Vec::new(),
            None,
        )
    }

    /// Returns once the slow tables are in too.
    pub fn write(&mut self, world: &World) {
        loop {
            let plan = self.plan(world);
            let writer = &mut self.process.writer;
            if writer.apply(&plan).unwrap().has_reached(writer.generation()) {
                return;
            }
            self.process.built.recv_timeout(Duration::from_mins(1)).expect("a slow table never came");
        }
    }

    /// Writes a plan in which one service's table names a backend that the plan lacks. The writer stops there.
    pub fn fail_to_write(&mut self, world: &World, rng: &mut Rng) {
        let mut plan = self.plan(world);
        let index = rng.usize(..plan.services.len());
        let mut pool = Pool::clone(&self.state.pools.shared()[index]);
        // The default algorithm is built at once, so this very call fails.
        pool.service = Arc::new(Service { algorithm: <_>::default(), ..Service::clone(&pool.service) });
        pool.members.push(observed(&Member::new(Backend::new("10.9.9.9".parse().unwrap())), world));
        let mut broken = ServicePlan::new(&pool, &self.state.config().hash_key);
        broken.backends.pop();
        plan.services[index] = Arc::new(broken);
        assert!(self.process.writer.apply(&plan).is_err());
    }

    pub fn snapshot(&self) -> Snapshot {
        snapshot::take(&self.process.maps, &self.state.pools)
    }
}
