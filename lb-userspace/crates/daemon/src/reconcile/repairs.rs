//! Notices what something else has undone in the kernel, puts it back, and keeps a record of that.
//!
//! The kernel tells of changed addresses and routes, and the reconciler follows those. It tells of no change to a BPF
//! object, so those are inspected.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

use anyhow::Result;
use lb_model::api::{KernelPart, RepairStatus};

use super::Kernel;

/// A little less than the owner's tick, so that each tick has an inspection.
const INSPECTION_GAP: Duration = Duration::from_millis(900);

#[derive(Clone)]
struct Record {
    count: u64,
    what: String,
    at: Instant,
    error: Option<String>,
}

#[derive(Clone)]
pub struct Repairs {
    records: BTreeMap<KernelPart, Record>,
    due: Instant,
}

/// What an inspection leaves for the reconciler to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Due {
    Nothing,
    /// The record has changed, or the maps must be written again.
    Reconcile,
    Attach,
}

impl Repairs {
    pub fn new() -> Self {
        Self { records: BTreeMap::new(), due: Instant::now() }
    }

    pub fn status(&self) -> Vec<RepairStatus> {
        let status = |(&part, record): (&KernelPart, &Record)| RepairStatus {
            part,
            count: record.count,
            what: record.what.clone(),
            seconds_ago: record.at.elapsed().as_secs(),
            error: record.error.clone(),
        };
        self.records.iter().map(status).collect()
    }

    /// Why packets may be lost. Missing pins lose none while the daemon runs.
    pub fn damage(&self) -> Option<String> {
        self.records.iter().filter(|(part, _)| **part != KernelPart::Pin).find_map(|(_, it)| it.error.clone())
    }

    /// Records that something else has done `deed` to these things, if there are any.
    pub fn note(&mut self, part: KernelPart, deed: &str, things: &[impl Display]) -> bool {
        let what = match things {
            [] => return false,
            [only] => format!("something else {deed} {only}"),
            [first, rest @ ..] => format!("something else {deed} {first} and {} more", rest.len()),
        };
        tracing::warn!(%part, "{what}; putting it back");
        let count = self.records.get(&part).map_or(0, |it| it.count) + 1;
        self.records.insert(part, Record { count, what, at: Instant::now(), error: None });
        true
    }

    pub fn inspect_if_due(&mut self, kernel: &mut Kernel) -> Result<Due> {
        if Instant::now() < self.due {
            return Ok(Due::Nothing);
        }
        self.due = Instant::now() + INSPECTION_GAP;
        let Kernel { pins, links, data_path, writer, .. } = kernel;
        let mut has_changed = data_path.program.follow_next();
        let program = &data_path.program;
        pins.remember();
        has_changed |= self.mend(KernelPart::Pin, "removed the pin", &pins.missing(), || pins.restore());
        has_changed |= self
            .mend(KernelPart::Stage, "took out the stage", &program.missing_stages(), || program.repair());
        if links.has_detached() {
            return Ok(Due::Attach);
        }
        let intruders = links.other_programs(program.id());
        let deed = "replaced the XDP program with program";
        has_changed |=
            self.mend(KernelPart::Attachment, deed, &intruders, || links.replace_program(program.fd()));
        if writer.audit()? {
            has_changed |= self.note(KernelPart::Map, "wrote to", &["the maps"]);
        }
        Ok(if has_changed { Due::Reconcile } else { Due::Nothing })
    }

    /// Returns whether the record has changed. A repair that keeps failing counts once.
    fn mend(
        &mut self,
        part: KernelPart,
        deed: &str,
        things: &[impl Display],
        put_back: impl FnOnce() -> Result<()>,
    ) -> bool {
        let before = self.records.get(&part).and_then(|it| it.error.clone());
        let is_new = before.is_none() && self.note(part, deed, things);
        let error = if things.is_empty() { None } else { put_back().err().map(|error| format!("{error:#}")) };
        if error == before {
            return is_new;
        }
        if let Some(error) = &error {
            tracing::error!(%part, error, "cannot put it back; will keep trying");
        } else {
            tracing::info!(%part, "it is back");
        }
        self.records.entry(part).and_modify(|record| record.error = error);
        true
    }
}
