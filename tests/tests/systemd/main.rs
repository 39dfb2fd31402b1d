//! The .deb under real systemd. `cargo xtask systemd` runs one test in each of two boots of a VM.

mod machine;

use std::fs;
use std::time::Duration;

use lb_tests::{Addresses, BackendState, Crowd, Family, Server, VIP, eventually, shell, wait_for};
use machine::{BACKENDS, Lab, attempt, configure, property, run, status, under_traffic};

const DRAINED: &str = "lb backend drain 10.0.1.1; lb backend drain 2001:db8:1::1:1";

fn is_first_drained() -> bool {
    status().services.iter().all(|it| it.backends[0].state == BackendState::Draining)
}

/// Until systemd has replaced the process that `act` disturbs.
fn await_replacement(unit: &str, act: &str) {
    let old = property(unit, "MainPID");
    run(&act.replace("PID", &old));
    let is_replaced = || property(unit, "MainPID") != old && property(unit, "SubState") == "running";
    wait_for("a new process", Duration::from_mins(3), || Ok(is_replaced().then_some(()))).unwrap();
}

#[track_caller]
fn assert_nothing_is_left() {
    let links = run("ip address show eth0; ls /sys/fs/bpf");
    assert!(!links.contains("xdp") && !links.contains("203.0.113.10") && !links.contains("\nlb"), "{links}");
}

#[test]
fn first_boot() {
    let lab = Lab::new();
    run("apt-get install -qq $LB_PACKAGE");
    assert_eq!([property("lb", "ActiveState"), property("lb", "UnitFileState")], ["inactive", "disabled"]);
    configure(BACKENDS - 1);
    run("sed -i 's|lb.toml|& --metrics 127.0.0.1:9464|' /etc/default/lb; systemctl enable --now lb");
    assert!(status().ready && run("curl -sf 127.0.0.1:9464/").contains("<title>"));
    let mut crowd = lab.crowd(BACKENDS - 1);

    under_traffic("reload", &mut crowd, || {
        fs::write("/etc/lb/lb.toml", "nonsense").unwrap();
        assert!(!attempt("systemctl reload lb").0);
        configure(BACKENDS);
        run("systemctl reload lb");
    });
    crowd.0.append(&mut lab.crowd(BACKENDS).0);
    run(DRAINED);
    under_traffic("restart", &mut crowd, || await_replacement("lb", "systemctl restart lb"));
    under_traffic("a restart that fails", &mut crowd, || {
        fs::write("/etc/lb/lb.toml", "nonsense").unwrap();
        assert!(!attempt("systemctl restart lb").0);
        configure(BACKENDS);
        await_replacement("lb", "true");
    });
    under_traffic("crash", &mut crowd, || await_replacement("lb", "kill -KILL PID"));
    under_traffic("watchdog", &mut crowd, || await_replacement("lb", "kill -STOP PID"));
    assert_eq!(run("journalctl --unit lb").matches("Watchdog timeout").count(), 1);
    assert!(is_first_drained());
    println!("{}", run("lb doctor"));
    the_agent_runs_under_its_unit(&lab);
}

fn the_agent_runs_under_its_unit(lab: &Lab) {
    let own = Addresses::backend(BACKENDS);
    let (backend, vip) = (lab.site.add_host("plain", own).unwrap(), "203.0.113.11:80".parse().unwrap());
    // All that the test changes in the unit is which of the lab's hosts it runs on.
    run(&format!(
        r#"mkdir -p /run/systemd/system/lb-agent.service.d; cd /run/systemd/system/lb-agent.service.d
           printf '[Service]\nNetworkNamespacePath={}\n' > lab.conf; systemctl daemon-reload
           echo 'LB_AGENT_OPTIONS="--iface eth0 --vip 203.0.113.11 --from 10.0.0.0/24"' > /etc/default/lb-agent
           systemctl start lb-agent"#,
        backend.path().display()
    ));
    let _server = Server::start(&backend, 9, &[vip]).unwrap();
    run(&format!(
        "lb service add tunnel {vip} --mode gue; lb backend add {0} --service tunnel; lb backend enable {0} --wait --timeout 1m",
        own.0
    ));
    let mut crowd = Crowd::open(&lab.site.client, vip, 20).unwrap();
    under_traffic("the agent's restart", &mut crowd, || {
        await_replacement("lb-agent", "systemctl restart lb-agent");
    });
    under_traffic("the agent's crash", &mut crowd, || await_replacement("lb-agent", "kill -KILL PID"));
    run("lb service remove tunnel; systemctl stop lb-agent");
    assert!(
        backend.link("eth0").unwrap().xdp.is_none()
            && !shell(&backend, "ip address").contains("203.0.113.11")
    );
}

#[test]
fn second_boot() {
    assert_eq!([property("lb", "SubState"), property("lb", "NRestarts")], ["running", "0"]);
    let lab = Lab::new();
    assert_eq!(lab.crowd(BACKENDS - 1).spread(1), [0]);
    let events = run("lb events");
    assert!(is_first_drained() && events.contains("backend 10.0.1.1: draining (by root)"), "{events}");
    println!("reboot: it serves, with its drains and its events");

    run("apt-get remove -qq lb");
    assert_nothing_is_left();
    run("test -s /var/lib/lb/state.json; dpkg --purge lb; test ! -e /var/lib/lb");
    assert_eq!(run("find /etc/systemd /etc/default /usr/bin -name 'lb*'"), "");
    println!("removal: nothing is left");

    run("apt-get install -qq $LB_OLD_PACKAGE");
    configure(BACKENDS);
    run("systemctl enable --now lb");
    let mut crowd = lab.crowd(BACKENDS);
    run(DRAINED);
    assert_eq!(status().version, "0.1.0");
    under_traffic("upgrade", &mut crowd, || await_replacement("lb", "apt-get install -qq $LB_PACKAGE"));
    assert!(status().version == env!("CARGO_PKG_VERSION") && is_first_drained());
    assert_eq!(lab.crowd(BACKENDS - 1).count_broken(), 0);

    // A unit that is down when the package goes has left its data path behind.
    run("echo nonsense > /etc/lb/lb.toml; systemctl kill --signal KILL lb");
    eventually("the daemon to be gone", || !attempt("lb status").0);
    assert_eq!(Crowd::open(&lab.site.client, VIP.at(Family::V4, 80), 5).unwrap().count_broken(), 0);
    run("apt-get purge -qq lb");
    assert_nothing_is_left();
}
