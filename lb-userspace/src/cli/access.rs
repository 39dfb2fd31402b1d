//! The part of `lb status` about lists, rates, QUIC and other XDP programs.

use lb_model::api::{AccessStatus, NextProgram, ServiceStatus, Status};
use lb_model::config::Unmatched;
use lb_model::problem::{count, printable};

const OFFENDERS_SHOWN: usize = 5;

/// Those that the service has.
pub fn settings(service: &ServiceStatus) -> Vec<String> {
    let mut settings: Vec<_> = service.quic_lb.iter().map(|it| format!("quic_lb ({it})")).collect();
    for (key, prefixes) in [("deny", service.deny), ("clients", service.clients)] {
        if prefixes > 0 {
            settings.push(format!("{key} ({prefixes})"));
        }
    }
    settings.extend(service.client_rate.map(|rate| format!("client_rate {rate}")));
    settings
}

pub fn chain(status: &Status) -> Vec<String> {
    let next = |NextProgram { pin, program_id, error }: &NextProgram| match error {
        Some(error) => {
            format!("next: still program {program_id}, as {} cannot be used: {error}", pin.display())
        }
        None => format!("next: program {program_id}, from {}", pin.display()),
    };
    let lines =
        status.into.iter().map(|slot| format!("called from {slot}")).chain(status.next.iter().map(next));
    lines.map(|line| printable(&line)).collect()
}

pub fn notes(status: &Status) -> Vec<String> {
    let AccessStatus { deny, denied_by_command, deny_file, unmatched, unmatched_exempt, offenders } =
        &status.access;
    let mut notes = Vec::new();
    if deny + denied_by_command > 0 || deny_file.is_some() {
        let in_file = deny_file.as_ref().map(|it| format!(", {} in {}", it.prefixes, it.path.display()));
        let text = format!(
            "denied prefixes: {deny} in the config, {denied_by_command} by command{}",
            in_file.unwrap_or_default()
        );
        notes.push(printable(&text));
    }
    if *unmatched != Unmatched::Host {
        notes.push(format!("unmatched: {unmatched}"));
        notes.extend(
            unmatched_exempt.iter().map(|it| format!("  but not for {it}, which is this host's own address")),
        );
    }
    for it in offenders.iter().take(OFFENDERS_SHOWN) {
        let refused = count(it.refused, "packet");
        notes.push(format!("over client_rate: {} in service {}, {refused} refused", it.client, it.service));
    }
    notes.extend(status.quic.map(|it| {
        format!(
            "QUIC: {} learned and {} not, for lack of room; {} routed by id and {} with an unknown id",
            count(it.learned_ids, "id"),
            it.unlearned,
            count(it.routed, "packet"),
            it.unknown
        )
    }));
    notes
}
