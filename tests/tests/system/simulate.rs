//! `lb simulate`, and every algorithm under traffic.

use std::fs;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::process::Command;

use lb_tests::{Bench, Family, Refusal, binary, eventually, pool};
use serde_json::Value;
use tempfile::TempDir;

const ALGORITHMS: [&str; 6] = ["maglev", "ring", "rendezvous", "jump", "multi-probe", "anchor"];
const NO_BACKEND: u32 = 65_534;

/// A user without root, in a folder with a copy of `lb`: the build's folder may be closed to others.
struct User(TempDir);

impl User {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        // A copy made by this process could still be open, in another thread's fork, when it is run.
        assert!(
            Command::new("install").arg(binary()).arg(folder.path().join("lb")).status().unwrap().success()
        );
        chown(folder.path(), Some(NO_BACKEND), None).unwrap();
        Self(folder)
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(self.0.path().join("lb"));
        command.args(arguments.split(' ')).uid(NO_BACKEND).gid(NO_BACKEND).current_dir(self.0.path());
        command
    }

    #[track_caller]
    fn lb(&self, arguments: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.lb(&format!("{arguments} --json"))).unwrap()
    }

    fn configure(&self, keys: &str) {
        let text = format!("hash_key = 'ours'\n[[service]]\nname = 'web'\nvip = '203.0.113.10:80'\n{keys}");
        let path = self.0.path().join("lb.toml");
        fs::write(&path, text).unwrap();
        chown(path, Some(NO_BACKEND), None).unwrap();
    }
}

/// The name of each slot's owner.
fn owners(table: &Value) -> Vec<&str> {
    let name = |owner: &Value| table["backends"][owner.as_u64().unwrap() as usize].as_str().unwrap();
    table["slots"].as_array().unwrap().iter().map(name).collect()
}

#[test]
fn a_user_without_root_compares_every_algorithm() {
    let user = User::new();
    let text = user.lb("simulate --backends 4 --add 1");
    assert!(text.starts_with("from 4 to 5 backends: the minimum to move is 20.0%"), "{text}");
    for name in ALGORITHMS.into_iter().chain(["hash % N"]) {
        assert!(text.lines().any(|line| line.trim().starts_with(name) && line.ends_with(" ms")), "{text}");
    }
    let weighted = user.json("simulate --weights 1,2");
    let rows = weighted["algorithms"].as_array().unwrap();
    let refused: Vec<_> =
        rows.iter().filter(|it| it["refused"].is_string()).map(|it| &it["algorithm"]).collect();
    assert_eq!(refused, ["jump", "anchor"]);
    assert!(weighted["least_moved"].is_null());
}

#[test]
fn a_simulation_of_a_config_file_predicts_its_tables() {
    let user = User::new();
    for algorithm in ALGORITHMS {
        let keys =
            format!("algorithm = '{algorithm}'\n{}", if algorithm == "ring" { "vnodes = 7\n" } else { "" });
        user.configure(&(pool(Family::V4, [3, 0, 1, 2]) + &keys));
        let before = user.json("table --config lb.toml");
        let report =
            user.json(&format!("simulate --config lb.toml --algorithm {algorithm} --remove 10.0.1.1"));
        user.configure(&(pool(Family::V4, [3, 1, 2]) + &keys));
        let after = user.json("table --config lb.toml");
        let moved = owners(&before).into_iter().zip(owners(&after)).filter(|(a, b)| a != b).count();
        assert_eq!((report["algorithms"][0]["moved"].as_f64().unwrap() * 65_537.0).round() as usize, moved);
    }
}

#[test]
fn the_manuals_pictures_are_what_its_commands_draw() {
    let (user, manual) = (User::new(), fs::read_to_string("../docs/hashing.md").unwrap());
    let commands = manual.lines().filter_map(|line| line.strip_prefix("lb ")?.split_once(" --svg "));
    let compare = |(arguments, file): (&str, &str)| {
        user.lb(&format!("{arguments} --svg {file}"));
        let drawn = fs::read(user.0.path().join(file)).unwrap();
        assert!(drawn == fs::read(format!("../docs/images/{file}")).unwrap(), "draw {file} again");
    };
    assert_eq!(commands.map(compare).count(), manual.matches("](images/").count());
}

