//! A running daemon whose program the tests call directly.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};

use lb_tests::{Addresses, Bench, Family, ROUTER, SMALL, VIP, pool};
use lb_userspace::internal::dataplane::{Cpus, sys};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::build::{BALANCER_MAC, Ends, Packet};
use crate::inspect;

#[derive(Debug, PartialEq, Eq)]
pub enum Fate {
    Passed,
    Dropped,
    Sent(Vec<u8>),
}

/// A port, a mode and the backends' family. All take TCP and UDP on the VIPs of both families.
pub const SERVICES: [(u16, &str, Family); 6] = [
    (1000, "l2", Family::V4),
    (1001, "l2", Family::V6),
    (1002, "ipip", Family::V4),
    (1003, "ipip", Family::V6),
    (1004, "gue", Family::V4),
    (1005, "gue", Family::V6),
];

/// A backend behind the router.
pub fn far(family: Family, index: u16) -> IpAddr {
    let [high, low] = (index + 1).to_be_bytes();
    Addresses(Ipv4Addr::new(10, 7, high, low), Ipv6Addr::new(0x2001, 0xdb8, 7, 0, 0, 0, 0, index + 1))
        .of(family)
}

/// The flow with this number to a port of the VIP.
pub fn flow(family: Family, port: u16, number: u32) -> Ends {
    let client = Addresses(
        Ipv4Addr::from_bits(0x6440_0000 + number / 7),
        Ipv6Addr::from_bits(0x2001_0db8_00aa << 80 | u128::from(number / 7)),
    );
    Ends { from: SocketAddr::new(client.of(family), 40_000 + (number % 7) as u16), to: VIP.at(family, port) }
}

/// The calling thread's packets arrive on this CPU from now on: 0 or 1, of those that the process may use.
pub fn move_to_cpu(index: usize) {
    let allowed = sched_getaffinity(Pid::this()).unwrap();
    let cpu = (0..CpuSet::count())
        .filter(|&cpu| allowed.is_set(cpu).unwrap())
        .nth(index)
        .expect("the tests need two CPUs");
    let mut only = CpuSet::new();
    only.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &only)).unwrap();
}

fn attached_program(bench: &Bench) -> OwnedFd {
    sys::program_by_id(bench.status().interfaces[0].program_id.unwrap()).unwrap()
}

pub struct Rig {
    pub bench: Bench,
    program: OwnedFd,
    pub cpus: Cpus,
    macs: BTreeMap<IpAddr, [u8; 6]>,
}

impl Rig {
    pub fn new(backends: usize, config: &str) -> Self {
        Self::start(Bench::new(Family::V4, backends), config)
    }

    pub fn start(mut bench: Bench, config: &str) -> Self {
        bench.balancer.host.set_mac("eth0", BALANCER_MAC).unwrap();
        bench.write_config(config);
        bench.start();
        let hosts = bench
            .site
            .backends
            .iter()
            .enumerate()
            .map(|(index, host)| (Addresses::backend(index), host.link("eth0")));
        let hosts = hosts
            .chain([(ROUTER, bench.site.router.link("lan"))])
            .map(|(at, link)| (at, link.unwrap().mac.unwrap().0));
        Self {
            macs: hosts.flat_map(|(at, mac)| Family::BOTH.map(|family| (at.of(family), mac))).collect(),
            program: attached_program(&bench),
            cpus: Cpus::open(&bench.balancer.pin_dir().join("lb_percpu")).unwrap(),
            bench,
        }
    }

    /// Starts the daemon again after it has been stopped.
    pub fn restart(&mut self) {
        self.bench.start();
        self.program = attached_program(&self.bench);
    }

    /// With each of `SERVICES`, of three backends.
    pub fn of_all_modes(top_keys: &str) -> Self {
        let service = |(port, mode, family): (u16, &str, Family)| {
            let vips = Family::BOTH
                .map(|family| ["tcp", "udp"].map(|protocol| format!("{}/{protocol}", VIP.at(family, port))));
            let tunnelled =
                format!("backends = {:?}\n", [0, 1, 2].map(|index| far(family, index).to_string()));
            let backends = if mode == "l2" { pool(family, 0..3) } else { tunnelled };
            format!(
                "[[service]]\nname = '{port}'\nvip = {:?}\nmode = '{mode}'\ncheck = 'none'\n{backends}",
                vips.as_flattened()
            )
        };
        Self::new(3, &format!("{top_keys}\n{SMALL}{}", SERVICES.map(service).concat()))
    }

