//! The translation of Services, and the leader's decisions.

use std::net::IpAddr;
use std::sync::Arc;

use super::{
    Allocator, Claim, Cluster, ClusterService, Flaws, Forms, HostRefusals, IN_FORCE, Reason, Write, translate,
};
use crate::config::{self, AddressPool, Config, Kubernetes};
use crate::versioned;

fn stored() -> Cluster {
    versioned::decode(include_bytes!("../../../../../tests/fixtures/kubernetes/1/kubernetes.json"), "", "")
        .unwrap()
}

fn settings(range: &str) -> Kubernetes {
    Kubernetes::new(vec![AddressPool::new(vec![range.parse().unwrap()])])
}

/// Adds a Service like the stored one, which has no address yet.
fn add(cluster: &mut Cluster, name: &str) -> usize {
    let mut new = stored().services.remove(0);
    let service = Arc::make_mut(&mut new.service);
    (service.key.name, service.uid) = (name.into(), name.into());
    (service.has_finalizer, service.condition) = (false, None);
    service.ingress.clear();
    service.annotations.clear();
    cluster.services.push(new);
    cluster.services.len() - 1
}

fn change(cluster: &mut Cluster, index: usize) -> &mut ClusterService {
    let service = Arc::make_mut(&mut cluster.services[index].service);
    service.version.push('+');
    service
}

/// As the API server does: only if the Service is still the one that the write was made for.
fn land(cluster: &mut Cluster, write: &Write) {
    let is_it = |it: &super::ServiceWithEndpoints| {
        (&it.service.uid, &it.service.version) == (&write.service.uid, &write.service.version)
    };
    let (Some(index), Some(assignment)) = (cluster.services.iter().position(is_it), &write.assignment) else {
        return;
    };
    let service = change(cluster, index);
    (service.ingress, service.condition) = (assignment.ingress.clone(), Some(assignment.condition.clone()));
    service.has_finalizer = !service.ingress.is_empty();
    service.annotations.extend(assignment.in_force.clone().map(|it| (IN_FORCE.into(), it)));
}

#[test]
fn the_stored_form_of_version_1_opens_and_weights_nodes_by_their_ready_endpoints() {
    let all = translate(
        &stored(),
        &settings("203.0.113.32/27"),
        &Config::default(),
        (&Forms::new(), &HostRefusals::new()),
    );
    let expected = r#"[[service]]
name = "default.web.80"
vip = "203.0.113.33:80/tcp"
when_all_down = "reject"
clients = ["198.51.100.0/24"]
check = { kind = "http", port = 31000, path = "/healthz", status = 200, interval = "1s", timeout = "1s", rise = 2, fall = 3 }
syn_check = false
backends = [
  { address = "10.0.1.1", name = "a", weight = 2 },
  { address = "10.0.1.2", name = "b", drain = true },
]
"#;
    assert_eq!((all.services[0].to_string().as_str(), all.flaws.len()), (expected, 0));
}

#[test]
fn only_the_newer_service_loses_to_a_limit_or_a_duplicate_and_none_can_leave_the_pools() {
    let mut cluster = stored();
    let long = "n".repeat(63);
    for (name, ip) in
        [("twin", "203.0.113.33"), ("thief", "10.0.0.254"), (&long, "203.0.113.34"), ("late", "203.0.113.35")]
    {
        let index = add(&mut cluster, name);
        change(&mut cluster, index).ingress =
            vec![super::Ingress { ip: ip.parse().unwrap(), mode: super::IpMode::Vip }];
    }
    let own = config::parse("max_services = 2", "lb.toml".as_ref()).unwrap();
    let all = translate(&cluster, &settings("203.0.113.32/27"), &own, (&Forms::new(), &HostRefusals::new()));
    assert_eq!(all.services.iter().map(|it| it.name.as_str().len()).collect::<Vec<_>>(), [14, 64]);
    let flaws: Vec<_> = all.flaws.iter().map(|(key, flaw)| (key.name.as_str(), flaw.reason)).collect();
    assert_eq!(
        flaws,
        [
            ("late", Reason::LimitExceeded),
            ("thief", Reason::AddressUnavailable),
            ("twin", Reason::AddressUnavailable)
        ]
    );
}

