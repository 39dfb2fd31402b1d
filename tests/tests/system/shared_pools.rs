//! Pools in a real etcd.

use std::fs;
use std::path::Path;
use std::time::Instant;

use lb_tests::{BackendState, Bench, Etcd, Family, Fleet, Process, SMALL, Signal, eventually, pool, shell};

fn weight(fleet: &Fleet, node: usize, backend: usize) -> u16 {
    fleet.status(node).services[0].backends[backend].weight.0
}

#[test]
fn a_change_on_any_node_reaches_all_and_none_is_lost() {
    let fleet = Fleet::serving(Family::V4, 3, 3, &pool(Family::V4, 0..3));
    let mut slowest = std::time::Duration::ZERO;
    for round in 2..12 {
        let began = Instant::now();
        fleet.lb(round % 3, &format!("backend weight 10.0.1.1 {round}"));
        eventually("the change", || (0..3).all(|node| usize::from(weight(&fleet, node, 0)) == round));
        slowest = slowest.max(began.elapsed());
    }
    println!("the slowest of ten changes was on every node after {slowest:?}");
    std::thread::scope(|scope| {
        for (node, balancer) in fleet.nodes.iter().enumerate() {
            let add = move |port| {
                balancer.lb(&format!("service add s{node}-{port} 203.0.113.2{node}:{port}")).unwrap()
            };
            scope.spawn(move || (1..5).map(add).count());
        }
    });
    eventually("every service everywhere", || (0..3).all(|node| fleet.status(node).services.len() == 13));

    fleet.lb(1, "backend drain 10.0.1.2");
    let keys = pool(Family::V4, 0..3) + "algorithm = 'ring'";
    assert!(fleet.push(&keys, "--reset --dry-run").contains("slots would move"));
    assert_eq!(fleet.status(0).services.len(), 13);
    fleet.push(&keys, "--reset");
    fleet.await_agreement();
    let services = fleet.status(2).services;
    assert_eq!((services.len(), &*services[0].algorithm, weight(&fleet, 2, 0)), (1, "ring", 1));
    assert_eq!(services[0].backends[1].state, BackendState::Draining);
    fleet.refusal(0, "reload --reset").says(1, "config push");
    fleet.lb(0, "reload");
}

#[test]
fn a_wait_counts_the_flows_of_every_node_and_a_removal_spares_them() {
    let fleet = Fleet::serving(Family::V4, 2, 3, &pool(Family::V4, 0..2));
    fleet.lb(0, "node drain");
    fleet.await_routes(&[1, 2]);
    let mut crowd = fleet.crowd(100);
    let left = format!("{} live flows left", crowd.spread(2)[0]);
    fleet.lb(0, "backend drain 10.0.1.1");
    eventually("the count", || {
        fleet.refusal(0, "backend drain 10.0.1.1 --wait --timeout 300ms").message.contains(&left)
    });
    fleet.lb(0, "backend remove 10.0.1.1");
    fleet.await_agreement();
    eventually("the backend to go where it has no flows", || fleet.status(0).services[0].backends.len() == 1);
    assert_eq!(crowd.count_broken(), 0);
    fleet.lb(0, "backend add 10.0.1.1");
    fleet.lb(0, "backend drain 10.0.1.1");
    drop(crowd);
    fleet.lb(0, "backend drain 10.0.1.1 --wait --timeout 40s");
    assert!(
        (1..3).all(|node| fleet.status(node).services[0]
            .backends
            .iter()
            .all(|it| it.slots > 0 || it.flows == 0))
    );
}

