//! Keeps a connection to one peer, tells it this node's tables, and enters the records that it sends.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_model::api::SyncRefusal;
use lb_model::plan::Claim;
use tokio::sync::Notify;

use super::agreement::Moved;
use super::channel::{Channel, Reader, Writer};
use super::dictionary::Dictionary;
use super::failure::Failure;
use super::node::Node;
use super::outbox::Ticket;
use super::peer::{Peer, Services, Subscription};
use super::return_paths::ReturnPaths;
use super::wire::{Ack, Mark, Message, Records, Request, Served, Table};

const REDIAL: Duration = Duration::from_millis(250);
/// How long the owner gets to add a backend that only the peer has, before a snapshot counts as whole without its flows.
const ADDING_TIMEOUT: Duration = Duration::from_secs(2);
/// The first and the longest wait before a new snapshot is asked for, after records could not be kept.
const RETRY: (Duration, Duration) = (Duration::from_secs(5), Duration::from_mins(10));

pub async fn run(node: Arc<Node>, address: IpAddr) {
    let mut key_in_use = None;
    loop {
        let failure = match connect(&node, address, &mut key_in_use).await {
            Ok(channel) => subscribe(&node, address, channel).await,
            Err(failure) => failure,
        };
        let error = Some(failure.to_string());
        let note = |peer: &mut Peer| {
            peer.lacks_this_node = failure.is_turned_away;
            std::mem::replace(&mut peer.outbound_error, error.clone())
        };
        if node.with_peer(address, note) != Some(error) {
            tracing::warn!(peer = %address, cause = %failure, "no flow sync with a peer");
            (node.on_change)();
        }
        tokio::time::sleep(REDIAL).await;
    }
}

/// Tries each key: first the one that worked last, and then from the oldest, which a rotation gives up last.
async fn connect(node: &Node, address: IpAddr, key_in_use: &mut Option<String>) -> Result<Channel, Failure> {
    let settings = node.settings();
    let (from, to) = (settings.peers.get(&address).copied().flatten(), (address, settings.port).into());
    let mut keys: Vec<_> = settings.keys.iter().collect();
    keys.sort_by_key(|key| Some(&key.id) != key_in_use.as_ref());
    for key in keys {
        match async { Channel::greet(Channel::dial(from, to, key).await?, &node.id, &settings.keys).await }
            .await
        {
            Err(failure) if failure.refusal == Some(SyncRefusal::Key) => {}
            outcome => return outcome.inspect(|_| *key_in_use = Some(key.id.clone())),
        }
    }
    Err(Failure::key())
}

async fn subscribe(node: &Node, address: IpAddr, Channel { reader, writer, peer_id }: Channel) -> Failure {
    let return_paths = match ReturnPaths::new() {
        Ok(return_paths) => return_paths,
        Err(error) => return error.into(),
    };
    let mut subscriber = Subscriber {
        node,
        address,
        reader,
        writer,
        wake: Arc::default(),
        dictionary: Dictionary::new(Arc::default()),
        return_paths,
        requests: VecDeque::new(),
        asked: None,
        told_of: None,
        serial: 0,
        wants_snapshot: true,
        snapshot_serial: 0,
        snapshot_asked: None,
        adding_since: None,
        unplaced: 0,
        retry: (None, RETRY.0),
        last_mark: None,
    };
    subscriber.begin(&peer_id);
    let Err(failure) = subscriber.run().await;
    failure.refusal.filter(|&it| it != SyncRefusal::Stalled).inspect(|&refusal| node.count(refusal));
    subscriber.end(peer_id);
    failure
}

struct Subscriber<'a> {
    node: &'a Node,
    address: IpAddr,
    reader: Reader,
    writer: Writer,
    wake: Arc<Notify>,
    dictionary: Dictionary,
    return_paths: ReturnPaths,
    /// Those that wait for their answer: the serial of each, and the ticket that it is for.
    requests: VecDeque<(u64, Ticket)>,
    /// What the last request had.
    asked: Option<(Ticket, Claim)>,
    /// This node's services, as the peer has last been told.
    told_of: Option<Services>,
    serial: u64,
    wants_snapshot: bool,
    /// That of the last request for a snapshot.
    snapshot_serial: u64,
    /// When that was sent, until it is answered.
    snapshot_asked: Option<Instant>,
    /// Set while the owner is adding backends that only the peer had.
    adding_since: Option<Instant>,
    unplaced: u64,
    /// When to ask again for the records that could not be kept, and the wait before the next time.
    retry: (Option<Instant>, Duration),
    last_mark: Option<(Mark, Instant)>,
}

