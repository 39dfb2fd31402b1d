//! Each kind of check, against a real server.

use std::io::{Read, Write};
use std::net::{TcpListener, UdpSocket};
use std::time::Duration;

use lb_tests::{Addresses, Bench, Family, Health, Host, Nginx, Process, SMALL, VIP, eventually, pool, shell};

use crate::health::QUICK;

/// For many checks at once that are costly in a debug build.
pub const PATIENT: &str = "interval = '1s', timeout = '2s'";

/// Gives each check a UDP service of its own. An empty expectation means that it passes, and any other is in its reason.
#[track_caller]
fn expect(bench: &mut Bench, cases: &[(&str, &str)]) {
    expect_with(bench, QUICK, cases);
}

#[track_caller]
pub fn expect_with(bench: &mut Bench, timing: &str, cases: &[(impl AsRef<str>, &str)]) {
    let cases: Vec<_> = cases.iter().map(|(check, expected)| (check.as_ref(), *expected)).collect();
    write_cases(bench, timing, &cases);
    bench.start();
    await_cases(bench, &cases);
}

pub fn write_cases(bench: &Bench, timing: &str, cases: &[(&str, &str)]) {
    let service = |(index, (check, _)): (usize, &(&str, &str))| {
        let check = check.replace('}', &format!(", {timing} }}"));
        format!(
            "[[service]]\nname = 's{index}'\nvip = '203.0.113.10:{}/udp'\nbackends = ['{}']\ncheck = {check}\n",
            index + 1,
            bench.address(0)
        )
    };
    bench.write_config(
        &(SMALL.replace("services = 16", "services = 32")
            + &cases.iter().enumerate().map(service).collect::<String>()),
    );
}

#[track_caller]
pub fn await_cases(bench: &Bench, cases: &[(&str, &str)]) {
    for (index, (check, expected)) in cases.iter().enumerate() {
        eventually(&format!("{check} to give {expected:?}"), || {
            let backend = bench.status().services.remove(index).backends.remove(0);
            backend
                .reason
                .map_or(expected.is_empty(), |reason| !expected.is_empty() && reason.contains(expected))
        });
    }
}

#[test]
fn tcp_and_udp_checks() {
    expect(
        &mut Bench::new(Family::V6, 1),
        &[
            ("{ kind = 'tcp', port = 80 }", ""),
            ("{ kind = 'tcp', port = 81 }", "connection refused"),
            ("{ kind = 'udp', port = 80, send = 'ping', expect = 'ping' }", ""),
            ("{ kind = 'udp', port = 80, send = 'ping', expect = 'pong' }", "lacks what was expected"),
            ("{ kind = 'udp', port = 81, send = 'ping' }", "connection refused"),
            ("[{ kind = 'tcp', port = 80 }, { kind = 'tcp', port = 82 }]", ":82 failed"),
        ],
    );
}

#[test]
fn http_and_https_checks() {
    let mut bench = Bench::new(Family::V4, 1);
    let (key, certificate) = (bench.balancer.file("key.pem"), bench.balancer.file("ca.pem"));
    let (key, certificate) = (key.display(), certificate.display());
    shell(
        &bench.site.backends[0],
        &format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=web -keyout {key} -out {certificate} \
             -addext subjectAltName=DNS:web.example -addext basicConstraints=CA:false"
        ),
    );
    let server = format!(
        "listen 8080; listen 8443 ssl; ssl_certificate {certificate}; ssl_certificate_key {key};
         location = /ok {{ return 200 fine; }} location = /busy {{ return 503; }}
         location = /named {{ if ($host = web.example) {{ return 204; }} return 421; }}"
    );
    let _nginx = Nginx::start(&bench.site.backends[0], &server);
    expect(
        &mut bench,
        &[
            ("{ kind = 'http', port = 8080, path = '/ok' }", ""),
            ("{ kind = 'http', port = 8080, path = '/busy' }", "status 503"),
            ("{ kind = 'http', port = 8080, path = '/busy', status = 503 }", ""),
            ("{ kind = 'http', port = 8080, path = '/named' }", "status 421"),
            ("{ kind = 'http', port = 8080, path = '/named', host = 'web.example' }", ""),
            ("{ kind = 'https', port = 8443, path = '/ok', host = 'web.example', ca_file = 'ca.pem' }", ""),
            (
                "{ kind = 'https', port = 8443, path = '/ok', host = 'other.example', ca_file = 'ca.pem' }",
                "not valid for name",
            ),
            ("{ kind = 'https', port = 8443, path = '/ok', host = 'web.example' }", "UnknownIssuer"),
            ("{ kind = 'https', port = 8443, path = '/ok', verify = false }", ""),
            ("{ kind = 'https', port = 8080, path = '/ok', verify = false }", "does not speak TLS"),
        ],
    );
}

