//! `lb config import`, held against the kernel's IPVS and the real keepalived.

use std::collections::BTreeSet;
use std::fs;

use lb_tests::{Bench, Family, Host, Process, SMALL, Signal, binary, shell};

/// Each VIP, with the rest of its service but the name. IPVS has no groups, and keeps no order.
fn import(host: &Host, pipe: &str, arguments: &str) -> BTreeSet<(String, BTreeSet<String>)> {
    let lb = binary();
    let config = shell(host, &format!("{pipe} {} config import {arguments}", lb.display()));
    let vips = |service: &str| {
        let (vips, rest) = service.split_once("vip = ").unwrap().1.split_once('\n').unwrap();
        let rest: BTreeSet<_> = rest.trim_end().lines().map(str::to_owned).collect();
        vips.split('"').skip(1).step_by(2).map(|vip| (vip.to_owned(), rest.clone())).collect::<Vec<_>>()
    };
    config.split("[[service]]").skip(1).flat_map(vips).collect()
}

#[test]
fn what_ipvsadm_saves_converts_as_the_rules_that_it_was_given() {
    let (host, rules) = (Host::new().unwrap(), "fixtures/import/ipvsadm.rules");
    shell(&host, &format!("ipvsadm-restore < {rules}"));
    let saved = import(&host, "ipvsadm-save -n |", "ipvsadm -");
    // ipvsadm saves no thresholds.
    let given = import(&host, &format!("sed 's/ -x [0-9]*//' {rules} |"), "ipvsadm -");
    assert_eq!((saved.len(), &saved), (4, &given));
}

/// Defaults, ranges, parameters, loops, conditions, includes and mistakes, on which a reader of the manual could go wrong.
const CONF: &str = r"
$NET=10.0.1
$SERVER= \
    real_server ${NET}.${N} 80 { \
        weight $N \
    }
$SIX= \
    real_server 2001:db8:1::${HOST} 53 { \
        weight $WEIGHT \
    }
virtual_server_group many {
    203.0.113.1-3 80
    203.0.113.8/30 80
}
virtual_server group many {
    lvs_method DR
    ~SEQ(N, 1, 2, 5) $SERVER
@here   real_server 10.0.2.1 80 {
@^here  real_server 10.0.2.2 80 {
    }
}
virtual_server_group six {
    2001:db8::9-b 53
}
virtual_server group six {
    protocol UDP
    lvs_sched mh
    mh-port
    lvs_method TUN type gue port 7000
    ~LST({HOST, WEIGHT}, {a, 4}, {b, 7}) $SIX
    include pool
}
virtual_server 203.0.113.20 80 {
    persistence_granularity 255.255.255.0
    real_server 10.0.3.1 8080 {
    }
}
virtual_server 203.0.113.30 80 {
    protocol tcp
    lb_algo balance
    lb_kind dr
    persistence_timeout 50;
    weight 4
    real_server 10.0.4.1/24 80 {
        Weight 9
        lb_kind DR
    }
    real_server 10.0.4.2 81 {
        weight 3; // three
    }
}
virtual_server 203.0.113.31 53 {
    sh-port
    lb_algo sh
    lb_kind TUN type gue
    real_server 10.0.4.1 53 {
        weight x
    }
}
virtual_server 203.0.113.32 53 {
    ops
    lb_algo wrr in turn
    lb_kind DR
    real_server 10.0.4.1 53 {
    }
    lb_kind NAT
}
virtual_server 203.0.113.33 80 {
}
virtual_server 203.0.113.34 {
    real_server 10.0.4.1 {
    }
}
virtual_server 203.0.113.21 {
    lvs_sched rr
    persistence_timeout
    real_server 10.0.3.2 {
        weight 0
    }
    lvs_method TUN
}
";

#[test]
fn a_keepalived_conf_converts_as_what_keepalived_makes_of_it() {
    let (host, folder) = (Host::new().unwrap(), tempfile::tempdir().unwrap());
    let file = |name| folder.path().join(name);
    fs::write(file("conf"), CONF).unwrap();
    fs::write(file("pool"), "real_server 2001:db8:1::c 53 {\nweight 2\n}\n").unwrap();
    let mut command = host.command("keepalived");
    command
        .args(["--dont-fork", "--log-console", "--no-syslog", "--config-id=here", "--use-file"])
        .arg(file("conf"));
    let mut keepalived = Process::start(&mut command, &file("log")).unwrap();
    let last = || Some(shell(&host, "ipvsadm-save -n")).filter(|rules| rules.contains("10.0.3.2"));
    let rules = keepalived.wait_for("the rules", last).unwrap();
    let ours = import(&host, "", &format!("keepalived {} --config-id here", file("conf").display()));
    assert_eq!(ours, import(&host, "ipvsadm-save -n |", "ipvsadm -"), "{rules}{}", keepalived.log());
    assert_eq!(ours.len(), 16);
    keepalived.stop(Signal::SIGTERM).unwrap();
}

/// The cut-over on a single node, as docs/migrating.md has it.
#[test]
fn lb_takes_over_from_ipvs_and_hands_back() {
    let mut bench = Bench::new(Family::V4, 2);
    let host = bench.balancer.host.clone();
    let set_up = "ip address add 203.0.113.10/32 dev eth0; ipvsadm -A -t 203.0.113.10:80 -s rr; \
                  for n in 1 2; do ipvsadm -a -t 203.0.113.10:80 -r 10.0.1.$n -g; done";
    shell(&host, set_up);
    let seen_by_ipvs = || shell(&host, "tail -n +2 /proc/net/ip_vs_conn").lines().count();
    let before = bench.crowd(10);
    assert_eq!((before.spread(2), seen_by_ipvs()), (vec![5, 5], 10));

    let config = shell(&host, &format!("ipvsadm-save -n | {} config import ipvsadm -", binary().display()));
    bench.write_config(&format!("{SMALL}{}", &config[config.find("[[service]]").unwrap()..]));
    bench.start();
    let mut during = bench.crowd(20);
    assert_eq!((during.count_broken(), seen_by_ipvs()), (0, 10));

    bench.stop(Signal::SIGTERM);
    assert_eq!(bench.crowd(10).spread(2), [5, 5]);
}
