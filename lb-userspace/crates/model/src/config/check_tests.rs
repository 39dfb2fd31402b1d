//! The keys of checks and of `notify`.

use std::path::Path;

use super::*;

const WEB: &str = "[[service]]\nname = 'web'\nvip = '203.0.113.10:80'\n";

fn load(keys: &str) -> Result<Config, Problem> {
    parse(&format!("{WEB}{keys}"), Path::new("lb.toml"))
}

#[test]
fn every_kind_and_every_notify_reads_back_from_an_export() {
    let config = load(
        r#"notify = ["tell", "two words"]
        check = [
          { kind = "tcp", send = "PING\r\n", expect_hex = "ff", address = "::1", retry_interval = "3s" },
          { kind = "http", expect = "ok", digest = "D41D8CD98F00B204E9800998ECF8427E" },
          { kind = "grpc", service = "shop.Orders", tls = true, verify = false, host = "shop.example" },
          { kind = "exec", command = "/etc/lb/programs/db", status = [0, "2-255"] },
          "grpc", "ping",
        ]
        backends = [
          { address = "10.0.1.1", check = "none", notify = "tell" },
          { address = "10.0.1.2", check = [{ kind = "exec", command = ["my check"] }, "tcp"] },
          { address = "10.0.1.3", notify = { command = ["tell"], on = "down", initially = "up", timeout = "1m" } },
        ]"#,
    )
    .unwrap();
    assert_eq!(parse(&config.to_string(), Path::new("lb.toml")).unwrap(), config);
    let service = &config.services[0];
    let kinds =
        |backend| service.checks_of(backend).iter().map(|it| it.kind.word()).collect::<Vec<_>>().join(" ");
    let kinds: Vec<_> = service.backends.iter().map(kinds).collect();
    assert_eq!(kinds, ["", "syn exec tcp", "syn tcp http grpc exec grpc ping"]);
    let programs: Vec<_> = service.commands().map(|it| it.program.as_str()).collect();
    assert_eq!(programs, ["/etc/lb/programs/db", "tell", "tell", "my check", "tell"]);
}

/// Nodes of different releases compare this text in etcd, and the older ones refuse a key that they lack.
#[test]
fn older_checks_are_written_as_they_always_were() {
    let config =
        load("check = ['tcp', 'https', { kind = 'udp', port = 7 }]\nbackends = ['10.0.1.1']").unwrap();
    let timing = r#"interval = "1s", timeout = "1s", rise = 2, fall = 3"#;
    let expected = format!(
        r#"[[service]]
name = "web"
vip = "203.0.113.10:80/tcp"
check = [{{ kind = "tcp", {timing} }}, {{ kind = "https", path = "/", status = "200-399", {timing} }}, {{ kind = "udp", port = 7, send = "", expect = "", {timing} }}]
backends = [
  "10.0.1.1",
]
"#
    );
    assert_eq!(config.services[0].to_string(), expected);
}

#[test]
fn every_mistake_gets_its_line_and_a_remedy() {
    for (keys, line, expected) in [
        ("check = { kind = 'ping', port = 80 }", 4, "unknown key \"port\""),
        ("check = { kind = 'tcp', digest = '00' }", 4, "unknown key \"digest\""),
        ("check = { kind = 'http', digest = 'abcd' }", 4, "md5sum"),
        ("check = { kind = 'tcp', send = 'a', send_hex = '61' }", 4, "keep one"),
        ("check = { kind = 'tcp', address = 'db.example' }", 4, "not an IP address"),
        ("check = { kind = 'ping', address = '203.0.113.10' }", 4, "would miss the backend"),
        ("check = { kind = 'syn', address = '::1' }", 4, "loopback"),
        ("check = { kind = 'tcp', fall = 1, retry_interval = '1s' }", 4, "raise fall"),
        ("check = { kind = 'tcp', retry_interval = '0s' }", 4, "out of range"),
        ("check = { kind = 'grpc', verify = false }", 4, "tls = true"),
        ("check = 'exec'", 4, "has no command"),
        ("check = { kind = 'exec', command = [] }", 4, "names no program"),
        ("check = { kind = 'exec', command = 'db --quick' }", 4, "no shell"),
        ("check = { kind = 'exec', command = ['a/../../db'] }", 4, "--allow-exec"),
        ("check = { kind = 'exec', command = ['db', \"\\u0000\"] }", 4, "NUL"),
        ("check = { kind = 'exec', command = ['db'], status = '0-256' }", 4, "not an exit status"),
        ("notify = []", 4, "names no program"),
        ("notify = 'tell me'", 4, "no shell"),
        ("notify = ['tell', { command = ['tell'] }]", 4, "both words and tables"),
        ("notify = [\n{ on = 'up' }]", 5, "has no command"),
        ("notify = { command = ['tell'], on = 'dwon' }", 4, "did you mean \"down\"?"),
        ("backends = [{ address = '10.0.1.1', check = ['tcp',\n'udp'] }]", 5, "has no port"),
        (
            "[[service.backends]]\naddress = '10.0.1.1'\nnotify = { command = 'a', of = 'service' }",
            6,
            "only of",
        ),
    ] {
        let problem = load(keys).expect_err(keys);
        assert!(problem.error.starts_with(&format!("lb.toml:{line}: ")), "{keys}: {problem}");
        assert!(problem.to_string().contains(expected) && problem.help.is_some(), "{keys}: {problem}");
    }
}
