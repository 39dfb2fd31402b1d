//! The part of `lb status` about the fleet.

use lb_model::api::{FleetNode, FleetStatus};
use lb_model::problem::count;

use crate::console::output::{columns, lines};

/// Beyond this many services, a node's digests are shown as one.
const DIGESTS_SHOWN: usize = 2;

pub fn text(fleet: &FleetStatus) -> String {
    let state = fleet
        .error
        .as_ref()
        .map_or_else(|| "following etcd".into(), |error| format!("not following etcd: {error}"));
    let heading = format!("fleet: revision {}, {state}\n", fleet.revision);
    let Some(nodes) = &fleet.nodes else { return heading };
    // Any client of etcd may have written these.
    let row = |node: &FleetNode| {
        let state = match (node.state.drained, node.state.ready) {
            _ if node.cut_off => "cut off",
            (true, _) => "drained",
            (false, true) if node.state.obstacle.is_some() => "not serving",
            (false, true) => "ready",
            (false, false) => "starting",
        };
        vec![
            node.name() + if node.id == fleet.node { " (this)" } else { "" },
            node.state.version.escape_debug().to_string(),
            state.into(),
            node.state.revision.to_string(),
            if node.disagreement.is_some() { "NO" } else { "yes" }.into(),
            tables(node).escape_debug().to_string(),
        ]
    };
    let note = |node: &FleetNode| {
        let why = node.disagreement.as_ref()?.replace(char::is_control, " ");
        Some(if node.cut_off { why } else { format!("{} disagrees: {why}", node.name()) })
    };
    let obstacle = |node: &FleetNode| {
        let obstacle = node.state.obstacle.as_ref().filter(|_| node.state.ready && !node.state.drained)?;
        Some(format!("{} is not serving: {}", node.name(), obstacle.text.replace(char::is_control, " ")))
    };
    heading
        + &columns(&["NODE", "VERSION", "STATE", ">REVISION", "AGREES", "TABLES"], nodes.iter().map(row))
        + &lines(nodes.iter().flat_map(|node| [obstacle(node), note(node)]).flatten(), "  ")
}

fn tables(node: &FleetNode) -> String {
    let each: Vec<_> =
        node.table_digests.iter().map(|(service, digest)| format!("{service} {digest:.8}")).collect();
    if each.len() <= DIGESTS_SHOWN {
        return each.join(", ");
    }
    format!(
        "{} {:08x}",
        count(each.len(), "service"),
        xxhash_rust::xxh3::xxh3_64(each.concat().as_bytes()) as u32
    )
}
