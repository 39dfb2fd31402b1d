//! What each node says of itself, and whether they agree.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use lb_model::api::{FleetNode, NodeState, PoolReports};
use lb_model::config::ServiceName;
use lb_model::problem::Problem;
use serde_json::json;

use super::Etcd;
use super::proto::{LeaseGrantRequest, LeaseRequest, LeaseResponse, Put, Unread};

/// Long enough for a restart, through which a node's flows must stay counted.
const LEASE_SECONDS: i64 = 30;
/// Renewing is also how a member that has gone silent is noticed.
const RENEWAL: Duration = Duration::from_secs(1);

/// Keeps a node's whole report within etcd's limit on a request.
const MAX_POOLS_BYTES: usize = 512 << 10;

pub type Digests = BTreeMap<ServiceName, String>;

pub struct Report {
    pub state: NodeState,
    pub digests: Digests,
    pub pools: PoolReports,
}

/// This node's keys.
pub struct Presence {
    id: String,
    /// The id that this node had with an earlier data path, until its keys are deleted.
    former_id: Option<String>,
    lease: Option<(i64, Instant)>,
    stored: [String; 3],
}

impl Presence {
    pub fn new(id: String, former_id: Option<String>) -> Self {
        Self { id, former_id, lease: None, stored: <_>::default() }
    }

    /// Writes only what has changed, since etcd keeps every version until it is compacted.
    pub async fn update(&mut self, etcd: &Etcd, report: Option<Report>) -> Result<(), Problem> {
        if let Some((id, _)) = self.lease.filter(|(_, renewed)| renewed.elapsed() >= RENEWAL) {
            let renewed: LeaseResponse =
                etcd.ask("/etcdserverpb.Lease/LeaseKeepAlive", LeaseRequest { id }).await?;
            self.lease = (renewed.seconds > 0).then(|| (id, Instant::now()));
        }
        let lease = if let Some((id, _)) = self.lease {
            id
        } else {
            let request = LeaseGrantRequest { seconds: LEASE_SECONDS };
            let granted: LeaseResponse = etcd.ask("/etcdserverpb.Lease/LeaseGrant", request).await?;
            self.stored = <_>::default();
            self.lease.insert((granted.id, Instant::now())).0
        };
        let Some(Report { state, digests, pools }) = report else { return Ok(()) };
        let mut values = [json!(state), json!(digests), json!(pools)].map(|it| it.to_string());
        if values[2].len() > MAX_POOLS_BYTES {
            values[2] = "null".into();
        }
        let changed = ["state", "tables", "pools"]
            .into_iter()
            .zip(&values)
            .zip(&self.stored)
            .filter(|((_, new), old)| new != old);
        let put = |((name, value), _): ((&str, &String), _)| Put {
            key: etcd.key(&format!("nodes/{}/{name}", self.id)),
            value: value.clone(),
            lease,
        };
        let mut puts: Vec<_> = changed.map(put).collect();
        // With each new lease, since the node may have been forgotten while it had none.
        if self.stored[0].is_empty() {
            puts.push(Put { key: etcd.key(&format!("members/{}", self.id)), value: state.name, lease: 0 });
        }
        if !puts.is_empty() {
            // A put that fails may still have been made.
            self.stored = <_>::default();
            etcd.put(Vec::new(), puts).await?;
            self.stored = values;
        }
        if let Some(former_id) = &self.former_id {
            etcd.forget(former_id).await?;
            self.former_id = None;
        }
        Ok(())
    }

    pub async fn end(&mut self, etcd: &Etcd) {
        etcd.forget(&self.id).await.ok();
        if let Some((id, _)) = self.lease.take() {
            etcd.ask::<_, Unread>("/etcdserverpb.Lease/LeaseRevoke", LeaseRequest { id }).await.ok();
        }
    }
}

impl Etcd {
    /// Takes a node off the list of members. If it still runs, it comes back with its next lease.
    pub async fn forget(&self, id: &str) -> Result<(), Problem> {
        self.delete(&format!("members/{id}")).await
    }

    /// By name, each judged against the pools' present `revision` and against the others.
    pub async fn nodes(&self, revision: i64) -> Result<Vec<FleetNode>, Problem> {
        let mut nodes: BTreeMap<String, FleetNode> = BTreeMap::new();
        for pair in self.list("nodes").await?.kvs {
            let key = String::from_utf8_lossy(&pair.key);
            let mut parts = key.rsplit('/');
            let (part, id) = (parts.next(), parts.next().unwrap_or_default());
            let node = nodes
                .entry(id.to_owned())
                .or_insert_with(|| FleetNode { id: id.to_owned(), ..<_>::default() });
            // What cannot be read leaves revision 0, which is flagged.
            match part {
                Some("state") => node.state = serde_json::from_slice(&pair.value).unwrap_or_default(),
                Some("tables") => {
                    node.table_digests = serde_json::from_slice(&pair.value).unwrap_or_default();
                }
                Some("pools") => node.pools = serde_json::from_slice(&pair.value).unwrap_or_default(),
                _ => {}
            }
        }
        // Second, as a node that leaves deletes this key first.
        for pair in self.list("members").await?.kvs {
            let id = String::from_utf8_lossy(&pair.key).rsplit('/').next().unwrap_or_default().to_owned();
            let state = NodeState { name: String::from_utf8_lossy(&pair.value).into(), ..<_>::default() };
            nodes.entry(id.clone()).or_insert(FleetNode { id, state, cut_off: true, ..<_>::default() });
        }
        let mut nodes: Vec<_> = nodes.into_values().collect();
        nodes.sort_by(|a, b| a.state.name.cmp(&b.state.name));
        let verdicts: Vec<_> = nodes.iter().map(|node| disagreement(node, &nodes, revision)).collect();
        nodes.iter_mut().zip(verdicts).for_each(|(node, verdict)| node.disagreement = verdict);
        Ok(nodes)
    }
}

fn disagreement(node: &FleetNode, all: &[FleetNode], revision: i64) -> Option<String> {
    if node.cut_off {
        return Some(node.absence());
    }
    if node.state.revision != revision {
        let why = node.state.error.as_ref().map(|error| format!(": {error}")).unwrap_or_default();
        return Some(format!("it has not applied revision {revision}{why}"));
    }
    let peers: Vec<_> = all.iter().filter(|it| it.state.revision == revision).collect();
    let is_outvoted = |(service, digest): &(&ServiceName, &String)| {
        2 * peers.iter().filter(|it| it.table_digests.get(service) == Some(digest)).count() <= peers.len()
    };
    let services: Vec<_> =
        node.table_digests.iter().filter(is_outvoted).map(|(service, _)| service.as_str()).collect();
    let more = if services.len() > 5 { ", …" } else { "" };
    (!services.is_empty()).then(|| {
        let names = services[..services.len().min(5)].join(", ");
        format!("it has another table than most for {names}{more}; compare the backends' health there")
    })
}
