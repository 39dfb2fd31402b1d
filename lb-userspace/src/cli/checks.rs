//! What `lb status` says of backends' own checks, and of programs.

use lb_model::api::{ProgramsStatus, ServiceStatus};
use lb_model::problem::printable;

pub fn kinds(checks: &[String]) -> String {
    if checks.is_empty() { "none".into() } else { checks.join("+") }
}

/// One line for each list of kinds, since an imported pool may have a check on every backend.
pub fn notes(service: &ServiceStatus) -> Vec<String> {
    let mut groups = std::collections::BTreeMap::<_, Vec<_>>::new();
    for backend in &service.backends {
        if let Some(own) = &backend.checks {
            groups.entry(kinds(own)).or_default().push(backend.backend());
        }
    }
    let note = |(kinds, backends): (String, Vec<_>)| match backends.len() - 1 {
        0 => format!("{}: own check {kinds}", backends[0]),
        more => format!("{} and {more} more: own check {kinds}", backends[0]),
    };
    groups.into_iter().map(note).collect()
}

pub fn programs(status: &ProgramsStatus) -> String {
    let mut lines = vec![format!("programs: from {}, as user {}", status.folder, status.user)];
    for (purpose, it) in status.by_purpose() {
        lines.push(format!(
            "  {purpose}: {} running, {} waiting; {} passed, {} failed, {} timed out, {} not run",
            it.running, it.waiting, it.passed, it.failed, it.timed_out, it.not_run
        ));
    }
    lines.extend(status.troubles.iter().map(|it| format!("  warning: {}: {}", it.purpose, it.error)));
    lines.iter().map(|line| printable(line) + "\n").collect()
}
