//! Schedulers, persistence, thresholds, sorry servers and quorums.

use lb_tests::Refusal;

use super::{ALL, Import, command, folder, of_body, of_rules};

/// A service with these options, and a server for each weight.
fn rules(service: &str, weights: &[u32]) -> String {
    let address: Vec<_> = service.split(' ').take(2).collect();
    let server = |(index, weight)| format!("-a {} -r 10.0.1.{} -w {weight}\n", address.join(" "), index + 1);
    format!("-A {service}\n{}", weights.iter().enumerate().map(server).collect::<String>())
}

#[test]
fn schedulers_keep_their_meaning() {
    let (weighted, equal) =
        ("{ address = \"10.0.1.1\", weight = 3 },\n  \"10.0.1.2\"", "\"10.0.1.1\",\n  \"10.0.1.2\"");
    for (service, parts) in [
        ("-t VIP:80 -s rr", ["pick = \"round-robin\"", equal]),
        ("-t VIP:80 -s wrr", ["pick = \"round-robin\"", weighted]),
        ("-t VIP:80 -s lc", ["pick = \"least-flows\"", equal]),
        ("-t VIP:80", ["pick = \"least-flows\"", weighted]),
        ("-t VIP:80 -s fo", ["pick = \"first\"", weighted]),
        ("-t VIP:80 -s ovf", ["pick = \"first\"", "weight = 3, max_flows = 4 }"]),
        ("-u VIP:53 -s ovf", ["pick = \"first\"", weighted]),
        ("-u VIP:53 -s wrr -o", ["pick = \"round-robin\"", "affinity = \"packet\""]),
        ("-u VIP:53 -s wrr -o -p 50", ["pick = \"round-robin\"", "persistence = \"50s\""]),
        ("-t [2001:db8::1]:80 -s rr -p 50 -M 56", ["timeout = \"50s\"", "ipv6_prefix = 56"]),
    ] {
        let import = of_rules(&rules(service, &[3, 1]), "");
        import.has(&parts);
        import.has(&["when_all_down = \"reject\""]);
        import.is_exact();
    }
}

#[test]
fn what_a_scheduler_loses_is_listed() {
    for (service, weights, place, words) in [
        ("-t VIP:80 -s sed", [3, 1], "in:1", "becomes least-flows"),
        ("-t VIP:80 -s sh", [3, 1], "in:1", "picks other backends"),
        ("-u VIP:53 -s wlc -o", [3, 1], "in:1", "becomes round-robin"),
        ("-t VIP:80 -s fo", [2, 2], "in:3", "one weight"),
        ("-t VIP:80 -s wrr", [200_001, 100_000], "in:3", "becomes 32768"),
        ("-t VIP:80 -p 2000000", [1, 1], "in:1", "limit of 7days"),
        ("-t VIP:80 -p -M 255.255.0.255", [1, 1], "in:1", "becomes /16"),
        ("-t VIP:21 -p", [1, 1], "in:1", "FTP's data connections"),
    ] {
        of_rules(&rules(service, &weights), "").lists(&[(place, words)]);
    }
}

#[test]
fn each_value_of_accept_makes_its_own_change_and_no_other() {
    let rules = "-A -t VIP:80 -s rr -p\n-a -t VIP:80 -r 10.0.1.1 -m\n-A -t VIP:81 -s fo\n";
    let kinds = [
        ("nat", "mode = \"nat\"", "mode = \"fullnat\"", "in:2"),
        ("persistence", "persistence = ", "affinity = \"client\"", "in:1"),
        ("scheduler", "pick = \"first\"", "81/tcp\"\nwhen_all_down", "in:3"),
    ];
    for (accepted, _, _, place) in kinds {
        let import = of_rules(rules, &format!("--accept {accepted}"));
        import.lists(&[(place, "becomes")]);
        for (kind, exact, changed, _) in kinds {
            let (present, absent) = if kind == accepted { (changed, exact) } else { (exact, changed) };
            import.has(&[present]);
            import.lacks(&[absent]);
        }
    }
    assert_eq!(of_rules("-A -t VIP:80 -s rr", ALL), of_rules("-A -t VIP:80 -s rr", ""));
}

#[test]
fn a_scheduler_that_lb_has_nothing_like_needs_consent() {
    let folder = folder(&[("in", "-A -t 203.0.113.10:80 -s lblc\n")]);
    let refusal = Refusal::of(&mut command(&folder, "ipvsadm in --accept nat"));
    refusal.says(1, "in:1:");
    refusal.says(1, "--accept nat,scheduler");
    assert!(!refusal.message.contains("[[service]]"));
    Import::of(&mut command(&folder, "ipvsadm in --accept scheduler"));
}

#[test]
fn a_quorum_of_weights_becomes_a_count_only_beside_a_sorry_server() {
    let pool = |keys: &str, weights: [u32; 3]| {
        let server = |(index, weight)| format!("\nreal_server 10.0.1.{} 80 {{ weight {weight} }}", index + 1);
        of_body(&format!("{keys}{}", weights.iter().enumerate().map(server).collect::<String>()))
    };
    let exact = pool("quorum 15\nsorry_server 10.0.1.9 80", [10, 10, 10]);
    exact.has(&["min_backends = 2", "{ address = \"10.0.1.9\", backup = true }"]);
    exact.is_exact();
    pool("quorum 99\nsorry_server 10.0.1.9 80", [10, 10, 10]).has(&["min_backends = 3"]);
    pool("quorum 4\nsorry_server 10.0.1.9 80", [1, 2, 3]).lists(&[("in:3", "needs 2 to 3")]);
    pool("quorum 2\nhysteresis 1\nsorry_server 10.0.1.9 80", [1, 1, 1]).lists(&[("in:3", "needs 1 to 3")]);

    let alone = pool("quorum 2", [1, 1, 1]);
    alone.lacks(&["min_backends"]);
    alone.is_exact();
    pool("sorry_server 10.0.1.1 80", [1, 1, 1]).lists(&[("in:3", "cannot be a backup too")]);
}
