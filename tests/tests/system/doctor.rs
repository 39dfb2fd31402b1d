//! Breaks the lab, and mends it with the commands that `lb doctor` prints.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use lb_tests::{
    Addresses, Agent, Balancer, Bench, Datagrams, Family, Refusal, SMALL, Signal, VIP, binary, eventually,
    pool, shell,
};
use serde_json::Value;

const QUICK: &str = "check = { kind = 'syn', interval = '100ms', timeout = '500ms', fall = 1, rise = 1 }\n";
const OFFLINE: &str = "--config lb.toml";

/// Leaves out what it says of the test machine's own mounts.
#[track_caller]
fn findings_of(command: &mut Command) -> Vec<Value> {
    let output = command.arg("--json").output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    let mut findings = report["findings"].as_array().unwrap().clone();
    assert_eq!(output.status.code(), Some(findings.iter().any(|it| it["severity"] == "fault").into()));
    findings.retain(|it| !text(it, "what").ends_with("die with this mount namespace"));
    findings
}

#[track_caller]
fn findings(bench: &Bench, arguments: &str) -> Vec<Value> {
    findings_of(&mut bench.balancer.command(&format!("doctor {arguments}")))
}

fn text<'a>(finding: &'a Value, key: &str) -> &'a str {
    finding[key].as_str().unwrap_or_default()
}

fn label(finding: &Value) -> String {
    format!("{} {}", text(finding, "severity"), text(finding, "check"))
}

/// There must be no other, apart from what it could not check.
#[track_caller]
fn only(mut findings: Vec<Value>, wanted: &str) -> Value {
    findings.retain(|it| it["severity"] != "unchecked");
    assert_eq!(findings.iter().map(label).collect::<Vec<_>>(), [wanted], "{findings:#?}");
    findings.remove(0)
}

#[track_caller]
fn fix(finding: &Value) -> String {
    let commands: Vec<_> = finding["fix"].as_array().unwrap().iter().map(|it| it.as_str().unwrap()).collect();
    assert!(!commands.is_empty(), "{finding:#}");
    commands.join("\n")
}

#[track_caller]
fn apply(bench: &Bench, finding: &Value) {
    let script = format!("lb() {{ '{}' \"$@\"; }}\n{}", binary().display(), fix(finding));
    let output = bench.balancer.wrapper("sh").args(["-ec", &script]).output().unwrap();
    assert!(output.status.success(), "{script}: {output:?}");
}

