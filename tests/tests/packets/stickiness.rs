//! The program and the daemon against a model of their connections, on a seeded random mix of packets on two CPUs, queued
//! notes, reused ports, NAT, and every kind of change.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use fastrand::Rng;
use lb_tests::{Family, SMALL, Signal, VIP, rounds};

use crate::build::{ACK, Ends, FIN, SYN};
use crate::nat;
use crate::rig::{Rig, far, flow, move_to_cpu};

const BACKENDS: usize = 5;
const WEB: u16 = 80;
const NAT: u16 = 90;

/// What the config file says. Services `a` and `b` have the same backends, and one of them has the port `WEB`.
struct Pools {
    weights: [u16; BACKENDS],
    hash_key: u32,
    is_web_in_b: bool,
    by_client: bool,
    is_bounded: bool,
}

impl Pools {
    fn config(&self) -> String {
        let backends = |turn: usize| {
            let backend = |index: usize| {
                // The services weigh the backends differently, and agree on which take no flows.
                let weight = self.weights[index] * (1 + (index + turn) as u16 % 3);
                format!("{{ address = '{}', weight = {weight} }}", far(Family::V4, index as u16))
            };
            (0..BACKENDS).map(backend).collect::<Vec<_>>().join(", ")
        };
        let service = |name: &str, turn: usize, mode: &str, vips: Vec<SocketAddr>| {
            let vips: Vec<_> =
                vips.iter().flat_map(|vip| [format!("{vip}/tcp"), format!("{vip}/udp")]).collect();
            format!(
                "[[service]]\nname = '{name}'\nvip = {vips:?}\nmode = '{mode}'\ncheck = 'none'\nidle_timeout = '1h'\n\
                 affinity = '{}'\n{}backends = [{}]\n",
                if self.by_client { "client" } else { "flow" },
                if self.is_bounded { "max_load = 1\n" } else { "" },
                backends(turn)
            )
        };
        let vips = |own: u16, has_web: bool| {
            let web = Family::BOTH.map(|family| VIP.at(family, WEB));
            [VIP.at(Family::V4, own)].into_iter().chain(web.into_iter().filter(|_| has_web)).collect()
        };
        format!(
            "hash_key = '{}'\n{SMALL}{}{}{}",
            self.hash_key,
            service("a", 0, "ipip", vips(81, !self.is_web_in_b)),
            service("b", 1, "ipip", vips(82, self.is_web_in_b)),
            service("nat", 2, "fullnat", vec![VIP.at(Family::V4, NAT)])
        )
    }

    fn change(&mut self, rng: &mut Rng) {
        match rng.u8(..9) {
            0 => self.hash_key += 1,
            1 => self.is_web_in_b ^= true,
            2 => self.by_client ^= true,
            3 => self.is_bounded ^= true,
            _ => self.weights[rng.usize(1..BACKENDS)] = rng.u16(..3) * rng.u16(1..4),
        }
    }

