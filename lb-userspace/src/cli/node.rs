//! `lb node`.

use std::time::{Duration, Instant};

use lb_model::api::{ForgetNode, NodeReport, Receipt};
use lb_model::config::parse_duration;
use lb_model::problem::{Kind, Problem, count};
use serde::Serialize;

use super::wait::{self, Progress};
use crate::client::Client;
use crate::console::Common;
use crate::console::output::{lines, print, warn};

#[derive(clap::Subcommand)]
pub enum Verb {
    /// Withdraw this node's routes and fail its /readyz, until it is enabled
    Drain {
        /// Only report the flows that depend on this node
        #[arg(long)]
        dry_run: bool,
        /// Return once no flow depends on this node: the peers have them by flow sync, or they have ended
        #[arg(long, conflicts_with = "dry_run")]
        wait: bool,
        /// Give up waiting after this long, with exit status 3
        #[arg(long, value_name = "DURATION", requires = "wait", value_parser = parse_duration)]
        timeout: Option<Duration>,
    },
    /// Undo a drain
    Enable,
    /// Stop waiting for a node of the fleet that is cut off from etcd, and gone for good
    Forget {
        /// As `lb status --fleet` shows it
        #[arg(value_name = "NAME")]
        node: String,
    },
}

#[derive(Serialize)]
struct Drained {
    #[serde(flatten)]
    node: NodeReport,
    #[serde(flatten)]
    receipt: Receipt,
}

pub fn run(verb: &Verb, common: &Common) -> Result<(), Problem> {
    let client = common.client()?;
    let (dry_run, wait, limit) = match verb {
        &Verb::Drain { dry_run, wait, timeout } => (dry_run, wait, (Instant::now(), timeout)),
        Verb::Enable => return common.output().receipt(&client.post("node/enable", &())?),
        Verb::Forget { node } => {
            return common.output().receipt(&client.post("node/forget", &ForgetNode { node: node.clone() })?);
        }
    };
    if wait {
        await_peers(&client, limit)?;
    }
    // Drain first, or the count would miss the flows that begin in between.
    let mut receipt = if dry_run { Receipt::default() } else { client.post("node/drain", &())? };
    if wait {
        warn(&std::mem::take(&mut receipt.warnings));
        wait::poll(|| client.get("node", &()), |node| progress(&node), limit)?;
    }
    let node: NodeReport = client.get("node", &())?;
    receipt.changed |= dry_run && !node.drained;
    if !common.json {
        print(format_args!("{}", summary(&node)))?;
    }
    warn(&node.doubts);
    warn(&node.unconfirmed);
    warn(&receipt.warnings);
    common.output().report(&Drained { node, receipt }, |it| {
        if dry_run { "dry run: nothing changed".into() } else { lines(&it.receipt.changes, "") }
    })
}

/// A drain sends the traffic away, so the peers must be able to take it before that.
fn await_peers(client: &Client, limit: (Instant, Option<Duration>)) -> Result<(), Problem> {
    let must_wait = |node: &NodeReport| !node.drained && !node.unconfirmed.is_empty();
    if !must_wait(&client.get("node", &())?) {
        return Ok(());
    }
    let judge = |node: NodeReport| {
        Ok(if must_wait(&node) {
            Progress::Waiting(format!("not drained yet, as {}", node.unconfirmed[0]))
        } else {
            Progress::Done("the peers are in sync".into())
        })
    };
    wait::poll(|| client.get("node", &()), judge, limit).map_err(|problem| match problem.kind {
        Kind::Timeout => problem.help("nothing was changed; see `lb doctor`, or drain anyway without --wait"),
        _ => problem,
    })
}

fn progress(node: &NodeReport) -> Result<Progress, Problem> {
    if !node.drained {
        return Err(
            Problem::new("the node was enabled while this waited").help("`lb status` shows its state")
        );
    }
    let left = node.dependent_flows.saturating_sub(node.synced_flows.unwrap_or(0));
    Ok(match node.unconfirmed.first() {
        Some(why) => Progress::Waiting(why.clone()),
        None if left > 0 => {
            Progress::Waiting(format!("{} would break without this node", count(left, "live flow")))
        }
        None if node.synced_flows.is_some() => {
            Progress::Done("the peers have all that depends on this node".into())
        }
        None => Progress::Done("no flow that it counts depends on this node".into()),
    })
}

fn summary(node: &NodeReport) -> String {
    let (dependent, flows) = (node.dependent_flows, count(node.flows, "live flow"));
    if let Some(synced) = node.synced_flows {
        let verb = if node.unconfirmed.is_empty() { "the peers have" } else { "flow sync can send" };
        return format!("{dependent} of {flows} differ from the table; {verb} {synced} of those");
    }
    let saved = match node.second_chance_flows {
        0 => String::new(),
        flows => format!("; {flows} of those have a second chance"),
    };
    if node.doubts.is_empty() {
        format!("{dependent} of {flows} differ from the table, and so depend on this node{saved}")
    } else {
        format!(
            "it is unknown how many flows depend on this node; it tracks {flows}, of which {dependent} differ from its table{saved}"
        )
    }
}
