//! The lists and rates as the data path holds them.

use lb_common::client_rate::Rate;
use lb_common::guard::{ALLOWED, DENIED, NODES, NOT_A_CLIENT, ServiceRules};
use lb_common::trie::{Node, Roots};

use super::PoolKey;
use crate::config::{Access, Config, Denied, Prefix};
use crate::problem::Problem;
use crate::trie::Tries;

pub struct GuardPlan {
    pub denied: Roots,
    /// Those that have any.
    pub services: Vec<(PoolKey, ServiceRules)>,
    pub nodes: Vec<Node>,
}

/// Sorted, and without the prefixes that lie in others.
fn outermost(prefixes: impl Iterator<Item = Prefix>) -> Vec<Prefix> {
    let mut prefixes: Vec<_> = prefixes.collect();
    prefixes.sort_unstable();
    prefixes.dedup_by(|next, kept| kept.contains(*next));
    prefixes
}

fn rules(access: &Access, tries: &mut Tries) -> ServiceRules {
    let denied = outermost(access.deny.iter().copied());
    // The longest prefix wins in a trie, and `deny` must win over a longer one in `clients`.
    let is_denied = |prefix: &Prefix| {
        denied[..denied.partition_point(|it| it <= prefix)].last().is_some_and(|it| it.contains(*prefix))
    };
    let clients = access.clients.iter().filter(|it| !is_denied(it)).map(|&it| (it, ALLOWED));
    let otherwise = if access.clients.is_empty() { ALLOWED } else { NOT_A_CLIENT };
    ServiceRules {
        lists: tries.add(clients.chain(denied.iter().map(|&it| (it, DENIED))), otherwise),
        rate: access.client_rate.map(|rate| Rate::per_second(rate.get())).unwrap_or_default(),
    }
}

impl GuardPlan {
    pub fn new(denied: &Denied, services: &[(PoolKey, Access)]) -> Result<Self, Problem> {
        let mut tries = Tries::default();
        let denied = tries.add(outermost(denied.prefixes()).into_iter().map(|it| (it, DENIED)), ALLOWED);
        let services = services.iter().map(|(key, access)| (*key, rules(access, &mut tries))).collect();
        let nodes = tries.into_nodes();
        if nodes.len() > NODES {
            return Err(Problem::new("the deny and client lists do not fit the data path")
                .because(format!("they need {}% of its room for them", (100 * nodes.len()).div_ceil(NODES)))
                .help("merge neighbours into shorter prefixes, or list fewer"));
        }
        Ok(Self { denied, services, nodes })
    }

    /// Fails if the config's lists do not fit.
    pub fn admit(config: &Config) -> Result<(), Problem> {
        let services: Vec<_> = config.services.iter().map(|it| (PoolKey(0), it.access.clone())).collect();
        Self::new(&config.denied, &services).map(drop)
    }

    pub fn denies_any(&self) -> bool {
        self.denied != Roots::default()
    }
}
