//! `lb node`.

use lb_model::api::{ForgetNode, NodeReport, Receipt};
use lb_model::problem::{Problem, count};
use serde::Serialize;

use crate::console::Common;
use crate::console::output::{lines, print, warn};

#[derive(clap::Subcommand)]
pub enum Verb {
    /// Withdraw this node's routes and fail its /readyz, until it is enabled
    Drain {
        /// Only report the flows that depend on this node
        #[arg(long)]
        dry_run: bool,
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
    let dry_run = match verb {
        Verb::Drain { dry_run } => *dry_run,
        Verb::Enable => return common.output().receipt(&client.post("node/enable", &())?),
        Verb::Forget { node } => {
            return common.output().receipt(&client.post("node/forget", &ForgetNode { node: node.clone() })?);
        }
    };
    // Drain first, or the count would miss the flows that begin in between.
    let receipt = if dry_run { Receipt::default() } else { client.post("node/drain", &())? };
    let node: NodeReport = client.get("node", &())?;
    if !common.json {
        print(format_args!("{}", summary(&node)))?;
    }
    warn(&node.doubts);
    warn(&receipt.warnings);
    common.output().report(&Drained { node, receipt }, |it| {
        if dry_run { "dry run: nothing changed".into() } else { lines(&it.receipt.changes, "") }
    })
}

fn summary(node: &NodeReport) -> String {
    let (dependent, flows) = (node.dependent_flows, count(node.flows, "live flow"));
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
