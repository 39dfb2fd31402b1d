//! What a Service can ask for. An API server takes long to start, so one test goes through it all.

use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::Duration;

use lb_tests::{Agent, Cluster, Datagrams, Pod, Refusal, Signal, eventually, http};
use serde_json::{Value, json};

use super::{POOLS, await_takers, configure, crowd, served, standing, takers};

const PODS: [Pod; 2] =
    [Pod { node: 0, number: 0, is_terminating: false }, Pod { node: 1, number: 1, is_terminating: false }];

fn create(cluster: &Cluster, name: &str, annotations: &[(&str, &str)], spec: &Value) -> Vec<IpAddr> {
    cluster.set_service(name, annotations, spec);
    cluster.set_pods(name, &PODS);
    await_takers(cluster, name, 2)
}

#[track_caller]
fn await_condition(cluster: &Cluster, name: &str, reason: &str) -> String {
    let condition = || cluster.service(name)["status"]["conditions"][0].clone();
    eventually(&format!("{name} to be {reason}"), || condition()["reason"] == reason);
    assert_eq!(condition()["status"] == "True", reason == "Accepted");
    condition()["message"].as_str().unwrap().into()
}

#[test]
fn services_are_served_as_they_ask_and_a_bad_one_harms_no_other() {
    let mut cluster = Cluster::new(1, 2);
    let named = "[[kubernetes.pool]]\nname = 'one'\naddresses = ['203.0.113.99']\nauto_assign = false\n";
    configure(&cluster, &format!("{POOLS}{named}"));
    cluster.start(0);
    let _servers = PODS.map(|pod| cluster.start_pod(pod));
    let flags = "--vip 203.0.113.32/27 2001:db8:f::100/120 --from 10.0.0.0/24 2001:db8:1::/64";

    let vips = create(&cluster, "web", &[], &json!({}));
    assert_eq!(vips, ["203.0.113.33", "2001:db8:f::101"].map(|it| it.parse::<IpAddr>().unwrap()));
    let mut open = crowd(&cluster, vips[0], 80, 100);
    assert_works(&cluster, "web", "VIP");
    create(&cluster, "nat", &[("mode", "fullnat"), ("algorithm", "ring")], &json!({}));
    assert_works(&cluster, "nat", "Proxy");
    assert_eq!(served(&cluster, 0, "nat")[0].algorithm, "ring");
    let explained = cluster.balancers[0].lb(&format!("explain 198.51.100.2:1 {}:80", vips[0])).unwrap();
    assert!(explained.contains("the Kubernetes Service default/web"), "{explained}");

    source_ranges_and_affinity(&cluster);
    addresses(&cluster);
    mistakes(&cluster);
    nodes(&cluster);
    assert_eq!(open.count_broken(), 0);

    let agents: Vec<_> = cluster.nodes.iter().map(|host| Agent::new(host, flags)).collect();
    create(&cluster, "tunnel", &[("mode", "gue")], &json!({ "externalTrafficPolicy": "Local" }));
    assert_works(&cluster, "tunnel", "VIP");
    drop(agents);

    // The export starts the same daemon again, and `all` takes the Services with no class.
    let exported = cluster.balancers[0].lb("config export").unwrap();
    assert!(exported.contains("# From the Kubernetes Service default/web:"), "{exported}");
    std::fs::write(cluster.balancers[0].file("lb.toml"), exported.replace("{ class", "{ all = true, class"))
        .unwrap();
    cluster.balancers[0].lb("reload").unwrap();
    eventually("a Service with no class", || cluster.addresses("classless").len() == 2);
    assert!(
        cluster.addresses("foreign").is_empty()
            && cluster.service("foreign")["metadata"]["finalizers"].is_null()
    );

    assert!(cluster.daemons[0].take().unwrap().stop(Signal::SIGTERM).unwrap().success());
    let lease = cluster.get("/apis/coordination.k8s.io/v1/namespaces/lb-system/leases/lb");
    assert_eq!(lease["spec"]["holderIdentity"], Value::Null);
}

/// On every port, and in both families.
#[track_caller]
fn assert_works(cluster: &Cluster, name: &str, ip_mode: &str) {
    assert_eq!(cluster.service(name)["status"]["loadBalancer"]["ingress"][1]["ipMode"], ip_mode);
    await_condition(cluster, name, "Accepted");
    for vip in cluster.addresses(name) {
        assert_eq!([80, 81].map(|port| takers(cluster, vip, port)), [[0, 1], [0, 1]], "{vip}");
        let answers = Datagrams::open(&cluster.site.client, SocketAddr::new(vip, 53), 40).exchange(b"?");
        assert!(
            answers.contains(&Some(0)) && answers.contains(&Some(1)) && !answers.contains(&None),
            "{vip}: {answers:?}"
        );
    }
}

fn source_ranges_and_affinity(cluster: &Cluster) {
    let spec = json!({ "loadBalancerSourceRanges": [" 198.51.100.7/24", "2001:db8:c::/64"], "sessionAffinity": "ClientIP" });
    for (name, annotations) in [("picky", &[][..]), ("picky-pods", &[("backends", "pods")])] {
        for vip in create(cluster, name, annotations, &spec) {
            assert_eq!(takers(cluster, vip, 80).len(), 1, "{name}");
            let connect =
                || Ok(TcpStream::connect_timeout(&SocketAddr::new(vip, 80), Duration::from_millis(300)));
            // The pods' hosts would answer the router, were it not for the balancer's own list.
            assert!(cluster.etcd.hosts[0].enter(connect).unwrap().is_err(), "{name}");
        }
    }
}

