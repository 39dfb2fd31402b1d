use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::*;
use crate::config;
use crate::hop::Reach;
use crate::plan::{Health, Pools};
use crate::reason::Reason;

const WEB: &str = "203.0.113.1";
const DNS: &str = "2001:db8::53";

fn ips<const N: usize>(ips: [&str; N]) -> BTreeSet<Prefix> {
    ips.into_iter().map(|it| it.parse().unwrap()).collect()
}

/// `web` has two backends and `dns` one, and all are up.
fn pools(web_keys: &str) -> Pools {
    let text = format!(
        "[[service]]\nname = 'web'\nvip = '{WEB}:80'\nbackends = ['10.0.1.1', '10.0.1.2']\n{web_keys}\n\
         [[service]]\nname = 'dns'\nvip = '[{DNS}]:53'\nbackends = ['10.0.1.3']"
    );
    let config = config::parse(&text, Path::new("test.toml")).unwrap();
    let mut pools = Pools::default().under(&config, Instant::now()).unwrap();
    (0..2).for_each(|pool| {
        change(&mut pools, pool, |it| (it.health, it.reach) = (Health::Up, Reach::Inherited));
    });
    pools
}

fn change(pools: &mut Pools, pool: usize, change: impl Fn(&mut Member)) {
    Arc::make_mut(&mut pools.shared_mut()[pool]).members.iter_mut().for_each(change);
}

fn node() -> NodeFacts {
    let interface = |name: &str| InterfaceFacts { name: name.into(), is_up: true, has_program: true };
    NodeFacts {
        has_started: true,
        interfaces: vec![interface("eth0"), interface("eth1")],
        ..NodeFacts::default()
    }
}

fn assess(node: &NodeFacts, pools: &Pools, has_flows: bool) -> Readiness {
    Readiness::assess(node, pools.iter().map(|pool| ServiceFacts { pool, has_table: true }), |_, _| has_flows)
}

/// The node's cause, and then each service's.
fn causes(readiness: &Readiness, pools: &Pools) -> Vec<Option<Cause>> {
    let services = pools.iter().map(|pool| readiness.obstacle_of(pool.key));
    [readiness.obstacle()].into_iter().chain(services).map(|it| Some(it?.cause)).collect()
}

#[test]
fn a_fault_of_the_node_stops_every_service_whatever_its_flows() {
    let cases: [(fn(&mut NodeFacts), _); 6] = [
        (|it| it.is_drained = true, Some(Cause::Drained)),
        (|it| it.has_started = false, Some(Cause::Starting)),
        (|it| it.interfaces.iter_mut().for_each(|it| it.is_up = false), Some(Cause::NoInterface)),
        (|it| it.interfaces[1].has_program = false, Some(Cause::NotAttached)),
        (|it| it.damage = Some("a stage is missing".into()), Some(Cause::Damaged)),
        (|it| (it.interfaces[1].has_program, it.interfaces[1].is_up) = (false, false), None),
    ];
    for (fault, cause) in cases {
        let (mut node, pools) = (NodeFacts { attracted: ips([WEB, DNS]), ..node() }, pools(""));
        fault(&mut node);
        let readiness = assess(&node, &pools, true);
        assert_eq!(
            (causes(&readiness, &pools), readiness.vips().is_empty()),
            (vec![cause; 3], cause.is_some())
        );
    }
}

