//! What the doctor reports.

use std::fmt::{self, Display};

use lb_model::config::BackendAddress;
use lb_model::problem::{Problem, count, printable};
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// Packets are lost, `lb run` cannot start, or a setting keeps it from native mode.
    Fault,
    Warning,
    Unchecked,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub severity: Severity,
    /// A name that scripts and the manual can rely on.
    pub check: &'static str,
    pub what: String,
    pub why: Option<String>,
    /// What no command can do, or what to know before running one.
    pub help: Option<String>,
    /// Shell commands.
    pub fix: Vec<String>,
    /// Whether they are for the backends, and not for this host.
    pub on_backends: bool,
    pub backends: Vec<BackendAddress>,
}

impl Finding {
    pub fn new(severity: Severity, check: &'static str, what: impl Into<String>) -> Self {
        let (fix, backends) = Default::default();
        Self { severity, check, what: what.into(), why: None, help: None, fix, on_backends: false, backends }
    }

    pub fn fault(check: &'static str, what: impl Into<String>) -> Self {
        Self::new(Severity::Fault, check, what)
    }

    pub fn warning(check: &'static str, what: impl Into<String>) -> Self {
        Self::new(Severity::Warning, check, what)
    }

    pub fn unchecked(check: &'static str, what: impl Into<String>) -> Self {
        Self::new(Severity::Unchecked, check, what)
    }

    pub fn of_problem(check: &'static str, problem: Problem) -> Self {
        Self { why: problem.cause, help: problem.help, ..Self::fault(check, problem.error) }
    }

    pub fn because(self, why: impl Display) -> Self {
        Self { why: Some(why.to_string()), ..self }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub fn fix(mut self, command: impl Into<String>) -> Self {
        self.fix.push(command.into());
        self
    }

    pub fn fix_on_backends(self, command: String) -> Self {
        Self { on_backends: true, ..self.fix(command) }
    }

    /// The help and the commands, as prose.
    pub fn remedies(&self) -> Vec<String> {
        self.help.iter().cloned().chain(self.fix.iter().map(|fix| format!("run `{fix}`"))).collect()
    }

    /// For what only root can check.
    pub fn fix_with_sudo(self) -> Self {
        self.fix(format!("sudo {}", this_command()))
    }
}

impl Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let label = match self.severity {
            Severity::Fault => "fault",
            Severity::Warning => "warning",
            Severity::Unchecked => "not checked",
        };
        let place = if self.on_backends { ", on the backend" } else { "" };
        let lines = std::iter::once(format!("{label} [{}]: {}", self.check, self.what))
            .chain(self.why.iter().map(|why| format!("  {why}")))
            .chain(self.help.iter().map(|help| format!("  help: {help}")))
            .chain(self.fix.iter().map(|fix| format!("  fix{place}: {fix}")));
        lines.into_iter().try_for_each(|line| writeln!(f, "{}", printable(&line)))
    }
}

pub fn this_command() -> String {
    std::env::args_os().map(|it| word(it.display())).collect::<Vec<_>>().join(" ")
}

/// Text as one word of a shell command, with no control character in it.
pub fn word(text: impl Display) -> String {
    let text = text.to_string();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_./:=@,+".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) {
        text
    } else if text.contains(char::is_control) {
        let byte = |it: u8| if is_plain(it.into()) { char::from(it).into() } else { format!("\\{it:03o}") };
        format!("\"$(printf -- '{}')\"", text.bytes().map(byte).collect::<String>())
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

#[derive(Serialize)]
pub struct Report {
    /// Whether a daemon answered.
    pub daemon: bool,
    /// What was looked at.
    pub examined: Vec<String>,
    pub findings: Vec<Finding>,
}

impl Report {
    pub fn count(&self, severity: Severity) -> usize {
        self.findings.iter().filter(|it| it.severity == severity).count()
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "examined: {}\n", printable(&self.examined.join(", ")))?;
        self.findings.iter().try_for_each(|finding| writeln!(f, "{finding}"))?;
        let [faults, warnings, unchecked] =
            [Severity::Fault, Severity::Warning, Severity::Unchecked].map(|it| self.count(it));
        write!(f, "{}, {}, {unchecked} not checked", count(faults, "fault"), count(warnings, "warning"))
    }
}
