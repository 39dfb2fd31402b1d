//! Bad input gets one message with the cause and the remedy, and changes nothing.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use lb_tests::{Balancer, Bench, Family, Refusal, SMALL, Signal, binary, shell};

#[test]
fn a_bad_start_changes_nothing() {
    let bench = Bench::new(Family::V4, 1);
    let run = "run --iface eth0 --vip 203.0.113.10:80";
    for (arguments, code, words) in [
        ("run --iface eth0 --vipp 1".to_owned(), 2, "--vip"),
        ("run --iface eth0 --vip 203.0.113.10".to_owned(), 2, "has no port"),
        ("run --iface eth0 --backend 10.0.1.1".to_owned(), 2, "--vip"),
        ("run --iface eht0".to_owned(), 1, "did you mean \"eth0\""),
        ("run --iface lo".to_owned(), 1, "not an Ethernet interface"),
        ("run --iface eth0 --config absent.toml".to_owned(), 1, "cannot read absent.toml"),
        (format!("{run} --backend 10.0.1.256"), 2, "not an IP address"),
        (format!("{run} --backend 10.0.1.1:8080"), 2, "has a port"),
        (format!("{run} --backend 10.0.1.1 --backend 10.0.1.1"), 2, "listed twice"),
        (format!("{run} --backend 10.7.0.1"), 1, "behind gateway 10.0.0.254"),
        (format!("{run} --mode fullnat --backend 10.0.0.1"), 1, "an address of this host"),
        (format!("{run} --mode dnat"), 2, "unknown mode"),
        (format!("{run} --socket-group no-such-group"), 1, "no group"),
        ("status".to_owned(), 1, "no daemon is listening"),
    ] {
        bench.refusal(&arguments).says(code, words);
    }
    let many: Vec<_> = (0..4097).map(|it| format!("10.0.{}.{}", 100 + it / 200, 1 + it % 200)).collect();
    for (keys, words) in [
        ("\nwieght = 1".to_owned(), "lb.toml:9: unknown key"),
        (format!("backends = {many:?}"), "limit of 4096"),
    ] {
        bench.configure(&keys);
        bench.refusal("run --config lb.toml").says(1, words);
        bench.refusal("config check lb.toml").says(1, words);
    }
    assert_eq!(bench.traces(), [false; 3]);
    assert!(!bench.balancer.file("state").exists() && !bench.balancer.file("lb.sock").exists());
}

#[test]
fn a_second_daemon_and_another_program_are_refused() {
    let bench = Bench::serving(Family::V4, 1, 1, "");
    let mut crowd = bench.crowd(5);
    bench.refusal("run --config lb.toml").says(1, "already running");
    bench.refusal("run --config lb.toml --socket other.sock").says(1, "already running");
    bench.refusal("detach").says(1, "already running");
    let other = Balancer::new(&bench.balancer.host, &binary()).unwrap();
    Refusal::of(&mut other.command("run --iface eth0")).says(1, "already has an XDP program");
    other.lb("detach").unwrap();
    assert_eq!((crowd.count_broken(), bench.traces()), (0, [true; 3]));
}

#[test]
fn only_root_and_the_sockets_group_have_a_say() {
    let mut bench = Bench::new(Family::V4, 0);
    fs::set_permissions(bench.balancer.file(""), Permissions::from_mode(0o755)).unwrap();
    fs::copy(binary(), bench.balancer.file("lb")).unwrap();
    bench.configure("backends = ['10.0.1.1']\ncheck = 'none'");
    bench.daemon = Some(bench.balancer.run("--config lb.toml --socket-group 4242").unwrap());
    let as_user = |group: u32, arguments: &str| {
        let mut command = bench.balancer.wrapper("setpriv");
        command.args(format!("--reuid 4000 --regid {group} --clear-groups ./lb {arguments}").split(' '));
        command
    };
    Refusal::of(&mut as_user(4000, "status")).says(1, "no permission");
    for command in ["run --iface eth0", "demo", "detach"] {
        Refusal::of(&mut as_user(4000, command)).says(1, "needs root");
    }
    for (group, command) in [
        (4242, "backend weight 10.0.1.1 2"),
        (4000, "table --config lb.toml"),
        (4000, "config check lb.toml"),
    ] {
        assert!(as_user(group, command).output().unwrap().status.success(), "{command}");
    }
}

#[test]
fn auto_warns_of_generic_mode_and_native_fails_instead() {
    let mut bench = Bench::new(Family::V4, 2);
    // A bridge has no native XDP.
    shell(
        &bench.balancer.host,
        "ip link add br0 up type bridge; ip link set eth0 master br0; ip address flush eth0; ip address add 10.0.0.1/16 dev br0",
    );
    shell(&bench.site.router, "ip neighbour flush dev lan");
    bench.write_config(&(SMALL.replace("eth0", "br0") + &bench.web(&lb_tests::pool(Family::V4, 0..2))));
    bench.refusal("run --config lb.toml --xdp native").says(1, "native mode");
    assert!(!bench.balancer.pin_dir().exists());
    bench.start();
    assert!(bench.log().contains("using generic XDP"));
    assert_eq!(bench.json("status")["interfaces"][0]["xdp_mode"], "generic");
    bench.await_backend(0, |it| it.slots > 0);
    bench.await_backend(1, |it| it.slots > 0);
    assert_eq!(bench.takers(), [0, 1]);
    bench.stop(Signal::SIGTERM);
    assert_eq!(bench.balancer.host.link("br0").unwrap().xdp, None);
}