#[test]
fn a_lost_pool_stops_its_own_service_and_the_last_one_stops_the_node() {
    let cases: [(fn(&mut Member), _); 4] = [
        (|it| it.is_cut_off = true, Cause::LinkDown),
        (|it| it.reach = Reach::Lost(Reason::other("it does not answer ARP")), Cause::NoNextHop),
        (|it| it.health = Health::Down, Cause::BackendsDown),
        (|it| it.backend.drain = true, Cause::NoBackend),
    ];
    for (fault, cause) in cases {
        let mut pools = pools("");
        fault(&mut Arc::make_mut(&mut pools.shared_mut()[0]).members[0]);
        assert_eq!(assess(&node(), &pools, false).summary(pools.iter()), "serving 2 services");
        change(&mut pools, 0, fault);
        let readiness = assess(&node(), &pools, false);
        assert_eq!(
            (causes(&readiness, &pools), readiness.vips()),
            (vec![None, Some(cause), None], &ips([DNS]))
        );
        assert!(readiness.summary(pools.iter()).starts_with("serving 1 of 2 services; not web: "));
        change(&mut pools, 1, fault);
        assert_eq!(causes(&assess(&node(), &pools, false), &pools), [Some(cause); 3]);
    }
}

#[test]
fn try_all_serves_through_failed_checks_but_not_through_a_lost_link() {
    let mut pools = pools("when_all_down = 'try-all'");
    change(&mut pools, 0, |it| it.health = Health::Down);
    assert_eq!(assess(&node(), &pools, false).vips(), &ips([WEB, DNS]));
    change(&mut pools, 0, |it| it.is_cut_off = true);
    assert_eq!(assess(&node(), &pools, false).vips(), &ips([DNS]));
}

#[test]
fn flows_of_drained_backends_keep_a_vip_but_do_not_bring_it_back() {
    let (mut pools, attracting) = (pools(""), NodeFacts { attracted: ips([WEB]), ..node() });
    (0..2).for_each(|pool| change(&mut pools, pool, |it| it.backend.drain = true));
    let readiness = assess(&attracting, &pools, true);
    assert_eq!((readiness.vips(), readiness.awaits_flows()), (&ips([WEB]), true));
    assert_eq!(causes(&readiness, &pools), [None, Some(Cause::NoBackend), Some(Cause::NoBackend)]);
    assert!(assess(&attracting, &pools, false).vips().is_empty());
    change(&mut pools, 0, |it| it.is_cut_off = true);
    assert!(assess(&attracting, &pools, true).vips().is_empty());
}

#[test]
fn a_vip_needs_its_link_its_address_and_a_table() {
    let subnet = |is_up| Subnet { net: "203.0.113.0/24".parse().unwrap(), interface: "eth0".into(), is_up };
    let pools = pools("");
    let of = |node: NodeFacts| causes(&assess(&node, &pools, true), &pools);
    assert_eq!(of(NodeFacts { subnets: vec![subnet(false)], ..node() }), [None, Some(Cause::LinkDown), None]);
    assert_eq!(of(NodeFacts { subnets: vec![subnet(false), subnet(true)], ..node() }), [None; 3]);
    assert_eq!(of(NodeFacts { lacked_vips: ips([DNS]), ..node() }), [None, None, Some(Cause::NoAddress)]);
    let unwritten = pools.iter().map(|pool| ServiceFacts { pool, has_table: false });
    assert_eq!(
        causes(&Readiness::assess(&node(), unwritten, |_, _| false), &pools),
        [Some(Cause::NoTable); 3]
    );
    assert_eq!(Cause::NoTable.to_string(), "no_table");
}

#[test]
fn a_backend_behind_a_lost_link_keeps_its_slots_only_if_no_other_can_take_them() {
    let mut pools = pools("");
    let mut barred_with = |cut_off: [bool; 2]| {
        let members = &mut Arc::make_mut(&mut pools.shared_mut()[0]).members;
        members.iter_mut().zip(cut_off).for_each(|(member, is_cut_off)| member.is_cut_off = is_cut_off);
        pools.bypass_cut_off();
        let pool = &pools.shared()[0];
        [0, 1].map(|it| pool.members[it].exclusion(&pool.service, false).is_some())
    };
    assert_eq!(barred_with([true, false]), [true, false]);
    assert_eq!(barred_with([true, true]), [false, false]);
    assert_eq!(barred_with([false, true]), [false, true]);
    assert_eq!(barred_with([false, false]), [false, false]);
}
