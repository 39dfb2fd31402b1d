//! Input that is built to be costly, or to mislead a terminal.

use std::fs;
use std::os::unix::fs::symlink;

use lb_tests::{Balancer, Bench, Family, Host, Refusal, SMALL};

fn lab() -> Balancer {
    Balancer::new(&Host::new().unwrap(), &lb_tests::binary()).unwrap()
}

#[test]
fn costly_input_is_refused_within_little_time_and_memory() {
    let lab = lab();
    fs::create_dir(lab.file("loop")).unwrap();
    ["loop/a", "loop/b"].into_iter().for_each(|link| symlink(".", lab.file(link)).unwrap());
    let keys = |count: usize, parts: usize| {
        (0..count).map(|it| format!("k{it}{}=1\n", ".a".repeat(parts))).collect::<Vec<_>>().concat()
    };
    for (command, text, words) in [
        ("check", keys(55_000, 70), "nest over 16 deep"),
        ("check", keys(200_000, 12), "more than 200000 tables"),
        ("check", format!("a=[{}]", "{a=1},".repeat(1_300_000)), "more than 200000 tables"),
        ("check", format!("a=[{}]", "1,".repeat(4_000_000)), "more than 1000000 keys and values"),
        ("check", format!("nat_sources=[{}]", "'10.0.0.0/24',".repeat(100_000)), "more than 1024 entries"),
        ("import keepalived", format!("include loop/{}x.conf\n", "*/".repeat(30)), "more than 100000 paths"),
    ] {
        fs::write(lab.file("input"), text).unwrap();
        let line = format!(
            "ulimit -v 1000000; ulimit -t 8; ulimit -c 0; exec {} config {command} input",
            lb_tests::binary().display()
        );
        Refusal::of(lab.wrapper("sh").args(["-c", &line])).says(1, words);
    }
}

#[test]
fn a_no_break_space_is_named() {
    let lab = lab();
    for (text, words) in [
        ("\nmax_flows\u{a0}= 5\n", "column 10 has a no-break space"),
        ("max_flows =\u{a0}5\n", "column 12 has a no-break space"),
        ("[[service]]\n\u{a0}\u{a0}name = 'a'\n", "column 1 has a no-break space"),
        ("\u{a0}\nmax_flows = 5\n", "column 1 has a no-break space"),
        ("[[service]]\nname = 'a\u{a0}b'\nvip = '203.0.113.1:80'", "column 10 has a no-break space"),
    ] {
        fs::write(lab.file("lb.toml"), text).unwrap();
        Refusal::of(&mut lab.command("config check lb.toml")).says(1, words);
    }
}

#[test]
fn control_characters_of_a_users_text_are_escaped() {
    let (lab, odd) = (lab(), "a\u{1b}[2J\u{7}\u{9b}b");
    fs::write(lab.file(&format!("{odd}.toml")), "# valid").unwrap();
    let check = "check = { kind = 'https', ca_file = \"\\u001b[2J\\nerror: forged\" }";
    fs::write(lab.file("ca.toml"), format!("[[service]]\nname = 'a'\nvip = '203.0.113.1:80'\n{check}"))
        .unwrap();
    for arguments in [
        format!("config check {odd}"),
        format!("config check {odd}.toml"),
        "config check ca.toml".into(),
        format!("status --socket {odd}"),
        format!("backend add {odd}"),
        format!("backend add --{odd}"),
        odd.into(),
    ] {
        let output = lab.command(&arguments).output().unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        let is_clean = !printed.contains(|it: char| it.is_control() && it != '\n')
            && !printed.contains("\nerror: forged");
        assert!(is_clean && printed.contains("\\u{1b}[2J"), "{arguments:?}: {printed:?}");
    }
}

#[test]
fn an_export_escapes_control_characters_as_toml_does() {
    let mut bench = Bench::new(Family::V4, 0);
    let key = r#"hash_key = "a\u009b\u007f\u001bb""#;
    bench.write_config(&format!("{key}\n{SMALL}"));
    bench.start();
    assert!(bench.lb("config export").contains(key));
}
