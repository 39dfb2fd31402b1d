//! `lb config import`.

mod checks;
mod mistakes;
mod picking;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use lb_tests::{Bench, Family, Health, Refusal, SMALL, binary};
use serde_json::Value;
use tempfile::TempDir;

const ALL: &str = "--accept nat,persistence,scheduler";

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/import")
}

fn fixture(name: &str) -> String {
    fs::read_to_string(fixtures().join(name)).unwrap()
}

fn folder(files: &[(&str, impl AsRef<[u8]>)]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, contents) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }
    folder
}

fn command(folder: &(impl AsRef<Path> + ?Sized), arguments: &str) -> Command {
    let mut command = Command::new(binary());
    command.current_dir(folder).args(["config", "import"]).args(arguments.split_whitespace());
    command
}

/// An import that succeeded, and whose config passes `lb config check`.
#[derive(Debug, PartialEq)]
struct Import {
    config: String,
    stderr: String,
}

impl Import {
    #[track_caller]
    fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let [config, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        assert!(output.status.success(), "{stderr}");
        let saved = folder(&[("lb.toml", &config)]);
        let check =
            Command::new(binary()).args(["config", "check"]).arg(saved.path().join("lb.toml")).output();
        assert!(check.as_ref().unwrap().status.success(), "{check:?}");
        Self { config, stderr }
    }

    #[track_caller]
    fn of_text(format: &str, text: impl AsRef<[u8]>, flags: &str) -> Self {
        Self::of(&mut command(&folder(&[("in", text)]), &format!("{format} in {flags}")))
    }

    /// Each is a place, and words of the note on it.
    #[track_caller]
    fn lists(&self, notes: &[(&str, &str)]) {
        for (place, words) in notes {
            let is_it = |line: &str| line.starts_with(&format!("  {place}: ")) && line.contains(words);
            assert!(self.stderr.lines().any(is_it), "no {words:?} at {place}:\n{}", self.stderr);
        }
    }

    /// Without a line that changes its meaning.
    #[track_caller]
    fn is_exact(&self) {
        assert!(!self.stderr.contains("not carried over"), "{}", self.stderr);
    }

    #[track_caller]
    fn lacks(&self, parts: &[&str]) {
        parts.iter().for_each(|part| assert!(!self.config.contains(part), "{part:?} in:\n{}", self.config));
    }

    #[track_caller]
    fn has(&self, parts: &[&str]) {
        parts.iter().for_each(|part| assert!(self.config.contains(part), "no {part:?} in:\n{}", self.config));
    }
}

fn direct(vip: &str, body: &str) -> String {
    format!("virtual_server {vip} 80 {{\nlvs_method DR\n{body}\nprotocol TCP\n}}\n")
}

/// One virtual server in mode DR, whose body begins on line 3.
#[track_caller]
fn of_body(body: &str) -> Import {
    Import::of_text("keepalived", direct("203.0.113.10", body), "")
}

#[track_caller]
fn of_rules(rules: &str, flags: &str) -> Import {
    Import::of_text("ipvsadm", rules.replace("VIP", "203.0.113.10"), flags)
}

#[test]
fn keepalived_is_converted_and_every_loss_is_listed_by_line() {
    let arguments = "keepalived keepalived.conf";
    let import = Import::of(&mut command(&fixtures(), arguments));
    assert_eq!(import.config, fixture("expected.toml"));
    let notes = [
        ("conf.d/dns.conf:3", "changed", "sh becomes maglev"),
        ("conf.d/dns.conf:7", "changed", "wants a record"),
        ("conf.d/dns.conf:11", "changed", "no GRE"),
        ("conf.d/shop.conf:1", "changed", "VRRP does not hold 203.0.113.12"),
        ("conf.d/shop.conf:5", "ignored", "ignores weights"),
        ("keepalived.conf:3", "stays", "stays with keepalived"),
        ("keepalived.conf:7", "stays", "stays with keepalived"),
        ("keepalived.conf:22", "changed", "marks a packet"),
        ("keepalived.conf:57", "changed", "--allow-exec"),
    ];
    import.lists(&notes.map(|(place, _, words)| (place, words)));
    assert!(!import.stderr.contains("hunter2"));

    let output = command(&fixtures(), &format!("{arguments} --json")).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let summary =
        |note: &Value| format!("{}:{} {}", note["file"], note["line"], note["effect"]).replace('"', "");
    let listed: Vec<_> = report["not_carried_over"].as_array().unwrap().iter().map(summary).collect();
    assert_eq!(listed, notes.map(|(place, effect, _)| format!("{place} {effect}")));
    assert_eq!(report["config"], import.config);
}

