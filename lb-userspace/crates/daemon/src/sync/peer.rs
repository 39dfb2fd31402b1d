//! What this node knows of one peer.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_dataplane::sync::SyncedService;
use lb_model::api::PeerSyncStatus;
use lb_model::config::ServiceName;
use lb_model::plan::Claim;
use rustc_hash::{FxHashMap, FxHashSet};
use tokio::sync::Notify;

use super::agreement::{Agreement, Moved};
use super::outbox::{Outbox, Ticket};

pub type Services = Arc<BTreeMap<ServiceName, Arc<SyncedService>>>;

/// Our side of the connection on which the peer gets our records.
pub struct Publication {
    /// Wakes the publisher, and tells its connection from a later one.
    pub wake: Arc<Notify>,
    pub outbox: Outbox,
    pub agreement: Agreement,
    /// The [`SyncedService::identity`] of each of the peer's services. None until it has told them.
    pub services: Option<FxHashSet<u64>>,
    /// The peer has entered all that this ticket covers, and a snapshot. None before its first.
    pub confirmed: Option<Ticket>,
    /// The marks that it has yet to confirm: each with its serial, its time, and the ticket that it covers.
    pub marks: VecDeque<(u64, Instant, Option<Ticket>)>,
    pub last_lag: Duration,
}

/// Our side of the connection on which we get the peer's.
#[derive(Default)]
pub struct Subscription {
    pub wake: Arc<Notify>,
    /// The services whose new tables it has yet to be told of.
    pub unannounced: FxHashMap<ServiceName, Moved>,
    /// It is to be asked for all that this ticket needs.
    pub wanted: Ticket,
    /// It has sent that, and a snapshot. None before its first.
    pub answered: Option<Ticket>,
}

#[derive(Default)]
pub struct Peer {
    pub publication: Option<Publication>,
    pub subscription: Option<Subscription>,
    /// As it has last said. It holds while the peer is away, since its data path may still give out ports.
    pub claim: Option<Claim>,
    /// The id of its data path, from when the connection to it was lost until the next.
    pub lost: Option<String>,
    pub heard_at: Option<Instant>,
    /// Whether all its flows have come since this node last began to wait for them.
    pub has_loaded: bool,
    /// Whether it has closed our last connection unread, as it does a stranger's.
    pub lacks_this_node: bool,
    /// Why our last connection to it failed, and why its last one to us did.
    pub outbound_error: Option<String>,
    pub inbound_error: Option<String>,
    /// The counters and the keys.
    pub report: PeerSyncStatus,
}

impl Publication {
    pub fn new(wake: Arc<Notify>) -> Self {
        let (outbox, agreement) = Default::default();
        Self {
            wake,
            outbox,
            agreement,
            services: None,
            confirmed: None,
            marks: VecDeque::new(),
            last_lag: Duration::ZERO,
        }
    }

    pub fn lag(&self) -> Duration {
        self.marks.front().map_or(self.last_lag, |(_, since, _)| since.elapsed().max(self.last_lag))
    }
}

impl Peer {
    /// Whether one of its connections has yet to carry all that this ticket covers.
    pub fn is_behind(&self, ticket: Ticket) -> bool {
        self.publication.as_ref().is_some_and(|it| it.confirmed < Some(ticket))
            || self.subscription.as_ref().is_some_and(|it| it.answered < Some(ticket))
    }

    pub fn status(&self, own: &Claim, services: &Services) -> PeerSyncStatus {
        let (publication, subscription) = (self.publication.as_ref(), self.subscription.as_ref());
        let error = match (subscription, publication, &self.inbound_error) {
            (None, ..) => self.outbound_error.clone(),
            (_, None, Some(error)) => Some(format!("its connection to this node has failed: {error}")),
            (_, None, None) => Some("it has not connected to this node".into()),
            (Some(_), Some(_), _) => None,
        };
        let differs =
            |service: &&ServiceName| publication.is_some_and(|it| it.agreement.unsure(service).is_some());
        let theirs = publication.and_then(|it| it.services.as_ref());
        let is_lacked =
            |service: &&Arc<SyncedService>| theirs.is_some_and(|it| !it.contains(&service.identity));
        let connected = publication.is_some() && subscription.is_some();
        PeerSyncStatus {
            connected,
            error,
            in_sync: connected && !self.is_behind(Ticket::default()),
            lag_seconds: publication.map(|it| it.lag().as_secs_f64()),
            differing_tables: services.keys().filter(differs).count(),
            lacked_services: services.values().filter(is_lacked).map(|it| it.name.to_string()).collect(),
            nat_mismatch: self.claim.as_ref().and_then(|theirs| mismatch(own, theirs)),
            ..self.report.clone()
        }
    }
}

fn mismatch(own: &Claim, theirs: &Claim) -> Option<String> {
    if let Some(source) = own.sources.difference(&theirs.sources).next() {
        Some(format!("it does not share the NAT source {source}"))
    } else if own.overlaps(theirs) {
        Some("its part of the NAT ports overlaps this node's, so neither uses those ports".into())
    } else {
        None
    }
}
