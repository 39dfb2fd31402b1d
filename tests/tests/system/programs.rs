//! `exec` checks and `notify`: what they run, as whom, and for how long.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use lb_tests::{Bench, Etcd, Family, Health, Refusal, SMALL, Signal, eventually, http, pool};
use tempfile::TempDir;

use crate::checks::{await_cases, write_cases};
use crate::health::QUICK;

/// `bin` is the folder of `--allow-exec`. Scripts run in `out`, which any user can write to.
pub struct Scripts(TempDir);

impl Scripts {
    pub fn new(scripts: &[(&str, &str)]) -> Self {
        let this = Self(TempDir::new().unwrap());
        for (folder, mode) in [("", 0o755), ("bin", 0o755), ("out", 0o777)] {
            fs::create_dir_all(this.path(folder)).unwrap();
            fs::set_permissions(this.path(folder), Permissions::from_mode(mode)).unwrap();
        }
        scripts.iter().for_each(|(name, text)| this.add(name, text));
        this
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn add(&self, name: &str, text: &str) {
        let path = self.path("bin").join(name);
        fs::write(&path, format!("#!/bin/sh\ncd {}\n{text}\n", self.path("out").display())).unwrap();
        fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
    }

    pub fn flags(&self) -> String {
        format!("--config lb.toml --metrics 127.0.0.1:9464 --allow-exec {}", self.path("bin").display())
    }

    #[track_caller]
    fn start(&self, bench: &mut Bench) {
        bench.daemon = Some(bench.balancer.run(&self.flags()).unwrap());
    }

    pub fn lines(&self, name: &str) -> Vec<String> {
        fs::read_to_string(self.path("out").join(name)).unwrap_or_default().lines().map(Into::into).collect()
    }
}

fn is_alive(pid: &str) -> bool {
    Path::new("/proc").join(pid).exists()
}

#[test]
fn a_program_gets_its_arguments_and_nothing_of_the_daemons() {
    let scripts = Scripts::new(&[
        (
            "look",
            "{ printf '%s\\n' \"$@\"; tr '\\0' '\\n' < /proc/$$/environ; cat /proc/self/status; echo $(ls /proc/self/fd); } > new; mv new seen",
        ),
        ("fail", "printf 'disk \\033full\\nmore' >&2; exit $1"),
        ("crash", "kill -9 $$"),
        ("chatter", "head -c 1000000 /dev/zero"),
    ]);
    let mut bench = Bench::new(Family::V6, 1);
    let cases = [
        (
            "{ kind = 'exec', command = ['look', '$HOME; two words', ''], address = '192.0.2.1', port = 7 }",
            "",
        ),
        ("{ kind = 'exec', command = ['fail', '3'] }", "fail exited with status 3: disk ?full"),
        ("{ kind = 'exec', command = ['fail', '3'], status = [0, '2-255'] }", ""),
        ("{ kind = 'exec', command = ['crash'] }", "killed by signal 9"),
        ("{ kind = 'exec', command = ['chatter'] }", ""),
    ];
    write_cases(&bench, "interval = '1s', timeout = '20s'", &cases);
    // The daemon has a descriptor that stays open across an exec, a second group, and a capability that it would hand down.
    let mut command = bench.balancer.wrapper("sh");
    let line = "exec setpriv --pdeathsig=keep --groups=4 --inh-caps=+net_raw --ambient-caps=+net_raw \"$@\" 9</dev/null";
    command.args(["-c", line, "sh"]).arg(lb_tests::binary()).arg("run").args(scripts.flags().split(' '));
    bench.daemon = Some(bench.balancer.start(&mut command).unwrap());
    await_cases(&bench, &cases);

    let seen = scripts.lines("seen");
    let seen: Vec<_> =
        seen.iter().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    let backend = format!("LB_BACKEND={}", bench.address(0));
    assert_eq!(seen[..5], ["$HOME; two words", "", "LB_ADDRESS=192.0.2.1", &backend, "LB_PORT=7"]);
    assert!(seen[5].starts_with("PATH=") && seen[6].starts_with("Name:"), "{seen:?}");
    let mut expected = ["Uid:", "Gid:"].map(|key| key.to_owned() + &" 65534".repeat(4)).to_vec();
    expected
        .extend(["CapInh", "CapPrm", "CapEff", "CapAmb", "SigBlk"].map(|key| format!("{key}: {:016}", 0)));
    // The last descriptor is that of `ls` itself.
    expected.extend(["Groups:", "NoNewPrivs: 1", "0 1 2 3"].map(String::from));
    expected.iter().for_each(|line| assert!(seen.contains(line), "{line}: {seen:?}"));
}

#[test]
fn a_program_ends_with_all_its_children_at_its_time_limit_or_with_the_daemon() {
    let children =
        "sleep 100 & echo $! >> $1; setsid sleep 100 & echo $! >> $1; (setsid sleep 100 & echo $! >> $1)";
    let scripts = Scripts::new(&[
        ("hang", &format!("trap '' TERM; {children}; echo $$ >> $1; wait")),
        ("leave", &format!("{children}; echo $$ >> $1")),
    ]);
    let mut bench = Bench::new(Family::V4, 1);
    let cases = [
        ("{ kind = 'exec', command = ['hang', 'hung'], timeout = '1s' }", "hang did not end within 1s"),
        ("{ kind = 'exec', command = ['leave', 'left'], timeout = '1m' }", ""),
    ];
    write_cases(&bench, "interval = '1h'", &cases);
    scripts.start(&mut bench);
    await_cases(&bench, &cases);
    let pids = [scripts.lines("hung"), scripts.lines("left")].concat();
    assert!(pids.len() >= 4);
    eventually("the children to end", || !pids.iter().any(|pid| is_alive(pid)));

    let cases = [("{ kind = 'exec', command = ['hang', 'orphans'], timeout = '1m' }", "")];
    write_cases(&bench, "interval = '1h'", &cases);
    bench.lb("reload");
    eventually("the program to start", || scripts.lines("orphans").len() == 4);
    assert!(scripts.lines("orphans").iter().all(|pid| is_alive(pid)));
    bench.stop(Signal::SIGKILL);
    eventually("the orphans to end", || !scripts.lines("orphans").iter().any(|pid| is_alive(pid)));
}

#[test]
fn only_so_many_programs_run_at_once_and_those_that_wait_do_not_fail() {
    let scripts = Scripts::new(&[("gated", "echo $1 >> begun; exec flock -s gate true")]);
    let gate = fs::File::create(scripts.path("out/gate")).unwrap();
    gate.lock().unwrap();
    let mut bench = Bench::new(Family::V4, 1);
    let checks = |service: usize| {
        let check = |it| format!("{{ kind = 'exec', command = ['gated', '{service}.{it}'] }}");
        format!("[{}]", (0..10).map(check).collect::<Vec<_>>().join(", "))
    };
    let checks = [0, 1, 2, 3].map(checks);
    let cases = checks.each_ref().map(|it| (it.as_str(), ""));
    write_cases(&bench, "", &[]);
    scripts.start(&mut bench);
    write_cases(&bench, "interval = '1h', timeout = '1m'", &cases);
    bench.lb("reload");
    let runs = || bench.status().programs.unwrap().checks;
    eventually("the limit", || (runs().running, runs().waiting, scripts.lines("begun").len()) == (32, 8, 32));
    assert!(http(&bench.balancer.host, "metrics").1.contains("lb_programs_waiting{purpose=\"check\"} 8"));
    gate.unlock().unwrap();
    await_cases(&bench, &cases);
    assert!(runs().passed >= 40 && runs().failed + runs().timed_out + runs().not_run == 0);
}

#[test]
fn only_programs_in_the_folder_run() {
    let scripts = Scripts::new(&[("good", "true"), ("../other", "echo ran > other")]);
    symlink("../other", scripts.path("bin/link")).unwrap();
    let mut bench = Bench::new(Family::V4, 1);
    let backends = pool(Family::V4, 0..1);
    let exec = |program: &str| {
        format!(
            "{backends}check = {{ kind = 'exec', command = ['{program}'], interval = '100ms', timeout = '9s' }}"
        )
    };
    bench.configure(&exec("good"));
    bench.refusal("run --config lb.toml").says(1, "--allow-exec DIR");
    bench.refusal("run --config lb.toml --allow-exec missing").says(1, "cannot use missing");
    bench.refusal(&format!("run {} --exec-user root", scripts.flags())).says(1, "it is root");
    assert_eq!(bench.traces(), [false; 3]);
    scripts.start(&mut bench);
    bench.await_backend(0, |it| it.health == Health::Up);
    for (keys, expected) in [
        (exec("link"), "is outside"),
        (exec(&scripts.path("other").display().to_string()), "is outside"),
        (exec("../other"), "\"..\""),
        (exec("true"), "cannot find"),
        (format!("{backends}notify = ['link']"), "is outside"),
    ] {
        bench.configure(&keys);
        bench.refusal("reload").says(1, expected);
    }

    // A program that has become a link is not run either. That is no fault of the backend, and blocks no command.
    // A shell that has just been started opens its script by name, so no run may be under way at the swap.
    let not_run = || bench.status().programs.unwrap().checks.not_run;
    fs::remove_file(scripts.path("bin/good")).unwrap();
    eventually("an attempt", || not_run() > 0);
    fs::rename(scripts.path("bin/link"), scripts.path("bin/good")).unwrap();
    let before = not_run();
    eventually("three more", || not_run() >= before + 3);
    assert!(bench.lb("status").contains("is outside"));
    Refusal::of(&mut bench.balancer.command("doctor")).says(1, "fault");
    let doctor = || String::from_utf8(bench.balancer.command("doctor").output().unwrap().stdout).unwrap();
    assert!(doctor().contains("the check good cannot run") && !doctor().contains("others than root"));
    fs::set_permissions(scripts.path("bin"), Permissions::from_mode(0o777)).unwrap();
    assert!(doctor().contains("others than root"));
    bench.lb(&format!("backend weight {} 2", bench.address(0)));
    assert_eq!((bench.backend(0).health, scripts.lines("other").len()), (Health::Up, 0));
}

#[test]
fn a_node_refuses_a_fleets_config_with_a_program_that_it_does_not_allow() {
    let scripts = Scripts::new(&[("good", "echo ran >> good"), ("../other", "echo ran > other")]);
    let mut bench = Bench::new(Family::V4, 1);
    let etcd = Etcd::start(&bench.site, 1, false);
    let (address, fleet) = (bench.address(0), format!("--etcd {}", etcd.urls()[0]));
    let push = |bench: &Bench, program: &str| {
        let own = format!("check = {{ kind = 'exec', command = ['{program}'], timeout = '9s' }}");
        let keys = format!("backends = [{{ address = '{address}', {own} }}]");
        fs::write(bench.balancer.file("services.toml"), bench.web(&keys)).unwrap();
        bench.lb(&format!("config push services.toml {fleet}"));
    };
    let start = |bench: &mut Bench| {
        bench.daemon = Some(bench.balancer.run(&format!("{} {fleet}", scripts.flags())).unwrap());
    };
    let refuses =
        |bench: &Bench| bench.status().fleet.unwrap().error.is_some_and(|it| it.contains("cannot run"));
    bench.write_config(SMALL);
    push(&bench, "good");
    start(&mut bench);
    bench.await_backend(0, |it| it.health == Health::Up);
    assert!(!scripts.lines("good").is_empty());
    push(&bench, &scripts.path("other").display().to_string());
    eventually("a refusal", || refuses(&bench));
    bench.stop(Signal::SIGKILL);
    start(&mut bench);
    eventually("a refusal after a restart", || refuses(&bench));
    assert_eq!((bench.takers(), scripts.lines("other").len()), (vec![0], 0));
}

#[test]
fn notify_hears_of_each_change_once_also_across_a_restart() {
    let scripts = Scripts::new(&[
        ("tell", "echo $LB_SERVICE $LB_HEALTH ${LB_REASON:+with a reason} >> $1${LB_BACKEND:-service}"),
        ("late", "(sleep 0.2; echo done > late) & exit 7"),
    ]);
    let mut bench = Bench::new(Family::V6, 2);
    let [first, second] = [0, 1].map(|it| bench.address(it).to_string());
    bench.configure(&format!(
        "check = {{ kind = 'syn', interval = '100ms', timeout = '5s' }}\nnotify = ['tell']
         backends = [
           {{ address = '{first}', notify = [{{ command = ['tell', 'own'], initially = 'up' }}, {{ command = 'late', on = 'down' }}] }},
           {{ address = '{second}', check = {{ kind = 'syn', {QUICK}, fall = 10 }} }},
         ]"
    ));
    let (up, down) = ("web up", "web down with a reason");
    let await_told = |expected: [&[&str]; 4]| {
        let names = [&first, &second, "service", &format!("own{first}")];
        eventually(&format!("{expected:?}"), || names.map(|it| scripts.lines(it)) == expected);
    };
    scripts.start(&mut bench);
    await_told([&[up], &[up], &[up], &[]]);
    bench.servers[0] = None;
    await_told([&[up, down], &[up], &[up], &[down]]);
    eventually("the failure to show", || bench.lb("status").contains("late exited with status 7"));
    assert_eq!(scripts.lines("late"), ["done"]);
    let metrics = http(&bench.balancer.host, "metrics").1;
    assert!(metrics.contains("lb_program_runs_total{purpose=\"notify\",result=\"failed\"} 1"));

    bench.lb("reload");
    bench.stop(Signal::SIGKILL);
    bench.servers[1] = None;
    scripts.start(&mut bench);
    await_told([&[up, down], &[up, down], &[up, down], &[down]]);
    bench.start_server(0);
    await_told([&[up, down, up], &[up, down], &[up, down, up], &[down, up]]);
}

#[test]
fn a_slow_notify_skips_changes_in_pairs_and_has_the_last_word_right() {
    let scripts = Scripts::new(&[("tell", "echo $LB_HEALTH >> told; exec flock -s gate true")]);
    let gate = fs::File::create(scripts.path("out/gate")).unwrap();
    gate.lock().unwrap();
    let mut bench = Bench::new(Family::V4, 1);
    let notify = "check = 'none'\nnotify = { command = 'tell', of = 'service', timeout = '5m' }";
    bench.configure(&(pool(Family::V4, 0..1) + notify));
    scripts.start(&mut bench);
    eventually("the first verdict", || scripts.lines("told") == ["up"]);
    for change in 0..19 {
        let verb = if change % 2 == 0 { "drain --force" } else { "enable" };
        bench.lb(&format!("backend {verb} {}", bench.address(0)));
    }
    gate.unlock().unwrap();
    eventually("the rest", || scripts.lines("told") == ["up", "down"].repeat(8));
    assert!(bench.log().contains("skips two changes"));
}
