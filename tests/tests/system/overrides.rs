//! Changes made by command, under a config file that is cut off or renames its services.

use lb_tests::{Bench, Family, SMALL, Signal, eventually};

fn service(name: &str, port: u16) -> String {
    format!(
        "[[service]]\nname = '{name}'\nvip = '203.0.113.10:{port}'\ncheck = 'none'\nbackends = ['10.0.1.1']\n"
    )
}

fn serving(services: &str) -> Bench {
    let mut bench = Bench::new(Family::V4, 1);
    bench.write_config(&format!("{SMALL}{services}"));
    bench.start();
    bench
}

#[test]
fn putting_back_a_file_that_was_cut_off_brings_the_overrides_back() {
    let whole = service("a", 80) + &service("b", 81);
    let mut bench = serving(&whole);
    bench.lb("backend weight 10.0.1.1 7 --all-services");
    let in_force = bench.lb("config export");
    bench.write_config(&format!("{SMALL}{}", service("a", 80)));
    bench.lb("reload");
    bench.write_config(SMALL);
    bench.daemon.as_ref().unwrap().signal(Signal::SIGHUP).unwrap();
    eventually("the reload", || bench.status().services.is_empty());
    bench.stop(Signal::SIGKILL);
    bench.start();
    bench.write_config(&format!("{SMALL}{whole}"));
    bench.lb("reload");
    assert_eq!(bench.lb("config export"), in_force);
    assert!(bench.log().contains("if the file was cut off") && bench.log().contains("waits for its service"));
}

#[test]
fn config_check_refuses_a_blank_file() {
    let bench = Bench::new(Family::V4, 0);
    for blank in ["", "\u{feff} \r\n"] {
        bench.write_config(blank);
        bench.refusal("config check lb.toml").says(1, "is empty");
    }
}

#[test]
fn a_removal_and_a_drain_stay_with_their_services_when_names_rotate() {
    let bench = serving(&[service("a", 80), service("b", 81), service("c", 82)].concat());
    bench.lb("service remove a");
    bench.lb("backend drain 10.0.1.1 --service b --force");
    bench.write_config(&[SMALL.into(), service("c", 80), service("a", 81), service("b", 82)].concat());
    bench.lb("reload");
    let seen: Vec<_> =
        bench.status().services.iter().map(|it| (it.vips[0].to_string(), it.backends[0].slots)).collect();
    assert_eq!(seen, [("203.0.113.10:81/tcp".into(), 0), ("203.0.113.10:82/tcp".into(), 65_537)]);
}

#[test]
fn a_restart_warns_of_all_that_a_reload_would() {
    let kept = service("kept", 81) + "mode = 'gue'\nsecond_chance = true\n";
    let mut bench = serving(&(service("gone", 80) + &kept));
    bench.lb("backend weight 10.0.1.1 7 --service gone");
    bench.write_config(&format!("hash_key = 'new'\n{SMALL}{kept}"));
    let warnings = bench.json("reload --dry-run")["warnings"].as_array().unwrap().clone();
    assert_eq!(warnings.len(), 2, "{warnings:?}");
    bench.stop(Signal::SIGKILL);
    bench.start();
    for warning in warnings {
        assert!(bench.log().contains(warning.as_str().unwrap()), "{warning}");
    }
}
