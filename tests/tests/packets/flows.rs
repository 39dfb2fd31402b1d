//! When a flow keeps its backend, and when it gets another.

use std::collections::{BTreeSet, HashSet};
use std::mem::offset_of;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use lb_common::backend::Backend;
use lb_common::bucket::{BucketCount, FlowHash};
use lb_common::flow::{Flow, FlowHasher, Ports, Protocol};
use lb_common::vip_map::VipMaps;
use lb_tests::{Family, SMALL, eventually, scaled};
use lb_userspace::internal::dataplane::Mapped;

use crate::build::{ACK, Ends, FIN, RST, SYN};
use crate::rig::{Rig, far, flow, move_to_cpu};

pub fn web(number: u32) -> Ends {
    flow(Family::BOTH[number as usize % 2], 80, number)
}

pub fn backend(index: u16) -> IpAddr {
    far(Family::V4, index)
}

/// The handshake, both of whose packets must go to one backend.
#[track_caller]
pub fn connect(rig: &Rig, ends: Ends) -> IpAddr {
    rig.forget_recent_syns();
    let backend = rig.send(&ends.tcp(SYN, 0));
    assert_eq!(rig.send(&ends.tcp(ACK, 0)), backend, "the SYN and the ACK of {ends:?} parted ways");
    backend
}

/// A rig with two backends, and a flow of the first, which is then drained.
fn drained_flow(keys: &str, open: impl Fn(&Rig, Ends) -> IpAddr) -> (Rig, Ends) {
    let rig = Rig::of_one_service(1000, 2, keys);
    let ends = (0..100).map(web).find(|&ends| open(&rig, ends) == backend(0)).unwrap();
    rig.bench.lb(&format!("backend drain {}", backend(0)));
    (rig, ends)
}

fn counts(rig: &Rig) -> (u32, u32) {
    let first = rig.bench.status().services.remove(0).backends.remove(0);
    (first.flows, first.idle_flows)
}

#[test]
fn a_repeated_syn_moves_no_working_connection() {
    let (rig, ends) = drained_flow("", connect);
    assert_eq!([SYN, ACK].map(|flags| rig.send(&ends.tcp(flags, 0))), [backend(0); 2]);
    let (rig, ends) = drained_flow("", |rig, ends| rig.send(&ends.tcp(SYN, 0)));
    assert_eq!(connect(&rig, ends), backend(0), "a retransmitted SYN");
}

#[test]
fn a_syn_picks_afresh_after_a_close_or_a_silence() {
    let (rig, ends) = drained_flow("", connect);
    assert_eq!([FIN | ACK, ACK].map(|flags| rig.send(&ends.tcp(flags, 0))), [backend(0); 2]);
    assert_eq!(connect(&rig, ends), backend(1));
    let (rig, ends) = drained_flow("", connect);
    rig.age(12);
    assert_eq!(connect(&rig, ends), backend(1));
}

#[test]
fn a_closed_flow_ends_ten_seconds_after_its_last_packet() {
    let (rig, ends) = drained_flow("", connect);
    rig.send(&ends.tcp(FIN | ACK, 0));
    for _ in 0..3 {
        rig.age(5);
        assert_eq!((counts(&rig), rig.send(&ends.tcp(ACK, 0))), ((1, 0), backend(0)));
    }
    rig.age(11);
    assert_eq!(counts(&rig), (0, 0));
}

#[test]
fn an_idle_flow_is_not_live_and_keeps_its_backend() {
    let (rig, ends) = drained_flow("idle_timeout = '1m'", connect);
    rig.age(62);
    assert_eq!(counts(&rig), (0, 1));
    assert_eq!((rig.send(&ends.tcp(ACK, 0)), counts(&rig)), (backend(0), (1, 0)));
}

#[test]
fn a_udp_flow_stays_through_a_drain_until_it_falls_silent() {
    let (rig, ends) = drained_flow("", |rig, ends| rig.send(&ends.udp(1)));
    for (silence, expected) in [(20, 0), (20, 0), (32, 1)] {
        rig.age(silence);
        assert_eq!(rig.send(&ends.udp(1)), backend(expected));
    }
}

