//! `lb reload` and SIGHUP.

use std::sync::atomic::Ordering;

use lb_common::backend::Backend;
use lb_common::table::Table;
use lb_tests::{Addresses, BackendState, Bench, Family, Health, SMALL, Signal, eventually, pool};
use lb_userspace::internal::dataplane::Mapped;

#[test]
fn a_reload_keeps_flows_and_health_through_a_rename_and_a_new_key() {
    let mut bench = Bench::serving(Family::V4, 4, 3, "check = { kind = 'syn', interval = '100ms' }");
    bench.servers[2] = None;
    bench.await_backend(2, |it| it.health == Health::Down);
    let mut crowd = bench.crowd(200);
    let service = bench
        .web(&(pool(Family::V4, 0..4) + "algorithm = 'ring'\ncheck = { kind = 'syn', interval = '1h' }"));
    bench.write_config(&format!("hash_key = 'another'\n{SMALL}{}", service.replace("'web'", "'site'")));
    bench.daemon.as_ref().unwrap().signal(Signal::SIGHUP).unwrap();
    eventually("the new name", || bench.status().services[0].name.as_str() == "site");
    assert_eq!([0, 2].map(|it| bench.backend(it).health), [Health::Up, Health::Down]);
    assert_eq!(crowd.count_broken(), 0);
    bench.await_backend(3, |it| it.slots > 0);
    assert_eq!(bench.takers(), [0, 1, 3]);
}

#[test]
fn a_refused_reload_changes_nothing() {
    let bench = Bench::serving(Family::V4, 2, 1, "");
    let (before, good) = (bench.lb("config export"), bench.web(&pool(Family::V4, 0..2)));
    for (config, words) in [
        (format!("{SMALL}{good}typo = 1"), "lb.toml:10"),
        (
            format!(
                "{SMALL}{good}[[service]]\nname = 'far'\nvip = '203.0.113.11:1'\nbackends = ['10.7.0.1']"
            ),
            "same link",
        ),
        (format!("{SMALL}{good}[[service]]\nname = 'taken'\nvip = '10.0.0.254:1'"), "another host"),
        (SMALL.replace("'eth0'", "'eth0', 'eth9'") + &good, "no interface eth9"),
        (SMALL.replace("100_000", "5") + &good, "restart"),
    ] {
        bench.write_config(&config);
        bench.refusal("reload").says(1, words);
        assert_eq!(bench.lb("config export"), before);
    }
    bench.daemon.as_ref().unwrap().signal(Signal::SIGHUP).unwrap();
    eventually("the refusal to be logged", || bench.log().contains("reload refused"));
    assert_eq!(bench.takers(), [0]);
}

#[test]
fn an_address_that_cannot_be_held_is_refused_before_any_flow_ends() {
    let bench = Bench::serving(Family::V4, 2, 1, "");
    let mut crowd = bench.crowd(10);
    bench.lb("backend add 10.0.1.2");
    bench.lb("backend drain 10.0.1.1");
    let before = bench.lb("config export");
    bench.balancer.host.sysctl("ipv6/conf/eth0/disable_ipv6", "1").unwrap();
    bench.write_config(&format!(
        "{SMALL}[[service]]\nname = 'six'\nvip = ['203.0.113.11:80', '[2001:db8:f::11]:80']"
    ));
    bench.refusal("reload").says(1, "cannot add the VIP");
    assert_eq!((bench.lb("config export"), crowd.count_broken()), (before, 0));
    assert!(!bench.balancer.host.addresses().unwrap().contains(&"203.0.113.11".parse().unwrap()));
}

#[test]
fn a_change_that_fails_half_way_is_undone() {
    let mut bench = Bench::new(Family::V4, 2);
    bench.configure(&pool(Family::V4, 0..1));
    bench.daemon = Some(bench.balancer.run("--config lb.toml --xdp native").unwrap());
    bench.lb("backend add 10.0.1.2");
    let state = || std::fs::read_to_string(bench.balancer.file("state/state.json")).unwrap();
    let (mut crowd, before) = (bench.crowd(10), (bench.lb("config export"), state()));
    // That a bridge has no native XDP shows only on attaching.
    bench.balancer.host.add_bridge("br0").unwrap();
    bench.write_config(&(SMALL.replace("'eth0'", "'eth0', 'br0'") + &bench.web(&pool(Family::V4, 1..2))));
    bench.refusal("reload").says(1, "br0");
    assert_eq!(((bench.lb("config export"), state()), crowd.count_broken()), (before, 0));
}

#[test]
fn a_dry_run_counts_the_slots_that_the_reload_then_moves() {
    let bench = Bench::serving(Family::V4, 4, 3, "");
    let owners = || {
        let table = bench.json("table");
        table["slots"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| table["backends"][it.as_u64().unwrap() as usize].clone())
            .collect::<Vec<_>>()
    };
    let before = owners();
    bench.configure(&pool(Family::V4, 0..4));
    assert!(bench.lb("reload --dry-run").contains("backend 10.0.1.4: added"));
    let foreseen = bench.json("reload --dry-run")["slots_moved"]["web"].take();
    assert!(before == owners());
    bench.lb("reload");
    bench.await_backend(3, |it| it.slots > 0);
    assert_eq!(foreseen, owners().iter().zip(&before).filter(|(new, old)| new != old).count());
}

