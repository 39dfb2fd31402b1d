//! The generators that the build machine's kernel may lack.

use lb_tests::{Bench, Family, pool};

#[test]
fn bench_prefers_pktgen_and_send_drives_it_at_a_balancer() {
    let mut bench = Bench::new(Family::V4, 2);
    let report = bench.json("bench --duration 300ms --backends 4 --flows 256");
    assert_eq!(report["generator"], "pktgen");
    assert!(report["spread"].as_array().unwrap().iter().all(|it| it.as_u64() > Some(0)), "{report}");

    let vips = "['203.0.113.10:9/udp', '[2001:db8:f::10]:9/udp']";
    let service =
        format!("[[service]]\nname = 'sink'\nvip = {vips}\ncheck = 'none'\n{}", pool(Family::V4, 0..2));
    bench.write_config(&format!("{}{service}", lb_tests::SMALL));
    bench.start();
    let sender = bench.site.add_host("sender", lb_tests::Addresses::balancer(9)).unwrap();
    bench.site.client.wait_for_path(lb_tests::Addresses::balancer(9)).unwrap();
    let (sender, mac) = (
        lb_tests::Balancer::new(&sender, &lb_tests::binary()).unwrap(),
        bench.balancer.host.link("eth0").unwrap().mac.unwrap(),
    );
    let mut sent = 0;
    for vip in ["203.0.113.10:9/udp", "[2001:db8:f::10]:9/udp"] {
        let flags =
            format!("--iface eth0 --vip {vip} --dst-mac {mac} --flows 16 --rate 500 --duration 1s --json");
        let report: serde_json::Value =
            serde_json::from_str(&sender.lb(&format!("bench send {flags}")).unwrap()).unwrap();
        sent += report["sent"].as_u64().unwrap();
    }
    let backends = [0, 1].map(|it| bench.backend(it));
    let (packets, flows) = (backends[0].packets + backends[1].packets, backends[0].flows + backends[1].flows);
    assert!(
        sent > 200 && packets == sent && flows == 32,
        "{sent} sent, {packets} forwarded in {flows} flows"
    );
}

#[test]
fn bench_sends_tcp_through_nat_as_live_frames() {
    let lab = lb_tests::Balancer::new(&lb_tests::Host::new().unwrap(), &lb_tests::binary()).unwrap();
    let report = lab
        .lb("bench --duration 300ms --backends 4 --flows 256 --protocol tcp --mode fullnat --json")
        .unwrap();
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert_eq!((&report["generator"], &report["drops"]), (&"xdp-live-frames".into(), &serde_json::json!({})));
    assert!(report["spread"].as_array().unwrap().iter().all(|it| it.as_u64() > Some(0)), "{report}");
}
