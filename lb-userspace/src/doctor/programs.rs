//! The programs of `exec` checks and `notify`.

use std::path::Path;

use lb_host::nic::finding::{Finding, word};
use lb_host::programs::Folder;
use lb_model::api::ProgramPurpose;

use super::daemon::Daemon;

const CHECK: &str = "programs";

pub fn examine(Daemon { config, status, .. }: &Daemon) -> Vec<Finding> {
    let Some(status) = &status.programs else { return Vec::new() };
    let mut findings = Vec::new();
    for trouble in &status.troubles {
        let finding = match trouble.purpose {
            ProgramPurpose::Check => Finding::fault(
                CHECK,
                format!("the check {} cannot run, so its backends' health stands still", trouble.program),
            ),
            ProgramPurpose::Notify => {
                Finding::warning(CHECK, format!("the last notify by {} failed", trouble.program))
            }
        };
        let help = format!("it must lie in {}, and work for user {}", status.folder, status.user);
        findings.push(finding.because(&trouble.error).help(help));
    }
    if status.checks.waiting > status.checks.limit {
        let finding = Finding::warning(CHECK, "exec checks run late")
            .because(format!("{} run at once, and {} wait", status.checks.limit, status.checks.waiting));
        findings.push(finding.help("give them a longer interval or a shorter timeout"));
    }
    if let Some(path) =
        Folder::open(Path::new(&status.folder)).ok().and_then(|it| it.writable_by_others(config))
    {
        let path = word(path.display());
        let finding = Finding::warning(CHECK, format!("others than root can change {path}"))
            .because("they can have the daemon run what they like");
        findings.push(finding.fix(format!("chown root {path}")).fix(format!("chmod go-w {path}")));
    }
    findings
}
