//! `lb node`.

use lb_model::api::{NodeReport, Receipt};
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
    let &Verb::Drain { dry_run } = verb else {
        return common.output().receipt(&client.post("node/enable", &())?);
    };
    // Drain first, or the count would miss the flows that begin in between.
    let receipt = if dry_run { Receipt::default() } else { client.post("node/drain", &())? };
    let node: NodeReport = client.get("node", &())?;
    if !common.json {
        let saved = match node.second_chance_flows {
            0 => String::new(),
            flows => format!("; {flows} of those have a second chance"),
        };
        print(format_args!(
            "{} of {} differ from the table, and so depend on this node{saved}",
            node.dependent_flows,
            count(node.flows, "live flow")
        ))?;
    }
    warn(&receipt.warnings);
    common.output().report(&Drained { node, receipt }, |it| {
        if dry_run { "dry run: nothing changed".into() } else { lines(&it.receipt.changes, "") }
    })
}
