//! The status page, in real Chromium.

use std::fmt::Write;
use std::net::SocketAddr;

use lb_tests::{
    Bench, Browser, CLIENT, Family, Peers, SMALL, Server, Signal, Traffic, VIP, eventually, http, pool, shell,
};

use crate::programs::Scripts;

const PAGE: &str = "http://127.0.0.1:9464/";
const MARKUP: &str = "<img src=x onerror=alert(1)>";

#[track_caller]
fn assert_fits_a_phone(browser: &Browser) {
    browser.resize(360, 740);
    assert_eq!(
        browser.evaluate("[innerWidth, document.documentElement.scrollWidth]"),
        serde_json::json!([360, 360])
    );
}

/// With `LB_RECORD` set, it also makes the README's picture.
#[test]
fn the_page_follows_an_incident_and_says_when_it_is_stale() {
    let mut peers = Peers::new(Family::V4, 2, 4);
    let vips = Family::BOTH.map(|family| VIP.at(family, 80));
    let mut servers: Vec<_> = peers
        .site
        .backends
        .iter()
        .zip(0..)
        .map(|(host, it)| Server::start(host, it, &vips).unwrap())
        .collect();
    let named: Vec<_> =
        (1..=4).map(|it| format!("{{ address = '10.0.1.{it}', name = 'web{it}' }}")).collect();
    let service = |name: &str, vip: SocketAddr, backends: &str| {
        format!("[[service]]\nname = '{name}'\nvip = '{vip}'\n{backends}\n")
    };
    let web = service("web", vips[0], &format!("backends = [{}]", named.join(", ")));
    peers.start_all(&(web + &service("api", vips[1], &pool(Family::V6, 0..2))));
    let (client, node) = (&peers.site.client, &peers.nodes[0].host.clone());
    let (browser, _traffic) = (Browser::open(node, PAGE), Traffic::start(client, &vips, &[]));
    let _crowd = lb_tests::Crowd::open(client, vips[0], 100).unwrap();
    browser.await_text("#summary", "All is well");
    browser.await_text("#peers", "10.0.0.2\tin sync");
    assert!(browser.text("#services").contains("25.0%"));

    peers.on_each("backend drain web1 --deadline 10m");
    servers.truncate(3);
    browser.await_text("#summary", "Needs a look");
    browser.await_text("#services", "left; they end in ");
    browser.await_text("#events", "web, 10.0.1.4 (web4)");
    let cause = peers.status(0).services[0].backends[3].failure.clone().unwrap();
    assert!(
        browser.text("#services").contains(&cause)
            && browser.count("[aria-label='Progress of the drain']") == 1
    );
    let heights = "document.querySelector('#rates polyline').getAttribute('points').split(' ').map(it => +it.split(',')[1])";
    let points = if std::env::var_os("LB_RECORD").is_some() { 20 } else { 3 };
    eventually("a graph of packets", || {
        browser.evaluate(&format!("{heights}.filter(y => y < 20).length >= {points}")) == true
    });
    if points > 3 {
        browser.resize(1100, 1150);
        browser.save_screenshot("../docs/images/status.png".as_ref());
    }
    assert_fits_a_phone(&browser);

    // Without GRO a veth takes no frame from its peer's XDP, while the checks pass as before.
    shell(&peers.site.router, "ethtool -K balancer0 gro off");
    browser.await_text("#verdict", "Traffic is being lost\nThe driver of eth0");
    shell(&peers.site.router, "ethtool -K balancer0 gro on");

    peers.lb(0, &format!("flows kill --client {} --backend web2", CLIENT.0));
    peers.lb(0, &format!("deny add {}", CLIENT.1));
    peers.lb(0, "service add empty 203.0.113.11:80");
    browser.await_text("#troubles", "Service empty: not serving");
    browser.await_text("#drops", "denied");
    let (events, served) =
        (peers.lb(0, "events --json"), http(node, "overview.json").1 + &browser.text("body"));
    let user = events.lines().find_map(|line| {
        serde_json::from_str::<serde_json::Value>(line).unwrap()["user"].as_str().map(String::from)
    });
    for secret in [CLIENT.0.to_string(), CLIENT.1.to_string(), user.unwrap()] {
        assert!(events.contains(&secret) && !served.contains(&secret), "{secret} in {served}");
    }
    let fetched = "performance.getEntriesByType('resource').map(it => it.name)";
    assert_eq!(
        browser.evaluate(&format!("{fetched}.filter(it => !it.startsWith('{PAGE}'))")),
        serde_json::json!([])
    );
    assert_eq!(browser.console(), serde_json::json!([]));

    peers.daemons[0].as_ref().unwrap().signal(Signal::SIGSTOP).unwrap();
    browser.await_text("#summary", "Stale");
    peers.daemons[0].as_ref().unwrap().signal(Signal::SIGCONT).unwrap();
    browser.await_text("#summary", "Traffic is being lost");
}

#[test]
fn a_thousand_services_can_be_searched_by_keyboard_and_markup_stays_text() {
    let mut bench = Bench::new(Family::V4, 2);
    let mut config = SMALL.replace("max_services = 16", "max_services = 1001");
    for index in 0..1000 {
        let (port, backends) = (1000 + index, pool(Family::V4, 0..2));
        write!(config, "[[service]]\nname = 's{index}'\nvip = '{}:{port}'\ncheck = 'none'\nalgorithm = 'ring'\n{backends}", VIP.0).unwrap();
    }
    let scripts = Scripts::new(&[("check", &format!("echo '{MARKUP}'; false"))]);
    let check = "check = { kind = 'exec', command = ['check'], timeout = '20s' }";
    bench.write_config(&(config + &bench.web(&(pool(Family::V4, 0..1) + check))));
    bench.daemon = Some(bench.balancer.run(&scripts.flags()).unwrap());
    let browser = Browser::open(&bench.balancer.host, PAGE);
    browser.await_text("#shown", "50 of 1001");
    // The one in trouble is the first, and is open.
    browser.await_text("#services details", MARKUP);
    assert!(browser.text("#events").contains(MARKUP) && browser.count("img") == 0);
    assert_fits_a_phone(&browser);

    browser.press("/s99");
    browser.await_text("#shown", "11 of 11");
    browser.press(&format!("{0}{0}{1}", Browser::TAB, Browser::ENTER));
    browser.await_text("#services details[open]", "10.0.1.2");
    let polls = || browser.evaluate("performance.getEntriesByType('resource').length").as_u64().unwrap();
    let before = polls();
    eventually("the page to be drawn again", || polls() > before + 1);
    assert!(browser.text("details[open] :focus").starts_with("s990"));
    assert_eq!(browser.console(), serde_json::json!([]));
}