#[test]
fn ipvsadm_rules_are_converted_from_standard_input() {
    let rules = File::open(fixtures().join("ipvsadm.rules")).unwrap();
    let import = Import::of(command("/", "ipvsadm - --iface eth3").stdin(rules));
    import.has(&[
        "interfaces = [\"eth3\"]\nannounce = \"address\"",
        "\"10.0.1.1\", weight = 2 },\n  { address = \"10.0.1.2\", max_flows = 500 },\n  { address = \"10.0.1.3\", weight = 0 },\n]",
        "vip = \"203.0.113.11:*/tcp\"\nmode = \"ipip\"",
        "persistence = { timeout = \"5m\", ipv4_prefix = 24, ",
        "vip = \"203.0.113.10:53/udp\"\nmode = \"gue\"\nidle_timeout",
        "mode = \"nat\"",
        "{ address = \"[2001:db8:1::1]:8443\", weight = 2 }",
    ]);
    import.lists(&[
        ("stdin:3", "counts no closed flows"),
        ("stdin:5", "one mode"),
        ("stdin:12", "marks a packet"),
        ("stdin:13", "marks a packet"),
        ("stdin:14", "TCP and UDP only"),
    ]);
}

#[test]
fn rules_are_taken_in_each_form_that_ipvsadm_takes() {
    let saved = of_rules("-A -t VIP:80 -s wrr -p 360\n-a -t VIP:80 -r 10.0.1.1:8080 -m -w 3", "");
    saved.has(&["persistence = \"6m\"", "{ address = \"10.0.1.1:8080\", weight = 3 }"]);
    for form in [
        "-A -t VIP:http -s wrr -p\n-a -t VIP:www -r 10.0.1.1:8080 -m -w 3",
        "-At VIP:80 -swrr -p360\n-atVIP:80 -mw3 -r 10.0.1.1:8080",
        "sudo /sbin/ipvsadm --add-service --tcp-service=VIP:80 --persistent --scheduler=wrr\n\
         ipvsadm -a -t VIP:80 --real-server=10.0.1.1:8080 --masquerading --weight 3 # the first\nipvsadm -Ln",
        "-A -t VIP:81\n-C\n-A -t VIP:82\n-A -t VIP:80 -s lc\n-a -t VIP:80 -r 10.0.1.1:8080 -m\n-a -t VIP:80 -r 10.0.1.2 -m\n\
         -E -t VIP:80 -s wrr -p\n-e -t VIP:80 -r 10.0.1.1:8080 -m -w 3\n-d -t VIP:80 -r 10.0.1.2:80\n-D -t VIP:82\n-A -t VIP:80 -s sh",
    ] {
        assert_eq!(of_rules(form, "").config, saved.config, "{form}");
    }
    of_rules("-A -t VIP:80\n-a -t VIP:80 -r 10.0.1.1 -b", "").has(&["fullnat"]);
    of_rules("-A -u [2001:db8::1]:domain", "").has(&["[2001:db8::1]:53/udp"]);
}