fn addresses(cluster: &Cluster) {
    let single = |ip: Value| json!({ "ipFamilyPolicy": "SingleStack", "loadBalancerIP": ip });
    cluster.set_service("first", &[], &single("203.0.113.99".into()));
    eventually("the requested address", || {
        cluster.addresses("first") == ["203.0.113.99".parse::<IpAddr>().unwrap()]
    });
    cluster.set_service("second", &[("addresses", "203.0.113.99")], &single(Value::Null));
    cluster.set_service("third", &[("pool", "one")], &single(Value::Null));
    cluster.set_service("outside", &[], &single("10.0.0.1".into()));
    assert!(await_condition(cluster, "second", "AddressUnavailable").contains("is in use"));
    assert!(await_condition(cluster, "outside", "AddressUnavailable").contains("no pool"));
    await_condition(cluster, "third", "PoolExhausted");
    assert!(http(&cluster.balancers[0].host, "metrics").1.contains("{pool=\"one\",family=\"ipv4\"} 1\n"));

    assert_eq!(cluster.service("first")["metadata"]["finalizers"], json!(["lb.internal/release-addresses"]));
    cluster.kubectl("delete service first --timeout 30s");
    await_condition(cluster, "second", "Accepted");
    assert!(cluster.addresses("third").is_empty());
    cluster.set_service(
        "second",
        &[],
        &json!({ "type": "ClusterIP", "loadBalancerClass": null, "ipFamilyPolicy": "SingleStack" }),
    );
    await_condition(cluster, "third", "Accepted");
    eventually("all of ours to go", || cluster.service("second")["metadata"]["finalizers"].is_null());
    assert!(!cluster.service("second").to_string().contains("\"lb.internal/"));
}

fn mistakes(cluster: &Cluster) {
    cluster.set_service("classless", &[], &json!({ "loadBalancerClass": null }));
    cluster.set_service("foreign", &[], &json!({ "loadBalancerClass": "example.com/other" }));
    cluster.set_service("sctp", &[], &json!({ "ports": [{ "port": 80, "protocol": "SCTP" }] }));
    cluster.set_service("chance", &[("second-chance", "true")], &json!({}));
    await_condition(cluster, "sctp", "Unsupported");
    assert!(await_condition(cluster, "chance", "InvalidAnnotation").contains("sockets of pods"));

    // A mistake in a Service that is served leaves it as it was.
    let mut open = crowd(cluster, cluster.addresses("nat")[1], 80, 20);
    cluster.set_service("nat", &[("mode", "fulnat")], &json!({}));
    assert!(await_condition(cluster, "nat", "InvalidAnnotation").contains("did you mean \"fullnat\""));
    eventually("the Event", || cluster.kubectl("events --for service/nat").contains("InvalidAnnotation"));
    eventually("the problem", || {
        cluster.balancers[0].lb("status").unwrap().contains("Service default/nat: annotation")
    });
    assert_eq!(open.count_broken(), 0);
    Refusal::of(&mut cluster.balancers[0].command("service remove default.web.80")).says(1, "kubectl");

    // Another host on the link has the address, so this one cannot hold it.
    let taken = "203.0.113.60";
    cluster.etcd.hosts[0].add_address("eth0", taken.parse::<IpAddr>().unwrap()).unwrap();
    cluster.set_service("clash", &[("addresses", taken)], &json!({}));
    assert!(await_condition(cluster, "clash", "HostRefused").contains("another host already answers"));
    assert!(cluster.addresses("classless").is_empty() && standing(cluster, 0).error.is_none());
}

fn nodes(cluster: &Cluster) {
    // The only pods terminate, and kube-proxy fails their nodes' checks. Their connections go on.
    let vip = create(cluster, "ending", &[], &json!({ "externalTrafficPolicy": "Local" }))[0];
    let mut open = crowd(cluster, vip, 80, 20);
    cluster.set_pods("ending", &PODS.map(Pod::terminating));
    await_takers(cluster, "ending", 0);
    assert_eq!(open.count_broken(), 0);

    cluster.kubectl("cordon node0");
    await_takers(cluster, "web", 1);
    cluster.kubectl("cordon node1");
    await_takers(cluster, "web", 2);
    cluster.kubectl("uncordon node0 node1");
    cluster.kubectl("label node node1 node.kubernetes.io/exclude-from-external-load-balancers=");
    await_takers(cluster, "web", 1);
    cluster.kubectl("label node node1 node.kubernetes.io/exclude-from-external-load-balancers-");
    await_takers(cluster, "web", 2);

    cluster.balancers[0].lb("backend drain node0 --service default.web.80").unwrap();
    cluster.set_service("unrelated", &[], &json!({}));
    eventually("another Service", || !served(cluster, 0, "unrelated").is_empty());
    assert_eq!(served(cluster, 0, "web")[0].backends[0].slots, 0);
}
