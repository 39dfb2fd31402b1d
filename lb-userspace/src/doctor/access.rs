//! Findings about a running daemon's lists, rates, QUIC ids, and its chain of XDP programs.

use lb_dataplane::sharing;
use lb_host::nic::finding::Finding;
use lb_model::api::Status;
use lb_model::config::Config;

pub fn examine(status: &Status, config: &Config) -> Vec<Finding> {
    let findings = [
        unread_file(status, config),
        exempt_address(status),
        offender(status),
        crowded_ids(status),
        uncalled(status),
        outdated_next(status),
    ];
    findings.into_iter().flatten().collect()
}

fn unread_file(status: &Status, config: &Config) -> Option<Finding> {
    let loaded = status.access.deny_file.as_ref()?;
    Some(match config.clone().with_deny_file() {
        Ok(now) if now.denied.in_file().len() == loaded.prefixes => return None,
        Ok(now) => {
            Finding::warning("deny_file", format!("{} has changed since it was read", loaded.path.display()))
                .because(format!(
                    "it has {} prefixes, and {} are in force",
                    now.denied.in_file().len(),
                    loaded.prefixes
                ))
                .fix("lb reload")
        }
        Err(problem) => Finding::warning(
            "deny_file",
            "the deny_file cannot be read now, so a reload or a start would fail",
        )
        .because(problem.with_cause())
        .help("repair it; the prefixes that were last read stay in force"),
    })
}

fn exempt_address(status: &Status) -> Option<Finding> {
    let (address, unmatched) = (status.access.unmatched_exempt.first()?, status.access.unmatched);
    let finding =
        Finding::warning("unmatched", format!("unmatched = \"{unmatched}\" does not protect {address}"))
            .because("it is this host's own address, which its checks and logins need");
    Some(finding.help("give the service an address of its own, or filter that traffic with nftables"))
}

fn offender(status: &Status) -> Option<Finding> {
    let worst = status.access.offenders.first()?;
    let finding = Finding::warning(
        "client_rate",
        format!("service {} refuses new flows of {}", worst.service, worst.client),
    )
    .because("it has been over the service's client_rate in the last minute");
    Some(finding.help("if many users share that address, raise client_rate; `lb top` lists the worst"))
}

fn crowded_ids(status: &Status) -> Option<Finding> {
    let quic = status
        .quic
        .filter(|it| it.unlearned > 0 && it.learned_ids > lb_common::persistence::MAX_CLIENTS / 2)?;
    let finding = Finding::warning("quic", "some QUIC connections would not survive a NAT rebinding")
        .because(format!("{} connection ids are learned, and others have found no room", quic.learned_ids));
    Some(finding.help("shorten idle_timeout, set a client_rate, or use quic_lb, which needs no table"))
}

/// The daemon checks this too, but only if it has `CAP_SYS_ADMIN`.
fn uncalled(status: &Status) -> Option<Finding> {
    let slot = status.into.as_ref()?;
    let is_called = |first: Option<u32>, own: Option<u32>| {
        first.zip(own).is_some_and(|(first, own)| sharing::calls(first, own) != Some(false))
    };
    let interface = status.interfaces.iter().find(|it| it.up && !is_called(it.called_by, it.program_id))?;
    let finding = Finding::fault("interface", format!("no XDP program on {} calls lb", interface.name))
        .because(format!(
            "the interface has no program, or one that does not use {slot}, or lb is not in that slot"
        ));
    Some(finding.help("attach the other program with the array that is at that pin; if it has changed between xdp and xdp.frags, restart lb"))
}

fn outdated_next(status: &Status) -> Option<Finding> {
    let next = status.next.as_ref()?;
    let finding = Finding::warning("next", format!("packets still go on to program {}", next.program_id))
        .because(format!("{} cannot be used: {}", next.pin.display(), next.error.as_ref()?));
    Some(finding.help("pin the next program there, or restart lb without --next"))
}
