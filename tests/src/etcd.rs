//! A real etcd, with each member on a host of its own.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::process::Command;

use tempfile::TempDir;

use crate::{Addresses, Host, Process, Site, eventually, shell};

pub struct Etcd {
    pub members: Vec<Option<Process>>,
    pub hosts: Vec<Host>,
    pub folder: TempDir,
    /// For the members that start from now on.
    pub flags: String,
    is_secure: bool,
}

fn address(member: usize) -> Addresses {
    Addresses(
        Ipv4Addr::new(10, 0, 2, member as u8 + 1),
        Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 2, member as u16 + 1),
    )
}

impl Etcd {
    /// A secure one speaks TLS and wants a client's certificate. Its folder has `ca.pem`, `cert.pem` and `key.pem`.
    pub fn start(site: &Site, members: usize, is_secure: bool) -> Self {
        let hosts: Vec<_> =
            (0..members).map(|it| site.add_host(&format!("etcd{it}"), address(it)).unwrap()).collect();
        // In memory, as a busy disk would make it lose its leader.
        let folder = tempfile::tempdir_in("/dev/shm").unwrap();
        if is_secure {
            let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
            let leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:10.0.2.1";
            let make = format!(
                "cd {}; {new} -subj /CN=ca -keyout ca.key -out ca.pem
                 {new} -subj /CN=lab {leaf} -CA ca.pem -CAkey ca.key -keyout key.pem -out cert.pem",
                folder.path().display()
            );
            shell(&hosts[0], &make);
        }
        let mut etcd = Self {
            members: (0..members).map(|_| None).collect(),
            hosts,
            folder,
            flags: String::new(),
            is_secure,
        };
        etcd.revive();
        etcd
    }

    pub fn urls(&self) -> Vec<String> {
        let scheme = if self.is_secure { "https" } else { "http" };
        (0..self.members.len()).map(|member| format!("{scheme}://{}:2379", address(member).0)).collect()
    }

    fn command(&self, member: usize, program: &str) -> Command {
        let mut command = self.hosts[member].command(program);
        command.current_dir(self.folder.path()).env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        command
    }

    /// Starts the members that do not run, and waits for a leader.
    pub fn revive(&mut self) {
        let peer = |member: usize| format!("http://{}:2380", address(member).0);
        let cluster: Vec<_> = (0..self.members.len()).map(|it| format!("m{it}={}", peer(it))).collect();
        for (member, url) in self.urls().into_iter().enumerate() {
            let mut command = self.command(member, "etcd");
            let flags = format!(
                "--name m{member} --data-dir m{member} --listen-client-urls {url} --advertise-client-urls {url} \
                 --listen-peer-urls {0} --initial-advertise-peer-urls {0} --initial-cluster {1}",
                peer(member),
                cluster.join(",")
            );
            let tls = "--cert-file cert.pem --key-file key.pem --trusted-ca-file ca.pem --client-cert-auth";
            command.args(flags.split(' ')).args(tls.split(' ').filter(|_| self.is_secure));
            command.args(self.flags.split_whitespace());
            let log = self.folder.path().join(format!("m{member}.log"));
            self.members[member].get_or_insert_with(|| Process::start(&mut command, &log).unwrap());
        }
        eventually("etcd", || self.try_ctl("--dial-timeout 300ms get any").is_some());
    }

    /// Replaces the data of a lone member with a snapshot in the folder. It is left stopped.
    #[track_caller]
    pub fn restore(&mut self, snapshot: &str) {
        self.members[0] = None;
        std::fs::remove_dir_all(self.folder.path().join("m0")).unwrap();
        let peer = format!("http://{}:2380", address(0).0);
        self.ctl(&format!(
            "snapshot restore {snapshot} --name m0 --data-dir m0 --initial-cluster m0={peer} --initial-advertise-peer-urls {peer}"
        ));
    }

    fn try_ctl(&self, arguments: &str) -> Option<String> {
        let mut command = self.command(0, "etcdctl");
        let tls = "--cacert ca.pem --cert cert.pem --key key.pem";
        command.args(["--endpoints", &self.urls().join(",")]).args(tls.split(' ').filter(|_| self.is_secure));
        let output = command.args(arguments.split(' ')).output().unwrap();
        output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into())
    }

    #[track_caller]
    pub fn ctl(&self, arguments: &str) -> String {
        self.try_ctl(arguments).unwrap_or_else(|| panic!("`etcdctl {arguments}` failed"))
    }
}
