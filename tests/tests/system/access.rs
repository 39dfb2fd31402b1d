//! `lb deny`, and what the operator is told of lists and rates.

use std::fs;
use std::net::TcpStream;
use std::time::Duration;

use lb_tests::{
    Bench, CLIENT, Datagrams, Etcd, Family, Fleet, Host, SMALL, Signal, VIP, eventually, http, pool, shell,
};

fn connects(client: &Host, family: Family) -> bool {
    let connect = || Ok(TcpStream::connect_timeout(&VIP.at(family, 80), Duration::from_millis(500)).is_ok());
    client.enter(connect).unwrap()
}

fn a_denial_takes_effect_at_once_and_lasts_until_it_ends(family: Family) {
    let mut bench = Bench::new(family, 1);
    bench.write_config(&format!("deny = ['192.0.2.0/24']\n{SMALL}{}", bench.web(&pool(family, 0..1))));
    bench.daemon = Some(bench.balancer.run("--config lb.toml --metrics 127.0.0.1:9464").unwrap());
    let (client, vip) = (CLIENT.of(family), VIP.at(family, 80));
    let open = Datagrams::open(&bench.site.client, vip, 1).impatient();
    eventually("an answer", || open.exchange(b"before") == [Some(0)]);
    let state = |bench: &Bench| fs::read_to_string(bench.balancer.file("state/state.json")).unwrap();

    assert!(bench.lb(&format!("deny add {client}")).contains("denied"));
    assert!(open.exchange(b"after") == [None] && !connects(&bench.site.client, family));
    let explained = bench.json(&format!("explain {} {vip}", CLIENT.at(family, 9)));
    assert!(
        explained["backend"].is_null() && explained["refused_by"] == format!("{client} is denied by command")
    );
    assert_eq!(bench.lb("deny list"), format!("192.0.2.0/24: in the config\n{client}: by command\n"));
    assert!(bench.lb("config export").contains(&format!("deny = [\"192.0.2.0/24\", \"{client}\"]")));
    assert!(bench.lb("status").contains("1 in the config, 1 by command"));
    assert!(http(&bench.balancer.host, "metrics").1.contains("lb_denied_prefixes{list=\"command\"} 1"));
    assert!(bench.status().drops["denied"] >= 2 && state(&bench).contains("\"version\": 2"));

    bench.lb("reload");
    bench.stop(Signal::SIGTERM);
    bench.start();
    assert!(!connects(&bench.site.client, family));
    bench.refusal("deny remove 192.0.2.7").says(1, "192.0.2.0/24 is in deny");
    bench.refusal("deny add 192.0.2.7/24").says(2, "write 192.0.2.0/24");
    bench.refusal("deny add 192.0.2.7 --for 0s").says(2, "out of range");
    assert!(bench.lb(&format!("deny add {client} --for 2s")).contains("already denied for good"));
    bench.lb(&format!("deny remove {client}"));
    assert!(bench.lb(&format!("deny add {client} --for 2s")).contains("denied until 20"));
    eventually("the denial to end", || connects(&bench.site.client, family));
    assert!(bench.status().overrides.is_empty() && state(&bench).contains("\"version\": 1"));
}

#[test]
fn a_denial_in_ipv4() {
    a_denial_takes_effect_at_once_and_lasts_until_it_ends(Family::V4);
}

#[test]
fn a_denial_in_ipv6() {
    a_denial_takes_effect_at_once_and_lasts_until_it_ends(Family::V6);
}

#[test]
fn a_fleet_shares_its_denials_and_each_node_has_its_own_file() {
    let mut fleet = Fleet::serving(Family::V4, 1, 1, &pool(Family::V4, 0..1));
    fs::write(fleet.nodes[1].file("deny.txt"), "192.0.2.1\n").unwrap();
    fs::write(fleet.nodes[1].file("lb.toml"), format!("announce = 'route'\ndeny_file = 'deny.txt'\n{SMALL}"))
        .unwrap();
    fleet.start(1);
    fleet.await_routes(&[0, 1]);
    let version = |etcd: &Etcd| {
        serde_json::from_str::<serde_json::Value>(&etcd.ctl("get --print-value-only /lb/pools/changes"))
            .unwrap()["version"]
            .clone()
    };
    assert_eq!(version(&fleet.etcd), 1);

    fleet.lb(1, "deny add 198.51.100.0/24");
    fleet.await_agreement();
    assert!((0..6).all(|_| !connects(&fleet.site.client, Family::V4)) && version(&fleet.etcd) == 2);
    assert_eq!(fleet.lb(0, "deny list"), "198.51.100.0/24: by command\n");
    assert!(fleet.lb(1, "deny list").contains("1 listed in "));
    fleet.lb(0, "deny remove 198.51.100.0/24");
    fleet.lb(0, "deny add 198.51.100.0/24 --for 1s");
    fleet.await_agreement();
    eventually("the denial to end on both", || {
        (0..2).all(|node| fleet.status(node).access.denied_by_command == 0)
    });
    assert_eq!(fleet.crowd(20).count_broken(), 0);

    let services = fleet.lb(0, "config export");
    fs::write(fleet.nodes[0].file("all.toml"), format!("deny = ['192.0.2.0/24']\n{services}")).unwrap();
    fleet.lb(0, "config push all.toml");
    fleet.await_agreement();
    assert!(fleet.status(1).access.deny == 1 && version(&fleet.etcd) == 1, "older nodes can read it again");
    fs::write(fleet.nodes[0].file("lb.toml"), format!("deny = ['192.0.2.9']\n{SMALL}")).unwrap();
    fleet.refusal(0, "reload").says(1, "use deny_file");
}

#[test]
fn the_doctor_names_bypassed_firewall_rules_and_top_names_offenders() {
    let bench = Bench::serving(Family::V4, 1, 1, "client_rate = 3");
    let rules = "add table inet guard; add chain inet guard in { type filter hook input priority 0; }; \
                 add rule inet guard in ip daddr 203.0.113.10 tcp dport 22 drop";
    shell(&bench.balancer.host, &format!("nft '{rules}'"));
    assert!(!bench.lb("doctor").contains("firewall"));
    shell(
        &bench.balancer.host,
        "nft add rule inet guard in ip saddr 192.0.2.0/24 ip daddr 203.0.113.10 tcp dport 80 drop",
    );
    let flows = Datagrams::open(&bench.site.client, VIP.at(Family::V4, 80), 12).impatient();
    assert!(flows.exchange(b"?").contains(&None));

    let report = bench.lb("doctor");
    assert!(
        report.contains("ip saddr 192.0.2.0/24 ip daddr 203.0.113.10") && !report.contains("dport 22"),
        "{report}"
    );
    assert!(report.contains("service web refuses new flows of 198.51.100.2"), "{report}");
    assert_eq!(bench.json("top --count 1 --interval 100ms")["offenders"][0]["client"], "198.51.100.2");
    assert!(bench.lb("status").contains("over client_rate: 198.51.100.2 in service web"));
}
