//! `--metrics`.

use std::net::TcpStream;

use lb_tests::{Bench, Family, Health, SMALL, eventually, http, pool, shell};

fn serving() -> Bench {
    let mut bench = Bench::new(Family::V4, 3);
    bench.servers[2] = None;
    let nat = "[[service]]\nname = 'nat'\nvip = '203.0.113.11:80'\nmode = 'fullnat'";
    bench.write_config(&format!("{SMALL}{}{nat}", bench.web(&pool(Family::V4, 0..3))));
    bench.daemon = Some(bench.balancer.run("--config lb.toml --metrics 127.0.0.1:9464").unwrap());
    bench
}

#[test]
fn the_metrics_count_what_happened_and_promtool_accepts_them() {
    let bench = serving();
    let (crowd, host) = (bench.crowd(40), &bench.balancer.host);
    bench.lb("backend drain 10.0.1.1");
    shell(&bench.site.client, "curl -s -m 0.2 --noproxy '*' 203.0.113.11 || true");
    assert_eq!(bench.backend(2).health, Health::Down);
    let (text, first) = (http(host, "metrics").1, bench.backend(0));
    let of = |name: &str, last: u8| format!("lb_backend_{name}{{service=\"web\",backend=\"10.0.1.{last}\"}}");
    for (name, value) in [
        (of("flows", 1), crowd.spread(1)[0] as u64),
        (of("new_flows_total", 1), crowd.spread(1)[0] as u64),
        (of("packets_total", 1), first.packets),
        (of("bytes_total", 1), first.bytes),
        (of("draining", 1), 1),
        (of("slots", 2), 65_537),
        (of("up", 2), 1),
        (of("up", 3), 0),
        ("lb_drops_total{reason=\"no_backend\"}".into(), 1),
        ("lb_flow_table_used_entries".into(), 40),
        ("lb_service_usable_backends{service=\"nat\"}".into(), 0),
    ] {
        assert!(text.contains(&format!("\n{name} {value}\n")), "no {name} {value} in {text}");
    }
    assert!(!text.contains("lb_table_build_duration_seconds_count 0"));
    std::fs::write(bench.balancer.file("metrics"), &text).unwrap();
    shell(host, &format!("promtool check metrics < {}", bench.balancer.file("metrics").display()));

    shell(host, "promtool check rules ../packaging/examples/alerts.yml");
}

#[test]
fn the_port_answers_probes_changes_nothing_and_outlasts_idle_clients() {
    let bench = serving();
    let host = &bench.balancer.host;
    let _idle = host.enter(|| Ok([(); 200].map(|()| TcpStream::connect("127.0.0.1:9464").unwrap()))).unwrap();
    assert_eq!(["healthz", "readyz", "v1/status"].map(|path| http(host, path).0), [200, 200, 404]);
    assert!(
        shell(host, "curl -si --noproxy '*' -d '' 127.0.0.1:9464/v1/node/drain").starts_with("HTTP/1.1 405")
    );
    host.set_up("eth0", false).unwrap();
    eventually("unreadiness", || http(host, "readyz") == (503, "no interface is up\n".into()));
    assert_eq!(http(host, "healthz").0, 200);
}

#[test]
fn no_port_is_open_unless_asked_for_and_a_wrong_one_changes_nothing() {
    let mut bench = Bench::new(Family::V4, 0);
    bench.configure("");
    bench.refusal("run --config lb.toml --metrics 192.0.2.1:9464").says(1, "cannot serve metrics");
    assert_eq!(bench.traces(), [false; 3]);
    bench.start();
    // Those that it does listen on are the syn check's, which take no connection.
    assert_eq!(
        shell(&bench.balancer.host, "ss -Hltn")
            .lines()
            .filter(|it| !it.starts_with("LISTEN 0      0 "))
            .count(),
        0
    );
}
