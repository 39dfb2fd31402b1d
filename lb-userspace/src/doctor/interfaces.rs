//! Examines the interfaces that lb is attached to, or would be.

use std::path::Path;
use std::time::Duration;

use lb_dataplane::{Links, Pins, Role, sharing};
use lb_host::net::Link;
use lb_host::nic::finding::{Finding, word};
use lb_host::nic::{Nic, frames, native, redirects};
use lb_model::api::{InterfaceStatus, Status};
use lb_model::config::{InterfaceName, XdpMode};

use super::daemon::Daemon;

/// `has_daemon` also if it would not answer.
pub fn examine(nic: &Nic, status: Option<&Status>, has_daemon: bool, pin_dir: &Path) -> Vec<Finding> {
    let link = &nic.link;
    if link.mac.is_none() {
        let refusal = Links::default().admit(link, XdpMode::Auto).err();
        return refusal.map(|problem| Finding::of_problem("interface", problem)).into_iter().collect();
    }
    let mut findings = native::obstacles(nic);
    if nic.runs_generically()
        && findings.is_empty()
        && native::headroom(nic).is_none()
        && runs_on(status, link)
        && status.is_some_and(|it| it.into.is_none())
    {
        let restart = "stop it with SIGTERM, which ends its connections, and start it with --xdp native";
        let finding =
            Finding::warning("native_xdp", format!("lb runs on {} in the slower generic mode", link.name));
        findings.push(if status.is_some_and(|it| it.interfaces.len() > 1) {
            finding
                .because("several interfaces run in native mode only if all of them can")
                .help(format!("if no other has a finding that rules it out, {restart}"))
        } else {
            finding.because("nothing is known to keep it from native mode now").help(restart)
        });
    }
    let role = Pins::role_in(pin_dir);
    findings.extend(frames::hazards_for(role == Some(Role::Agent), nic));
    if !runs_on(status, link) {
        findings.extend(occupant(link, pin_dir, has_daemon || role == Some(Role::Agent)));
    }
    findings
}

/// What only shows of several interfaces together. An agent does without redirects where they fail.
pub fn examine_together<'a>(links: impl Iterator<Item = &'a Link>, pin_dir: &Path) -> Option<Finding> {
    if Pins::role_in(pin_dir) == Some(Role::Agent) {
        None
    } else {
        redirects::examine(&Nic::drivers_of(links))
    }
}

/// Frames that were lost some time ago are no fault now, so it looks twice.
pub fn send_failures(daemon: &Daemon) -> Vec<Finding> {
    const WAIT: Duration = Duration::from_secs(1);
    let before = &daemon.status.interfaces;
    if before.iter().all(|it| it.send_failures.total() == 0) {
        return Vec::new();
    }
    std::thread::sleep(WAIT);
    let finding = |now: InterfaceStatus| {
        let (name, before) = (&now.name, before.iter().find(|it| it.name == now.name)?.send_failures);
        let transmit = now.send_failures.transmit.saturating_sub(before.transmit);
        let redirect = now.send_failures.redirect.saturating_sub(before.redirect);
        (transmit + redirect > 0).then(|| {
            Finding::fault("send_failures", format!("{name} is losing frames that lb has forwarded"))
                .because(format!("just now its driver failed to send {transmit}, and to redirect {redirect}"))
                .help(format!(
                    "mend any other fault of the interfaces first; if there is none, a queue is full: \
                     enlarge it with `ethtool -G {} tx N`, or add capacity",
                    word(name)
                ))
        })
    };
    daemon.ask_again().into_iter().flat_map(|status| status.interfaces).filter_map(finding).collect()
}

/// Those on which an agent or a dead daemon has its program.
pub fn pinned(all: &[Link], pin_dir: &Path) -> Vec<InterfaceName> {
    let is_ours = |link: &&Link| link.xdp.is_some() && Links::is_pinned(pin_dir, link).unwrap_or(false);
    all.iter().filter(is_ours).filter_map(|link| link.name.parse().ok()).collect()
}

/// Whether the daemon's program is on this interface.
pub fn runs_on(status: Option<&Status>, link: &Link) -> bool {
    let mut interfaces = status.iter().flat_map(|it| &it.interfaces);
    link.xdp.is_some_and(|xdp| interfaces.any(|it| it.called_by.or(it.program_id) == Some(xdp.program_id)))
}

fn occupant(link: &Link, pin_dir: &Path, may_be_tended: bool) -> Option<Finding> {
    let (name, program) = (&link.name, link.xdp?);
    Some(match Links::is_pinned(pin_dir, link) {
        Ok(true) if may_be_tended => return None,
        Ok(true) => Finding::warning("daemon", format!("the data path on {name} forwards with no daemon"))
            .because("nothing checks its backends or follows their next hops")
            .help(
                "start `lb run` as before, which adopts it; or end it and its connections with `lb detach`",
            ),
        Ok(false) => {
            let mode = if program.is_native { "xdp" } else { "xdpgeneric" };
            Finding::fault("interface", format!("{name} already has an XDP program"))
                .because(format!("{} is attached, and an interface takes only one", sharing::describe(program.program_id)))
                .help(
                    "if it is another lb, give its --socket and --pin-dir; to keep both, see `lb run`'s --into and --next; else stop what attached it, or \
                     remove what `ip` did",
                )
                .fix(format!("ip link set {} {mode} off", word(name)))
        }
        Err(error) => Finding::unchecked("interface", format!("whether the XDP program on {name} is lb's"))
            .because(format!("cannot read {}: {error}", pin_dir.display()))
            .fix_with_sudo(),
    })
}