#[track_caller]
fn assert_sound(bench: &Bench, arguments: &str) {
    let mut found = findings(bench, arguments);
    found.retain(|it| it["severity"] != "unchecked");
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn a_sound_lab_has_no_finding_with_or_without_a_daemon() {
    let mut bench = Bench::new(Family::V6, 2);
    bench.configure(&pool(Family::V6, 0..2));
    assert_eq!(findings(&bench, OFFLINE), [] as [Value; 0]);
    assert_eq!(bench.traces(), [false; 3]);
    let bare = bench.lb("doctor");
    assert!(bare.contains("not checked [interface]") && bare.contains("give --iface IF"), "{bare}");
    bench.start();
    for arguments in ["", OFFLINE] {
        assert_eq!(findings(&bench, arguments), [] as [Value; 0]);
    }
    assert!(bench.lb("doctor").contains("eth0 (veth), 2 backends"));
    assert!(text(&only(findings(&bench, "--iface eht0"), "fault interface"), "help").contains("\"eth0\""));
    only(findings(&bench, "--iface lo"), "fault interface");
    bench.refusal("doctor --config absent.toml").says(1, "cannot read absent.toml");
}

#[test]
fn a_veth_peer_that_loses_frames_is_mended() {
    let bench = Bench::serving(Family::V4, 1, 1, "check = 'none'");
    let flows = Datagrams::open(&bench.site.client, VIP.at(Family::V4, 80), 1).impatient();
    for (damage, wanted) in [
        ("ethtool -K balancer0 gro off", "fault veth_peer"),
        ("ethtool -K balancer0 tx on; ethtool -K outside gro off", "fault veth_peer"),
        ("ip link set balancer0 mtu 1300", "fault veth_peer"),
        ("ip link set balancer0 down", "fault link"),
    ] {
        shell(&bench.site.router, damage);
        assert_eq!(flows.exchange(&[7; 1400]), [None], "{damage}");
        apply(&bench, &only(findings(&bench, ""), wanted));
        eventually(damage, || flows.exchange(&[7; 1400]) == [Some(0)] && bench.status().obstacle.is_none());
        assert_sound(&bench, "");
    }
    bench.balancer.host.set_up("eth0", false).unwrap();
    eventually("the daemon to notice", || bench.status().obstacle.is_some());
    apply(&bench, &only(findings(&bench, ""), "fault link"));
    eventually("the backend to answer", || bench.status().obstacle.is_none());
    assert_sound(&bench, "");
}

#[test]
fn a_daemon_and_an_agent_warn_at_once_of_a_veth_peer_that_drops_their_frames() {
    let mut bench = Bench::new(Family::V4, 1);
    bench.configure(&pool(Family::V4, 0..1));
    shell(&bench.site.router, "ethtool -K balancer0 gro off; ethtool -K backend0 gro off");
    bench.start();
    let finding = only(findings(&bench, ""), "fault veth_peer");
    assert!(bench.log().contains(text(&finding, "what")) && bench.log().contains("balancer0 gro on"));

    let agent = Agent::unwrapping(&bench.site.backends[0]);
    let examine = || findings_of(&mut agent.instance.command("doctor"));
    let finding = only(examine(), "warning veth_peer");
    assert!(text(&finding, "what").contains("second chance"));
    assert!(agent.process.as_ref().unwrap().log().contains(text(&finding, "what")));
    apply(&bench, &finding);
    assert_eq!(examine().iter().map(label).collect::<Vec<_>>(), ["unchecked next_hop"]);
}

#[test]
fn a_failed_attach_gives_the_doctors_advice() {
    let bench = Bench::new(Family::V4, 0);
    shell(
        &bench.balancer.host,
        "ip link add br0 up type bridge
         ip link add near up numrxqueues 4 type veth peer far numtxqueues 4
         ip link set far up; ethtool -K far gro on tx off; ethtool -L near rx 1; ethtool -L far tx 4",
    );
    let run = |name: &str| format!("--config lb.toml --xdp native --iface {name}");
    bench.write_config(SMALL);
    let bridge = findings(&bench, "--iface br0").into_iter().find(|it| it["check"] == "native_xdp").unwrap();
    bench.refusal(&format!("run {}", run("br0"))).says(1, text(&bridge, "help"));
    let queues = only(findings(&bench, "--iface near"), "fault queues");
    bench.refusal(&format!("run {}", run("near"))).says(1, &fix(&queues));

    let slow = bench.balancer.run("--config lb.toml --iface near").unwrap();
    assert!(slow.log().contains(&fix(&queues)), "{}", slow.log());
    apply(&bench, &only(findings(&bench, ""), "fault queues"));
    only(findings(&bench, ""), "warning native_xdp");
    slow.stop(Signal::SIGTERM).unwrap();
    let _fast = bench.balancer.run(&run("near")).unwrap();
    assert_sound(&bench, "");
}

#[test]
fn an_escape_sequence_in_a_name_stays_text_and_the_fix_still_works() {
    let bench = Bench::new(Family::V4, 0);
    shell(
        &bench.balancer.host,
        r#"far=$(printf "f'\033[2J\302\233")
           ip link add near up numrxqueues 1 type veth peer "$far" numtxqueues 4
           ip link set "$far" up; ethtool -L "$far" tx 4"#,
    );
    bench.write_config(SMALL);
    for arguments in ["doctor --iface near", "run --config lb.toml --iface near --xdp native"] {
        let refusal = bench.refusal(arguments);
        refusal.says(1, r"f\047\033\1332J\302\233");
        assert!(!refusal.message.replace('\n', "").contains(char::is_control), "{refusal:?}");
    }
    findings(&bench, "--iface near")
        .iter()
        .filter(|it| it["severity"] == "fault")
        .for_each(|it| apply(&bench, it));
    assert_sound(&bench, "--iface near");
}

#[test]
fn each_kind_of_missing_next_hop_has_its_own_remedy() {
    let mut bench = Bench::new(Family::V4, 1);
    let host = bench.balancer.host.clone();
    host.connect("eth1", &bench.site.backends[0], "side").unwrap();
    shell(&host, "ip address add 10.8.0.1/24 dev eth1; ip route add unreachable 10.0.2.2 metric 9");
    shell(&bench.site.backends[0], "ip address add 10.0.2.2/16 dev eth0");
    let backends = "backends = ['10.0.1.1', '10.0.9.8', '10.0.9.9', '10.0.2.2', '10.8.0.2'";
    let about = |all: &[Value], backend: &str| {
        let found = all.iter().find(|it| it["backends"][0] == backend).unwrap_or_else(|| panic!("{all:#?}"));
        assert_eq!(label(found), "fault next_hop");
        found.clone()
    };
    bench.configure(&format!("{backends}, '10.7.0.1']"));
    let all = findings(&bench, OFFLINE);
    assert_eq!(about(&all, "10.0.9.8")["backends"][1], "10.0.9.9");
    for (backend, key, words) in [
        ("10.0.9.8", "why", "does not answer ARP on eth0"),
        ("10.8.0.2", "help", "add \"eth1\""),
        ("10.7.0.1", "help", "mode = \"gue\""),
    ] {
        assert!(text(&about(&all, backend), key).contains(words), "{all:#?}");
    }
    bench.configure("mode = 'fullnat'\nbackends = ['10.0.0.1']");
    assert!(text(&about(&findings(&bench, OFFLINE), "10.0.0.1"), "help").contains("use mode \"l2\""));
    bench.configure(&format!("{backends}]\n{QUICK}"));
    bench.start();
    let all = findings(&bench, "--socket lb.sock");
    assert!(text(&about(&all, "10.0.9.8"), "help").contains("check the address"));
    ["10.0.9.8", "10.0.9.9"].iter().for_each(|it| _ = bench.lb(&format!("backend drain {it}")));
    apply(&bench, &about(&all, "10.0.2.2"));
    eventually("the new route to serve", || bench.status().services[0].backends[3].slots > 0);
    let left: Vec<_> = findings(&bench, "").iter().map(label).collect();
    assert_eq!(left, ["fault next_hop", "warning next_hop"]);
}

#[test]
fn a_backend_without_the_vip_or_the_tunnel_gets_its_agent() {
    for (family, mode) in [(Family::V4, "mode = 'l2'"), (Family::V6, "mode = 'gue'\ngue_port = 7000")] {
        let mut bench = Bench::new(family, 1);
        let backend = bench.site.backends[0].clone();
        backend.remove_address("lo", VIP.of(family)).unwrap();
        let find = |all: Vec<Value>| all.into_iter().find(|it| label(it) == "fault backend_vip");
        bench.configure(&format!("{}{QUICK}{mode}", pool(family, 0..1)));
        let finding = find(findings(&bench, OFFLINE)).unwrap();
        bench.start();
        eventually("the daemon to agree", || find(findings(&bench, "")).as_ref() == Some(&finding));
        assert_eq!(finding["on_backends"], true);
        let _agent = Agent::new(&backend, fix(&finding).strip_prefix("lb agent --iface eth0").unwrap());
        bench.await_backend(0, |it| it.slots > 0);
        assert_eq!((find(findings(&bench, "")), bench.takers()), (None, vec![0]));
    }
}

#[test]
fn a_dead_server_and_a_drained_pool_are_found() {
    let mut bench = Bench::serving(Family::V4, 2, 2, QUICK);
    bench.servers[1] = None;
    bench.await_backend(1, |it| it.slots == 0);
    assert!(text(&only(findings(&bench, OFFLINE), "fault health"), "why").contains("connection refused"));
    assert_eq!(only(findings(&bench, ""), "fault health")["fix"], serde_json::json!([]));
    bench.lb("backend drain 10.0.1.2");
    only(findings(&bench, ""), "warning health");
    bench.lb("backend remove 10.0.1.2");
    bench.lb("backend drain 10.0.1.1 --force");
    let empty = only(findings(&bench, "--socket lb.sock"), "fault pool");
    assert!(fix(&empty).ends_with("--socket lb.sock"));
    apply(&bench, &empty);
    assert_eq!(bench.takers(), [0]);
}

#[test]
fn a_tunnel_that_leaves_too_little_room_is_found() {
    let mut bench = Bench::new(Family::V6, 1);
    bench.configure(&(pool(Family::V6, 0..1) + "mode = 'gue'\ncheck = 'none'"));
    let narrow = only(findings(&bench, OFFLINE), "warning tunnel_mtu");
    assert!(text(&narrow, "what").contains("only 1448 bytes"), "{narrow:#}");
    bench.site.router.set_mtu("balancer0", 1600).unwrap();
    bench.balancer.host.set_mtu("eth0", 1300).unwrap();
    bench.start();
    apply(&bench, &only(findings(&bench, ""), "fault tunnel_mtu"));
    bench.await_backend(0, |it| it.next_hop.as_ref().unwrap().mtu == 1552);
    assert_sound(&bench, "");

    shell(&bench.balancer.host, &format!("ip route add {} dev eth0 mtu 1400", Addresses::backend(0).1));
    bench.await_backend(0, |it| it.next_hop.as_ref().unwrap().mtu == 1400);
    let on_backend = fix(&only(findings(&bench, ""), "warning tunnel_mtu"));
    let routes = shell(&bench.site.backends[0], &format!("{on_backend}; ip -6 route"));
    assert!(routes.contains("advmss 1288"), "{routes}");
}

#[test]
fn the_mtu_that_it_asks_for_has_room_for_a_second_chance() {
    let bench = Bench::new(Family::V4, 1);
    let service = "[[service]]\nname = 'web'\nvip = '203.0.113.10:80'\nmode = 'gue'\nsecond_chance = true\ncheck = 'none'\n";
    bench.write_config(&format!("{SMALL}{service}{}", pool(Family::V4, 0..1)));
    let narrow = only(findings(&bench, OFFLINE), "warning tunnel_mtu");
    assert!(text(&narrow, "what").contains("only 1444 bytes"), "{narrow:#}");
    assert_eq!(fix(&narrow), "ip link set eth0 mtu 1556");
}

#[test]
fn an_old_kernel_and_missing_privileges_are_found() {
    let mut bench = Bench::new(Family::V4, 1);
    fs::set_permissions(bench.balancer.file(""), Permissions::from_mode(0o755)).unwrap();
    fs::hard_link(binary(), bench.balancer.file("lb"))
        .or_else(|_| fs::copy(binary(), bench.balancer.file("lb")).map(drop))
        .unwrap();
    bench.configure(&pool(Family::V4, 0..1));
    let labels = |bench: &Bench, wrapper: &str, arguments: &str| {
        let mut command = bench.balancer.wrapper("env");
        command.args(format!("{wrapper} ./lb doctor {arguments}").split_whitespace());
        findings_of(&mut command).iter().map(label).collect::<Vec<_>>()
    };
    assert_eq!(labels(&bench, "setarch --uname-2.6", OFFLINE), ["fault kernel"]);
    let user = "setpriv --reuid 4000 --regid 4000 --clear-groups";
    assert_eq!(
        labels(&bench, user, OFFLINE),
        [
            "fault privileges",
            "unchecked bpffs",
            "unchecked veth_peer",
            "unchecked firewall",
            "unchecked next_hop"
        ]
    );
    assert!(labels(&bench, "unshare --user --map-root-user", "").contains(&"fault privileges".into()));
    bench.start();
    assert!(labels(&bench, user, "").iter().all(|it| it.starts_with("unchecked")));
}

#[test]
fn a_missing_bpffs_is_mounted_by_the_fix() {
    let bench = Bench::new(Family::V4, 0);
    bench.write_config(SMALL);
    let finding = only(findings(&bench, "--pin-dir pins"), "warning bpffs");
    let script = format!("{}; '{}' doctor --pin-dir pins", fix(&finding), binary().display());
    let output = bench.balancer.wrapper("unshare").args(["--mount", "sh", "-ec", &script]).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("die with this mount namespace"), "{output:?}");
    let mut without_mount = bench.balancer.wrapper("setpriv");
    without_mount.args(["--bounding-set=-sys_admin", "--inh-caps=-sys_admin"]).arg(binary());
    only(findings_of(without_mount.args(["doctor", "--pin-dir", "pins"])), "fault bpffs");
    fs::write(bench.balancer.file("pins/file"), "").unwrap();
    only(findings(&bench, "--pin-dir pins"), "fault bpffs");
}

#[test]
fn a_program_with_no_daemon_and_a_strangers_program_are_told_apart() {
    let mut bench = Bench::serving(Family::V4, 1, 1, "");
    let stranger = Balancer::new(&bench.balancer.host, &binary()).unwrap();
    Refusal::of(&mut stranger.command("doctor --iface eth0")).says(1, "already has an XDP program");
    let mut outside = bench.site.client.command(binary());
    outside.arg("doctor").arg("--socket").arg(bench.balancer.file("lb.sock"));
    outside.arg("--pin-dir").arg(bench.balancer.pin_dir());
    let found = findings_of(&mut outside);
    assert!(found.len() == 1 && fix(&found[0]).starts_with("nsenter --net="), "{found:#?}");
    apply(&bench, &found[0]);
    let mut crowd = bench.crowd(5);
    bench.stop(Signal::SIGKILL);
    for arguments in ["", OFFLINE] {
        only(findings(&bench, arguments), "warning daemon");
    }
    assert_eq!(crowd.count_broken(), 0);
}
