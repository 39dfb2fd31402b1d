//! The balancer, on which the two builds take turns.

use std::path::PathBuf;
use std::process::Command;

use aya::maps::{Array, Map, MapData};
use lb_tests::{Balancer, Bench, Process, Refusal, Signal};
use serde_json::Value;

#[derive(Clone, Copy, Debug)]
pub enum Build {
    Old,
    New,
}

impl Build {
    pub fn binary(self) -> PathBuf {
        match self {
            Self::Old => std::env::var_os("LB_OLD_BINARY")
                .expect("run these tests with `cargo xtask upgrade`, which builds the old lb for them")
                .into(),
            Self::New => lb_tests::binary(),
        }
    }
}

pub struct Node {
    pub bench: Bench,
    /// The last to be started. Commands come from the same build as the daemon.
    build: Build,
}

impl Node {
    pub fn new(bench: Bench) -> Self {
        Self { bench, build: Build::Old }
    }

    pub fn balancer(&self) -> &Balancer {
        &self.bench.balancer
    }

    fn command(&self, build: Build, arguments: &str) -> Command {
        let mut command = self.balancer().wrapper(build.binary());
        command.args(arguments.split_whitespace());
        command
    }

    /// Returns once the daemon is ready.
    #[track_caller]
    pub fn start(&mut self, build: Build) {
        self.build = build;
        let mut run = self.command(build, "run --config lb.toml");
        let mut daemon = Process::start(&mut run, &self.balancer().file("log")).unwrap();
        let ready_status = || {
            let output = self.command(build, "status --json").output().unwrap();
            serde_json::from_slice::<Value>(&output.stdout).ok().filter(|status| status["ready"] == true)
        };
        daemon.wait_for("lb to be ready", ready_status).unwrap();
        self.bench.daemon = Some(daemon);
    }

    /// The data path keeps forwarding.
    #[track_caller]
    pub fn stop(&mut self) {
        self.bench.stop(Signal::SIGUSR2);
    }

    /// It must change neither the pins nor the attached programs.
    #[track_caller]
    pub fn assert_refuses(&self, build: Build) {
        let state = || (self.layout_version(), self.pin_names(), self.attached_programs());
        let before = state();
        Refusal::of(&mut self.command(build, "run --config lb.toml")).says(1, "it keeps forwarding");
        assert_eq!(state(), before);
    }

    /// Runs a command that must succeed. Returns what it printed.
    #[track_caller]
    pub fn lb(&self, arguments: &str) -> String {
        let output = self.command(self.build, arguments).output().unwrap();
        assert!(output.status.success(), "`lb {arguments}`: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// The program ids of the two interfaces, by the kernel's account.
    pub fn attached_programs(&self) -> [u32; 2] {
        ["eth0", "eth1"].map(|name| self.balancer().host.link(name).unwrap().xdp.unwrap().program_id)
    }

    fn pin_names(&self) -> Vec<String> {
        let entries = std::fs::read_dir(self.balancer().pin_dir()).unwrap();
        let mut names: Vec<_> = entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// The pins' names without the numbers and fingerprints at their ends, which differ from start to start.
    pub fn pin_kinds(&self) -> Vec<String> {
        let kind = |name: &String| {
            name.trim_end_matches(|it: char| it.is_ascii_hexdigit())
                .strip_suffix('_')
                .unwrap_or(name)
                .to_owned()
        };
        let mut kinds: Vec<_> = self.pin_names().iter().map(kind).collect();
        kinds.sort();
        kinds
    }

    #[track_caller]
    fn version_map(&self) -> Array<MapData, u64> {
        let map = MapData::from_pin(self.balancer().pin_dir().join("lb_version"));
        Map::Array(map.expect("the version is always pinned")).try_into().unwrap()
    }

    #[track_caller]
    pub fn layout_version(&self) -> u64 {
        self.version_map().get(&0, 0).unwrap()
    }

    pub fn set_layout_version(&self, version: u64) {
        self.version_map().set(0, version, 0).unwrap();
    }
}
