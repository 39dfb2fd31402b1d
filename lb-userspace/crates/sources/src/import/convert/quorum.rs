//! keepalived's quorum is a sum of weights, and `min_backends` is a count.

use lb_model::config::Service;

use crate::import::ipvs::{RealServer, VirtualServer};
use crate::import::notes::Notes;

/// `servers` are in the order of the service's backends.
pub fn min_backends(
    service: &Service,
    server: &VirtualServer,
    servers: &[&RealServer],
    notes: &mut Notes,
) -> u16 {
    let Some((quorum, line)) = &server.quorum else { return 1 };
    let regular = service.backends.iter().zip(servers).filter(|(backend, _)| !backend.backup);
    let mut weights: Vec<_> =
        regular.map(|(_, real)| u64::from(real.weight.0)).filter(|&it| it > 0).collect();
    weights.sort_unstable();
    // keepalived holds both within what the servers can reach.
    let quorum = u64::from(*quorum).min(weights.iter().sum());
    let hysteresis =
        server.hysteresis.as_ref().map_or(0, |(given, _)| u64::from(*given).min(quorum.saturating_sub(1)));
    let fewest = needed(weights.iter().rev(), quorum - hysteresis);
    let most = needed(weights.iter(), quorum + hysteresis);
    if most == 1 {
        return 1;
    }
    // Without a sorry server, keepalived goes on with the servers that are left, and `min_backends` would not.
    if !service.backends.iter().any(|backend| backend.backup) {
        if server.sorry_server.is_some() {
            notes.left_out(line, "its sorry_server is left out");
        } else if server.notify.is_empty() {
            notes.ignored(line, "with no sorry_server and no script, a quorum does nothing");
        } else {
            let reason = "min_backends would stop the traffic too, so the scripts run when the last \
                          backend goes and the first returns";
            notes.left_out(line, reason);
        }
        return 1;
    }
    if fewest != most {
        let reason = format!(
            "becomes min_backends = {fewest}, which counts backends and has no hysteresis; keepalived \
             needs {fewest} to {most}"
        );
        notes.changed(line, reason);
    }
    u16::try_from(fewest).unwrap_or(u16::MAX)
}

/// How many of these weights, in this order, it takes to reach `sum`. At least 1.
fn needed<'a>(weights: impl Iterator<Item = &'a u64>, sum: u64) -> usize {
    let running = weights.scan(0, |total, weight| {
        *total += weight;
        Some(*total)
    });
    running.take_while(|&total| total < sum).count() + 1
}