/// Whether curl gets a good status from the first backend.
fn curl_fetches(bench: &Bench, scheme: &str, port: usize) -> bool {
    let url = format!("{scheme}://{}", Addresses::backend(0).at(bench.family, port as u16));
    let curl =
        bench.balancer.host.command("curl").args(["-fsk", "-m", "20", "--noproxy", "*", &url]).output();
    curl.unwrap().status.success()
}

#[test]
fn without_verify_https_takes_what_curl_takes_or_names_the_cause() {
    let mut bench = Bench::new(Family::V6, 1);
    let (backend, folder) = (bench.site.backends[0].clone(), bench.balancer.file("."));
    let folder = folder.display();
    shell(
        &backend,
        &format!(
            "cd {folder}; make() {{ name=$1; shift; openssl req -x509 -nodes -subj /CN=web -keyout $name -out $name -newkey $*; }}
             make rsa rsa:2048; make pss rsa-pss; make p521 ec -pkeyopt ec_paramgen_curve:P-521
             openssl req -new -key rsa -subj /CN=web | openssl x509 -req -signkey rsa -out v1; openssl pkey -in rsa >> v1
             openssl x509 -in v1 -text | grep -q 'Version: 1' "
        ),
    );
    let sites = [
        ("v1", "-tls1_2", ""),
        ("v1", "-tls1_3", ""),
        ("p521", "-tls1_2", ""),
        ("p521", "-tls1_2 -groups P-521", ""),
        ("p521", "-tls1_3 -groups P-521", ""),
        ("pss", "-tls1_3", ""),
        ("pss", "-tls1_2", "RSA-PSS key only in TLS 1.3"),
        ("rsa", "-tls1_2 -cipher ECDHE-RSA-AES128-SHA256", "no CBC"),
    ];
    let refusing = [
        ("rsa", "-tls1 -cipher DEFAULT@SECLEVEL=0", "neither TLS 1.2 nor TLS 1.3"),
        ("rsa", "-tls1_3 -Verify 1", "wants a client certificate, and lb has none"),
    ];
    let (mut servers, mut cases) = (Vec::new(), Vec::new());
    for (index, (key, options, expected)) in sites.iter().chain(&refusing).enumerate() {
        let (port, log) = (4400 + index, bench.balancer.file(&format!("server{index}")));
        let line = format!("s_server -www -accept {port} -cert {folder}/{key} {options}");
        let mut server = Process::start(backend.command("openssl").args(line.split(' ')), &log).unwrap();
        server
            .wait_for("openssl", || std::fs::read_to_string(&log).ok().filter(|it| it.contains("ACCEPT")))
            .unwrap();
        servers.push(server);
        assert_eq!(curl_fetches(&bench, "https", port), index < sites.len(), "{line}");
        cases.push((format!("{{ kind = 'https', port = {port}, verify = false }}"), *expected));
    }
    cases.push(("{ kind = 'https', port = 4400 }".into(), "verifies only X.509 v3"));
    expect_with(&mut bench, PATIENT, &cases);
}

#[test]
fn https_speaks_http2_to_a_server_that_wants_it() {
    let mut bench = Bench::new(Family::V4, 1);
    let (backend, key) = (&bench.site.backends[0], bench.balancer.file("key.pem"));
    let key = key.display();
    shell(
        backend,
        &format!("openssl req -x509 -newkey ed25519 -nodes -subj /CN=web -keyout {key} -out {key}"),
    );
    let server = format!(
        "listen 8443 ssl http2; ssl_certificate {key}; ssl_certificate_key {key};
         if ($server_protocol != HTTP/2.0) {{ return 505; }}
         location = /ok {{ return 200 fine; }} location = /busy {{ return 503; }}"
    );
    let _nginx = Nginx::start(backend, &server);
    expect(
        &mut bench,
        &[
            ("{ kind = 'https', port = 8443, path = '/ok', verify = false }", ""),
            ("{ kind = 'https', port = 8443, path = '/busy', verify = false }", "status 503"),
        ],
    );
}