impl Subscriber<'_> {
    fn with_peer<T>(&self, work: impl FnOnce(&mut Peer) -> T) -> Result<T, Failure> {
        self.node.with_peer(self.address, work).ok_or_else(|| Failure::new("it is no longer a peer"))
    }

    fn begin(&self, peer_id: &str) {
        let mut state = self.node.state.lock();
        let unannounced = state.services.keys().map(|name| (name.clone(), Moved::Any)).collect();
        let subscription =
            Subscription { wake: Arc::clone(&self.wake), unannounced, ..Subscription::default() };
        let Some(peer) = state.peers.get_mut(&self.address) else { return };
        (peer.subscription, peer.outbound_error) = (Some(subscription), None);
        let has_its_flows = peer.lost.take().map(|id| id == peer_id);
        let are_all_back = state.peers.values().all(|peer| peer.lost.is_none());
        drop(state);
        if let Some(has_its_flows) = has_its_flows.filter(|&has_its_flows| are_all_back || !has_its_flows) {
            self.node.maps.settle_lost_peers(has_its_flows);
        }
        tracing::info!(peer = %self.address, "connected to a peer");
    }

    fn end(&self, peer_id: String) {
        let unsent =
            self.last_mark.and_then(|(mark, at)| Some((Duration::from_secs(mark.quiet_seconds?.into()), at)));
        if let Some((quiet_for, heard_at)) = unsent {
            self.node.maps.note_lost_peer(heard_at.elapsed(), quiet_for + heard_at.elapsed());
        }
        self.node.with_peer(self.address, |peer| {
            (peer.subscription, peer.lost) = (None, unsent.map(|_| peer_id));
            peer.report.disconnects += 1;
            peer.report.key_ids.clear();
        });
        self.node.progress.send_replace(());
    }

    async fn run(&mut self) -> Result<Infallible, Failure> {
        let mut settings = self.node.watch_settings();
        self.check_keys().await?;
        loop {
            self.ask().await?;
            tokio::select! {
                _ = settings.changed() => self.check_keys().await?,
                () = self.wake.notified() => {}
                message = self.reader.next() => self.take(message?).await?,
            }
        }
    }

    async fn check_keys(&mut self) -> Result<(), Failure> {
        let keys = Arc::clone(&self.node.settings().keys);
        let common = self.reader.common_keys(&keys)?;
        self.with_peer(|peer| peer.report.key_ids = common)?;
        self.writer.prove(&keys).await
    }

    /// Tells the peer what is new here, if anything is.
    async fn ask(&mut self) -> Result<(), Failure> {
        let take = |peer: &mut Peer| {
            peer.subscription.as_mut().map(|it| (std::mem::take(&mut it.unannounced), it.wanted))
        };
        let (tables, ticket) = self.with_peer(take)?.unwrap_or_default();
        let (services, settings) = (Arc::clone(&self.node.state.lock().services), self.node.settings());
        if self.dictionary.follow(&services) {
            (self.wants_snapshot, self.adding_since) = (true, None);
        }
        if self.told_of.as_ref().is_none_or(|told| !Arc::ptr_eq(told, &services)) {
            let served = Served::new(&services);
            if self.told_of.replace(Arc::clone(&services)).is_none_or(|told| Served::new(&told) != served) {
                self.writer.send(Message::Served(served)).await?;
            }
        }
        if self.retry.0.take_if(|due| *due <= Instant::now()).is_some() {
            (self.wants_snapshot, self.retry.1) = (true, RETRY.1.min(2 * self.retry.1));
        }
        let is_asked =
            self.asked.as_ref().is_some_and(|(asked, claim)| *asked == ticket && *claim == settings.claim);
        if tables.is_empty() && is_asked && !self.wants_snapshot {
            return Ok(());
        }
        for (service, moved) in tables.iter().filter_map(|(name, moved)| Some((services.get(name)?, moved))) {
            self.writer.send(Message::Table(Table::new(service, moved.slots()))).await?;
        }
        self.serial += 1;
        let request = Request::new(self.serial, std::mem::take(&mut self.wants_snapshot), &settings.claim);
        if request.wants_snapshot {
            (self.snapshot_serial, self.snapshot_asked) = (self.serial, Some(Instant::now()));
        }
        // The answer to a later request covers an earlier one for the same ticket.
        self.requests
            .pop_back_if(|&mut (serial, earlier)| earlier == ticket && serial != self.snapshot_serial);
        self.requests.push_back((self.serial, ticket));
        self.asked = Some((ticket, settings.claim.clone()));
        self.writer.send(Message::Request(request)).await
    }

    async fn take(&mut self, message: Message) -> Result<(), Failure> {
        match message {
            Message::Proofs(proofs) => {
                self.reader.take_proofs(proofs)?;
                self.check_keys().await?;
            }
            Message::Snapshot(()) => {
                self.dictionary.forget_misses();
                self.unplaced = 0;
            }
            Message::Backends(backends) => {
                let (service, backends) = backends.parse()?;
                self.dictionary.define(&service, &backends);
            }
            Message::Records(records) => self.enter(&records)?,
            Message::Mark(mark) => {
                self.take_mark(mark)?;
                self.writer.send(Message::Ack(Ack { serial: mark.serial, unplaced: self.unplaced })).await?;
            }
            _ => return Err(Failure::malformed("it has sent a subscriber's message")),
        }
        tokio::task::yield_now().await;
        Ok(())
    }

    fn enter(&mut self, records: &Records) -> Result<(), Failure> {
        let batch = records.parse()?;
        // The collector may have taken up other ids while this waited.
        let services = Arc::clone(&self.node.state.lock().services);
        self.wants_snapshot |= self.dictionary.follow(&services);
        self.return_paths.follow(&self.node.settings().topology);
        let (local, way_back) =
            (|id| self.dictionary.get(id), |client, hop| self.return_paths.to(client, hop));
        let imported = self.node.copier.lock().import(&batch, local, way_back)?;
        self.node.broadcast(&imported.answer);

        self.unplaced += imported.no_room + imported.unknown.len() as u64;
        if self.unplaced > 0 {
            self.retry.0.get_or_insert(Instant::now() + self.retry.1);
        }
        let lacked: Vec<_> = imported.unknown.iter().filter_map(|&id| self.dictionary.miss(id)).collect();
        if !lacked.is_empty() {
            self.node.state.lock().lacked.extend(lacked);
            self.adding_since = Some(Instant::now());
            (self.node.on_change)();
        }
        self.with_peer(|peer| {
            peer.report.received_records += batch.len() as u64;
            peer.heard_at = Some(Instant::now());
        })
    }

    fn take_mark(&mut self, mark: Mark) -> Result<(), Failure> {
        self.last_mark = Some((mark, Instant::now()));
        self.adding_since.take_if(|since| since.elapsed() > ADDING_TIMEOUT);
        let is_whole =
            mark.answers >= self.snapshot_serial && !self.wants_snapshot && self.adding_since.is_none();
        let mut answered = None;
        while let Some((_, ticket)) =
            self.requests.pop_front_if(|(serial, _)| is_whole && *serial <= mark.answers)
        {
            answered = Some(ticket);
        }
        if is_whole && self.unplaced == 0 {
            self.retry = (None, RETRY.0);
        }
        let took = self.snapshot_asked.take_if(|_| is_whole).map(|asked| asked.elapsed().as_secs_f64());
        let awaited = Some(self.node.state.lock().awaited_ticket);
        let has_just_loaded = self.with_peer(|peer| {
            peer.report.snapshot_seconds = took.or(peer.report.snapshot_seconds);
            (peer.heard_at, peer.report.unplaced_here) = (Some(Instant::now()), self.unplaced);
            peer.subscription.iter_mut().for_each(|it| it.answered = it.answered.max(answered));
            answered >= awaited && !std::mem::replace(&mut peer.has_loaded, true)
        })?;
        if has_just_loaded {
            tracing::info!(peer = %self.address, unplaced = self.unplaced, "has a peer's flows");
            (self.node.on_change)();
        }
        self.node.progress.send_replace(());
        Ok(())
    }
}