/// Writes land late, in any order or never, also after their leader has been replaced. Leaders see old states.
#[test]
fn no_address_is_ever_given_out_twice() {
    let settings = settings("203.0.113.33-203.0.113.38");
    for seed in 0..300 {
        let (mut rng, mut cluster) = (fastrand::Rng::with_seed(seed), stored());
        let (mut seen, mut claims, mut under_way) = (cluster.clone(), Vec::<Claim>::new(), Vec::new());
        for step in 0..120 {
            let index = rng.usize(..cluster.services.len());
            match rng.u8(..10) {
                0 | 1 => _ = add(&mut cluster, &format!("s{step}")),
                2 if cluster.services.len() > 1 => _ = cluster.services.remove(index),
                3 => change(&mut cluster, index)
                    .annotations
                    .extend([("addresses".into(), format!("203.0.113.{}", rng.u8(33..39)))]),
                // The leader's watch catches up, or a new leader lists afresh.
                4 | 5 => seen = cluster.clone(),
                6 | 7 if !under_way.is_empty() => {
                    land(&mut cluster, &under_way.swap_remove(rng.usize(..under_way.len())));
                }
                _ => {
                    let writes;
                    (writes, claims) = Allocator::new(&seen, &settings, &claims).decide(
                        (&Forms::new(), &Flaws::new()),
                        |_| true,
                        rng.usize(1..4),
                    );
                    under_way.extend(writes);
                }
            }
            let mut given: Vec<IpAddr> =
                cluster.services.iter().flat_map(|it| it.service.addresses()).collect();
            given.sort_unstable();
            assert!(given.windows(2).all(|pair| pair[0] != pair[1]), "seed {seed}, step {step}: {given:?}");
        }
        // Once all has landed, a second round has nothing to write.
        for round in 0.. {
            let writes;
            (writes, claims) = Allocator::new(&cluster, &settings, &claims).decide(
                (&Forms::new(), &Flaws::new()),
                |_| true,
                100,
            );
            if writes.is_empty() {
                break;
            }
            assert!(round < 8, "seed {seed}: the leader never comes to rest");
            writes.iter().for_each(|write| land(&mut cluster, write));
        }
    }
}

#[test]
fn a_mistake_in_the_kubernetes_table_is_refused_and_a_good_one_reads_back() {
    let parse = |text: &str| config::parse(text, "lb.toml".as_ref());
    let pool = "[[kubernetes.pool]]\naddresses = ['203.0.113.0/28', '2001:db8::1-2001:db8::9']\n";
    for (text, words) in [
        ("[kubernetes]".into(), "no pool"),
        ("[[kubernetes.pool]]\naddresses = '10.0.0.9-10.0.0.1'".into(), "not a range"),
        ("[[kubernetes.pool]]\naddresses = '10.0.0.1-2001:db8::1'".into(), "not a range"),
        (format!("{pool}{pool}"), "two pools are named default"),
        (format!("{pool}{pool}name = 'b'"), "overlap"),
        (format!("peers = ['203.0.113.2']\n{pool}"), "in peers"),
        (format!("[kubernetes]\nbackends = 'pods'\nmode = 'l2'\n{pool}"), "do not hold the VIP"),
        (format!("[kubernetes]\nlease = 'lb'\n{pool}"), "not a namespace and a name"),
        (format!("{pool}[[service]]\nname = 'a'\nvip = '203.0.113.0/24:80'"), "lies in a pool"),
    ] {
        let problem = parse(&text).unwrap_err();
        assert!(problem.error.contains(words), "{text}: {problem}");
    }
    let config = parse(&format!(
        "[kubernetes]\nall = true\nbackends = 'pods'\nlease = 'a/b'\n{pool}auto_assign = false"
    ))
    .unwrap();
    let ranges: Vec<_> =
        config.kubernetes.as_ref().unwrap().ranges().map(|it| (it.size(), it.assignable().count())).collect();
    assert_eq!((parse(&config.to_string()), ranges), (Ok(config), vec![(14, 14), (9, 9)]));
}

#[test]
fn a_service_that_outgrows_the_room_or_its_host_keeps_what_it_had_and_takes_nothing_from_others() {
    let (mut cluster, settings) = (stored(), settings("203.0.113.32/27"));
    let young = add(&mut cluster, "young");
    change(&mut cluster, young).ingress =
        vec![super::Ingress { ip: "203.0.113.34".parse().unwrap(), mode: super::IpMode::Vip }];
    change(&mut cluster, young).annotations.insert("algorithm".into(), "jump".into());
    let own = config::parse("max_services = 2", "lb.toml".as_ref()).unwrap();
    let first = translate(&cluster, &settings, &own, (&Forms::new(), &HostRefusals::new()));
    assert_eq!((first.services.len(), first.flaws.len()), (2, 0));

    let mut grown = cluster.clone();
    let ports = &mut change(&mut grown, 0).spec.as_mut().unwrap().ports;
    ports.push(super::ServicePort { port: 81.try_into().unwrap(), ..ports[0].clone() });
    let second = translate(&grown, &settings, &own, (&first.forms, &HostRefusals::new()));
    assert_eq!(second.services, first.services);
    assert_eq!(second.flaws.keys().map(|key| key.name.as_str()).collect::<Vec<_>>(), ["web"]);

    // In its earlier mode, it still follows its nodes.
    change(&mut cluster, 0)
        .annotations
        .insert(IN_FORCE.into(), "mode=gue algorithm=maglev backends=nodes".into());
    cluster.nodes.remove(0);
    let refusals =
        HostRefusals::from([(cluster.services[0].service.key.clone(), crate::problem::Problem::new("no"))]);
    let web = &translate(&cluster, &settings, &own, (&first.forms, &refusals)).services[0];
    assert_eq!((web.mode, web.backends.len()), (config::Mode::L2, 1));
}
