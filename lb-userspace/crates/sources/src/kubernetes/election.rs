//! Elects the one node that writes to the cluster, by a Lease that is only ever changed by compare-and-swap.

use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, ResourceExt};
use lb_model::config::{Kubernetes, ObjectKey};
use lb_model::kubernetes::Claim;
use lb_model::problem::Problem;

use super::client::{ApiServer, Failure, request};
use super::convert;

/// A leader that has not renewed for this long is replaced. No safety depends on it.
const LEASE_SECONDS: u8 = 10;
const CLAIMS: &str = "lb.internal/claims";
const CLASS: &str = "lb.internal/class";

pub enum Standing {
    /// Another node leads. This is its identity.
    Follows(String),
    /// This node has just taken the Lease, and found these claims in it.
    Elected(Vec<Claim>),
    Leads,
}

pub struct Election {
    server: ApiServer,
    identity: String,
    /// As this node last wrote it, while it leads.
    held: Option<Lease>,
    /// Another leader's version of the Lease, and since when it has had it. Clocks may differ, so its own times are unused.
    seen: Option<(Option<String>, Instant)>,
}

impl Election {
    pub fn new(server: ApiServer, identity: String) -> Self {
        Self { server, identity, held: None, seen: None }
    }

    fn api(&self, key: &ObjectKey) -> Api<Lease> {
        Api::namespaced(self.server.client.clone(), &key.namespace)
    }

    /// Renews the Lease with these claims in it, or takes it if it is free. After a failure this node does not lead.
    pub async fn step(&mut self, settings: &Kubernetes, claims: &[Claim]) -> Result<Standing, Failure> {
        let key = &settings.lease;
        if let Some(mut lease) = self.held.take().filter(|it| convert::key(it) == *key) {
            lease.annotations_mut().insert(CLAIMS.into(), serde_json::json!(claims).to_string());
            return self.store(lease, settings).await.map(|()| Standing::Leads);
        }
        let found = request(&format!("read the Lease {key}"), self.api(key).get_opt(&key.name)).await?;
        let mut lease = found.unwrap_or_default();
        let holder =
            lease.spec.as_ref().and_then(|it| it.holder_identity.clone()).filter(|it| !it.is_empty());
        if let Some(holder) = holder.filter(|it| *it != self.identity) {
            let seen = self.seen.take().filter(|(version, _)| *version == lease.resource_version());
            let since =
                self.seen.insert(seen.unwrap_or_else(|| (lease.resource_version(), Instant::now()))).1;
            if since.elapsed() < Duration::from_secs(LEASE_SECONDS.into()) {
                return match lease.annotations().get(CLASS).filter(|class| **class != settings.class) {
                    Some(class) => Err(Failure::Refused(
                        Problem::new(format!("the balancers of class {class} hold the Lease {key}"))
                            .help("give each class a lease of its own in [kubernetes]"),
                    )),
                    None => Ok(Standing::Follows(holder)),
                };
            }
        }
        let claims = lease.annotations().get(CLAIMS).and_then(|it| serde_json::from_str(it).ok());
        let spec = lease.spec.get_or_insert_default();
        spec.acquire_time = Some(MicroTime(Timestamp::now()));
        spec.lease_transitions = Some(spec.lease_transitions.unwrap_or(0).saturating_add(1));
        self.store(lease, settings).await.map(|()| Standing::Elected(claims.unwrap_or_default()))
    }

    async fn store(&mut self, mut lease: Lease, settings: &Kubernetes) -> Result<(), Failure> {
        let (key, options) = (&settings.lease, PostParams::default());
        lease.metadata.name = Some(key.name.clone());
        lease.annotations_mut().insert(CLASS.into(), settings.class.clone());
        let spec = lease.spec.get_or_insert_default();
        spec.holder_identity = Some(self.identity.clone());
        spec.lease_duration_seconds = Some(LEASE_SECONDS.into());
        spec.renew_time = Some(MicroTime(Timestamp::now()));
        self.held = Some(if lease.resource_version().is_some() {
            request(&format!("write the Lease {key}"), self.api(key).replace(&key.name, &options, &lease))
                .await?
        } else {
            request(&format!("create the Lease {key}"), self.api(key).create(&options, &lease)).await?
        });
        Ok(())
    }

    /// Lets another node lead at once. The claims stay.
    pub async fn resign(&mut self) {
        let Some(mut lease) = self.held.take() else { return };
        lease.spec.get_or_insert_default().holder_identity = None;
        let key = convert::key(&lease);
        request("resign", self.api(&key).replace(&key.name, &PostParams::default(), &lease)).await.ok();
    }
}
