//! Reads keepalived.conf. Uses `ipvs`, `notes` and `source`.
//!
//! A site runs on what keepalived made of its file, mistakes included. So case matters here as it does there, and a word
//! that keepalived ignores is ignored, with a note.

mod checkers;
mod expand;
mod group;
mod http;
mod include;
mod method;
mod real_server;
mod repeat;
mod script;
mod settings;
mod statement;
mod tree;
mod virtual_server;
mod vrrp;

use std::path::Path;
use std::time::Duration;

use lb_model::problem::{Problem, Quoted};
use rustc_hash::FxHashMap;

use self::statement::Statement;
use super::ipvs::{self, Setup};
use super::notes::Notes;

const STAYS: &str = "stays with keepalived, which lb can run beside";
const NO_MAIL: &str = "lb sends no mail; see notify";
const NO_LOCAL_ADDRESSES: &str = "list the addresses that backends should see in nat_sources";
/// How the keywords begin that are about VRRP, BFD or keepalived's own process.
const OTHER_JOBS: [&str; 11] = [
    "vrrp_",
    "static_",
    "track_",
    "bfd_",
    "garp_",
    "linkbeat_",
    "interface_up_down_delays",
    "instance",
    "use_pid_dir",
    "child_wait_time",
    "namespace_with_ipsets",
];

pub fn read(path: &Path, config_id: Option<&str>, notes: &mut Notes) -> Result<Setup, Problem> {
    let statements = tree::parse(&expand::lines(path, config_id, notes)?)?;
    let mut groups = FxHashMap::default();
    for group in statements.iter().filter(|it| it.keyword == "virtual_server_group") {
        if groups.insert(group.argument(0)?, group).is_some() {
            return Err(group.line.fail("two groups have this name", "rename one"));
        }
    }
    let (mut setup, mut vips, mut used) = (Setup::default(), 0, Vec::new());
    for statement in &statements {
        let line = &statement.line;
        match statement.keyword.as_str() {
            "virtual_server" => {
                setup.servers.extend(virtual_server::read(statement, &groups, &mut vips, notes)?);
                used.extend(statement.arguments.get(1).map(String::as_str));
            }
            "virtual_server_group" => {}
            "global_defs" => global_defs(statement, &mut setup, notes),
            "vrrp_instance" => vrrp::read(statement, &mut setup, notes),
            "SSL" => notes.left_out(line, "checks present no certificate; see ca_file to verify one"),
            "net_namespace" | "net_namespace_ipvs" => notes.left_out(line, "start lb in that namespace"),
            "local_address_group" => notes.left_out(line, NO_LOCAL_ADDRESSES),
            "real_server" => {
                return Err(line.fail("this real_server is in no virtual_server", "check the braces above"));
            }
            keyword if OTHER_JOBS.iter().any(|it| keyword.starts_with(it)) => notes.stays(line, STAYS),
            keyword if keyword.eq_ignore_ascii_case("virtual_server") => {
                statement.ignore("it knows virtual_server only in lower case", notes);
            }
            _ => statement.ignore("it has no such keyword here", notes),
        }
    }
    for name in used {
        groups.remove(name);
    }
    groups.values().for_each(|group| group.ignore("no virtual_server uses it", notes));
    Ok(setup)
}

fn global_defs(block: &Statement, setup: &mut Setup, notes: &mut Notes) {
    for statement in block.children() {
        let line = &statement.line;
        match statement.keyword.as_str() {
            "lvs_timeouts" => timeouts(statement, setup, notes),
            "lvs_sync_daemon" => notes.left_out(line, ipvs::NO_SYNC),
            "lvs_notify_fifo" | "lvs_notify_fifo_script" => {
                notes.left_out(line, "lb writes to no FIFO; see notify");
            }
            "notification_email" => {
                notes.stays(line, format!("stays with keepalived, for VRRP alone: {NO_MAIL}"));
            }
            _ => notes.stays(line, STAYS),
        }
    }
}

fn timeouts(statement: &Statement, setup: &mut Setup, notes: &mut Notes) {
    let (line, mut words) = (&statement.line, statement.arguments.iter());
    while let Some(word) = words.next() {
        let timeout = match word.as_str() {
            "tcp" => &mut setup.tcp_timeout,
            "udp" => &mut setup.udp_timeout,
            "tcpfin" => {
                notes.changed(line, format!("tcpfin is left out: {}", ipvs::NO_FIN_TIMEOUT));
                words.next();
                continue;
            }
            _ => {
                notes.ignored(line, format!("keepalived ignores {}", Quoted(word)));
                continue;
            }
        };
        match words.next().map(|seconds| seconds.parse()) {
            Some(Ok(0)) => *timeout = None,
            Some(Ok(seconds @ ..=ipvs::MAX_SECONDS)) => {
                *timeout = Some((Duration::from_secs(seconds.into()), line.clone()));
            }
            _ => notes
                .ignored(line, format!("keepalived ignores {word}, which lacks a valid number of seconds")),
        }
    }
}
