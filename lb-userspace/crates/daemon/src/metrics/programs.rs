//! The metrics of the programs that `exec` checks and `notify` run.

use lb_model::api::ProgramsStatus;

use super::text::{Labels, Text};

pub fn render(text: &mut Text, status: &ProgramsStatus) {
    let (mut running, mut waiting, mut troubles, mut runs) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for (purpose, it) in status.by_purpose() {
        let labels = || Labels::default().and("purpose", purpose);
        running.push((labels(), it.running));
        waiting.push((labels(), it.waiting));
        troubles.push((labels(), status.troubles.iter().filter(|it| it.purpose == purpose).count() as u64));
        let results = [
            ("passed", it.passed),
            ("failed", it.failed),
            ("timed_out", it.timed_out),
            ("not_run", it.not_run),
        ];
        runs.extend(results.map(|(result, count)| (labels().and("result", result), count)));
    }
    for (name, help, samples) in [
        ("programs_running", "Programs that run now.", running),
        ("programs_waiting", "Programs that wait for others to end.", waiting),
        (
            "programs_broken",
            "Programs whose last run could not start, or was a notify that failed.",
            troubles,
        ),
        ("program_runs_total", "Runs of programs, by their result.", runs),
    ] {
        text.family(name, help, samples.iter().map(|(labels, value)| (labels, *value)));
    }
}