#[test]
fn a_deleted_backend_drains_before_it_goes_even_across_a_restart() {
    let mut bench = Bench::serving(Family::V4, 2, 2, "");
    let mut crowd = bench.crowd(40);
    bench.configure(&pool(Family::V4, 1..2));
    bench.lb("reload");
    bench.stop(Signal::SIGKILL);
    bench.start();
    assert_eq!(
        (bench.backend(0).state, bench.takers(), crowd.count_broken()),
        (BackendState::Draining, vec![1], 0)
    );
    drop(crowd);
    eventually("the backend to go", || bench.status().services[0].backends.len() == 1);
}

#[test]
fn a_reload_repairs_maps_that_have_drifted() {
    let bench = Bench::serving(Family::V4, 3, 3, "");
    let (before, pin) = (bench.json("table"), |name| bench.balancer.pin_dir().join(name));
    let (tables, backends) = (
        Mapped::<Table>::open(&pin("lb_tables_0"), None).unwrap(),
        Mapped::<Backend>::open(&pin("lb_backends"), None).unwrap(),
    );
    tables.all_words().iter().chain(backends.all_words()).for_each(|word| word.store(0, Ordering::Relaxed));
    bench.lb("reload");
    assert!(bench.json("table") == before);
    assert_eq!(bench.takers(), [0, 1, 2]);
}

#[test]
fn a_reload_attaches_and_detaches_interfaces() {
    let bench = Bench::serving(Family::V4, 1, 1, "");
    let (host, service) = (&bench.balancer.host, bench.web(&pool(Family::V4, 0..1)));
    host.connect("eth1", &bench.site.router, "second").unwrap();
    host.add_address("eth1", Addresses::balancer(7).of(Family::V4)).unwrap();
    let mut crowd = bench.crowd(5);
    for (interfaces, is_attached) in [("'eth0', 'eth1'", true), ("'eth0'", false)] {
        bench.write_config(&(SMALL.replace("'eth0'", interfaces) + &service));
        bench.lb("reload");
        assert_eq!((host.link("eth1").unwrap().xdp.is_some(), crowd.count_broken()), (is_attached, 0));
    }
}

#[test]
fn a_vip_that_moves_to_another_service_keeps_its_flows_and_its_drains() {
    for mode in ["l2", "fullnat"] {
        let mut bench = Bench::new(Family::V4, 4);
        let service = |name, vips: &str, backends| {
            format!(
                "[[service]]\nname = '{name}'\nvip = [{vips}]\nmode = '{mode}'\n{}",
                pool(Family::V4, backends)
            )
        };
        let merged = service("web", "'203.0.113.10:80', '203.0.113.10:80/udp'", 0..3);
        let split =
            service("web", "'203.0.113.10:80/udp'", 0..3) + &service("tcp", "'203.0.113.10:80'", 0..2);
        bench.write_config(&format!("{SMALL}{merged}"));
        bench.start();
        let mut crowd = bench.crowd(100);
        bench.lb("backend add 10.0.1.4 --weight 9");
        bench.lb("backend drain 10.0.1.1");
        for (config, takers) in [(split, vec![1]), (merged, vec![1, 2, 3])] {
            bench.write_config(&format!("{SMALL}{config}"));
            std::thread::scope(|scope| {
                let reload = scope.spawn(|| bench.lb("reload"));
                while !reload.is_finished() {
                    assert_eq!(crowd.count_broken(), 0);
                }
            });
            assert_eq!((crowd.count_broken(), bench.takers()), (0, takers), "{mode}");
        }
    }
}

#[test]
fn an_empty_file_is_refused_and_lost_changes_are_named() {
    let mut bench = Bench::new(Family::V4, 2);
    let small = SMALL.replace("interfaces", "# ");
    bench.write_config(&(small.clone() + &bench.web(&pool(Family::V4, 0..1))));
    bench.daemon = Some(bench.balancer.run("--config lb.toml --iface eth0").unwrap());
    bench.lb("backend add 10.0.1.2");
    bench.write_config("");
    bench.refusal("reload").says(1, "is empty");
    bench.write_config(&small);
    assert!(bench.json("reload")["warnings"][0].as_str().unwrap().contains("10.0.1.2: added"));
}

#[test]
fn an_emptied_file_that_named_the_interface_is_called_empty() {
    let bench = Bench::serving(Family::V4, 1, 1, "");
    bench.write_config("");
    bench.refusal("reload").says(1, "is empty");
}

#[test]
fn adding_a_drained_backend_says_how_to_end_the_drain() {
    let bench = Bench::serving(Family::V4, 2, 2, "");
    bench.lb("backend drain 10.0.1.1");
    assert!(
        bench.json("backend add 10.0.1.1")["warnings"][0].as_str().unwrap().contains("lb backend enable")
    );
    assert_eq!(bench.takers(), [1]);
}
