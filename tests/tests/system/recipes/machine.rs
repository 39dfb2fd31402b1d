//! A lab's host as a machine on which the package is installed, so that the manual's commands run as they are written.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;
use std::process::Command;

use lb_tests::{Host, Process, binary, eventually, shell};
use tempfile::TempDir;

/// Nothing that a recipe writes or starts outlasts these namespaces.
const BOOT: &str = r#"
    mount -t tmpfs none /run; cp -a /etc /run/etc; mount --bind /run/etc /etc
    mount -t bpf none /sys/fs/bpf; mount -t tmpfs none /usr/share/doc
    mkdir -p /etc/lb /run/bird /run/home /usr/share/doc/lb
    cp -R "$1/examples" /usr/share/doc/lb; cp -R "$1/kubernetes" /usr/share/doc/lb/examples; cp "$1"/default/* /etc/default
    cp -R "$1/systemd" /run/units; cp /lib/systemd/system/keepalived.service /lib/systemd/system/bird.service /run/units
    hostname "$2"; echo booted; exec sleep infinity"#;

/// It starts the command of each unit that is named. `cargo xtask systemd` tests the units under systemd itself.
const SYSTEMCTL: &str = r#"#!/bin/sh -e
for unit; do
    case $unit in enable|--now|start|restart) continue;; esac
    for file in /etc/default/$unit /etc/$unit/envvars; do [ ! -e $file ] || . $file; done
    [ $unit != lb-agent ] || export LB_PIN_DIR=/sys/fs/bpf/lb-agent
    (exec > /run/$unit.log 2>&1; eval "exec $(sed -n 's|^ExecStart=[^ ]*/||p' /run/units/$unit.service)") &
    case $unit in lb*) until grep -qs ' ready ' /run/$unit.log; do kill -0 $! || { cat /run/$unit.log; exit 1; }; sleep 0.1; done;; esac
done
"#;

pub struct Machine {
    host: Host,
    /// The id of its first process.
    init: String,
    _namespaces: Process,
    programs: TempDir,
}

impl Machine {
    pub fn boot(host: &Host, name: &str) -> Self {
        let (programs, mut command) = (TempDir::new().unwrap(), host.command("unshare"));
        command.args([
            "--mount",
            "--uts",
            "--pid",
            "--kill-child",
            "--mount-proc",
            "sh",
            "-ec",
            BOOT,
            "sh",
            "../packaging",
            name,
        ]);
        let namespaces = Process::start(&mut command, &programs.path().join("log")).unwrap();
        eventually("a machine to boot", || namespaces.log().contains("booted"));
        let init = shell(host, &format!("pgrep --parent {}", namespaces.child.id())).trim().to_owned();
        symlink(binary(), programs.path().join("lb")).unwrap();
        let machine = Self { host: host.clone(), init, _namespaces: namespaces, programs };
        machine.add_program("systemctl", SYSTEMCTL);
        // The examples have the lab's addresses already.
        machine.add_program("editor", "#!/bin/sh\ntest -f \"$1\"");
        machine
    }

    pub fn add_program(&self, name: &str, script: &str) {
        fs::write(self.programs.path().join(name), script).unwrap();
        fs::set_permissions(self.programs.path().join(name), fs::Permissions::from_mode(0o755)).unwrap();
    }

    /// Where one of its files is from outside.
    pub fn file(&self, path: &str) -> PathBuf {
        format!("/proc/{}/root{path}", self.init).into()
    }

    pub fn command(&self, script: &str) -> Command {
        let mut command = self.host.command("nsenter");
        command.args([
            "--target",
            &self.init,
            "--mount",
            "--uts",
            "--pid",
            "bash",
            "-ec",
            &format!("cd; {script}"),
        ]);
        let path = format!("{}:{}", self.programs.path().display(), std::env::var("PATH").unwrap());
        command.env_clear().env("PATH", path).env("HOME", "/run/home").env("LB_STATE_DIR", "/run/state");
        command
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let output = self.command(script).output().unwrap();
        let printed = String::from_utf8_lossy(&output.stdout).into_owned();
        assert!(output.status.success(), "{script}\n{printed}{}", String::from_utf8_lossy(&output.stderr));
        printed
    }
}

/// Runs a script on all of them at once, since a node's start waits for its peers.
pub fn run_on_all(machines: &[Machine], script: &str) {
    std::thread::scope(|scope| machines.iter().for_each(|machine| drop(scope.spawn(|| machine.run(script)))));
}
