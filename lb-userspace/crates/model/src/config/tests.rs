use std::path::Path;

use super::*;

const FULL: &str = r#"
interfaces = ["eth0", "eth1"]
announce = "none"
max_flows = 1_000
max_services = 8
hash_key = "a \"key\""
peers = ["10.0.0.2", "2001:db8:1::3"]

[[service]]
name = "web"
vip = ["203.0.113.10:443", "[2001:db8::1]:8000-8100", "203.0.113.10:*"]
mode = "ipip"
algorithm = "ring"
vnodes = 50
affinity = "client"
idle_timeout = "7d"
close_timeout = "2m"
drain_timeout = "1h 30m"
on_down = "reset"
when_all_down = "try-all"
slow_start = "30s"
check = ["tcp", { kind = "https", path = "/up?x=1", host = "example.com", status = [200, "300-302"], verify = false, fall = 9 }]
backends = ["10.0.1.1", { address = "2001:db8:1::2", weight = 0 }, { address = "10.0.1.3", drain = true }]

[[service]]
name = "dns"
vip = "203.0.113.10:53/udp"
tracking = "none"
check = [{ kind = "dns", query = "example.com", record = "aaaa" }, { kind = "udp", send_hex = "ff 00", expect = "ok\n" }]
affinity = "packet"

[[service]]
name = "shop"
vip = "203.0.113.11:443"
mode = "nat"
pick = "least-flows"
persistence = { timeout = "10m", ipv4_prefix = 24 }
min_backends = 2
when_all_down = "reject"
backends = [{ address = "10.0.1.1:8443", max_flows = 500 }, { address = "10.0.1.9", backup = true }]

[[service]]
name = "mail"
vip = "203.0.113.11:25"
persistence = "50s"
"#;

fn load(text: &str) -> Result<Config, Problem> {
    parse(text, Path::new("lb.toml"))
}

#[test]
fn an_export_reads_back_the_same() {
    let config = load(FULL).unwrap();
    assert_eq!(config.services[0].backends[1].weight, Weight(0));
    assert_eq!(load(&config.to_string()).unwrap(), config);
}

#[test]
fn files_as_people_save_them_read_like_clean_ones() {
    let messy = format!("\u{feff}{FULL}")
        .replace('\n', "\r\n")
        .replace("\"ring\"", "\"Ring\"")
        .replace("203.0.113.10:53/udp", " 203.0.113.10 : 53 / UDP ")
        .replace("\"10.0.1.1\"", "\" 10.0.1.1 \"");
    assert_eq!(load(&messy).unwrap(), load(FULL).unwrap());
}

