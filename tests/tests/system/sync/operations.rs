//! What an operator sees of flow sync, and what drains make of it.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use lb_model::edit::Untracked;
use lb_tests::{Addresses, Bench, Family, Health, Refusal, SMALL, Signal, eventually, http, shell};

use super::Pair;

#[test]
fn a_steady_pool_sends_nothing_and_a_change_sends_only_what_differs() {
    let pair = Pair::start(Family::V6, "close_timeout = '1s'");
    let (peers, mut crowd) = (&pair.peers, pair.crowd(300));
    assert!(peers.lb(0, "node drain --dry-run").starts_with("0 of 300"));
    assert_eq!(peers.peer_of(0).sent_records, 0);

    // On the standby first, whose table alone differs then.
    let (drained, on_drained) = (Addresses::backend(0).1, crowd.spread(1)[0] as u64);
    peers.lb(1, &format!("backend drain {drained}"));
    let sent = peers.peer_of(0).sent_records;
    assert!(
        (on_drained..on_drained + 20).contains(&sent) && peers.peer_of(0).differing_tables == 1,
        "{sent}"
    );
    peers.lb(0, &format!("backend drain {drained}"));
    assert_eq!((peers.peer_of(0).sent_records, peers.peer_of(1).sent_records), (sent, 0));
    let client = crowd.0.iter().find(|it| it.backend == 0).unwrap().stream.local_addr().unwrap();
    assert!(peers.lb(1, &format!("explain {client} [2001:db8:f::10]:80")).contains("synced with the peers"));

    let report = peers.lb(0, "node drain --wait --timeout 30s");
    // Maglev also moves a few slots between the other backends.
    let differing: u64 = report.split(' ').next().unwrap().parse().unwrap();
    assert!(
        differing >= on_drained && report.contains(&format!("the peers have {differing} of")),
        "{report}"
    );
    peers.site.route_vips(&[1]).unwrap();
    assert_eq!(crowd.count_broken(), 0);

    // The first node sees no FIN, also of the flows that it never sent.
    drop(crowd);
    peers.on_each(&format!("backend enable {drained}"));
    for backend in 0..2 {
        peers.lb(0, &format!("backend drain {} --wait --timeout 20s", Addresses::backend(backend).1));
    }

    let (status, metrics) = (peers.lb(1, "status"), http(&peers.nodes[1].host, "metrics").1);
    assert!(status.contains("peer 2001:db8:1::1 is in sync: lag "), "{status}");
    for sample in [
        "lb_sync_peer_in_sync{peer=\"2001:db8:1::1\"} 1",
        "lb_sync_peer_nat_mismatch{peer=\"2001:db8:1::1\"} 0",
        "lb_sync_peer_lag_seconds{peer=\"2001:db8:1::1\"} ",
    ] {
        assert!(metrics.contains(sample), "{metrics}");
    }
    shell(&peers.nodes[1].host, "curl -s --noproxy '*' 127.0.0.1:9464/metrics | promtool check metrics");
    assert!(peers.lb(1, "config export").contains("sync.key\""));
}