#[test]
fn losing_one_member_or_all_breaks_no_connection() {
    let mut fleet = Fleet::serving(Family::V4, 3, 3, &pool(Family::V4, 0..3));
    let mut crowd = fleet.crowd(1000);
    // The member that every node talks to, and without a word.
    shell(&fleet.site.router, "ip link set etcd0 nomaster");
    eventually("a change to be taken", || fleet.nodes[1].lb("backend drain 10.0.1.1").is_ok());
    fleet.await_agreement();
    assert_eq!(crowd.count_broken(), 0);

    fleet.etcd.members.fill_with(|| None);
    shell(&fleet.site.router, "ip link set etcd0 master lan");
    fleet.refusal(0, "backend drain 10.0.1.2").says(1, "cannot reach etcd, so nothing was changed");
    fleet.daemons[2].take().unwrap().stop(Signal::SIGKILL).unwrap();
    fleet.start(2);
    let status = fleet.status(2);
    assert_eq!(status.services[0].backends[0].state, BackendState::Draining);
    assert!(status.fleet.unwrap().error.unwrap().contains("cannot reach etcd"));
    assert_eq!((crowd.count_broken(), fleet.routes()), (0, vec![0, 1, 2]));

    fleet.etcd.revive();
    fleet.lb(0, "backend weight 10.0.1.2 5");
    eventually("the change", || (0..3).all(|node| weight(&fleet, node, 1) == 5));
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn a_node_catches_up_after_a_compaction_and_is_flagged_until_then() {
    let fleet = Fleet::serving(Family::V4, 3, 3, &pool(Family::V4, 0..3));
    let flagged = || {
        let nodes = fleet.json(0, "status --fleet")["fleet"]["nodes"].as_array().unwrap().clone();
        assert!(nodes.iter().all(|node| node["table_digests"]["web"].is_string()));
        let verdict = |node: &serde_json::Value| {
            Some(format!("{}: {}", node["name"].as_str()?, node["disagreement"].as_str()?))
        };
        (nodes.len(), nodes.iter().filter_map(verdict).collect::<Vec<_>>().join("; "))
    };
    eventually("all to agree", || flagged() == (3, String::new()));
    shell(&fleet.nodes[2].host, "ip route add blackhole 10.0.2.0/24");
    (2..5).for_each(|weight| _ = fleet.lb(0, &format!("backend weight 10.0.1.1 {weight}")));
    eventually("the node to be flagged", || flagged().1.starts_with("n2: it has not applied revision"));
    eventually("it to notice", || fleet.status(2).fleet.unwrap().error.is_some());
    fleet.etcd.ctl(&format!("compact {} --physical", fleet.status(0).fleet.unwrap().revision));
    shell(&fleet.nodes[2].host, "ip route delete blackhole 10.0.2.0/24");
    eventually("it to catch up", || flagged() == (3, String::new()) && weight(&fleet, 2, 0) == 4);

    shell(&fleet.nodes[1].host, "ip route add unreachable 10.0.1.3");
    eventually("another table to be flagged", || {
        flagged().1.starts_with("n1: it has another table than most for web")
    });
    assert!(fleet.lb(2, "status --fleet").contains("n1 disagrees"));
}

#[test]
fn an_etcd_that_is_wiped_or_damaged_takes_no_service_away() {
    let mut fleet = Fleet::serving(Family::V4, 2, 1, &pool(Family::V4, 0..2));
    let mut crowd = fleet.crowd(50);
    fleet.lb(0, "backend drain 10.0.1.1");
    for (command, words) in [
        ("put /lb/pools/config nonsense", "not valid TOML"),
        ("put /lb/pools/config #", "config is blank"),
        (
            "put /lb/pools/config max_services=99\n[[service]]\nname='a'\nvip='10.0.0.254:1'\nmax_load=0",
            "out of range",
        ),
        ("del /lb/pools/config", "config is missing"),
        ("put /lb/pools/changes {\"version\":99}", "newer lb"),
        ("del --prefix /lb/pools/", "lost the fleet's services"),
    ] {
        fleet.etcd.ctl(command);
        eventually(words, || fleet.status(0).fleet.unwrap().error.is_some_and(|it| it.contains(words)));
        fleet.refusal(0, "backend weight 10.0.1.2 3").says(1, words);
        fleet.daemons[0] = None;
        fleet.start(0);
        assert_eq!(crowd.count_broken(), 0);
    }
    fleet.push(&pool(Family::V4, 0..2), "");
    fleet.start(1);
    assert_eq!(fleet.status(1).services[0].backends[0].state, BackendState::Draining);
}

#[test]
fn tls_and_a_login_work_and_their_failures_say_what_to_do() {
    let mut bench = Bench::new(Family::V4, 1);
    let etcd = Etcd::start(&bench.site, 1, true);
    for command in [
        "user add root:top",
        "user add lb:secret",
        "role add lb",
        "role grant-permission lb --prefix readwrite /east/",
        "user grant-role lb lb",
        "user grant-role root root",
        "auth enable",
    ] {
        etcd.ctl(command);
    }
    fs::write(bench.balancer.file("password"), "secret\r\n").unwrap();
    fs::write(bench.balancer.file("services.toml"), bench.web(&pool(Family::V4, 0..1))).unwrap();
    let folder = etcd.folder.path().display();
    let (ca, identity) = (
        format!("--etcd-ca {folder}/ca.pem"),
        format!("--etcd-cert {folder}/cert.pem --etcd-key {folder}/key.pem"),
    );
    let flags = format!(
        "--etcd {} --etcd-prefix /east {ca} {identity} --etcd-user lb --etcd-password-file password",
        etcd.urls()[0]
    );
    for (wrong, words) in [
        (flags.replace("file password", "file services.toml"), "authentication failed"),
        (flags.replace("/east", "/west"), "permission denied"),
        (flags.replace(&ca, ""), "certificate"),
        (flags.replace(&identity, ""), "cannot reach etcd"),
    ] {
        bench.refusal(&format!("config push services.toml {wrong}")).says(1, words);
    }
    bench.refusal(&format!("run --iface eth0 {}", flags.replace("https", "http"))).says(2, "not encrypted");
    bench.configure("");
    bench.refusal(&format!("run --config lb.toml {flags}")).says(1, "takes those from etcd");
    bench.write_config(SMALL);
    bench.daemon = Some(bench.balancer.run(&format!("--config lb.toml {flags}")).unwrap());
    bench.lb(&format!("config push services.toml {flags}"));
    eventually("the service", || bench.status().services.iter().any(|it| it.backends[0].slots > 0));
    assert_eq!(bench.takers(), [0]);
    eventually("the node to be listed", || bench.lb("status --fleet").contains("(this)"));
}

/// A fixture has what etcd held, and a state directory. `LB_RECORD=1` writes the one of the present version.
#[test]
fn the_keys_and_the_copy_of_each_version_open_whole() {
    let (keys, files) = (["config", "changes", "lineage"], ["fleet.json", "node.json"]);
    let start = |bench: &mut Bench, url: &str| {
        bench.write_config(SMALL);
        bench.daemon = Some(bench.balancer.run(&format!("--config lb.toml --etcd {url}")).unwrap());
    };
    if std::env::var_os("LB_RECORD").is_some() {
        let (mut bench, folder) = (Bench::new(Family::V4, 0), Path::new("fixtures/fleet/2-with-changes-3"));
        let etcd = Etcd::start(&bench.site, 1, false);
        start(&mut bench, &etcd.urls()[0]);
        let service = "[[service]]\nname = 'web'\nvip = '203.0.113.10:80'\nmode = 'gue'\nsecond_chance = true\n\
                       check = 'none'\nbackends = ['10.7.0.1', '10.7.0.2', '10.7.0.3']";
        fs::write(bench.balancer.file("services.toml"), service).unwrap();
        for command in [
            "config push services.toml",
            "backend drain 10.7.0.1 --deadline 1h",
            "backend add 10.7.0.3 --name three",
            "backend remove 10.7.0.2 --force",
            "deny add 192.0.2.0/24",
            "node drain",
        ] {
            bench.lb(command);
        }
        fs::create_dir_all(folder).unwrap();
        keys.iter().for_each(|key| {
            fs::write(folder.join(key), etcd.ctl(&format!("get --print-value-only /lb/pools/{key}")))
                .unwrap();
        });
        files.iter().for_each(|file| {
            _ = fs::copy(bench.balancer.file("state").join(file), folder.join(file)).unwrap();
        });
        fs::write(folder.join("in-force.toml"), bench.lb("config export")).unwrap();
    }
    for fixture in fs::read_dir("fixtures/fleet").unwrap().map(|entry| entry.unwrap().path()) {
        let (mut bench, in_force) =
            (Bench::new(Family::V4, 0), fs::read_to_string(fixture.join("in-force.toml")).unwrap());
        let etcd = Etcd::start(&bench.site, 1, false);
        fs::create_dir(bench.balancer.file("state")).unwrap();
        files.iter().for_each(|file| {
            _ = fs::copy(fixture.join(file), bench.balancer.file("state").join(file)).unwrap();
        });
        start(&mut bench, &etcd.urls()[0]);
        assert_eq!((bench.lb("config export"), bench.status().drained), (in_force.clone(), true));
        bench.stop(Signal::SIGTERM);
        fs::remove_dir_all(bench.balancer.file("state")).unwrap();
        // The first release stored no lineage.
        for key in keys.iter().filter(|key| fixture.join(key).exists()) {
            let put = format!(
                "etcdctl --endpoints {} put /lb/pools/{key} < {}",
                etcd.urls()[0],
                fixture.join(key).display()
            );
            shell(&etcd.hosts[0], &put);
        }
        start(&mut bench, &etcd.urls()[0]);
        assert_eq!((bench.lb("config export"), bench.status().services[0].backends.len()), (in_force, 2));
    }
}

#[test]
fn a_node_that_cannot_apply_a_revision_restarts_from_its_copy_and_fails_a_wait_by_leaving() {
    let mut fleet = Fleet::serving(Family::V4, 2, 2, &pool(Family::V4, 0..2));
    fs::write(
        fleet.nodes[1].file("lb.toml"),
        format!("announce = 'route'\n{}", SMALL.replace("= 16", "= 1")),
    )
    .unwrap();
    fleet.daemons[1] = None;
    fleet.start(1);
    fleet.lb(0, "service add second 203.0.113.11:80");
    fleet.daemons[1] = None;
    fleet.start(1);
    eventually("the reason", || fleet.lb(0, "status --fleet").contains("more than 1 services"));
    assert_eq!(fleet.status(1).services.len(), 1);

    let log = fleet.nodes[0].file("wait");
    let mut wait =
        Process::start(&mut fleet.nodes[0].command("backend drain 10.0.1.1 --wait"), &log).unwrap();
    eventually("the wait", || wait.log().contains("node n1 to apply the change"));
    fleet.daemons[1].take().unwrap().stop(Signal::SIGTERM).unwrap();
    assert!(
        !wait.wait().unwrap().success() && wait.log().contains("node n1 left the fleet"),
        "{}",
        wait.log()
    );
}

#[test]
fn no_command_overlooks_a_node_that_is_cut_off_from_etcd() {
    let mut fleet = Fleet::serving(Family::V4, 2, 2, &pool(Family::V4, 0..2));
    let listed = |fleet: &Fleet| fleet.lb(0, "status --fleet");
    // As after 30 s without a word.
    let lose_lease = |fleet: &Fleet, id: &str| {
        eventually("the node to be listed", || listed(fleet).contains("n1 "));
        fleet.etcd.ctl(&format!("del --prefix /lb/nodes/{id}/"));
    };
    let id = fleet.status(1).fleet.unwrap().node;
    eventually("all to agree", || listed(&fleet).matches("yes").count() == 2);
    fleet.refusal(0, "node forget n1").says(1, "is not cut off");
    fleet.refusal(0, "node forget n7").says(1, "has no node n7");
    shell(&fleet.nodes[1].host, "ip route add blackhole 10.0.2.0/24");
    lose_lease(&fleet, &id);

    assert!(listed(&fleet).contains("cut off"));
    assert!(fleet.lb(0, "doctor").contains("every drain waits for a node"));
    fleet.refusal(0, "backend drain 10.0.1.1 --wait --timeout 1s").says(3, "node n1 is cut off from etcd");
    assert!(
        fleet.json(0, "backend remove 10.0.1.1")["warnings"][0].as_str().unwrap().contains("n1 is cut off")
    );
    for node in 0..2 {
        assert!(fleet.lb(node, "node drain --dry-run").contains("it is unknown how many flows"));
    }

    // After a reboot it has another id, and retires the old one.
    fleet.daemons[1] = None;
    fleet.lb(1, "detach");
    shell(&fleet.nodes[1].host, "ip route delete blackhole 10.0.2.0/24");
    fleet.start(1);
    eventually("it to be back", || !listed(&fleet).contains("cut off"));
    let id = fleet.status(1).fleet.unwrap().node;
    fleet.daemons[1] = None;
    lose_lease(&fleet, &id);
    fleet.lb(0, "backend add 10.0.1.1");
    fleet.refusal(0, "backend drain 10.0.1.1 --wait --timeout 300ms").says(3, "lb node forget n1");
    fleet.lb(0, "node forget n1");
    fleet.lb(0, "backend drain 10.0.1.1 --wait --timeout 20s");
    assert!(fleet.lb(0, "node drain --dry-run").contains("0 of 0 live flows"));
}

#[test]
fn a_node_retires_the_id_that_the_first_version_of_member_json_holds() {
    let mut bench = Bench::new(Family::V4, 0);
    let etcd = Etcd::start(&bench.site, 1, false);
    etcd.ctl("put /lb/members/0a1b2c3d gone");
    fs::create_dir(bench.balancer.file("state")).unwrap();
    fs::copy("fixtures/member/1/member.json", bench.balancer.file("state/member.json")).unwrap();
    bench.write_config(SMALL);
    bench.daemon = Some(bench.balancer.run(&format!("--config lb.toml --etcd {}", etcd.urls()[0])).unwrap());
    let members = || etcd.ctl("get --keys-only --prefix /lb/members/").trim().to_owned();
    eventually("the new id", || members() == format!("/lb/members/{}", bench.status().fleet.unwrap().node));
    bench.stop(Signal::SIGTERM);
    assert_eq!(members(), "");
}
