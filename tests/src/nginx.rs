//! nginx, and what wrk says of it.

use tempfile::TempDir;

use crate::{Host, Process};

pub struct Nginx {
    _process: Process,
    pub folder: TempDir,
}

impl Nginx {
    /// `server` is the inside of a `server` block. Files in `folder` are served.
    #[track_caller]
    pub fn start(host: &Host, server: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().display();
        let temporaries = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {path};"))
            .concat();
        let config = format!(
            "daemon off; master_process off; user root; pid {path}/pid; events {{ worker_connections 16384; }}
             http {{ access_log off; client_max_body_size 0; {temporaries} server {{ root {path}; {server} }} }}"
        );
        std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let mut command = host.command("nginx");
        command.args(["-e", "stderr", "-c", &format!("{path}/nginx.conf")]);
        let mut process = Process::start(&mut command, &folder.path().join("log")).unwrap();
        process.wait_for("nginx to listen", || folder.path().join("pid").exists().then_some(())).unwrap();
        Self { _process: process, folder }
    }
}

#[track_caller]
pub fn assert_no_errors(wrk_report: &str) {
    let requests =
        wrk_report.lines().find_map(|line| line.trim().split_once(" requests in ")?.0.parse::<u64>().ok());
    assert!(
        requests > Some(1000) && !wrk_report.contains("Socket errors") && !wrk_report.contains("Non-2xx"),
        "{wrk_report}"
    );
}
