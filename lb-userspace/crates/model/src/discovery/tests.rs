//! Answers from DNS, with a config and overrides.

use std::sync::Arc;

use super::{DnsPools, Found, Target};
use crate::config::{self, Config};
use crate::desired::Desired;
use crate::overrides::Overrides;
use crate::problem::Problem;
use crate::versioned;

fn parse(keys: &str) -> Result<Config, Problem> {
    config::parse(&format!("[[service]]\nname = 'web'\nvip = '203.0.113.10:80'\n{keys}"), "lb.toml".as_ref())
}

fn answered(desired: &Desired, addresses: &[&str]) -> Desired {
    let mut dns = DnsPools::default();
    dns.set(
        &desired.file.services[0],
        addresses.iter().map(|it| Target::from(it.parse::<std::net::IpAddr>().unwrap())).collect(),
    );
    desired.with_found(&Found { dns: Arc::new(dns), ..Found::default() }).unwrap()
}

#[test]
fn a_mistake_in_discover_is_refused_with_its_line() {
    for (keys, words) in [
        ("discover = {}", "has no dns"),
        ("discover = { dns = 'a', srv = 'b' }", "both"),
        ("discover = { dns = '10.0.0.1' }", "not a name"),
        ("discover = { dns = 'a..b' }", "not a name"),
        ("discover = { dns = 'web:80' }", "not a name"),
        ("discover = { dns = 'a', servers = [] }", "out of range"),
        ("discover = { dns = 'a', servers = 'ns.example' }", "not the address"),
        ("discover = { dns = 'a', min_ttl = '9s', max_ttl = '2s' }", "longer"),
        ("discover = { dns = 'a', port = 8080 }", "cannot change"),
        ("discover = { dns = 'a', family = 'both' }\nmode = 'nat'", "different IP families"),
        ("second_chance = true\nmode = 'gue'\ndiscover = { dns = 'a' }", "second chance"),
    ] {
        let problem = parse(keys).unwrap_err();
        assert!(problem.error.starts_with("lb.toml:4") && problem.error.contains(words), "{keys}: {problem}");
    }
}

#[test]
fn discover_reads_back_from_its_export() {
    let keys = "srv = '_a._tcp.B.', family = 'ipv6', servers = ['::1', '127.0.0.1:8600'], tcp = true, max_ttl = '2s'";
    let config = parse(&format!("syn_check = false\ndiscover = {{ {keys} }}")).unwrap();
    assert_eq!(config::parse(&config.to_string(), "lb.toml".as_ref()), Ok(config));
}

#[test]
fn what_commands_have_changed_does_not_depend_on_the_answer() {
    let file = parse("discover = { dns = 'web.example' }").unwrap();
    let all = ["10.0.1.1", "10.0.1.2", "10.0.1.3"];
    let desired =
        answered(&Desired::load(file, &Found::default(), Overrides::default(), false).unwrap(), &all[..2]);
    let (mut overrides, service) = (Overrides::default(), &desired.config.services[0]);
    overrides.set_weight(&desired.file, service, all[0].parse().unwrap(), config::Weight(5));
    overrides.remove_backend(&desired.file, service, all[1].parse().unwrap());
    overrides.set_weight(&desired.file, service, all[2].parse().unwrap(), config::Weight(7));
    let mut desired = desired.with(overrides).unwrap();
    let stored = Arc::clone(&desired.overrides);
    for answer in [&all[..], &[], &all[2..], &all[..]] {
        desired = answered(&desired, answer);
        assert_eq!(desired.overrides, stored);
    }
    let weights: Vec<_> = desired.config.services[0].backends.iter().map(|it| it.weight.0).collect();
    assert_eq!(weights, [5, 7]);
}

#[test]
fn the_stored_form_of_version_1_opens_and_follows_a_renamed_service() {
    let dns: DnsPools =
        versioned::decode(include_bytes!("../../../../../tests/fixtures/dns/1/dns.json"), "", "").unwrap();
    let file = parse("mode = 'fullnat'\ndiscover = { srv = '_web._tcp.example' }").unwrap();
    let found = Found { dns: Arc::new(dns), ..Found::default() };
    let desired = Desired::load(file, &found, Overrides::default(), false).unwrap();
    let backends =
        desired.config.services[0].backends.iter().map(|it| (it.address.to_string(), it.weight.0, it.backup));
    assert_eq!(
        backends.collect::<Vec<_>>(),
        [("10.0.1.1:8080".into(), 3, false), ("10.0.1.2:80".into(), 1, true)]
    );
}

#[test]
fn a_service_that_turns_to_dns_keeps_its_backends_until_the_first_answer() {
    let load = |keys, found: &Found| {
        Desired::load(parse(keys).unwrap(), found, Overrides::default(), false).unwrap()
    };
    let fixed = load("backends = ['10.0.1.1', { address = '10.0.1.2', drain = true }]", &Found::default());
    let asking = load("discover = { dns = 'web.example' }", fixed.found());
    let addresses = |it: &Desired| -> Vec<_> {
        it.config.services[0].backends.iter().map(|it| it.address.to_string()).collect()
    };
    assert_eq!(addresses(&asking), ["10.0.1.1"]);
    assert_eq!(addresses(&answered(&asking, &["10.0.1.3"])), ["10.0.1.3"]);
}
