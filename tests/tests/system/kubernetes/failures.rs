//! Connections outlast a rollout, the leader and the API server.

use std::fs;

use lb_tests::{BackendState, Cluster, Crowd, Pod, Refusal, Signal, eventually, http};
use serde_json::json;

use super::{POOLS, await_takers, configure, crowd, served, standing, takers};

#[test]
fn no_connection_breaks_through_a_rollout_a_lost_leader_and_a_lost_api_server() {
    let mut cluster = Cluster::new(2, 2);
    configure(&cluster, &format!("announce = 'none'\n{POOLS}"));
    cluster.start(0);
    eventually("a leader", || standing(&cluster, 0).is_leader);
    cluster.start(1);
    let pods = [Pod::new(0, 0), Pod::new(0, 1), Pod::new(1, 2), Pod::new(1, 3), Pod::new(1, 4)];
    let _servers = pods.map(|pod| cluster.start_pod(pod));
    // Through kube-proxy without NAT, and straight to the pods with it.
    cluster.set_service("web", &[], &json!({ "externalTrafficPolicy": "Local" }));
    cluster.set_service("direct", &[("backends", "pods")], &json!({}));
    let set_pods = |cluster: &Cluster, pods: &[Pod]| ["web", "direct"].map(|it| cluster.set_pods(it, pods));
    set_pods(&cluster, &pods[..3]);
    let vips = [await_takers(&cluster, "web", 2), await_takers(&cluster, "direct", 3)].concat();
    assert_eq!(
        served(&cluster, 1, "web")[0].backends.iter().map(|it| it.weight.0).collect::<Vec<_>>(),
        [2, 1]
    );
    let mut open = Crowd(vips.iter().flat_map(|&vip| crowd(&cluster, vip, 80, 250).0).collect());
    assert!(open.spread(3).iter().all(|&count| count > 200), "{:?}", open.spread(3));

    let rolled = [pods[0].terminating(), pods[1].terminating(), pods[2].terminating(), pods[3], pods[4]];
    set_pods(&cluster, &rolled);
    await_takers(&cluster, "web", 1);
    await_takers(&cluster, "direct", 2);
    assert_eq!(served(&cluster, 0, "web")[0].backends[0].state, BackendState::Draining);
    for &vip in &vips {
        eventually("only new pods to get flows", || takers(&cluster, vip, 80) == [3, 4]);
    }
    assert_eq!(open.count_broken(), 0);

    cluster.daemons[0] = None;
    cluster.set_service("later", &[], &json!({}));
    eventually("the other node to lead", || cluster.addresses("later").len() == 2);
    assert!(
        cluster.addresses("later").iter().all(|it| !vips.contains(it)) && standing(&cluster, 1).is_leader
    );
    assert_eq!(open.count_broken(), 0);

    // The Services are listed, and their endpoints never are.
    cluster.kubectl(r#"patch clusterrole lb --type json --patch [{"op":"remove","path":"/rules/1"}]"#);
    cluster.start(0);
    assert!(standing(&cluster, 0).error.unwrap().contains("endpointslices"));
    assert_eq!((open.count_broken(), takers(&cluster, vips[2], 80)), (0, vec![3, 4]));
    cluster.apply(&fs::read_to_string("../packaging/kubernetes/rbac.yaml").unwrap());
    eventually("the list to work", || {
        standing(&cluster, 0).error.is_none() && !served(&cluster, 0, "later").is_empty()
    });

    without_the_api_server(&mut cluster, &mut open, &vips);
    cluster.set_pods("direct", &[pods[0], pods[1].terminating(), pods[2].terminating()]);
    await_takers(&cluster, "direct", 1);
    assert_eq!((open.count_broken(), open.0.len()), (0, 1000));

    // An API server that has lost its etcd has no Services, and must not be believed.
    cluster.api_server = None;
    for kind in ["services", "endpointslices", "minions"] {
        cluster.etcd.ctl(&format!("del --prefix /registry/{kind}"));
    }
    cluster.start_api_server();
    eventually("the refusal", || {
        standing(&cluster, 1).error.is_some_and(|it| it.contains("another cluster"))
    });
    assert_eq!(takers(&cluster, vips[3], 80), [0]);
    assert!(served(&cluster, 1, "web")[0].backends.iter().any(|it| it.state == BackendState::Active));
}

fn without_the_api_server(cluster: &mut Cluster, open: &mut Crowd, vips: &[std::net::IpAddr]) {
    cluster.api_server = None;
    eventually("the loss to show", || standing(cluster, 1).error.is_some());
    assert!(http(&cluster.balancers[1].host, "metrics").1.contains("\nlb_kubernetes_following 0\n"));
    let examined = cluster.balancers[1].command("doctor").output().unwrap().stdout;
    assert!(String::from_utf8_lossy(&examined).contains("not following its cluster"));
    assert!(cluster.daemons[1].take().unwrap().stop(Signal::SIGUSR2).unwrap().success());
    fs::write(cluster.balancers[1].file("plain.toml"), "interfaces = ['eth0']").unwrap();
    Refusal::of(&mut cluster.run_command(1, "--config plain.toml")).says(1, "drop the cluster's Services");
    cluster.start(1);
    assert_eq!(open.count_broken(), 0);
    vips.iter().for_each(|&vip| assert_eq!(takers(cluster, vip, 81), [3, 4]));
    cluster.start_api_server();
    eventually("both to follow again", || (0..2).all(|it| standing(cluster, it).error.is_none()));
}

#[test]
fn a_damaged_kubeconfig_is_refused_without_its_secret() {
    let bench = lb_tests::Bench::new(lb_tests::Family::V4, 0);
    let damaged = "apiVersion: v1\nusers:\n- name: lb\n  user:\n    token: \"hunter2\n";
    std::fs::write(bench.balancer.file("kubeconfig"), damaged).unwrap();
    let refusal =
        bench.refusal("run --iface eth0 --kubernetes --kubeconfig kubeconfig --pool 203.0.113.32/27");
    refusal.says(1, "kubeconfig");
    assert!(!refusal.message.contains("hunter2"), "{refusal:?}");
}
