//! The data path outlives the daemon, and the next one adopts it.

use lb_tests::{BackendState, Bench, Family, Health, SMALL, Signal, pool, shell};
use lb_userspace::internal::dataplane::Mapped;

#[test]
fn a_restart_adopts_flows_counters_health_and_drains() {
    let mut bench =
        Bench::serving(Family::V6, 3, 3, "check = { kind = 'syn', interval = '100ms', rise = 250 }");
    bench.servers[2] = None;
    bench.await_backend(2, |it| it.health == Health::Down);
    bench.start_server(2);
    let mut crowd = bench.crowd(100);
    bench.lb(&format!("backend drain {}", bench.address(0)));
    for signal in [Signal::SIGUSR2, Signal::SIGKILL] {
        let (before, program) = (bench.backend(0), bench.status().interfaces[0].program_id);
        bench.stop(signal);
        assert_eq!((bench.traces(), crowd.count_broken(), bench.takers()), ([true; 3], 0, vec![1]));
        bench.start();
        let after = bench.backend(0);
        assert_eq!(
            (after.state, after.flows, bench.backend(2).health),
            (BackendState::Draining, before.flows, Health::Down)
        );
        assert!(after.packets > before.packets);
        assert_eq!(bench.status().interfaces[0].program_id, program, "a restart keeps the attached program");
        assert_eq!(crowd.count_broken(), 0);
    }
}

#[test]
fn a_bad_start_leaves_the_old_data_path_running() {
    let mut bench = Bench::serving(Family::V4, 2, 2, "");
    let mut crowd = bench.crowd(100);
    bench.stop(Signal::SIGUSR2);
    bench.refusal("run --config lb.toml --xdp generic").says(1, "not in generic mode");
    let version = Mapped::<u64>::open(&bench.balancer.pin_dir().join("lb_version"), None).unwrap();
    let ours = version.get(0);
    version.set(0, &(ours + 1));
    bench.refusal("run --config lb.toml").says(1, "it keeps forwarding");
    version.set(0, &ours);
    bench.write_config(&(SMALL.replace("100_000", "10") + &bench.web(&pool(Family::V4, 0..2))));
    bench.refusal("run --config lb.toml").says(1, "too few for the 100 live flows");
    bench.configure("backends = 7");
    bench.refusal("run --config lb.toml").says(1, "lb.toml:8");
    assert_eq!((crowd.count_broken(), bench.takers()), (0, vec![0, 1]));

    version.set(0, &(ours + 1));
    assert_eq!(bench.lb("detach"), "detached from eth0\n");
    assert_eq!(bench.traces(), [false; 3]);
}

#[test]
fn flows_move_into_a_table_of_another_size() {
    let mut bench = Bench::serving(Family::V4, 3, 2, "");
    let mut crowd = bench.crowd(500);
    bench.lb("backend add 10.0.1.3 --weight 50");
    for (max_flows, max_services) in [("300_000", "40"), ("2000", "2")] {
        bench.stop(Signal::SIGUSR2);
        bench.write_config(
            &(SMALL.replace("100_000", max_flows).replace("16", max_services)
                + &bench.web(&pool(Family::V4, 0..2))),
        );
        std::thread::scope(|scope| {
            let starting = scope
                .spawn(|| bench.balancer.run("--config lb.toml").unwrap().stop(Signal::SIGUSR2).unwrap());
            while !starting.is_finished() {
                assert_eq!(crowd.count_broken(), 0);
            }
        });
        bench.start();
        assert_eq!((bench.backend(0).flows + bench.backend(1).flows, crowd.count_broken()), (500, 0));
        assert_eq!(
            shell(
                &bench.balancer.host,
                &format!("ls {} | grep -c -e flows -e tables", bench.balancer.pin_dir().display())
            ),
            "2\n"
        );
    }
}

#[test]
fn a_missing_bpffs_is_mounted_with_a_warning_if_it_will_not_last() {
    let mut bench = Bench::new(Family::V4, 1);
    bench.configure(&pool(Family::V4, 0..1));
    let script = format!(
        "mount -t sysfs none /sys; unset LB_PIN_DIR; exec {} run --config lb.toml",
        lb_tests::binary().display()
    );
    bench.daemon = Some(
        bench
            .balancer
            .start(bench.balancer.wrapper("unshare").args(["--mount", "sh", "-ec", &script]))
            .unwrap(),
    );
    assert!(bench.log().contains("pins will die with this mount namespace"));
    assert_eq!(bench.takers(), [0]);
    bench.stop(Signal::SIGKILL);
    lb_tests::eventually("the program to go with its pins", || !bench.traces()[0]);
    bench.lb("detach");
    assert_eq!(bench.traces(), [false; 3]);
}

#[test]
fn a_restart_resets_no_flow_that_try_all_keeps() {
    let keys = "on_down = 'reset'\nwhen_all_down = 'try-all'\ncheck = { kind = 'tcp', port = 81 }";
    let mut bench = Bench::serving(Family::V4, 2, 2, keys);
    let mut crowd = bench.crowd(20);
    bench.stop(Signal::SIGKILL);
    // With no answer to ARP, the new daemon knows no next hop for a while.
    bench.site.backends.iter().for_each(|host| host.sysctl("ipv4/conf/all/arp_ignore", "8").unwrap());
    bench.start();
    bench.await_backend(1, |it| it.reason.as_deref().is_some_and(|why| why.contains("does not answer ARP")));
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn a_restart_while_our_link_is_down_marks_nobody_down() {
    let mut bench = Bench::serving(
        Family::V4,
        2,
        2,
        "on_down = 'reset'\ncheck = { kind = 'syn', interval = '20ms', timeout = '2s' }",
    );
    let mut crowd = bench.crowd(20);
    bench.stop(Signal::SIGKILL);
    bench.site.router.set_up("balancer0", false).unwrap();
    bench.start();
    bench.refusal("backend drain 10.0.1.1 --wait --timeout 1s").says(3, "gave up");
    bench.site.router.set_up("balancer0", true).unwrap();
    assert_eq!((crowd.count_broken(), bench.log().matches("backend is down").count()), (0, 0));
}

#[test]
fn a_restart_with_another_config_drops_no_packet() {
    let mut bench = Bench::serving(Family::V4, 2, 2, "tracking = 'none'");
    bench.stop(Signal::SIGUSR2);
    let service = bench.web("tracking = 'none'\nbackends = ['10.0.1.1', '10.0.1.99']");
    bench.write_config(&format!("hash_key = 'new'\n{SMALL}{service}"));
    let flows = lb_tests::Datagrams::open(&bench.site.client, lb_tests::VIP.at(Family::V4, 80), 10);
    std::thread::scope(|scope| {
        let starting =
            scope.spawn(|| bench.balancer.run("--config lb.toml").unwrap().stop(Signal::SIGUSR2).unwrap());
        while !starting.is_finished() {
            assert!(!flows.exchange(b"x").contains(&None));
        }
    });
}