/// What a canned server does on each connection.
#[derive(Clone)]
pub enum Script {
    /// Reads the request, if that has all the text of the first part.
    Answer(&'static [&'static str], String),
    /// Does not wait for the request.
    Blurt(&'static str),
    /// Until the client gives up, with this pause in between.
    Repeat(&'static str, Duration),
}

/// Its threads end with the test program.
pub fn serve(host: &Host, port: usize, script: Script) {
    let listener = host.enter(|| Ok(TcpListener::bind(("::", port as u16))?)).unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let script = script.clone();
            std::thread::spawn(move || -> std::io::Result<()> {
                let mut request = [0; 1024];
                match script {
                    Script::Answer(wanted, answer) => {
                        let len = stream.read(&mut request)?;
                        let request = String::from_utf8_lossy(&request[..len]);
                        let is_good = wanted.iter().all(|part| request.contains(part));
                        stream.write_all(if is_good {
                            answer.as_bytes()
                        } else {
                            b"HTTP/1.1 400 Bad\r\n\r\n"
                        })
                    }
                    Script::Blurt(answer) => {
                        stream.write_all(answer.as_bytes())?;
                        stream.read(&mut request).map(drop)
                    }
                    Script::Repeat(text, pause) => loop {
                        stream.write_all(text.repeat(if pause.is_zero() { 1000 } else { 1 }).as_bytes())?;
                        std::thread::sleep(pause);
                    },
                }
            });
        }
    });
}

#[test]
fn http_copes_with_what_curl_copes_with_and_gives_up_on_endless_interim_answers() {
    let mut bench = Bench::new(Family::V4, 1);
    let answer = |text: &str| Script::Answer(&[], text.to_owned());
    let headers = |lines: &str| answer(&format!("HTTP/1.1 200 OK\r\n{lines}\r\n"));
    let interim = "HTTP/1.1 100 Continue\r\n\r\n";
    let fetchable = [
        headers("Folded: one\r\n two\r\n"),
        headers("Spaced : name\r\nOdd(name): x\r\nBell: \x07\r\n"),
        headers(&"Set-Cookie: a=b\r\n".repeat(300)),
        headers("Content-Length: 1\r\nContent-Length: 0\r\n"),
        answer("HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n"),
        answer("HTTP/1.1  200\nBare: line ends\n\n"),
        answer("HTTP/1.0 200 OK\r\n"),
        answer(&format!(
            "{interim}HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n"
        )),
        Script::Answer(&["\r\nHost: ", "\r\nAccept: */*"], "HTTP/1.1 200 OK\r\n\r\n".into()),
        Script::Blurt("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"),
    ];
    let broken = [
        (Script::Repeat(interim, Duration::ZERO), "no final answer"),
        (Script::Repeat(interim, Duration::from_millis(50)), "no answer within"),
        (Script::Repeat("HTTP/1.1 200 OK\r\n", Duration::from_millis(50)), "no answer within"),
        (answer(interim), "closed the connection with no answer"),
        (answer("SSH-2.0-OpenSSH\r\n"), "does not start with an HTTP status line"),
        (answer("HTTP/1.1 503 Busy\r\nFolded: one\r\n two\r\n\r\n"), "status 503"),
    ];
    let mut cases = Vec::new();
    for (index, (script, expected)) in fetchable.map(|it| (it, "")).into_iter().chain(broken).enumerate() {
        let port = 8000 + index;
        serve(&bench.site.backends[0], port, script);
        assert!(!expected.is_empty() || curl_fetches(&bench, "http", port), "curl fails on port {port}");
        cases.push((format!("{{ kind = 'http', port = {port} }}"), expected));
    }
    expect_with(&mut bench, PATIENT, &cases);
}

