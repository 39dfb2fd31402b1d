//! Each kind of check, against a real server.

use lb_tests::{Bench, Family, Health, Nginx, SMALL, eventually, shell};

use crate::health::QUICK;

/// Gives each check a UDP service of its own. An empty expectation means that it passes, and any other is in its reason.
#[track_caller]
fn expect(bench: &mut Bench, cases: &[(&str, &str)]) {
    let service = |(index, (check, _)): (usize, &(&str, &str))| {
        let check = check.replace('}', &format!(", {QUICK} }}"));
        format!(
            "[[service]]\nname = 's{index}'\nvip = '203.0.113.10:{}/udp'\nbackends = ['{}']\ncheck = {check}\n",
            index + 1,
            bench.address(0)
        )
    };
    bench.write_config(&(SMALL.to_owned() + &cases.iter().enumerate().map(service).collect::<String>()));
    bench.start();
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
            ("{ kind = 'https', port = 8080, path = '/ok', verify = false }", "failed"),
        ],
    );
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
