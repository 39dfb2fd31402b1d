//! Reads keepalived.conf.
//! Uses `checks`, `ipvs`, `notes` and `source`.

mod checkers;
mod expand;
mod include;
mod repeat;
mod servers;
mod tree;

use std::path::Path;
use std::time::Duration;

use lb_model::problem::Problem;
use rustc_hash::FxHashMap;

use self::tree::Statement;
use super::ipvs::Setup;
use super::notes::Notes;

const STAYS: &str = "stays with keepalived, which lb can run beside";
const UNKNOWN: &str = "lb has nothing like it";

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
        match statement.keyword.as_str() {
            "virtual_server" => {
                setup.servers.extend(servers::virtual_server(statement, &groups, &mut vips, notes)?);
                used.extend(statement.arguments.get(1).map(String::as_str));
            }
            "virtual_server_group" => {}
            "global_defs" => global_defs(statement, &mut setup, notes)?,
            "vrrp_instance" => {
                vrrp_instance(statement, &mut setup);
                notes.add(&statement.line, STAYS);
            }
            "ssl" => {
                notes.left_out(&statement.line, "checks present no certificate; see ca_file to verify one");
            }
            "real_server" => {
                return Err(statement
                    .line
                    .fail("this real_server is in no virtual_server", "check the braces above"));
            }
            keyword
                if ["vrrp_", "static_", "track_", "bfd_", "garp_"]
                    .iter()
                    .any(|it| keyword.starts_with(it)) =>
            {
                notes.add(&statement.line, STAYS);
            }
            _ => notes.left_out(&statement.line, UNKNOWN),
        }
    }
    for name in used {
        groups.remove(name);
    }
    groups.values().for_each(|group| notes.left_out(&group.line, "no virtual_server uses it"));
    Ok(setup)
}

fn global_defs(block: &Statement, setup: &mut Setup, notes: &mut Notes) -> Result<(), Problem> {
    for statement in &block.children {
        let line = &statement.line;
        if statement.keyword != "lvs_timeouts" {
            notes.add(
                line,
                if statement.keyword.starts_with("lvs_") { "left out: it is for IPVS alone" } else { STAYS },
            );
            continue;
        }
        for index in (0..statement.arguments.len()).step_by(2) {
            let seconds = line.number(statement.argument(index + 1)?)?;
            let timeout = (seconds > 0).then(|| (Duration::from_secs(seconds), line.clone()));
            match statement.arguments[index].to_ascii_lowercase().as_str() {
                "tcp" => setup.tcp_timeout = timeout,
                "udp" => setup.udp_timeout = timeout,
                "tcpfin" => {
                    notes.add(line, "tcpfin is left out: a flow ends 10 s after the client closes it");
                }
                other => return Err(Problem::unknown("timeout", other, &["tcp", "tcpfin", "udp"]).at(line)),
            }
        }
    }
    Ok(())
}

/// The block stays with keepalived, so what cannot be understood in it is no error here.
fn vrrp_instance(block: &Statement, setup: &mut Setup) {
    let interface =
        block.children.iter().find(|it| it.keyword == "interface").and_then(|it| it.arguments.first());
    let lists = block.children.iter().filter(|it| it.keyword.starts_with("virtual_ipaddress"));
    for entry in lists.flat_map(|list| &list.children) {
        let device = entry.arguments.iter().skip_while(|word| *word != "dev").nth(1).or(interface);
        if let Some(Ok(ip)) = entry.keyword.split('/').next().map(str::parse) {
            setup.floating.push((ip, device.and_then(|name| name.parse().ok())));
        }
    }
}
