//! What one service may and may not take over from another.

use lb_common::backend::Backend;
use lb_common::service::ServiceId;
use lb_tests::{Bench, Family, Health, SMALL, Signal, pool};
use lb_userspace::internal::dataplane::Mapped;

#[test]
fn a_new_service_that_shares_a_probe_takes_no_health_from_an_adopted_one() {
    let slow = "check = { kind = 'syn', interval = '1h', timeout = '200ms' }\n";
    let mut bench = Bench::serving(Family::V4, 1, 1, slow);
    bench.stop(Signal::SIGKILL);
    // One lost probe, which is less than `fall`.
    bench.servers[0] = None;
    let keys = pool(Family::V4, 0..1) + slow;
    let new = format!(
        "[[service]]\nname = 'new'\nvip = '203.0.113.10:81'\n{}",
        keys.replace("kind", "port = 80, kind")
    );
    let old = bench.web(&keys.replace("kind", "port = 80, kind"));
    bench.write_config(&format!("{SMALL}{new}{old}"));
    bench.daemon = Some(
        lb_tests::Process::start(
            &mut bench.balancer.command("run --config lb.toml"),
            &bench.balancer.file("log"),
        )
        .unwrap(),
    );
    lb_tests::eventually("the daemon", || bench.balancer.status().is_ok());
    let seen: Vec<_> =
        bench.status().services.iter().map(|it| (it.backends[0].health, it.backends[0].slots)).collect();
    assert_eq!(seen, [(Health::Pending, 0), (Health::Up, 65_537)]);
}

#[test]
fn a_wider_service_gets_none_of_a_narrower_ones_backends() {
    let bench = Bench::serving(Family::V4, 2, 2, "");
    let mut crowd = bench.crowd(20);
    assert_eq!(bench.json("service add rest 203.0.113.10:*")["changes"][0]["change"], "added");
    assert!(bench.status().services[1].backends.is_empty());
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn a_crash_while_a_vip_changes_service_breaks_no_connection() {
    let mut bench = Bench::new(Family::V4, 3);
    let other = format!(
        "[[service]]\nname = 'other'\nvip = '203.0.113.10:81'\ncheck = 'none'\n{}",
        pool(Family::V4, 0..2)
    );
    bench.write_config(&format!("{SMALL}{}{other}", bench.web(&pool(Family::V4, 0..2))));
    bench.start();
    let mut crowd = bench.crowd(50);
    bench.lb("backend add 10.0.1.3 --service web");
    bench.stop(Signal::SIGKILL);

    // As just after the catalog has switched: the flows' entries name lent backends of the service that had the VIP.
    let backends = Mapped::<Backend>::open(&bench.balancer.pin_dir().join("lb_backends"), None).unwrap();
    let used: Vec<_> = (0..backends.len()).filter(|&id| backends.get(id).service().is_some()).collect();
    let web = backends.get(used[0]).service();
    let is_in = |service: Option<ServiceId>, id: &usize| backends.get(*id).service() == service;
    let lenders: Vec<_> = used.iter().copied().filter(|id| !is_in(web, id)).collect();
    let owners: Vec<_> = used.iter().copied().filter(|id| is_in(web, id)).collect();
    lenders.iter().for_each(|&id| backends.set(id, &backends.get(id).lent(true)));
    let flows = Mapped::<lb_common::bucket::Bucket>::open(&bench.balancer.pin_dir().join("lb_flows_0"), None)
        .unwrap();
    for word in flows.all_words() {
        let entry = lb_common::entry::Entry(word.load(std::sync::atomic::Ordering::SeqCst));
        if let Some(index) = owners.iter().position(|&id| entry.0 != 0 && entry.backend().index() == id) {
            let lender = lb_common::backend::BackendId::from_low_bits(lenders[index] as u64);
            word.store(entry.moved_to(lender).0, std::sync::atomic::Ordering::SeqCst);
        }
    }
    assert_eq!(crowd.count_broken(), 0);
    bench.start();
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn a_start_refuses_an_empty_file_that_would_end_the_services() {
    let mut bench = Bench::serving(Family::V4, 1, 1, "");
    let mut crowd = bench.crowd(5);
    bench.stop(Signal::SIGUSR2);
    bench.write_config("");
    bench.refusal("run --config lb.toml --iface eth0").says(1, "the config file is empty");
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn a_start_names_the_flows_that_it_ends() {
    let mut bench = Bench::new(Family::V4, 1);
    let service = |name: &str, port: u16, mode: &str| {
        format!("[[service]]\nname = '{name}'\nvip = '203.0.113.10:{port}'\nmode = '{mode}'\n")
    };
    let mut restart = |source: &str, services: &[String]| {
        bench.write_config(&format!("nat_sources = '{source}'\n{SMALL}{}", services.concat()));
        bench.start();
        let log = bench.log();
        bench.stop(Signal::SIGKILL);
        log.lines().filter(|line| line.contains("which ends")).map(String::from).collect::<Vec<_>>()
    };
    let before = [service("kept", 80, "fullnat"), service("old", 81, "fullnat"), service("gone", 82, "l2")];
    for _ in 0..2 {
        assert_eq!(restart("10.0.8.1", &before), [""; 0]);
    }
    let losses = restart("10.0.8.2", &[service("kept", 80, "fullnat"), service("renamed", 81, "l2")]);
    let wanted = ["service gone is removed", "service renamed changes to or from", "10.0.8.1 leaves"];
    assert!(
        losses.len() == 3 && losses.iter().zip(wanted).all(|(it, words)| it.contains(words)),
        "{losses:#?}"
    );
}