#[test]
fn every_mistake_gets_its_line_and_a_remedy() {
    let service = "[[service]]\nname = \"web\"\nvip = \"203.0.113.10:80\"\n";
    for (rest, line, expected) in [
        ("algoritm = \"ring\"", 4, "did you mean \"algorithm\"?"),
        ("mode = \"dnat\"", 4, "unknown mode"),
        ("pick = \"round-robbin\"", 4, "did you mean \"round-robin\"?"),
        ("tracking = \"none\"\npick = \"first\"", 5, "without tracking"),
        ("affinity = \"packet\"", 4, "add /udp"),
        ("pick = \"first\"\naffinity = \"client\"", 5, "use persistence"),
        ("persistence = \"1m\"\nmax_load = 1.2", 5, "both max_load and persistence"),
        ("persistence = \"0s\"", 4, "out of range"),
        ("persistence = { ipv4_prefix = 24 }", 4, "has no timeout"),
        ("persistence = { timeout = \"1m\", ipv6_prefix = 129 }", 4, "use 0 to 128"),
        ("persistence = 600", 4, "write it as persistence = \"10m\""),
        ("min_backends = 0", 4, "out of range"),
        ("backends = [{ address = \"10.0.1.1\", max_flows = 0 }]", 4, "out of range"),
        ("drain_timeout = \"0s\"", 4, "out of range"),
        ("drain_timeout = \"1h\"\ntracking = \"none\"", 4, "does nothing"),
        ("close_timeout = \"8d\"", 4, "out of range"),
        ("mode = l2", 4, "not valid TOML"),
        ("backends = [\n\"10.0.1.1\",\n\"10.0.1.1\"]", 6, "listed twice"),
        ("backends = [\n\"10.0.1.1:8080\"]", 5, "has a port"),
        ("backends = [\"10.0.1.256\"]", 4, "not an IP address"),
        ("backends = [\"127.0.0.1\"]", 4, "loopback"),
        ("backends = [\"203.0.113.10\"]", 4, "is the VIP"),
        ("backends = [{ address = \"10.0.1.1\", weight = 65536 }]", 4, "use 0 to 65535"),
        ("backends = [{ weight = 2 }]", 4, "has no address"),
        ("idle_timeout = \"8d\"", 4, "out of range"),
        ("idle_timeout = 5", 4, "a duration in quotes"),
        ("vnodes = 10", 4, "algorithm = \"ring\""),
        ("check = [\"none\", \"tcp\"]", 4, "beside other checks"),
        ("check = { kind = \"tcp\", path = \"/\" }", 4, "unknown key \"path\""),
        ("check = { kind = \"http\", path = \"/a b\" }", 4, "not a URL path"),
        ("check = { kind = \"https\", ca_file = \"missing.pem\" }", 4, "cannot read"),
        ("check = \"udp\"", 4, "has no port"),
        ("[[service]]\nname = \"web\"\nvip = \"203.0.113.11:80\"", 5, "two services are named web"),
        ("[[service]]\nname = \"b\"\nvip = \"203.0.113.10:80/tcp\"", 6, "already in service web"),
        ("[[service]]\nname = \"b\"\nvip = [\"203.0.113.10:1-3\",\n\"203.0.113.10:2-4\"]", 7, "overlaps"),
        ("[[service]]\nname = \"b\"\nvip = \"2001:db8::1\"", 6, "has no port"),
        ("[[service]]\nname = \"b\"\nvip = []", 6, "has no VIP"),
        ("[[service]]\nname = \"a\\u001b[2J\"\nvip = \"203.0.113.11:80\"", 5, "cannot name a service"),
        ("[[service]]\nname = \"b\"", 4, "has no vip"),
    ] {
        let problem = load(&format!("{service}{rest}")).expect_err(rest);
        assert!(problem.error.starts_with(&format!("lb.toml:{line}: ")), "{rest}: {problem}");
        assert!(problem.to_string().contains(expected) && problem.help.is_some(), "{rest}: {problem}");
        assert!(!problem.to_string().contains('\x1b'));
    }
}

#[test]
fn limits_are_enforced() {
    let service = |n: usize, backends: usize| {
        let backends: Vec<_> = (0..backends).map(|b| format!("\"10.1.{}.{}\"", b / 256, b % 256)).collect();
        format!(
            "[[service]]\nname = \"s{n}\"\nvip = \"203.0.113.1:{}\"\nbackends = [{}]\n",
            n + 1,
            backends.join(",")
        )
    };
    let services =
        |count: usize, backends| load(&(0..count).map(|n| service(n, backends)).collect::<String>());
    assert!(services(8, 4096).is_ok());
    assert!(services(1024, 1).is_ok());
    assert!(services(1, 4097).unwrap_err().error.contains("limit of 4096"));
    assert!(services(9, 4096).unwrap_err().error.contains("32768 backends"));
    assert!(services(1025, 1).unwrap_err().help.unwrap().contains("max_services"));
}

#[test]
fn syn_stays_on_beside_other_checks_where_it_has_a_port() {
    let kinds = |keys: &str| {
        let config = load(&format!("[[service]]\nname = \"a\"\n{keys}")).unwrap();
        let kinds: Vec<_> =
            config.services[0].checks_in_force().iter().map(|check| check.kind.word()).collect();
        (kinds.join(" "), config.warnings().len())
    };
    assert_eq!(kinds("vip = \"203.0.113.1:80\""), ("syn".into(), 0));
    assert_eq!(kinds("vip = \"203.0.113.1:80\"\ncheck = \"http\""), ("syn http".into(), 0));
    assert_eq!(kinds("vip = \"203.0.113.1:80\"\ncheck = \"none\""), (String::new(), 0));
    assert_eq!(kinds("vip = \"203.0.113.1:53/udp\"\ncheck = \"dns\""), ("dns".into(), 0));
    assert_eq!(kinds("vip = \"203.0.113.1:*\""), (String::new(), 1));
}