#[test]
fn a_udp_flow_that_starts_again_after_its_timeout_is_a_new_one() {
    let rig = Rig::of_one_service(1000, 1, "");
    for _ in 0..3 {
        (0..2).for_each(|_| _ = rig.send(&web(0).udp(1)));
        rig.age(35);
    }
    assert_eq!(rig.bench.status().services[0].backends[0].new_flows, 3);
}

/// An entry does not store its VIP, so the sweep works that out to know the entry's slot.
#[test]
fn a_flow_whose_tag_also_fits_another_vip_outlasts_the_sweep() {
    let vips: Vec<_> = (1..=200).map(|host| SocketAddr::from(([203, 0, 113, host], 80))).collect();
    let names: Vec<_> = vips.iter().map(SocketAddr::to_string).collect();
    let service = format!(
        "name = 'web'\nvip = {names:?}\nmode = 'ipip'\ncheck = 'none'\nbackends = ['{}']",
        backend(0)
    );
    let rig = Rig::new(0, &format!("announce = 'none'\n{SMALL}[[service]]\n{service}"));
    let hash = hasher(&rig);
    let with_shared_tag = |number| {
        let (from, mut tags) = (flow(Family::V4, 80, number).from, HashSet::new());
        vips.iter()
            .map(|&to| Ends { from, to })
            .find(|&ends| !tags.insert(hash(ends, BucketCount(64)).tag.bits()))
    };
    let ends = (0..).find_map(with_shared_tag).unwrap();
    connect(&rig, ends);
    rig.bench.lb(&format!("backend add {}", backend(1)));
    rig.bench.lb(&format!("backend drain {}", backend(0)));
    eventually("the sweep", || rig.mixed_slots() <= 2);
    assert_eq!(rig.send(&ends.tcp(ACK, 0)), backend(0));
}

/// Where a TCP flow lies in a table of some size, under the rig's secret.
pub fn hasher(rig: &Rig) -> impl Fn(Ends, BucketCount) -> FlowHash + use<> {
    let vip_maps = Mapped::<VipMaps>::open(&rig.bench.balancer.pin_dir().join("lb_directory"), None).unwrap();
    move |Ends { from, to }, size| {
        let secret = PinnedKey(&vip_maps.words(0)[offset_of!(VipMaps, secret) / 8..]);
        let (client, vip, ports) = (from.ip().into(), to.ip().into(), Ports::new(from.port(), to.port()));
        FlowHash::new(&secret, &Flow { client, vip, ports, protocol: Protocol::Tcp }, size)
    }
}

struct PinnedKey<'a>(&'a [AtomicU64]);

impl FlowHasher for PinnedKey<'_> {
    fn key_word(&self, index: usize) -> u64 {
        self.0[index].load(Ordering::Relaxed)
    }
}

#[test]
fn the_flows_of_a_removed_backend_never_reach_the_one_that_gets_its_id() {
    let (rig, ends) = drained_flow("", connect);
    let backends = Mapped::<Backend>::open(&rig.bench.balancer.pin_dir().join("lb_backends"), None).unwrap();
    let is_first_id_in_use = || backends.get(0).service().is_some();
    rig.bench.lb(&format!("backend remove {} --force", backend(0)));
    assert!(!is_first_id_in_use());
    // An id is free again only after a sweep, so the first new backends get others.
    let mut added = 1;
    eventually("the id to be reused", || {
        added += 1;
        rig.bench.lb(&format!("backend add {} --weight 0", backend(added)));
        is_first_id_in_use()
    });
    assert_eq!(rig.send(&ends.extended_ack()), backend(1));
}

#[test]
fn flows_leave_a_removed_backend_at_once() {
    let (rig, ends) = drained_flow("", connect);
    rig.bench.lb(&format!("backend remove {} --force", backend(0)));
    assert_eq!(rig.send(&ends.tcp(ACK, 0)), backend(1));
}

#[test]
fn client_affinity_ignores_ports() {
    let rig = Rig::of_one_service(1000, 8, "affinity = 'client'");
    let of_client = |client: u32| {
        (0..7).map(|port| connect(&rig, flow(Family::V4, 80, client * 7 + port))).collect::<BTreeSet<_>>()
    };
    let backends: Vec<_> = (0..60).map(of_client).collect();
    assert!(backends.iter().all(|of_one| of_one.len() == 1));
    assert_eq!(backends.iter().flatten().collect::<BTreeSet<_>>().len(), 8);
}

