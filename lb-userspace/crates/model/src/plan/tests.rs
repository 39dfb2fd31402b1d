use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::Path as FilePath;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_common::backend::FlowPolicy;

use super::*;
use crate::config::{self, Config};
use crate::hop::{Asker, Hop, Mac, Neighbour, Reach, Routing, Way};

fn config(text: &str) -> Config {
    config::parse(text, FilePath::new("test.toml")).unwrap()
}

fn web(keys: &str) -> Config {
    config(&format!("[[service]]\nname = 'web'\nvip = '203.0.113.1:80'\n{keys}"))
}

const THREE: &str = "backends = ['10.0.1.1', '10.0.1.2', '10.0.1.3']";

fn found(ip: IpAddr, gateway: Option<IpAddr>) -> Reach {
    let (mac, source) = (Mac([2, 0, 0, 0, 0, 1]), IpAddr::from([10, 0, 0, 1]));
    let (neighbour, asker) = (Neighbour { ifindex: 2, ip }, Asker { mac, ip: Some(source) });
    let way = Way {
        neighbour,
        interface: "eth0".into(),
        asker,
        gateway,
        ifindex: 2,
        vlan: 0,
        mtu: 1500,
        source,
        other_source: None,
        routing: Routing::default(),
    };
    Reach::Found(Arc::new(Hop { way, mac, mtu: 1500 }))
}

fn pools(config: &Config, health: &[Health]) -> Pools {
    let mut pools = Pools::default().under(config, Instant::now()).unwrap();
    for (member, &health) in first_mut(&mut pools).members.iter_mut().zip(health) {
        (member.health, member.reach) = (health, found(member.backend.address.ip, None));
    }
    pools
}

fn first_mut(pools: &mut Pools) -> &mut Pool {
    Arc::make_mut(&mut pools.shared_mut()[0])
}

fn owners(pools: &Pools) -> Vec<String> {
    ServicePlan::new(&pools.shared()[0], "lb").recipe.build().unwrap().backends().to_vec()
}

fn flow_policies(pools: &Pools) -> Vec<FlowPolicy> {
    ServicePlan::new(&pools.shared()[0], "lb").backends.iter().map(|backend| backend.flow_policy).collect()
}

#[test]
fn only_backends_with_a_hop_and_a_passed_check_get_slots() {
    let mut pools = pools(&web(THREE), &[Health::Up, Health::Pending, Health::Down]);
    assert_eq!(owners(&pools), ["10.0.1.1"]);
    let first = &mut first_mut(&mut pools).members[0];
    first.reach = found(first.backend.address.ip, Some([10, 0, 0, 254].into()));
    assert_eq!(owners(&pools), [""; 0], "mode l2 cannot cross a gateway");
}

#[test]
fn try_all_leaves_out_the_drained_and_resets_nothing_that_it_tries() {
    let backends = "backends = ['10.0.1.1', { address = '10.0.1.2', drain = true }, { address = '10.0.1.3', weight = 0 }]";
    let pools =
        pools(&web(&format!("when_all_down = 'try-all'\non_down = 'reset'\n{backends}")), &[Health::Down; 3]);
    assert_eq!(owners(&pools), ["10.0.1.1"]);
    assert_eq!(flow_policies(&pools), [FlowPolicy::Keep, FlowPolicy::Reset, FlowPolicy::Reset]);
}

#[test]
fn a_deleted_backend_stays_as_leaving_and_can_come_back() {
    let before = pools(&web(THREE), &[Health::Up; 3]);
    let after = before.under(&web("backends = ['10.0.1.2']"), Instant::now()).unwrap();
    assert_eq!((owners(&after), flow_policies(&after).len()), (vec!["10.0.1.2".to_owned()], 3));
    assert_eq!(owners(&after.under(&web(THREE), Instant::now()).unwrap()).len(), 3);
}

