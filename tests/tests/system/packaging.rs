//! The packages that `cargo xtask test` makes of the binary under test, unpacked away from the checkout.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use lb_tests::{
    Addresses, Balancer, Bench, Family, Host, Process, Refusal, Server, Signal, VIP, binary, pool, shell,
};
use tempfile::TempDir;

use crate::programs::Scripts;

pub fn package(ending: &str) -> PathBuf {
    let files =
        fs::read_dir(binary().with_file_name("package")).expect("`cargo xtask test` makes the packages");
    files.map(|it| it.unwrap().path()).find(|it| it.to_string_lossy().ends_with(ending)).unwrap()
}

/// A root folder that holds the package alone.
struct Root(TempDir);

impl Root {
    fn deb() -> Self {
        let root = Self(TempDir::new().unwrap());
        root.shell(&format!("dpkg-deb --raw-extract '{}' .", package(".deb").display()));
        root
    }

    fn tarball() -> Self {
        let root = Self(TempDir::new().unwrap());
        let tarball = package(".tar.gz");
        root.shell(&format!(
            "mkdir -p usr/local; tar -xf '{}' -C usr/local --strip-components=1",
            tarball.display()
        ));
        root
    }

    fn path(&self, path: &str) -> PathBuf {
        self.0.path().join(path.trim_start_matches('/'))
    }

    #[track_caller]
    fn shell(&self, line: &str) -> String {
        shell(&Host::new().unwrap(), &format!("cd '{}'; {line}", self.0.path().display()))
    }

    fn unit(&self, name: &str) -> Unit {
        let text = fs::read_to_string(self.path(&format!("usr/lib/systemd/system/{name}"))).unwrap();
        let words = |key: &str| -> Vec<String> {
            let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).unwrap();
            value.split(' ').map(str::to_owned).collect()
        };
        let start = words("ExecStart");
        let granted = text.lines().filter_map(|line| line.strip_prefix("CapabilityBoundingSet="));
        Unit {
            program: self.path(&start[0]),
            verb: start[1].clone(),
            capabilities: words("CapabilityBoundingSet"),
            granted: granted.flat_map(|line| line.split(' ')).map(str::to_owned).collect(),
            restart_signal: words("RestartKillSignal")[0].parse().unwrap(),
        }
    }
}

#[derive(Clone)]
struct Unit {
    program: PathBuf,
    verb: String,
    /// Those of the first line, which every run needs.
    capabilities: Vec<String>,
    /// Those of all lines.
    granted: Vec<String>,
    restart_signal: Signal,
}

