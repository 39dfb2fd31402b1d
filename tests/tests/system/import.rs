//! `lb config import`.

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

    #[track_caller]
    fn has(&self, parts: &[&str]) {
        parts.iter().for_each(|part| assert!(self.config.contains(part), "no {part:?} in:\n{}", self.config));
    }
}

fn direct(vip: &str, body: &str) -> String {
    format!("virtual_server {vip} 80 {{\nlvs_method DR\n{body}\nprotocol TCP\n}}\n")
}

#[test]
fn keepalived_is_converted_and_every_loss_is_listed_by_line() {
    let arguments = format!("keepalived keepalived.conf {ALL}");
    let import = Import::of(&mut command(&fixtures(), &arguments));
    assert_eq!(import.config, fixture("expected.toml"));
    let notes = [
        ("conf.d/dns.conf:3", "sh becomes maglev"),
        ("conf.d/dns.conf:7", "wants a record"),
        ("conf.d/dns.conf:11", "no GRE"),
        ("conf.d/shop.conf:1", "NAT becomes"),
        ("conf.d/shop.conf:1", "VRRP does not hold 203.0.113.12"),
        ("conf.d/shop.conf:2", "rr becomes maglev"),
        ("conf.d/shop.conf:3", "persistence becomes"),
        ("conf.d/shop.conf:5", "ignores weights"),
        ("keepalived.conf:3", "stays with keepalived"),
        ("keepalived.conf:7", "stays with keepalived"),
        ("keepalived.conf:22", "marks a packet"),
        ("keepalived.conf:26", "wrr becomes maglev"),
        ("keepalived.conf:30", "last resort"),
        ("keepalived.conf:41", "other backends lack"),
        ("keepalived.conf:51", "not the body"),
        ("keepalived.conf:56", "no such check"),
    ];
    import.lists(&notes);
    assert!(!import.stderr.contains("hunter2"));

    let output = command(&fixtures(), &format!("{arguments} --json")).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let place = |note: &Value| format!("{}:{}", note["file"].as_str().unwrap(), note["line"]);
    let places: Vec<_> = report["not_carried_over"].as_array().unwrap().iter().map(place).collect();
    assert_eq!(places, notes.map(|(place, _)| place));
    assert_eq!(report["config"], import.config);
}

#[test]
fn ipvsadm_rules_are_converted_from_standard_input() {
    let rules = File::open(fixtures().join("ipvsadm.rules")).unwrap();
    let import = Import::of(command("/", &format!("ipvsadm - --iface eth3 {ALL}")).stdin(rules));
    import.has(&[
        "interfaces = [\"eth3\"]\nannounce = \"address\"",
        "\"10.0.1.1\", weight = 65535 },\n  { address = \"10.0.1.2\", weight = 32768 },\n  { address = \"10.0.1.3\", weight = 0 },\n]",
        "vip = \"203.0.113.11:*/tcp\"\nmode = \"ipip\"\naffinity = \"client\"",
        "vip = \"203.0.113.10:53/udp\"\nmode = \"gue\"\nidle_timeout",
        "mode = \"fullnat\"\naffinity = \"client\"\nbackends = [\n  { address = \"[2001:db8:1::1]:8443\", weight = 2 }",
    ]);
    import.lists(&[
        ("stdin:2", "scaled"),
        ("stdin:3", "--u-threshold"),
        ("stdin:5", "one mode"),
        ("stdin:6", "--netmask"),
        ("stdin:12", "marks a packet"),
        ("stdin:13", "marks a packet"),
        ("stdin:14", "TCP and UDP only"),
    ]);
}

#[test]
fn each_change_of_meaning_needs_its_own_consent() {
    let rules =
        "-A -t 203.0.113.10:80 -s rr -p\n-a -t 203.0.113.10:80 -r 10.0.1.1 -m\n-A -t 203.0.113.10:81 -s fo\n";
    let folder = folder(&[("in", rules)]);
    for (accepted, line) in
        [("nat,scheduler", "in:1:"), ("persistence,scheduler", "in:2:"), ("nat,persistence", "in:3:")]
    {
        let refusal = Refusal::of(&mut command(&folder, &format!("ipvsadm in --accept {accepted}")));
        refusal.says(1, line);
        refusal.says(1, ALL);
        assert_eq!(
            (refusal.message.matches("in:").count(), refusal.message.contains("[[service]]")),
            (1, false)
        );
    }
    Import::of(&mut command(&folder, &format!("ipvsadm in {ALL}")));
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
    let tight = "Virtual_Server 203.0.113.10 80{ lb_kind dr\nreal_server 10.0.1.1 80 { weight 2 }\nreal_server 10.0.1.2 80 {}}";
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
        ("etc[1]/b/1.conf", direct("203.0.113.1", "")),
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
fn checks_keep_their_ports_and_payloads_or_are_listed() {
    let body = "real_server 10.0.1.1 8080 {\nTCP_CHECK {\n}\nUDP_CHECK {\npayload 6 869\nrequire_reply\n}\n\
                UDP_CHECK {\n}\nHTTP_GET {\nurl {\npath no-slash\n}\n}\nTCP_CHECK {\nconnect_ip 10.9.9.9\n}\n}";
    let import = Import::of_text("keepalived", direct("203.0.113.10", body), "");
    import.has(&["[{ kind = \"tcp\", port = 8080, ", "{ kind = \"udp\", port = 8080, send_hex = \"068609\""]);
    import.lists(&[
        ("in:3", "only NAT"),
        ("in:10", "silence"),
        ("in:13", "not a URL path"),
        ("in:17", "connect_ip"),
    ]);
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
        ("keepalived", &direct("203.0.113.10", "lb_algo wrrr"), "did you mean \"wrr\"?"),
        ("keepalived", &direct("203.0.113.10", "delay_loop -1"), "in:3: \"-1\" is not a time"),
        (
            "keepalived",
            &direct("203.0.113.10", "delay_loop 1 protocol UDP"),
            "in:3: \"protocol\" does not belong",
        ),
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
        ("ipvsadm", "-A -t 203.0.113.10:http -s rr", "ipvsadm-save -n"),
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
        for _ in 0..100 {
            let mut words: Vec<_> = text.split(' ').filter(|word| !word.is_empty()).collect();
            let at = random.usize(..words.len());
            let other = if random.bool() { random.choice(odd) } else { random.choice(&words).copied() };
            words[at] = other.unwrap();
            let text = words.join(" ");
            let output = command(&folder(&[("in", &text)]), &format!("{format} in {ALL}")).output().unwrap();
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
        let mut command = command("/", &format!("keepalived {} --config-id high {ALL}", path.display()));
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
    let pool = "delay_loop 0.05\n~SEQ(N, 3) real_server 10.0.1.${N} 80 { TCP_CHECK { } }";
    let import = Import::of_text("keepalived", direct("203.0.113.10", pool), "");
    bench.write_config(&format!("{SMALL}{}", &import.config[import.config.find("[[service]]").unwrap()..]));
    bench.start();
    assert_eq!((bench.takers(), bench.backend(2).health), (vec![0, 1], Health::Down));
}

#[test]
fn a_group_of_several_ports_is_probed_on_the_one_that_keepalived_checked() {
    let text = "virtual_server_group g {\n203.0.113.10 8443\n203.0.113.10 80\n}\n".to_owned()
        + &direct("group", "real_server 10.0.1.1 { TCP_CHECK { connect_port 80 } }")
            .replace("group 80", "group g");
    let import = Import::of_text("keepalived", text, "");
    import.has(&["[{ kind = \"syn\", port = 80, "]);
    assert!(import.stderr.contains("lb will hold the VIPs itself"));
}