#[test]
fn a_simulation_that_makes_no_sense_is_refused() {
    let user = User::new();
    for (arguments, code, words) in [
        ("--backends 0", 2, "1..=4096"),
        ("--backends 4096 --add 1", 2, "limit of 4096"),
        ("--backends 3 --remove 4", 2, "pool of 3"),
        ("--backends 3 --drain 3", 2, "leaves no backend"),
        ("--backends 2 --weights 1,2,3", 2, "3 weights for 2 backends"),
        ("--weights 0", 1, "no backend of the pool"),
        ("--remove 10.9.9.9", 1, "no backend 10.9.9.9"),
        ("--add 10.0.1.1", 2, "already in the pool"),
        ("--add many", 2, "not a number of backends"),
        ("--weight 3", 2, "10.0.1.1=3"),
        ("--algorithm jmup", 2, "did you mean \"jump\""),
        ("--algorithm jump --vnodes 5", 2, "only to the ring"),
        ("--backends 3 --config lb.toml", 2, "cannot be used with"),
        ("--backends 3 --service web", 2, "cannot be used with"),
        ("--config missing.toml", 1, "missing.toml"),
        ("--svg missing/out.svg", 1, "cannot write"),
    ] {
        Refusal::of(&mut user.command(&format!("simulate {arguments}"))).says(code, words);
    }
}

#[test]
fn the_config_check_tells_of_order_and_weights() {
    let user = User::new();
    for algorithm in ["jump", "anchor"] {
        user.configure(&format!("algorithm = '{algorithm}'\nbackends = ['10.0.1.1', '10.0.1.2']"));
        assert!(user.json("config check lb.toml")["warnings"][0].as_str().unwrap().contains("stable order"));
        user.configure(&format!(
            "algorithm = '{algorithm}'\nbackends = ['10.0.1.1', {{ address = '10.0.1.2', weight = 2 }}]"
        ));
        Refusal::of(&mut user.command("config check lb.toml")).says(1, "unequal weights");
    }
}

#[test]
fn connections_survive_every_change_of_algorithm_and_a_drain_with_each() {
    let bench = Bench::serving(Family::V4, 4, 4, "algorithm = 'anchor'");
    let mut crowd = bench.crowd(300);
    for (round, algorithm) in ALGORITHMS.into_iter().enumerate() {
        // Out of order, to show that the daemon keeps the file's.
        bench.configure(&format!("{}algorithm = '{algorithm}'", pool(Family::V4, [2, 0, 3, 1])));
        let whole = bench.json("table --config lb.toml");
        let await_whole = || eventually("the file's table", || bench.json("table") == whole);
        bench.lb("reload");
        await_whole();
        assert_eq!(crowd.count_broken(), 0, "on changing to {algorithm}");
        crowd.0.append(&mut bench.crowd(50).0);

        let drained = round % 4;
        let address = bench.address(drained).to_string();
        bench.lb(&format!("backend drain {address}"));
        assert_eq!(bench.takers(), (0..4).filter(|&it| it != drained).collect::<Vec<_>>(), "{algorithm}");
        assert_eq!(crowd.count_broken(), 0, "on a drain with {algorithm}");
        let partial = bench.json("table");
        let strayed = owners(&whole).into_iter().zip(owners(&partial)).any(|(a, b)| a != b && a != address);
        assert!(!strayed || algorithm == "maglev", "{algorithm} moved slots between other backends");
        bench.lb(&format!("backend enable {address}"));
        await_whole();
    }
}

#[test]
fn a_weight_that_jump_cannot_honour_is_refused_by_command_too() {
    let bench = Bench::serving(Family::V4, 2, 2, "algorithm = 'jump'");
    bench.refusal(&format!("backend weight {} 2", bench.address(0))).says(1, "unequal weights");
    assert_eq!(bench.backend(0).weight.0, 1);
    bench.lb(&format!("backend weight {} 0", bench.address(0)));
    assert_eq!(bench.takers(), [1]);
}