impl Unit {
    fn command(&self, instance: &Balancer, options: &str) -> Command {
        let bounds: Vec<_> = self.granted.iter().map(|it| it.replace("CAP_", "+").to_lowercase()).collect();
        let mut command = instance.wrapper("sh");
        // The lab's pins are behind this process's descriptors, which one with fewer capabilities may not open.
        command.args(["-c", r#"exec 9<"${LB_PIN_DIR%/*}"; LB_PIN_DIR=/proc/self/fd/9/lb exec "$@""#, "sh"]);
        command.args(["setpriv", "--no-new-privs", "--pdeathsig=keep", "--inh-caps=-all"]);
        command.arg(format!("--bounding-set=-all,{}", bounds.join(",")));
        command.arg(&self.program).arg(&self.verb).args(options.split_whitespace());
        command
    }

    #[track_caller]
    fn assert_confines(&self, process: &Process) {
        let status = fs::read_to_string(format!("/proc/{}/status", process.child.id())).unwrap();
        let bits = status.lines().find_map(|line| line.strip_prefix("CapEff:")).unwrap();
        assert_eq!(
            u64::from_str_radix(bits.trim(), 16).unwrap().count_ones() as usize,
            self.capabilities.len()
        );
    }
}

#[test]
fn the_deb_runs_the_demo_and_has_its_manuals() {
    let root = Root::deb();
    let report: serde_json::Value = serde_json::from_str(&root.shell("usr/bin/lb demo --json")).unwrap();
    assert_eq!(report["broken"], 0);
    assert_eq!(
        root.shell(&format!("dpkg-deb --field '{}' Conflicts", package(".deb").display())),
        "live-build\n"
    );
    root.shell("md5sum --quiet -c DEBIAN/md5sums; usr/bin/lb config check usr/share/doc/lb/examples/lb.toml");
    root.shell(
        "cd usr/share/doc/lb; ls docs/install.md LICENSE-MIT LICENSE-APACHE; grep -q '^  aya v' copyright",
    );
    assert!(root.shell("man -M usr/share/man 8 lb-backend-drain").contains("--wait"));
    let complete = "source usr/share/bash-completion/completions/lb; COMP_WORDS=(lb backend dr); COMP_CWORD=2; \
                    _lb lb dr backend; echo $COMPREPLY";
    assert_eq!(root.shell(&format!("bash -c '{complete}'")), "drain\n");
}

#[test]
fn both_packages_ship_every_example() {
    let examples = format!("{}/../packaging/examples", env!("CARGO_MANIFEST_DIR"));
    Root::deb().shell(&format!("diff -r -x kubernetes '{examples}' usr/share/doc/lb/examples"));
    Root::tarball()
        .shell(&format!("diff -r -x default -x kubernetes '{examples}' usr/local/share/doc/lb/examples"));
    Root::deb().shell(&format!("diff -r '{examples}/../kubernetes' usr/share/doc/lb/examples/kubernetes"));
}

#[test]
fn an_upgrade_keeps_settings_and_state_and_a_purge_removes_them() {
    let root = Root(TempDir::new().unwrap());
    let dpkg = "dpkg --root=$PWD --log=/dev/null --force-script-chrootless --force-depends";
    let install = format!("{dpkg} --install '{}'", package(".deb").display());
    root.shell(&format!("mkdir -p var/lib/dpkg; {install}"));
    root.shell("mkdir var/lib/lb; echo state > var/lib/lb/state.json; echo options > etc/default/lb");
    root.shell(&install);
    assert_eq!(root.shell("cat var/lib/lb/state.json etc/default/lb"), "state\noptions\n");
    root.shell(&format!("{dpkg} --purge lb"));
    assert_eq!(root.shell("find . -name 'lb*'"), "");
}

#[test]
fn systemd_accepts_the_units_of_both_packages() {
    for (root, prefix) in [(Root::deb(), "usr"), (Root::tarball(), "usr/local")] {
        root.shell(&format!("{prefix}/bin/lb --version; mkdir lib; cp -R /lib/systemd lib"));
        let verify = format!(
            "MANPATH=$PWD/{prefix}/share/man systemd-analyze verify --root=$PWD lb.service lb-agent.service"
        );
        // It only warns of a key that it does not know.
        assert_eq!(root.shell(&format!("{verify} 2>&1")), "", "{prefix}");
    }
}

#[test]
fn the_daemon_and_the_agent_need_no_more_than_their_units_capabilities() {
    let (root, mut bench) = (Root::deb(), Bench::new(Family::V4, 0));
    let (daemon_unit, agent_unit) = (root.unit("lb.service"), root.unit("lb-agent.service"));
    let backend =
        Balancer::new(&bench.site.add_host("plain", Addresses::backend(0)).unwrap(), &binary()).unwrap();
    bench.site.client.wait_for_path(Addresses::backend(0)).unwrap();
    let start_agent = || {
        let mut command = agent_unit.command(&backend, "--iface eth0 --vip 203.0.113.10 --from 10.0.0.1");
        let agent = backend.start_agent(&mut command).unwrap();
        agent_unit.assert_confines(&agent);
        agent
    };
    let start_daemon = |bench: &mut Bench| {
        let daemon =
            bench.balancer.start(&mut daemon_unit.command(&bench.balancer, "--config lb.toml")).unwrap();
        daemon_unit.assert_confines(&daemon);
        bench.daemon = Some(daemon);
    };
    let mut agent = start_agent();
    let addresses = [VIP, Addresses::backend(0)].map(|host| host.at(Family::V4, 80));
    let _server = Server::start(&backend.host, 0, &addresses).unwrap();
    let backends = pool(Family::V4, 0..1);
    bench.configure(&format!("mode = 'gue'\ncheck = 'tcp'\n{backends}"));
    start_daemon(&mut bench);
    let mut crowd = bench.crowd(50);
    for (for_daemon, for_agent) in
        [(daemon_unit.restart_signal, agent_unit.restart_signal), (Signal::SIGKILL, Signal::SIGKILL)]
    {
        bench.stop(for_daemon);
        agent.stop(for_agent).unwrap();
        assert_eq!(crowd.count_broken(), 0);
        agent = start_agent();
        start_daemon(&mut bench);
        assert_eq!(crowd.count_broken(), 0);
    }
    // NAT loads another program, and makes more maps.
    bench.configure(&format!("mode = 'fullnat'\n{backends}"));
    bench.lb("reload");
    bench.await_backend(0, |it| it.slots > 0);
    assert_eq!(bench.crowd(10).count_broken(), 0);

    bench.stop(Signal::SIGTERM);
    assert!(agent.stop(Signal::SIGTERM).unwrap().success());
    assert_eq!((bench.traces(), backend.pin_dir().exists()), ([false; 3], false));
    for capability in &daemon_unit.capabilities {
        let mut lesser = daemon_unit.clone();
        lesser.granted.retain(|it| it != capability);
        Refusal::of(&mut lesser.command(&bench.balancer, "--config lb.toml")).says(1, capability);
    }
    assert!(agent_unit.capabilities.iter().all(|it| daemon_unit.capabilities.contains(it)));
}

#[test]
fn the_units_capabilities_let_programs_run_as_another_user() {
    let (root, bench) = (Root::deb(), Bench::new(Family::V4, 1));
    let (unit, scripts) = (root.unit("lb.service"), Scripts::new(&[("who", "id -un >> user")]));
    let checks = "check = ['ping', { kind = 'exec', command = ['who'], timeout = '9s' }]";
    bench.configure(&(pool(Family::V4, 0..1) + checks));
    let flags = scripts.flags() + " --exec-user daemon";
    let lesser = Unit { granted: unit.capabilities.clone(), ..unit.clone() };
    Refusal::of(&mut lesser.command(&bench.balancer, &flags)).says(1, "CAP_SETUID");
    let _daemon = bench.balancer.start(&mut unit.command(&bench.balancer, &flags)).unwrap();
    bench.await_backend(0, |it| it.slots > 0);
    assert_eq!(scripts.lines("user")[0], "daemon");
}

#[test]
fn generate_names_a_folder_that_it_cannot_write() {
    let mut command = Command::new(binary());
    Refusal::of(command.args(["generate", "man", "/dev/null/man"])).says(1, "/dev/null/man");
}