    /// With one IPIP service on port 80, of `far` backends.
    pub fn of_one_service(max_flows: u32, backends: u16, keys: &str) -> Self {
        let vips = Family::BOTH
            .map(|family| ["tcp", "udp"].map(|protocol| format!("{}/{protocol}", VIP.at(family, 80))));
        let backends: Vec<_> = (0..backends).map(|index| far(Family::V4, index).to_string()).collect();
        let top = SMALL.replace("100_000", &max_flows.to_string());
        let check = if keys.contains("check") { "" } else { "check = 'none'" };
        Self::new(
            0,
            &format!(
                "{top}[[service]]\nname = 'web'\nvip = {:?}\nmode = 'ipip'\n{check}\nbackends = {backends:?}\n{keys}",
                vips.as_flattened()
            ),
        )
    }

    /// Returns the verdict, and the length of the frame in `output`. It is for tests that must be quick.
    pub fn run_into(&self, frame: &[u8], output: &mut [u8]) -> (u32, usize) {
        sys::test_run(self.program.as_fd(), frame, output).unwrap()
    }

    #[track_caller]
    pub fn run(&self, frame: &[u8]) -> Fate {
        let mut output = vec![0; frame.len() + 256];
        let (verdict, len) = self.run_into(frame, &mut output);
        output.truncate(len);
        match verdict {
            1 => Fate::Dropped,
            2 if output == frame => Fate::Passed,
            3 => Fate::Sent(output),
            _ => panic!("verdict {verdict}, leaving {output:02x?}"),
        }
    }

    /// With the counter that it raised, if any.
    #[track_caller]
    pub fn run_counted(&self, frame: &[u8]) -> (Fate, Option<&'static str>) {
        let (before, fate, after) = (self.cpus.totals().drops, self.run(frame), self.cpus.totals().drops);
        (
            fate,
            before.iter().zip(after).find(|(old, new)| **old != *new).map(|(_, (reason, _))| reason.name()),
        )
    }

    /// Checks that `sent` is `packet` on its way to a backend. Gives the next hop's MAC address for mode `l2`, or else
    /// the tunnel's packet.
    #[track_caller]
    pub fn unpack(&self, sent: &[u8], packet: &[u8], trusts_udp: bool) -> Result<[u8; 6], inspect::Checked> {
        let ethernet = inspect::ethernet(sent);
        assert_eq!(ethernet.vlan, None);
        if ethernet.to != self.mac(ROUTER.0.into()) {
            assert_eq!(
                (ethernet.ether_type.0 == 0x0800, &ethernet.payload[..packet.len()]),
                (packet[0] >> 4 == 4, packet)
            );
            return Ok(ethernet.to);
        }
        let outer = inspect::ip(&ethernet, trusts_udp);
        assert_eq!(
            outer.from,
            Addresses::balancer(0).of(if outer.to.is_ipv4() { Family::V4 } else { Family::V6 })
        );
        assert_eq!(inspect::unwrapped(&outer).0, packet);
        Err(outer)
    }

    pub fn mac(&self, host: IpAddr) -> [u8; 6] {
        self.macs[&host]
    }

    /// The backend that a packet is forwarded to. One of mode `l2` is named by its IPv4 address.
    #[track_caller]
    pub fn send(&self, packet: &Packet) -> IpAddr {
        let Fate::Sent(sent) = self.run(&packet.frame()) else {
            panic!("not forwarded: {:?}", self.run_counted(&packet.frame()))
        };
        self.unpack(&sent, &packet.0, false)
            .map_or_else(|outer| outer.to, |mac| *self.macs.iter().find(|(_, it)| **it == mac).unwrap().0)
    }
}