#[test]
fn explain_names_the_backend_that_the_program_picks() {
    let rig = Rig::of_one_service(1000, 5, "");
    (0..15).for_each(|number| _ = connect(&rig, web(number)));
    rig.bench.lb(&format!("backend weight {} 9", backend(0)));
    let table = rig.bench.json("table");
    for ends in (0..30).step_by(30 / scaled(30)).map(web) {
        let explained = rig.bench.json(&format!("explain {} {}", ends.from, ends.to));
        assert_eq!(explained["backend"], rig.send(&ends.tcp(ACK, 0)).to_string());
        let owner = table["slots"][explained["slot"].as_u64().unwrap() as usize].as_u64().unwrap();
        assert_eq!(
            (&explained["slot_owner"], &explained["service"]),
            (&table["backends"][owner as usize], &"web".into())
        );
    }
}

#[test]
fn no_packet_meets_a_half_made_change() {
    let (rig, is_done) = (Rig::of_one_service(1000, 2, "tracking = 'none'"), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let sender = scope.spawn(|| {
            let numbers = (0..).take_while(|_| !is_done.load(Ordering::Relaxed));
            numbers.map(|number| rig.send(&web(number).udp(0))).collect::<BTreeSet<_>>()
        });
        let change = |index| {
            rig.bench.balancer.lb(&format!("backend add {}", backend(index + 2)))?;
            rig.bench.balancer.lb(&format!("backend remove {}", backend(index)))
        };
        let changed: Result<Vec<_>, _> = (0..scaled(60) as u16).map(change).collect();
        is_done.store(true, Ordering::Relaxed);
        changed.unwrap();
        assert!(sender.join().unwrap().len() > scaled(60) / 2);
    });
}

#[test]
fn a_removed_backend_stays_for_its_closed_flows_while_their_entries_last() {
    let (rig, ends) = drained_flow("", connect);
    let departed = || rig.bench.status().services[0].departed.len();
    rig.send(&ends.tcp(FIN | ACK, 0));
    rig.age(60);
    rig.bench.lb(&format!("backend remove {}", backend(0)));
    rig.await_sweep();
    assert_eq!((departed(), rig.send(&ends.tcp(ACK, 0))), (1, backend(0)));
    rig.age(400);
    rig.bench.lb("reload");
    eventually("it to go", || departed() == 0 && rig.bench.status().services[0].backends.len() == 1);
    assert_eq!(rig.send(&ends.tcp(ACK, 0)), backend(1));
}

#[test]
fn a_closed_flow_counts_for_close_timeout() {
    let rig = Rig::of_one_service(1000, 1, "close_timeout = '5m'");
    move_to_cpu(0);
    // The FINs are recorded by the fast path, by the daemon, and by the stage that reads the table.
    let flows = [0, 1, 2].map(web);
    flows.iter().for_each(|&ends| _ = connect(&rig, ends));
    rig.send(&flows[0].tcp(FIN | ACK, 0));
    rig.empty_queues();
    rig.defer_notes();
    rig.send(&flows[1].tcp(FIN | ACK, 0));
    rig.send(&flows[2].tcp(FIN | ACK, 0).extended(60, 1));
    rig.age(200);
    assert_eq!(counts(&rig), (3, 0));
    rig.age(102);
    assert_eq!(counts(&rig), (0, 0));
}

#[test]
fn a_stray_reset_does_not_end_a_flow_that_goes_on_talking() {
    // Its slot is mixed once its backend is drained.
    for (rig, ends) in [drained_flow("", connect), (Rig::of_one_service(1000, 1, ""), web(1))] {
        rig.send(&ends.tcp(ACK, 0));
        rig.age(12);
        for flags in [ACK, RST, ACK] {
            assert_eq!(rig.send(&ends.tcp(flags, 0)), backend(0));
            rig.age(1);
        }
        rig.age(400);
        assert_eq!(counts(&rig), (1, 0));
        rig.send(&ends.tcp(RST | ACK, 0));
        assert_eq!(counts(&rig), (1, 0));
        rig.age(12);
        assert_eq!(counts(&rig), (0, 0));
    }
}
