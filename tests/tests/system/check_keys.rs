//! What checks can ask beyond a handshake and a status, where they go, and when they try again.

use std::io::Write;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use lb_tests::{Addresses, Bench, Etcd, Family, Health, Nginx, Signal, VIP, eventually, shell};

use crate::checks::{PATIENT, Script, expect_with, serve};
use crate::health::QUICK;

#[test]
fn tcp_sends_and_expects_and_ping_and_address_work_in_both_families() {
    for (family, other) in [(Family::V4, Family::V6), (Family::V6, Family::V4)] {
        let mut bench = Bench::new(family, 3);
        let hosts = &bench.site.backends;
        serve(&hosts[0], 6379, Script::Answer(&["PING\r\n"], "+PONG\r\n".into()));
        serve(&hosts[0], 25, Script::Blurt("220 mail\r\n"));
        serve(&hosts[0], 26, Script::Answer(&[], String::new()));
        serve(&hosts[0], 27, Script::Repeat("noise", Duration::ZERO));
        serve(&hosts[1], 9000, Script::Blurt("second"));
        serve(&bench.balancer.host, 9001, Script::Blurt("local"));
        hosts[2].sysctl("ipv4/icmp_echo_ignore_all", "1").unwrap();
        hosts[2].sysctl("ipv6/icmp/echo_ignore_all", "1").unwrap();
        let (second, deaf) = (Addresses::backend(1), bench.address(2));
        let loopback = if family == Family::V4 { "127.0.0.1" } else { "::1" };
        let cases = [
            (r#"kind = 'tcp', port = 6379, send = "PING\r\n", expect = '+PONG'"#.into(), ""),
            ("kind = 'tcp', port = 6379, send = 'PANG', expect = '+PONG'".into(), "lacks what was expected"),
            ("kind = 'tcp', port = 6379, expect = '+PONG'".into(), "no answer within"),
            ("kind = 'tcp', port = 25, expect_hex = '32 32 30'".into(), ""),
            ("kind = 'tcp', port = 25, expect = '250'".into(), "lacks what was expected"),
            ("kind = 'tcp', port = 26, send = 'a'".into(), ""),
            ("kind = 'tcp', port = 26, send = 'a', expect = 'b'".into(), "with no reply"),
            ("kind = 'tcp', port = 27, expect = 'signal'".into(), "lacks what was expected"),
            ("kind = 'ping'".into(), ""),
            (format!("kind = 'ping', address = '{}'", second.of(other)), ""),
            (format!("kind = 'ping', address = '{loopback}'"), ""),
            (format!("kind = 'ping', address = '{deaf}'"), &format!("of {deaf} failed: no answer")),
            ("kind = 'tcp', port = 9000".into(), "connection refused"),
            (format!("kind = 'tcp', port = 9000, address = '{}'", second.of(family)), ""),
            (format!("kind = 'tcp', port = 9000, address = '{}', expect = 'second'", second.of(other)), ""),
            (format!("kind = 'tcp', port = 9001, address = '{loopback}', expect = 'local'"), ""),
            (format!("kind = 'udp', port = 80, send = 'a', address = '{}'", second.of(other)), ""),
            (format!("kind = 'tcp', port = 25, address = '{deaf}'"), "connection refused"),
        ];
        let cases = cases.map(|(keys, expected): (String, &str)| (format!("{{ {keys} }}"), expected));
        expect_with(&mut bench, "interval = '300ms', timeout = '500ms'", &cases);
    }
}

#[test]
fn a_page_is_judged_by_its_body_however_that_is_framed() {
    let mut bench = Bench::new(Family::V6, 1);
    let (backend, key) = (bench.site.backends[0].clone(), bench.balancer.file("key.pem"));
    let key = key.display();
    shell(
        &backend,
        &format!("openssl req -x509 -newkey ed25519 -nodes -subj /CN=web -keyout {key} -out {key}"),
    );
    // A filter makes nginx send chunks.
    let server = format!(
        "listen [::]:8080; listen [::]:8443 ssl; listen [::]:8444 ssl http2; ssl_certificate {key}; ssl_certificate_key {key};
         location = /chunked {{ ssi on; ssi_types *; try_files /page =404; }} location = /busy {{ return 503 end; }}"
    );
    let nginx = Nginx::start(&backend, &server);
    // Larger than the first window of HTTP/2.
    let sum = format!("cd {}; (seq 20000; echo end) > page; md5sum < page", nginx.folder.path().display());
    let sum = shell(&backend, &sum)[..32].to_owned();
    let (wrong_sum, mut cases) = (format!("has another digest, {sum}"), Vec::new());
    for (kind, path) in [
        ("'http', port = 8080", "/page"),
        ("'http', port = 8080", "/chunked"),
        ("'https', port = 8443, verify = false", "/chunked"),
        ("'https', port = 8444, verify = false", "/page"),
    ] {
        for (keys, expected) in [
            (format!("expect = \"20000\\nend\", digest = '{sum}'"), ""),
            ("expect = 'nginx'".into(), "lacks what was expected"),
            (format!("expect = '1', digest = '{}'", "0".repeat(32)), &wrong_sum),
        ] {
            cases.push((format!("{{ kind = {kind}, path = '{path}', {keys} }}"), expected));
        }
    }
    cases.push(("{ kind = 'http', port = 8080, path = '/busy', expect = 'end' }".into(), "status 503"));
    // The body is "abc", whose sum is in RFC 1321.
    for (port, script) in (8000..).zip([
        Script::Answer(&[], "HTTP/1.0 200 OK\r\n\r\nabc".into()),
        Script::Repeat("HTTP/1.1 200 OK\r\ncontent-length: 3\r\n\r\nabc and more", Duration::from_secs(5)),
        Script::Answer(
            &[],
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1;x=y\r\na\r\n2\r\nbc\r\n0\r\n\r\n".into(),
        ),
    ]) {
        serve(&backend, port, script);
        cases.push((
            format!("{{ kind = 'http', port = {port}, digest = '900150983cd24fb0d6963f7d28e17f72' }}"),
            "",
        ));
    }
    expect_with(&mut bench, PATIENT, &cases);
}

/// etcd serves the standard health service.
#[test]
fn grpc_asks_a_real_server() {
    let mut bench = Bench::new(Family::V4, 1);
    let mut etcd = Etcd::start(&bench.site, 1, false);
    let (backend, key) = (bench.site.backends[0].clone(), bench.balancer.file("key.pem"));
    let key = key.display();
    shell(
        &backend,
        &format!(
            "openssl req -x509 -newkey ed25519 -nodes -subj /CN=web -keyout {key} -out {key} \
             -addext subjectAltName=DNS:web.example -addext basicConstraints=CA:false"
        ),
    );
    let server = format!(
        "listen 8080; listen 8081 http2; listen [::]:8443 ssl http2; ssl_certificate {key}; ssl_certificate_key {key};
         location / {{ if ($server_port = 8081) {{ return 404; }} grpc_pass 10.0.2.1:2379; }}"
    );
    let _nginx = Nginx::start(&backend, &server);
    let tls = format!("kind = 'grpc', address = '{}', port = 8443, tls = true", Addresses::backend(0).1);
    let cases = [
        ("{ kind = 'grpc', address = '10.0.2.1', port = 2379 }".into(), ""),
        (
            "{ kind = 'grpc', address = '10.0.2.1', port = 2379, service = 'shop' }".into(),
            "no service \"shop\"",
        ),
        (format!("{{ {tls}, host = 'web.example', ca_file = 'key.pem' }}"), ""),
        (format!("{{ {tls}, ca_file = 'key.pem' }}"), "not valid for name"),
        ("{ kind = 'grpc', port = 8081 }".into(), "status 404"),
        ("{ kind = 'grpc', port = 8080 }".into(), "grpc check of"),
    ];
    expect_with(&mut bench, "interval = '200ms', timeout = '2s'", &cases);
    etcd.members[0] = None;
    bench.await_backend(0, |it| it.health == Health::Down);
}

#[test]
fn a_backends_own_check_replaces_the_services_through_reloads_and_restarts() {
    let mut bench = Bench::new(Family::V6, 3);
    let [first, second, third] = [0, 1, 2].map(|it| bench.address(it));
    let keys = |own: &str| {
        format!(
            "on_down = 'reset'\ncheck = {{ kind = 'tcp', port = 81, {QUICK} }}
             backends = ['{first}', {{ address = '{second}', check = {{ {own}, {QUICK} }} }}, {{ address = '{third}', check = 'none' }}]"
        )
    };
    let healths = |bench: &Bench| [0, 1, 2].map(|it| bench.backend(it).health);
    bench.configure(&keys("kind = 'tcp'"));
    bench.start();
    eventually("the verdicts", || healths(&bench) == [Health::Down, Health::Up, Health::Unchecked]);
    assert!(bench.lb("status").contains(&format!("{second}: own check syn+tcp")));
    let mut crowd = bench.crowd(40);
    assert!(matches!(crowd.spread(3)[..], [0, (1..), (1..)]));

    bench.lb(&format!("backend weight {second} 2"));
    bench.write_config(&bench.lb("config export"));
    bench.stop(Signal::SIGKILL);
    bench.start();
    bench.await_backend(1, |it| it.health == Health::Up && !it.awaits_check);
    assert_eq!(crowd.count_broken(), 0);

    // The backend does not hold this address.
    bench.configure(&keys(&format!("kind = 'syn', address = '{}'", Addresses::backend(9).1)));
    assert!(bench.lb("reload").contains("-> { kind = \"syn\", address"));
    bench.await_backend(1, |it| it.health == Health::Down);
    bench.configure(&keys(&format!("kind = 'syn', address = '{}'", VIP.1)));
    bench.lb("reload");
    bench.await_backend(1, |it| it.health == Health::Up);
}

#[test]
fn retry_interval_paces_the_attempts_from_the_first_failure_to_the_verdict() {
    // Either interval is too long to be waited for, or so short that it would show between retries.
    for (interval, retry) in [("1h", Duration::from_millis(20)), ("20ms", Duration::from_millis(400))] {
        let mut bench = Bench::new(Family::V4, 1);
        let listener = bench.site.backends[0].enter(|| Ok(TcpListener::bind(("0.0.0.0", 81))?)).unwrap();
        let (tell, failures) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            for (attempt, mut stream) in listener.incoming().flatten().enumerate() {
                if attempt == 0 {
                    stream.write_all(b"ok").ok();
                } else {
                    tell.send(Instant::now()).ok();
                }
            }
        });
        let check = |timing: &str| {
            let address = bench.address(0);
            format!(
                "backends = ['{address}']\ncheck = {{ kind = 'tcp', port = 81, expect = 'ok', timeout = '10s', {timing} }}"
            )
        };
        let [before, after] =
            ["interval = '1h'".into(), format!("interval = '{interval}', retry_interval = '{retry:?}'")]
                .map(|timing| check(&timing));
        bench.configure(&before);
        bench.start();
        bench.await_backend(0, |it| it.health == Health::Up);
        // A new check is tried at once, and starts from the backend's health.
        bench.configure(&after);
        bench.lb("reload");
        bench.await_backend(0, |it| it.health == Health::Down);
        let times: Vec<_> = failures.iter().take(3).collect();
        assert!(times.windows(2).all(|pair| pair[1] - pair[0] >= retry), "{times:?}");
        // Once it is down, the usual interval holds again.
        assert!(interval != "1h" || failures.try_recv().is_err());
    }
}