#[test]
fn nodes_that_disagree_about_health_keep_each_others_flows() {
    let mut pair = Pair::start(Family::V4, "");
    let mut crowd = pair.crowd(150);
    shell(&pair.peers.site.backends[0], "ip route add blackhole 10.0.0.2");
    eventually("the standby to lose a backend", || pair.peers.status(1).services[0].backends[0].slots == 0);
    crowd.0.append(&mut pair.crowd(150).0);
    assert_eq!(pair.peers.status(0).services[0].backends[0].health, Health::Up);
    eventually("the flows to arrive", || {
        pair.peers.status(1).services[0].backends[0].flows as usize == crowd.spread(1)[0]
    });
    pair.peers.cut_power(0);
    pair.peers.site.route_vips(&[1]).unwrap();
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn a_start_waits_for_its_peer_and_a_lost_one_leaves_flows_untracked() {
    let mut pair = Pair::new(Family::V4);
    let config = pair.config("");
    let peers = &mut pair.peers;
    (0..2).for_each(|node| peers.configure(node, &config));
    peers.launch(0);
    eventually("the wait", || peers.nodes[0].status().is_ok_and(|it| !it.sync.unwrap().awaited.is_empty()));
    eventually("the start", || http(&peers.nodes[0].host, "readyz").0 == 200);
    let (status, doctor) = (peers.lb(0, "status"), peers.lb(0, "doctor"));
    assert!(
        status.contains("started without the flows of 10.0.0.2") && peers.log(0).contains("starting without")
    );
    assert!([status, doctor].iter().all(|it| it.contains("nothing listens on its sync_port")));
    Refusal::of(&mut peers.nodes[0].command("node drain --wait --timeout 300ms"))
        .says(3, "10.0.0.2 is not connected");
    assert_eq!(http(&peers.nodes[0].host, "readyz").0, 200);

    peers.start(1);
    peers.await_sync();
    assert!(
        peers.status(0).sync.unwrap().started_without.is_empty() && !peers.lb(0, "doctor").contains("peer")
    );
    let _crowd = pair.crowd(30);
    let peers = &mut pair.peers;
    // It returns once the standby has heard of that traffic.
    peers.lb(0, "node drain --dry-run");
    peers.daemons[0].take().unwrap().stop(Signal::SIGKILL).unwrap();
    let untracked = |peers: &lb_tests::Peers| peers.status(1).services[0].backends[0].untracked_flows;
    eventually("the flows to count as untracked", || untracked(peers) == Untracked::Live);
    peers.start(0);
    eventually("its flow table to be back", || untracked(peers) == Untracked::None);

    peers.lb(0, "node drain --dry-run");
    peers.cut_power(0);
    eventually("the loss", || untracked(peers) == Untracked::Live);
    peers.boot(0);
    peers.await_sync();
    assert_eq!(untracked(peers), Untracked::Live);
}

#[test]
fn a_node_whose_link_returns_gets_the_new_flows_before_it_serves() {
    let pair = Pair::start(Family::V4, "pick = 'round-robin'");
    let (peers, readyz) = (&pair.peers, || http(&pair.peers.nodes[1].host, "readyz"));
    peers.site.router.set_up("balancer1", false).unwrap();
    peers.partition(1);
    let mut crowd = pair.crowd(60);
    peers.site.router.set_up("balancer1", true).unwrap();
    eventually("the wait", || readyz().1.contains("waiting for its peers' flows"));
    shell(&peers.nodes[1].host, "nft delete table inet cut");
    eventually("it to serve", || readyz().0 == 200);
    peers.site.route_vips(&[1]).unwrap();
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn peers_whose_configs_do_not_fit_say_so() {
    let mut pair = Pair::new(Family::V4);
    let config = String::from(
        "announce = 'none'\nnat_sources = '10.0.9.1'\n[[service]]\nname = 'web'\nvip = '203.0.113.10:80'\n\
         mode = 'fullnat'\ncheck = 'none'\nbackends = ['10.0.1.1']",
    );
    let peers = &mut pair.peers;
    (0..2).for_each(|node| peers.configure(node, &config));
    let file = peers.nodes[0].file("lb.toml");
    fs::write(&file, fs::read_to_string(&file).unwrap().replace("\"10.0.0.2\"", "\"10.0.0.3\"")).unwrap();
    (0..2).for_each(|node| peers.launch(node));
    let readyz =
        |node: usize| peers.nodes[node].status().is_ok().then(|| http(&peers.nodes[node].host, "readyz"));
    eventually("the unlisted node to give out no port", || {
        readyz(1).is_some_and(|it| it.1.contains("the same peers"))
    });
    peers.configure(0, &config);
    peers.lb(0, "reload");
    eventually("it to serve", || readyz(1).is_some_and(|it| it.0 == 200));

    peers.configure(1, &config.replace(":80'", ":81'"));
    peers.lb(1, "reload");
    Refusal::of(&mut peers.nodes[0].command("node drain --wait --timeout 300ms"))
        .says(3, "lacks service web");
    shell(&peers.nodes[0].host, "ip address add 203.0.113.10/32 dev lo");
    let doctor = String::from_utf8(peers.nodes[0].command("doctor").output().unwrap().stdout).unwrap();
    assert!(
        doctor.contains("lacks service web") && doctor.contains("not the NAT source 10.0.9.1"),
        "{doctor}"
    );
}

#[test]
fn wrong_settings_and_key_files_are_refused_with_their_remedy() {
    let mut bench = Bench::new(Family::V4, 0);
    let refuse = |bench: &Bench, keys: &str, command: &str, words: &str| {
        bench.write_config(&format!("{SMALL}{keys}"));
        bench.refusal(command).says(1, words);
    };
    let on = "peers = '10.0.0.2'\nsync_key_file = 'sync.key'\n";
    refuse(&bench, "sync_flows = 'all'", "config check lb.toml", "sync_flows needs sync_key_file");
    refuse(&bench, "sync_key_file = 'sync.key'", "config check lb.toml", "needs peers");
    refuse(&bench, on, "run --config lb.toml", "lb keygen");
    assert_eq!(bench.traces(), [false; 3]);

    bench.lb("keygen sync.key");
    let (path, key) = (bench.balancer.file("sync.key"), fs::read(bench.balancer.file("sync.key")).unwrap());
    bench.refusal("keygen sync.key").says(1, "--add");
    assert_eq!(
        (fs::read(&path).unwrap(), path.metadata().unwrap().permissions().mode() & 0o777),
        (key, 0o600)
    );

    bench.write_config(SMALL);
    bench.start();
    let taken = bench.balancer.host.enter(|| Ok(std::net::TcpListener::bind("0.0.0.0:6081")?)).unwrap();
    refuse(&bench, on, "reload", "cannot listen on TCP port 6081");
    assert!(bench.status().sync.is_none());
    drop(taken);
    assert!(bench.lb("reload").contains("flow sync: differing flows") && bench.status().sync.is_some());
    fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
    assert!(bench.lb("doctor").contains("chmod 600"));
    bench.write_config(SMALL);
    assert!(bench.lb("reload").contains("flow sync: off") && bench.status().sync.is_none());
    bench.balancer.host.enter(|| Ok(std::net::TcpListener::bind("0.0.0.0:6081")?)).unwrap();
}