#[test]
fn files_give_the_same_however_they_were_saved() {
    let conf = fixture("keepalived.conf").replace("include conf.d/*.conf\n", &fixture("conf.d/shop.conf"));
    for (format, text) in [("keepalived", conf), ("ipvsadm", fixture("ipvsadm.rules"))] {
        let clean = Import::of_text(format, &text, ALL);
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let forms: [Vec<u8>; 5] = [
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.into(),
            text.replace('\n', " \t\n").trim_end().into(),
            text.replace('\n', "\r").into(),
            [text.as_bytes(), b"# caf\xe9\n"].concat(),
        ];
        forms.iter().for_each(|form| assert_eq!(Import::of_text(format, form, ALL), clean));
    }
    let tight = "virtual_server 203.0.113.10 80{ lb_kind DR\nreal_server 10.0.1.1 80 { weight 2 }\nreal_server 10.0.1.2 80 {}}";
    let import = Import::of_text("keepalived", tight, "");
    import.has(&["weight = 2 },\n  \"10.0.1.2\"", "80/udp"]);
    import.lists(&[("in:1", "keepalived serves UDP")]);
}

#[test]
fn includes_follow_wildcards_and_braces_from_the_including_file() {
    let files = [
        ("etc[1]/main", "include {b,a}/*.conf\ninclude absent.conf\n".to_owned()),
        ("etc[1]/a/1.conf", direct("203.0.113.3", "include ../pool")),
        ("etc[1]/b/2.conf", direct("203.0.113.2", "include \"../pool\"")),
        ("etc[1]/b/1.conf", direct("203.0.113.1", "real_server 10.0.1.2 80 { }")),
        ("etc[1]/b/.1.conf", "an editor's file {".to_owned()),
        ("etc[1]/pool", "real_server 10.0.1.1 80".to_owned()),
    ];
    let import = Import::of(&mut command(&folder(&files), "keepalived etc[1]/main"));
    let vips: Vec<_> = import.config.lines().filter(|line| line.starts_with("vip")).collect();
    assert_eq!(vips, [1, 2, 3].map(|host| format!("vip = \"203.0.113.{host}:80/tcp\"")));
    assert_eq!(import.config.matches("10.0.1.1").count(), 2);
    import.lists(&[("etc[1]/main:2", "no file matches")]);
}

#[test]
fn conditional_lines_need_the_host_to_be_named() {
    let text = direct("203.0.113.10", "@one real_server 10.0.1.1 80\n@^one real_server 10.0.1.2 80");
    Refusal::of(&mut command(&folder(&[("in", &text)]), "keepalived in")).says(1, "--config-id");
    for (id, backend) in [("one", "10.0.1.1"), ("two", "10.0.1.2")] {
        Import::of_text("keepalived", &text, &format!("--config-id {id}"))
            .has(&[&format!("[\n  \"{backend}\",\n]")]);
    }
}

#[test]
fn a_server_that_is_the_balancer_itself_gets_its_address_and_its_peers() {
    let body = "real_server 127.0.0.1 80 { TCP_CHECK { } }\nreal_server 10.0.0.2 80 { }";
    let alone = of_body(body);
    alone.lists(&[("in:3", "--own-address")]);
    alone.lacks(&["127.0.0.1", "peers"]);

    let text = direct("203.0.113.10", body);
    let told = Import::of_text("keepalived", &text, "--own-address 10.0.0.1");
    told.has(&["[\n  \"10.0.0.1\",", "address = \"127.0.0.1\""]);
    assert!(told.stderr.contains("list both in `peers`"), "{}", told.stderr);

    let vrrp = "vrrp_instance v {\nunicast_src_ip 10.0.0.1\nunicast_peer {\n10.0.0.2\n}\n}\n";
    Import::of_text("keepalived", text + vrrp, "")
        .has(&["peers = [\"10.0.0.1\", \"10.0.0.2\"]", "[\n  \"10.0.0.1\","]);
}

#[test]
fn nat_also_attaches_where_vrrp_holds_the_backends_gateway() {
    let vrrp = "vrrp_instance v {\ninterface eth0\nvirtual_ipaddress {\n203.0.113.10\n10.0.1.254/24 dev eth1\n}\n}\n";
    for (method, interfaces) in [("NAT", "[\"eth0\", \"eth1\"]"), ("DR", "[\"eth0\"]")] {
        let text = direct("203.0.113.10", &format!("lb_kind {method}\nreal_server 10.0.1.1 80 {{ }}")) + vrrp;
        Import::of_text("keepalived", text, "")
            .has(&[&format!("interfaces = {interfaces}\nannounce = \"none\"")]);
    }
}

