//! HTTP/3 between ngtcp2's client and server, through a change of the client's port.

use std::fs;

use lb_tests::{Bench, Family, Host, Process, SMALL, VIP, eventually, pool, shell};

const CONNECTIONS: usize = 20;

fn start_servers(bench: &Bench) -> Vec<Process> {
    let (key, folder) = (bench.balancer.file("key.pem"), bench.balancer.file("site"));
    let make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=web";
    shell(&bench.site.client, &format!("{make} -keyout {0} -out {0}", key.display()));
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("page"), "hello").unwrap();
    let start = |host: &Host| {
        let mut command = host.command("gtlsserver");
        command
            .arg("--quiet")
            .arg("--htdocs")
            .arg(&folder)
            .args([&VIP.of(bench.family).to_string(), "443"])
            .args([&key, &key]);
        let server = Process::start(&mut command, &bench.balancer.file("server")).unwrap();
        eventually("the server", || shell(host, "ss -uln").contains(":443"));
        server
    };
    bench.site.backends.iter().map(start).collect()
}

/// Each client shakes hands, moves to another port, and only then asks for the page. Returns how many got it.
fn fetch_after_rebinding(bench: &Bench, meanwhile: impl FnOnce()) -> usize {
    let downloads = tempfile::tempdir().unwrap();
    let folder = |number: usize| downloads.path().join(number.to_string());
    let flows = || bench.status().services[0].backends.iter().map(|it| it.new_flows).sum::<u64>();
    let (before, options) = (
        flows(),
        "--quiet --nat-rebinding --change-local-addr=3s --delay-stream=4s --timeout=8s --exit-on-all-streams-close",
    );
    let start = |number| {
        fs::create_dir(folder(number)).unwrap();
        let mut command = bench.site.client.command("gtlsclient");
        command.args(options.split(' ')).arg("--download").arg(folder(number));
        command.args([&VIP.of(bench.family).to_string(), "443", "https://web/page"]);
        Process::start(&mut command, &bench.balancer.file("client")).unwrap()
    };
    let clients: Vec<_> = (0..CONNECTIONS).map(start).collect();
    eventually("the handshakes", || flows() >= before + CONNECTIONS as u64);
    meanwhile();
    clients.into_iter().for_each(|mut client| _ = client.wait().unwrap());
    (0..CONNECTIONS)
        .filter(|&number| fs::read_to_string(folder(number).join("page")).is_ok_and(|it| it == "hello"))
        .count()
}

fn configure(bench: &Bench, affinity: &str) {
    let (vip, backends) = (VIP.at(bench.family, 443), pool(bench.family, 0..4));
    bench.write_config(&format!("{SMALL}[[service]]\nname = 'h3'\nvip = '{vip}/udp'\naffinity = '{affinity}'\ncheck = 'none'\n{backends}"));
}

#[test]
fn every_connection_survives_a_nat_rebinding_also_during_a_drain() {
    let mut bench = Bench::new(Family::V6, 4);
    let _servers = start_servers(&bench);
    configure(&bench, "quic");
    bench.start();
    let drain = || _ = bench.lb(&format!("backend drain {}", bench.address(0)));
    assert_eq!(fetch_after_rebinding(&bench, drain), CONNECTIONS);
    assert!(bench.status().quic.unwrap().routed >= CONNECTIONS as u64);
}

#[test]
fn by_the_hash_alone_most_do_not() {
    let mut bench = Bench::new(Family::V4, 4);
    let _servers = start_servers(&bench);
    configure(&bench, "flow");
    bench.start();
    assert!(fetch_after_rebinding(&bench, || ()) < CONNECTIONS);
    configure(&bench, "quic");
    bench.lb("reload");
    assert_eq!(fetch_after_rebinding(&bench, || ()), CONNECTIONS);
}
