//! Stands for election, and as the leader writes the Services' status.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_model::config::Kubernetes;
use lb_model::discovery::Base;
use lb_model::kubernetes::{Allocator, Claim, ClusterService, Write};
use lb_sources::kubernetes::{ApiServer, Election, Failure, Mirror, Standing};
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::Contact;
use crate::caller::Caller;

const RENEWAL: Duration = Duration::from_secs(2);
const WRITES_AT_ONCE: usize = 32;
/// They must fit an annotation of the Lease.
const MAX_CLAIMS: usize = 512;
/// How long a write is not repeated for a Service that seems unchanged. Its result may not have been watched yet.
const REPEAT: Duration = Duration::from_secs(5);

/// One period in which this node leads.
struct Term {
    /// A cluster with a lower `listing` may lack what the last leader wrote.
    listing: u64,
    claims: Vec<Claim>,
    /// By uid: the version that was last written to, and when.
    written: FxHashMap<String, (String, Instant)>,
    /// The last write that failed, while it may be the last word on its Service.
    failure: Option<(Failure, Instant)>,
}

struct Leader {
    server: ApiServer,
    mirror: Mirror,
    contact: Contact,
    name: Arc<str>,
    election: Election,
    term: Option<Term>,
    next_step: Instant,
}

/// Once `resign` is sent, it gives up the Lease and returns.
pub async fn run(
    server: ApiServer,
    mirror: Mirror,
    daemon: Caller,
    contact: Contact,
    name: String,
    resign: oneshot::Receiver<()>,
) {
    daemon.opened().await;
    let Ok(id) = daemon.view(|_| true).await.map(|view| view.maps.id()) else { return };
    // The id outlasts a restart, after which the node leads again at once.
    let election = Election::new(server.clone(), format!("{name}_{id}"));
    let mut leader = Leader {
        server,
        mirror,
        contact,
        name: name.into(),
        election,
        term: None,
        next_step: Instant::now(),
    };
    let work = async {
        while let Ok(base) = daemon.view(|_| true).await.map(|view| Arc::clone(&view.desired.base)) {
            let Some(settings) = &base.listed.kubernetes else { return };
            if Instant::now() >= leader.next_step {
                leader.step(settings).await;
            }
            if !leader.write_some(&base, settings).await {
                let changed = daemon.view(|view| !Arc::ptr_eq(&view.desired.base, &base));
                timeout(leader.next_step.saturating_duration_since(Instant::now()), changed).await.ok();
            }
        }
    };
    tokio::select! {
        () = work => {}
        Ok(()) = resign => {}
    }
    leader.election.resign().await;
}

impl Leader {
    /// Renews the Lease with the term's claims, or tries to take it.
    async fn step(&mut self, settings: &Kubernetes) {
        let outcome = self.election.step(settings, self.term.as_ref().map_or(&[], |term| &term.claims)).await;
        self.next_step = Instant::now() + RENEWAL;
        let (mut leader, mut failure) = (Some(self.name.to_string()), None);
        match outcome {
            Ok(Standing::Leads) => {}
            Ok(Standing::Elected(claims)) => {
                let listing = self.mirror.list_again();
                self.term = Some(Term { listing, claims, written: FxHashMap::default(), failure: None });
            }
            Ok(Standing::Follows(identity)) => {
                let name = identity.rsplit_once('_').map_or(&*identity, |(name, _)| name);
                (self.term, leader) = (None, Some(name.to_owned()));
            }
            Err(why) => (self.term, leader, failure) = (None, None, Some(why)),
        }
        let of_writes = self.term.as_ref().and_then(|term| term.failure.clone());
        let of_writes = of_writes.filter(|(_, at)| at.elapsed() < 2 * REPEAT).and_then(|it| it.0.problem());
        self.contact.update(|state| {
            let was_unreachable = state.unreachable.is_some();
            (state.unreachable, state.leader_error) = match failure {
                Some(Failure::Unreachable(problem)) => (Some(problem), None),
                Some(Failure::Refused(problem)) => (None, Some(problem)),
                Some(Failure::Outdated) | None => (None, of_writes),
            };
            (state.leader, state.is_leader) = (leader, self.term.is_some());
            // The watches' connections may have died unnoticed.
            if was_unreachable && state.unreachable.is_none() && self.term.is_none() {
                self.mirror.list_again();
            }
        });
    }

    /// Returns whether there may be more to write at once.
    async fn write_some(&mut self, base: &Base, settings: &Kubernetes) -> bool {
        let Some((term, cluster)) = self.term.as_mut().zip(base.found.cluster.as_ref()) else { return false };
        if cluster.listing < term.listing {
            return false;
        }
        term.written.retain(|_, (_, at)| at.elapsed() < REPEAT);
        let is_due =
            |it: &ClusterService| term.written.get(&it.uid).is_none_or(|(version, _)| *version != it.version);
        let (mut writes, claims) = Allocator::new(cluster, settings, &term.claims).decide(
            (&base.found.forms, &base.flaws),
            is_due,
            WRITES_AT_ONCE,
        );
        if claims.len() > MAX_CLAIMS {
            writes.retain(|write| write.claim().is_none_or(|claim| term.claims.contains(&claim)));
        } else {
            let (has_new, listing) = (claims.iter().any(|claim| !term.claims.contains(claim)), term.listing);
            term.claims = claims;
            if has_new {
                self.step(settings).await;
            }
            if self.term.as_ref().is_none_or(|term| term.listing != listing) {
                return false;
            }
        }
        let is_full = writes.len() == WRITES_AT_ONCE;
        self.send(writes).await;
        is_full
    }

    async fn send(&mut self, writes: Vec<Write>) {
        let Some(term) = &mut self.term else { return };
        let mut requests = JoinSet::new();
        for write in writes {
            term.written.insert(write.service.uid.clone(), (write.service.version.clone(), Instant::now()));
            let (server, name) = (self.server.clone(), Arc::clone(&self.name));
            requests.spawn(async move {
                server.write(&write, &name).await?;
                for address in write.claim().into_iter().flat_map(|claim| claim.addresses) {
                    tracing::info!(service = %write.service.key, %address, "gave out an address");
                }
                Ok(())
            });
        }
        for failure in requests.join_all().await.into_iter().filter_map(Result::err) {
            if !matches!(failure, Failure::Outdated) {
                term.failure = Some((failure, Instant::now()));
            }
        }
    }
}