#[test]
fn a_service_that_loses_all_its_servers_gets_a_warning() {
    let text = direct("203.0.113.10", "real_server 10.0.1.1 80 { lvs_method TUN type gre }")
        + &direct("203.0.113.11", "real_server 10.0.1.1 80");
    let stderr = Import::of_text("keepalived", text, "").stderr;
    let warnings: Vec<_> = stderr.lines().filter(|line| line.contains("has no backend")).collect();
    assert!(matches!(warnings[..], [only] if only.contains("tcp-203.0.113.10-80")), "{stderr}");
}

#[test]
fn bad_input_gets_one_error_with_its_line() {
    let doubling =
        (1..30).map(|it| format!("$P{it}=${{P{0}}}${{P{0}}}\n", it - 1)).collect::<Vec<_>>().concat();
    let cases = [
        ("keepalived", "virtual_server 203.0.113.10 80 {\nreal_server 10.0.1.1 80 {\n}", "in:1: the block"),
        ("keepalived", "}", "in:1: this } closes nothing"),
        ("keepalived", &"a {\n".repeat(100), "in:17: blocks are over 16 deep"),
        ("keepalived", &direct("www.example.com", ""), "in:1: \"www.example.com\" is not an IP address"),
        ("keepalived", &direct("203.0.113.10", "delay_loop"), "in:3: \"delay_loop\" lacks a value"),
        ("keepalived", "virtual_server group none {\n}", "in:1: there is no group"),
        (
            "keepalived",
            "virtual_server_group g {\n::/0 80\n}\nvirtual_server group g",
            "in:2: there are more than 4000",
        ),
        ("keepalived", "\ninclude *", "in:2: in includes itself"),
        ("keepalived", "includea absent", "in:1: no file matches"),
        ("keepalived", &format!("include {}", "{a,b}".repeat(40)), "over 256 alternatives"),
        ("keepalived", "$A=x${A}\nweight $A", "in:2: includes, loops and parameters nest"),
        ("keepalived", &format!("$P0=x\n{doubling}weight $P29"), "limit of 64 KiB"),
        ("keepalived", "~SEQ(N, 1, 999999999999)", "limit of 64 MiB"),
        ("keepalived", "~SEQ(N, 1, 0, 9) a", "is not a loop"),
        ("keepalived", &"#".repeat(9 << 20), "limit of 8 MiB"),
        ("keepalived", "\x7fELF\0\0", "it is not text"),
        ("keepalived", "", "has no virtual server"),
        ("ipvsadm", "-A -t director:http -s rr", "ipvsadm-save -n"),
        ("ipvsadm", "-A -t 203.0.113.10:no-such-port", "in:1: \"no-such-port\" is neither a port"),
        ("ipvsadm", "-A -t 203.0.113.10:80 -s wrrr", "did you mean \"wrr\"?"),
        ("ipvsadm", "-A -t 203.0.113.10:80 -p -M 64", "in:1: \"64\" is not a netmask"),
        (
            "ipvsadm",
            "-A -t 203.0.113.10:80\n-a -t 203.0.113.10:80 -r 10.0.1.1 -gm",
            "in:2: this rule has both",
        ),
        ("ipvsadm", "IP Virtual Server version 1.2.1", "in:1: \"IP\" is not part of a saved rule"),
        ("ipvsadm", "-a -t 203.0.113.10:80 -r 10.0.1.1", "in:1: no earlier line"),
        ("ipvsadm", "-A -t", "in:1: -t lacks a value"),
    ];
    for (format, text, words) in cases {
        Refusal::of(&mut command(&folder(&[("in", text)]), &format!("{format} in"))).says(1, words);
    }
}