#[test]
fn pools_follow_their_vips_when_services_swap_names() {
    let pair = |first, second| {
        config(&format!(
            "[[service]]\nname = '{first}'\nvip = '10.9.0.1:1'\n[[service]]\nname = '{second}'\nvip = '10.9.0.1:2'"
        ))
    };
    let keys = |pools: &Pools| pools.iter().map(|pool| pool.key).collect::<Vec<_>>();
    let before = pools(&pair("a", "b"), &[]);
    assert_eq!(keys(&before.under(&pair("b", "a"), Instant::now()).unwrap()), keys(&before));
}

#[test]
fn slow_start_only_ever_adds_slots_and_ends_at_the_plain_table() {
    let config = web(&format!("slow_start = '100s'\n{THREE}"));
    let (mut pools, start) = (pools(&config, &[Health::Up, Health::Up, Health::Down]), Instant::now());
    let mut slots_at = |seconds, health| {
        let Pool { service, members, .. } = first_mut(&mut pools);
        members[2].health = health;
        members
            .iter_mut()
            .for_each(|it| it.ramp_up(service, start + Duration::from_secs(seconds), seconds == 0));
        let table = ServicePlan::new(&pools.shared()[0], "lb").recipe.build().unwrap();
        ((0..65_537).filter(|&slot| table.owner(slot) == Some("10.0.1.3")).collect::<BTreeSet<_>>(), table)
    };
    assert!(slots_at(0, Health::Down).0.is_empty());
    let [(early, _), (middle, _), (late, table)] = [1, 51, 101].map(|seconds| slots_at(seconds, Health::Up));
    assert!(early.is_subset(&middle) && middle.is_subset(&late));
    assert!(
        (900..1300).contains(&early.len()) && (10_000..12_000).contains(&middle.len()),
        "{} {}",
        early.len(),
        middle.len()
    );
    assert_eq!(table, Recipe::as_configured(&config.services[0], "lb").build().unwrap());
}

#[test]
fn only_a_changed_pool_or_key_is_planned_again() {
    let file = |backends| web(&format!("{backends}\n[[service]]\nname = 'b'\nvip = '203.0.113.1:81'"));
    let (before, mut planner) = (pools(&file(THREE), &[Health::Up; 3]), Planner::default());
    let after = before.under(&file("backends = ['10.0.1.2']"), Instant::now()).unwrap();
    let [first, second, rekeyed] = [(&before, "lb"), (&after, "lb"), (&after, "other")]
        .map(|(pools, key)| planner.plan(pools, key, BTreeSet::new(), Vec::new(), None).services);
    let are_kept =
        |old: &[Arc<ServicePlan>], new: &[Arc<ServicePlan>]| [0, 1].map(|it| Arc::ptr_eq(&old[it], &new[it]));
    assert_eq!(are_kept(&first, &second), [false, true]);
    assert_eq!(are_kept(&second, &rekeyed), [false, false]);
}

#[test]
fn a_fenced_backend_gets_no_slots_and_keeps_its_flows() {
    let mut pools = pools(&web(THREE), &[Health::Up; 3]);
    let first = [(pools.shared()[0].key, "10.0.1.1".parse().unwrap())];
    assert!(pools.set_fenced(&first, true));
    assert_eq!((owners(&pools).len(), flow_policies(&pools)), (2, vec![FlowPolicy::Keep; 3]));
    assert!(pools.set_fenced(&first, false) && !pools.set_fenced(&first, false));
    assert_eq!(owners(&pools).len(), 3);
}

#[test]
fn slots_follow_the_weights() {
    let pools =
        pools(&web("backends = ['10.0.1.1', { address = '10.0.1.2', weight = 3 }]"), &[Health::Up; 2]);
    let table = ServicePlan::new(&pools.shared()[0], "lb").recipe.build().unwrap();
    assert_eq!(table.slot_counts(), [16_384, 49_153]);
}

#[test]
fn try_all_resets_no_flow_when_next_hops_go_missing() {
    let mut pools =
        pools(&web(&format!("when_all_down = 'try-all'\non_down = 'reset'\n{THREE}")), &[Health::Down; 3]);
    for lost in 1..=3 {
        first_mut(&mut pools).members[lost - 1].reach = Reach::Resolving;
        assert!(!flow_policies(&pools).contains(&FlowPolicy::Reset), "with {lost} lost");
    }
}
