//! `lb demo`.

use std::fs;
use std::process::Command;

use lb_tests::{Host, Process, Signal, binary, eventually, shell};
use tempfile::TempDir;

/// With a temporary directory of its own, in which whatever it leaves would show.
fn demo(folder: &TempDir, arguments: &str) -> Command {
    demo_on(&Host::new().unwrap(), folder, arguments)
}

fn demo_on(host: &Host, folder: &TempDir, arguments: &str) -> Command {
    let mut command = host.command(binary());
    command.arg("demo").args(arguments.split_whitespace()).env("TMPDIR", folder.path());
    command
}

fn is_empty(folder: &TempDir) -> bool {
    fs::read_dir(folder).unwrap().next().is_none()
}

#[test]
fn the_demo_measures_no_broken_connection_and_cleans_up() {
    let folder = TempDir::new().unwrap();
    let output = demo(&folder, "--json").output().unwrap();
    assert!(output.status.success() && is_empty(&folder), "{output:?}");
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let drain = &report["steps"][2];
    assert_eq!([&report["broken"], &drain["held"], &drain["new_connections"][0]], [0, 600, 0]);
    assert!(
        drain["open_connections"][0].as_u64() > Some(50) && drain["new_connections"][3].as_u64() > Some(50)
    );
}

#[test]
fn an_interrupted_demo_cleans_up() {
    let (folder, logs) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let process = Process::start(&mut demo(&folder, ""), &logs.path().join("log")).unwrap();
    eventually("the daemon to be started", || process.log().contains("$ lb run"));
    assert_eq!(process.stop(Signal::SIGINT).unwrap().code(), Some(1));
    assert!(is_empty(&folder));
}

#[test]
fn a_kept_lab_takes_the_commands_that_it_prints() {
    let folder = TempDir::new().unwrap();
    let arguments = format!("--keep --dir {}/kept", folder.path().display());
    let host = Host::new().unwrap();
    let output = demo_on(&host, &folder, &arguments).output().unwrap();
    let printed = String::from_utf8(output.stderr).unwrap();
    let page = printed.split_whitespace().find(|word| word.starts_with("http://127.")).unwrap();
    let fetched = shell(&host, &format!("curl -s --noproxy '*' {page} {page}overview.json || true"));
    let second = demo(&folder, &arguments).output().unwrap();
    let commands: Vec<_> = printed.lines().filter(|line| line.starts_with("  ")).collect();
    let results = shell(&Host::new().unwrap(), &commands.join("\n"));
    assert!(String::from_utf8_lossy(&second.stderr).contains("already up"));
    assert!(fetched.contains("<title>lb") && fetched.contains("10.0.1.4"), "{fetched}");
    for expected in ["draining", "\nbackend ", "10.0.1.1: enabled", "the lab is gone"] {
        assert!(results.contains(expected), "{printed}{results}");
    }
    assert!(is_empty(&folder));
}

#[test]
fn the_fleet_demo_loses_a_node_that_had_flows_of_its_own_and_no_connection() {
    let folder = TempDir::new().unwrap();
    let output = demo(&folder, "--fleet --json").output().unwrap();
    assert!(output.status.success() && is_empty(&folder), "{output:?}");
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let failure = &report["steps"][3];
    assert_eq!([&report["broken"], &failure["held"]], [0, 900]);
    assert!(!failure["action"].as_str().unwrap().contains("where 0 of"), "{failure}");
}