#[test]
fn damaged_files_are_converted_or_refused() {
    let mut random = fastrand::Rng::with_seed(8);
    let conf = fixture("keepalived.conf") + &fixture("conf.d/dns.conf") + &fixture("conf.d/shop.conf");
    let odd =
        ["0", "1e300", "99999999999", "\"", "{", "}", "é", "$", "~LST(", "::1", "203.0.113.10", "\x1b[2J"];
    for (format, text) in [("keepalived", conf), ("ipvsadm", fixture("ipvsadm.rules"))] {
        for round in 0..100 {
            let flags = if round % 4 == 0 { ALL } else { "" };
            let mut words: Vec<_> = text.split(' ').filter(|word| !word.is_empty()).collect();
            let at = random.usize(..words.len());
            let other = if random.bool() { random.choice(odd) } else { random.choice(&words).copied() };
            words[at] = other.unwrap();
            let text = words.join(" ");
            let output =
                command(&folder(&[("in", &text)]), &format!("{format} in {flags}")).output().unwrap();
            let stderr = String::from_utf8_lossy(&output.stderr);
            let is_refused =
                output.status.code() == Some(1) && stderr.contains("error: in") && stderr.contains("help");
            assert!((output.status.success() || is_refused) && !stderr.contains('\x1b'), "{text}\n{stderr}");
        }
    }
}

/// Slim images have dpkg leave documentation out, so there the package is unpacked into `scratch`.
fn samples(scratch: &Path) -> PathBuf {
    let folder = "usr/share/doc/keepalived/samples";
    if Path::new("/").join(folder).join("keepalived.conf.sample").exists() {
        return Path::new("/").join(folder);
    }
    let unpack = "apt-get download -qq -oAPT::Sandbox::User=root keepalived; dpkg-deb -x *.deb .";
    let output = Command::new("sh").current_dir(scratch).args(["-ec", unpack]).output().unwrap();
    assert!(output.status.success(), "cannot get keepalived's samples; try `apt-get update`: {output:?}");
    scratch.join(folder)
}

#[test]
fn every_sample_in_debians_keepalived_package_is_understood() {
    let scratch = TempDir::new().unwrap();
    let samples = fs::read_dir(samples(scratch.path())).unwrap();
    let mut converted = 0;
    for path in
        samples.map(|it| it.unwrap().path()).filter(|it| it.to_string_lossy().contains("/keepalived.conf"))
    {
        let text = fs::read_to_string(&path).unwrap();
        let lines = |keyword: &'static str| {
            text.lines().filter(move |it| it.split_whitespace().next() == Some(keyword))
        };
        let mut command = command("/", &format!("keepalived {} --config-id high", path.display()));
        let services = lines("virtual_server").filter(|line| !line.contains("fwmark")).count();
        if services == 0 {
            Refusal::of(&mut command).says(1, "has no virtual server");
            continue;
        }
        let import = Import::of(&mut command);
        assert_eq!(import.config.matches("[[service]]").count(), services, "{}", path.display());
        for line in lines("real_server") {
            let address = line.split_whitespace().nth(1).unwrap();
            let is_vip =
                import.stderr.lines().any(|it| it.contains(address) && it.contains("its own backend"));
            assert!(import.config.contains(address) || is_vip, "{}: {line}", path.display());
        }
        converted += 1;
    }
    assert!(converted >= 10, "{converted}");
}

#[test]
fn an_imported_config_carries_traffic_and_checks_health() {
    let mut bench = Bench::new(Family::V4, 3);
    bench.servers[2] = None;
    let pool =
        "delay_loop 0.05\ndelay_before_retry 0.05\n~SEQ(N, 3) real_server 10.0.1.${N} 80 { TCP_CHECK { } }";
    let import = Import::of_text("keepalived", direct("203.0.113.10", pool), "");
    bench.write_config(&format!("{SMALL}{}", &import.config[import.config.find("[[service]]").unwrap()..]));
    bench.start();
    assert_eq!((bench.takers(), bench.backend(2).health), (vec![0, 1], Health::Down));
}
