//! `lb flows` and `lb trace`.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::process::Stdio;
use std::time::Instant;

use lb_tests::{Bench, Datagrams, Family, Process, SMALL, Signal, VIP, eventually, pool, rounds, shell};
use serde_json::Value;

fn objects(text: &str) -> Vec<Value> {
    text.lines()
        .filter(|line| line.starts_with('{'))
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// With a service `empty` on port 81, and `nat` on port 82.
fn serving(family: Family) -> Bench {
    let mut bench = Bench::new(family, 2);
    let [empty, nat] = [81, 82].map(|port| VIP.at(family, port));
    let target = std::net::SocketAddr::new(bench.address(0), 80);
    bench.write_config(&format!(
        "{SMALL}{}[[service]]\nname = 'empty'\nvip = '{empty}'\n\
         [[service]]\nname = 'nat'\nvip = '{nat}'\nmode = 'fullnat'\ncheck = 'none'\nbackends = ['{target}']",
        bench.web(&pool(family, 0..2))
    ));
    bench.start();
    bench
}

#[test]
fn flows_lists_exactly_the_connections_that_its_filters_name() {
    for family in Family::BOTH {
        let bench = serving(family);
        let crowd = bench.crowd(30);
        let _translated = lb_tests::Crowd::open(&bench.site.client, VIP.at(family, 82), 3).unwrap();
        let flows = |flags: &str| objects(&bench.lb(&format!("flows --json {flags}")));
        let pair = |it: &Value| ["client", "backend"].map(|key| it[key].as_str().unwrap().to_owned());
        let real = crowd
            .0
            .iter()
            .map(|it| [it.stream.local_addr().unwrap().to_string(), bench.address(it.backend).to_string()]);
        assert_eq!(flows("--service web").iter().map(pair).collect::<BTreeSet<_>>(), real.collect());
        assert_eq!(flows(&format!("--backend {}", bench.address(1))).len(), crowd.spread(2)[1]);
        assert_eq!(flows(&format!("--client {}/24", lb_tests::CLIENT.of(family))).len(), 33);
        assert_eq!(flows("--client 192.0.2.1").len(), 0);
        assert!(flows("--service nat").iter().all(|it| it["nat_source"].is_string()));
        bench.lb(&format!("backend drain {}", bench.address(1)));
        assert_eq!(bench.lb("flows").matches("established, off table").count(), crowd.spread(2)[1]);
        bench.refusal("flows --service wev").says(1, "did you mean \"web\"");
        bench.refusal("flows --backend 10.9.9.9").says(1, "backend 10.9.9.9 is not in");
    }
}

/// A million under `cargo xtask soak`.
#[test]
fn a_long_list_of_flows_that_nobody_reads_holds_nothing_up() {
    let (mut bench, clients) = (Bench::new(Family::V4, 2), rounds(100, 1000));
    bench.write_config(&format!(
        "{}[[service]]\nname = 'many'\nvip = '{}:1000-1999/udp'\nidle_timeout = '1h'\n{}",
        SMALL.replace("100_000", "2_000_000"),
        VIP.0,
        pool(Family::V4, 0..2)
    ));
    bench.start();
    let bind = || (0..clients).map(|_| Ok(UdpSocket::bind("0.0.0.0:0")?)).collect();
    let sockets: Vec<UdpSocket> = bench.site.client.enter(bind).unwrap();
    let count = || bench.status().services[0].backends.iter().map(|it| it.flows as usize).sum::<usize>();
    // The link may lose a burst, and about one flow in a million shares another's entry.
    eventually("the flows", || {
        for socket in &sockets {
            (1000..2000).for_each(|port| _ = socket.send_to(b"x", VIP.at(Family::V4, port)).unwrap());
        }
        count() > clients * 1000 - 10
    });

    let mut flows = bench.balancer.command("flows").stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(flows.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().starts_with("SERVICE"));
    bench.lb("backend drain 10.0.1.1");
    assert_eq!(bench.backend(0).slots, 0);
    assert_eq!(bench.lb("flows --client 192.0.2.1"), "");
    assert!(flows.try_wait().unwrap().is_none());

    let began = Instant::now();
    let listed: BTreeSet<_> = lines.collect();
    println!("{} flows were listed in {:?}", listed.len(), began.elapsed());
    assert!(flows.wait().unwrap().success());
    assert_eq!(listed.len(), count());
}

fn trace(bench: &Bench, flags: &str) -> Process {
    let log = bench.balancer.file("trace");
    std::fs::write(&log, "").unwrap();
    let mut trace = Process::start(&mut bench.balancer.command(&format!("trace {flags}")), &log).unwrap();
    trace
        .wait_for("the trace", || std::fs::read_to_string(&log).ok().filter(|it| it.contains("tracing")))
        .unwrap();
    trace
}

fn knock(bench: &Bench, port: u16) {
    shell(
        &bench.site.client,
        &format!("curl -s -m 0.3 --noproxy '*' 'http://{}/' || true", VIP.at(bench.family, port)),
    );
}

#[test]
fn a_trace_gives_each_verdict_and_a_capture_that_tshark_opens() {
    for family in Family::BOTH {
        let bench = serving(family);
        let (mut crowd, running) = (bench.crowd(5), trace(&bench, "-w packets.pcapng"));
        bench.refusal("trace").says(1, "another trace is running");
        [80, 81, 82, 83].into_iter().for_each(|port| knock(&bench, port));
        eventually("the last packet", || running.log().contains("passed to this host"));
        let log = running.log();
        running.stop(Signal::SIGTERM).unwrap();
        for words in
            ["[S] len", "forwarded to", "(web)", "dropped, no_backend (empty)", "returned from", "(nat)"]
        {
            assert!(log.contains(words), "no {words} in {log}");
        }
        let file = bench.balancer.file("packets.pcapng");
        let fields = "-T fields -e tcp.dstport -e frame.interface_name -e frame.comment -e frame.time_epoch";
        let read = shell(&bench.site.client, &format!("tshark -r {} {fields}", file.display()));
        assert!(
            read.contains("81\teth0\tdropped, no_backend (empty)")
                && read.lines().count() == log.lines().count() - 1,
            "{read}"
        );
        let time: f64 = read.split_whitespace().last().unwrap().parse().unwrap();
        assert!((std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64() - time).abs() < 600.0);
        eventually("the program to lose its tracing code", || bench.log().contains("the trace has ended"));
        assert_eq!(crowd.count_broken(), 0);
    }
}

#[test]
fn a_trace_keeps_to_its_filters_and_its_rate() {
    let bench = serving(Family::V4);
    let mut crowd = bench.crowd(20);
    let mut running = trace(&bench, "--json --backend 10.0.1.2 --client 198.51.100.0/24 -c 5");
    knock(&bench, 81);
    crowd.count_broken();
    assert!(running.wait().unwrap().success());
    assert_eq!(objects(&running.log()).iter().filter(|it| it["backend"] == "10.0.1.2").count(), 5);

    for flags in ["--client 198.51.101.0/24", "--service empty"] {
        let mut running = trace(&bench, &format!("--json --duration 500ms {flags}"));
        crowd.count_broken();
        assert!(running.wait().unwrap().success() && objects(&running.log()).is_empty(), "{}", running.log());
    }

    let (running, flows) =
        (trace(&bench, "--json --rate 5"), Datagrams::open(&bench.site.client, VIP.at(Family::V4, 80), 50));
    eventually("a count of packets left out", || {
        flows.exchange(b"x");
        running.log().contains("\"missed\":")
            && objects(running.log().rsplit_once('\n').unwrap().0).iter().any(|it| it["missed"] != 0)
    });
    assert!(running.log().contains("\"at_limit\":true"));
}