#[test]
fn each_single_port_of_a_service_is_checked() {
    for family in Family::BOTH {
        let mut bench = Bench::new(family, 1);
        let (backend, own) = (bench.site.backends[0].clone(), Addresses::backend(0));
        let _nginx = Nginx::start(&backend, "listen 8080; listen [::]:8080; return 200;");
        let service = |name, ports: [(u16, &str); 2], check: &str| {
            let vips = ports.map(|(port, protocol)| format!("{}/{protocol}", VIP.at(family, port)));
            let check = format!("check = {{ {check}, {QUICK} }}");
            format!(
                "[[service]]\nname = '{name}'\nvip = {vips:?}\nmode = 'fullnat'\n{check}\n{}",
                pool(family, [0])
            )
        };
        let services = [
            service("tcp", [(80, "tcp"), (81, "tcp")], "kind = 'tcp'"),
            service("http", [(8080, "tcp"), (82, "tcp")], "kind = 'http'"),
            service("udp", [(80, "udp"), (83, "udp")], "kind = 'udp', send = 'ping', expect = 'ping'"),
            service("aside", [(84, "tcp"), (84, "udp")], "kind = 'http', port = 8080"),
        ];
        bench.write_config(&(SMALL.to_owned() + &services.concat()));
        bench.start();
        let backends = || bench.status().services.into_iter().map(|mut service| service.backends.remove(0));
        eventually("the second ports to refuse", || {
            backends().zip(81..).all(|(it, port)| {
                it.failure.is_some_and(|why| why.contains(&format!(":{port} failed: connection refused")))
            })
        });
        // These speak none of the checks' protocols.
        let listen = |port| TcpListener::bind(own.at(family, port));
        let open = || Ok((listen(81)?, listen(82)?, listen(84)?, UdpSocket::bind(own.at(family, 83))?));
        let _open = backend.enter(open).unwrap();
        eventually("all to be up", || backends().all(|it| it.slots > 0));
    }
}

#[test]
fn dns_checks() {
    let mut bench = Bench::new(Family::V4, 1);
    let _dnsmasq = lb_tests::dnsmasq(&bench.site.backends[0], 53, &bench.balancer.file("dnsmasq"));
    expect(
        &mut bench,
        &[
            ("{ kind = 'dns', port = 53 }", ""),
            ("{ kind = 'dns', port = 53, query = 'web.example' }", ""),
            ("{ kind = 'dns', port = 53, query = 'web.example', record = 'AAAA' }", "no AAAA record"),
            ("{ kind = 'dns', port = 53, query = 'other.example' }", "Non-Existent"),
            ("{ kind = 'dns', port = 80 }", "no answer to the query"),
        ],
    );
}

#[test]
fn syn_stays_on_beside_another_check_and_during_a_drain() {
    let bench = Bench::serving(Family::V4, 2, 2, &format!("check = {{ kind = 'http', {QUICK} }}"));
    bench.lb("backend drain 10.0.1.1");
    bench.site.backends[0].remove_address("lo", lb_tests::VIP.of(Family::V4)).unwrap();
    bench.await_backend(0, |it| {
        it.health == Health::Down && it.failure.as_ref().unwrap().contains("syn check")
    });
}

#[test]
fn services_share_a_probe_and_one_with_no_port_is_unchecked() {
    let mut bench = Bench::new(Family::V4, 1);
    let nginx = Nginx::start(&bench.site.backends[0], "listen 8080; access_log /dev/stderr; return 200;");
    let check = "check = { kind = 'http', port = 8080, interval = '1h' }";
    let service = |port, check| {
        format!(
            "[[service]]\nname = 's{port}'\nvip = '203.0.113.10:{port}/udp'\nbackends = ['10.0.1.1']\n{check}\n"
        )
    };
    bench.write_config(&[SMALL.to_owned(), service(1, check), service(2, check), service(3, "")].concat());
    bench.start();
    let health: Vec<_> = bench.status().services.iter().map(|service| service.backends[0].health).collect();
    assert_eq!(health, [Health::Up, Health::Up, Health::Unchecked]);
    let requests = || {
        std::fs::read_to_string(nginx.folder.path().join("log")).unwrap().matches("lb-health-check").count()
    };
    eventually("the request to be logged", || requests() > 0);
    assert_eq!(requests(), 1);
    assert!(bench.log().contains("service s3 has no single TCP port"));
}