    fn takes_flows(&self, backend: IpAddr) -> bool {
        (0..BACKENDS).any(|index| far(Family::V4, index as u16) == backend && self.weights[index] > 0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    /// It has sent one packet, which need not be a SYN, so it counts as live only for a few seconds.
    NewTcp,
    Tcp,
    Udp,
    /// With what the backend sees.
    Nat(Ends),
}

#[derive(Clone, Copy, Debug)]
struct Connection {
    ends: Ends,
    kind: Kind,
    backend: IpAddr,
}

struct Model {
    rig: Rig,
    rng: Rng,
    pools: Pools,
    open: Vec<Connection>,
    /// The ports of closed connections, for new ones to use again.
    closed: Vec<Ends>,
    clients: u32,
}

impl Model {
    fn fresh(&mut self, family: Family, port: u16) -> Ends {
        self.clients += 1;
        flow(family, port, self.clients)
    }

    fn open(&mut self) {
        let family = Family::BOTH[self.rng.usize(..2)];
        self.rig.forget_recent_syns();
        let clients_before = self.clients;
        let (ends, kind, backend) = match self.rng.u8(..6) {
            0 => {
                let ends = self.fresh(Family::V4, NAT);
                let inner = nat::connect(&self.rig, ends);
                (ends, Kind::Nat(inner), inner.to.ip())
            }
            1 => {
                let ends = self.fresh(family, WEB);
                (ends, Kind::Udp, self.rig.send(&ends.udp(1)))
            }
            // As if it had begun on another node.
            2 => {
                let ends = self.fresh(family, WEB);
                (ends, Kind::NewTcp, self.rig.send(&ends.tcp(ACK, 0)))
            }
            _ => {
                let ends = self.closed.pop().unwrap_or_else(|| self.fresh(family, WEB));
                (ends, Kind::NewTcp, self.rig.send(&ends.tcp(SYN, 0)))
            }
        };
        // On reused ports, a SYN counts as a repeat if the last FIN was dropped as late.
        let is_reuse = self.clients == clients_before;
        assert!(
            is_reuse || self.pools.takes_flows(backend),
            "{ends:?} began with {backend}, which takes no flows"
        );
        self.open.push(Connection { ends, kind, backend });
    }

    fn talk(&mut self, index: usize, flags: u8) {
        let connection @ Connection { ends, kind, backend } = self.open[index];
        let packet = if kind == Kind::Udp { ends.udp(1) } else { ends.tcp(flags, self.rng.usize(..2)) };
        // IP options take a packet off the fast path.
        let packet = if self.rng.u8(..10) == 0 { packet.extended(60, 1) } else { packet };
        if let Kind::Nat(inner) = kind {
            assert_eq!(nat::ends_of(&nat::inward(&self.rig, &packet)), inner);
            let reply = nat::outward(&self.rig, &inner.reversed().tcp(flags, 0));
            assert_eq!(nat::ends_of(&reply), ends.reversed());
        } else {
            assert_eq!(self.rig.send(&packet), backend, "{connection:?} has moved");
        }
        if kind == Kind::NewTcp {
            self.open[index].kind = Kind::Tcp;
        }
    }

    fn close(&mut self, index: usize) {
        if self.open[index].kind != Kind::Udp {
            self.talk(index, FIN | ACK);
            let Connection { ends, kind, .. } = self.open.swap_remove(index);
            self.closed.extend((kind == Kind::Tcp).then_some(ends));
        }
    }

    fn send_packets(&mut self, count: usize) {
        if self.rng.u8(..4) > 0 {
            self.rig.defer_notes();
        }
        for _ in 0..count {
            if self.rng.u8(..4) == 0 {
                move_to_cpu(self.rng.usize(..2));
            }
            // The newest connections are the likeliest to have notes in a queue.
            let reach = if self.rng.bool() { self.open.len().min(8) } else { self.open.len() };
            let index = self.open.len().saturating_sub(1 + self.rng.usize(..reach.max(1)));
            match self.rng.u8(..10) {
                _ if self.open.is_empty() => self.open(),
                0..3 => self.open(),
                3..5 => self.close(index),
                _ => self.talk(index, ACK),
            }
        }
    }

    /// One for each of the newest, each on a CPU of its own choice.
    fn send_packets_to_open_connections(&mut self) {
        for index in self.open.len().saturating_sub(40)..self.open.len() {
            move_to_cpu(self.rng.usize(..2));
            self.talk(index, ACK);
        }
    }

    /// Each connection must be listed with its backend, whether or not its notes have been applied.
    fn check_listing(&mut self) {
        (0..self.open.len()).for_each(|index| self.talk(index, ACK));
        let parse = |line| {
            let flow: serde_json::Value = serde_json::from_str(line).unwrap();
            let text = |key: &str| flow[key].as_str().unwrap().to_owned();
            ((text("client"), text("vip")), text("backend"))
        };
        let listing = self.rig.bench.lb("flows --json");
        let listed: BTreeMap<_, _> = listing.lines().map(parse).collect();
        for connection @ Connection { ends, backend, .. } in &self.open {
            let found = listed.get(&(ends.from.to_string(), ends.to.to_string()));
            assert_eq!(found, Some(&backend.to_string()), "{connection:?} is not listed");
        }
    }
}

#[test]
fn connections_keep_their_backends_through_random_changes() {
    let pools = Pools {
        weights: [1; BACKENDS],
        hash_key: 0,
        is_web_in_b: false,
        by_client: false,
        is_bounded: false,
    };
    let rig = Rig::new(0, &pools.config());
    let mut model =
        Model { rig, rng: Rng::with_seed(1), pools, open: Vec::new(), closed: Vec::new(), clients: 0 };
    let changes = rounds(lb_tests::scaled(120), 1500);
    for change in 1..=changes {
        model.send_packets(60);
        model.pools.change(&mut model.rng);
        model.rig.bench.write_config(&model.pools.config());
        if change % 50 == 10 {
            model.rig.bench.stop(Signal::SIGKILL);
            model.send_packets_to_open_connections();
            model.rig.restart();
        } else {
            model.rig.bench.lb("reload");
        }
        model.send_packets_to_open_connections();
        if change % 8 == 0 {
            // The sweep clears the marks that it can, and the fast path takes those slots back.
            model.rig.await_sweep();
            model.check_listing();
        }
    }
    assert!(model.open.len() > changes && model.clients as usize > 5 * changes);
}
