//! Sends this node's records to one peer: a snapshot, and the changes from when that began.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use lb_dataplane::sync::{Audience, Batch, Cursor};
use lb_model::api::PeerSyncStatus;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::agreement::Moved;
use super::channel::{Channel, Reader, Writer};
use super::failure::Failure;
use super::node::Node;
use super::outbox::{Checkpoint, Item, Ticket};
use super::peer::{Peer, Publication};
use super::wire::{Ack, Backends, Mark, Message, Records, Request, Table};

/// Requests that wait for their answer, and marks that wait for theirs.
const MAX_PENDING: usize = 1024;

struct Publisher {
    node: Arc<Node>,
    address: IpAddr,
    wake: Arc<Notify>,
    /// The serial of each, with the ticket that covers it.
    requests: Mutex<VecDeque<(u64, Ticket)>>,
}

/// How far the stream has come.
#[derive(Default)]
struct Progress {
    snapshot: Option<Cursor>,
    has_sent_snapshot: bool,
    checkpoint: Option<Checkpoint>,
    marks: u64,
    answers: u64,
}

pub async fn run(node: Arc<Node>, address: IpAddr, Channel { reader, writer, .. }: Channel) {
    let publisher = Publisher { node, address, wake: Arc::default(), requests: Mutex::default() };
    let (node, publication) = (&publisher.node, Publication::new(Arc::clone(&publisher.wake)));
    // A peer that has restarted may connect before its last connection is found dead.
    let replaced = node.with_peer(address, |peer| peer.publication.replace(publication));
    replaced.flatten().inspect(|old| old.wake.notify_one());
    let Err(failure) = tokio::select! {
        ended = publisher.read(reader) => ended,
        ended = publisher.write(writer) => ended,
    };
    failure.refusal.inspect(|&refusal| node.count(refusal));
    node.with_peer(address, |peer| {
        if peer.publication.take_if(|it| Arc::ptr_eq(&it.wake, &publisher.wake)).is_some() {
            peer.inbound_error = Some(failure.to_string());
        }
    });
    node.state.lock().have_agreements_changed = true;
    node.progress.send_replace(());
}

impl Publisher {
    fn own<'a>(&self, peer: Option<&'a mut Peer>) -> Result<&'a mut Peer, Failure> {
        let is_own =
            |peer: &&mut Peer| peer.publication.as_ref().is_some_and(|it| Arc::ptr_eq(&it.wake, &self.wake));
        peer.filter(is_own).ok_or_else(|| Failure::new("it has connected again, or is no longer a peer"))
    }

    fn with<T>(&self, work: impl FnOnce(&mut Publication, &mut PeerSyncStatus) -> T) -> Result<T, Failure> {
        let mut state = self.node.state.lock();
        let Peer { publication, report, .. } = self.own(state.peers.get_mut(&self.address))?;
        Ok(work(publication.as_mut().expect("it is its own"), report))
    }

    async fn read(&self, mut reader: Reader) -> Result<Infallible, Failure> {
        let mut settings = self.node.watch_settings();
        loop {
            tokio::select! {
                _ = settings.changed() => {}
                message = reader.next() => match message? {
                    Message::Proofs(proofs) => reader.take_proofs(proofs)?,
                    other => {
                        self.take(other)?;
                        tokio::task::consume_budget().await;
                        continue;
                    }
                }
            }
            reader.common_keys(&self.node.settings().keys)?;
        }
    }

    fn take(&self, message: Message) -> Result<(), Failure> {
        match message {
            Message::Table(table) => self.take_table(&table),
            Message::Request(request) => self.take_request(&request),
            Message::Served(served) => {
                self.with(|it, _| it.services = Some(served.identities.into_iter().collect()))
            }
            Message::Ack(ack) => self.take_ack(ack),
            _ => Err(Failure::malformed("it has sent a publisher's message")),
        }
    }

    fn take_table(&self, table: &Table) -> Result<(), Failure> {
        let (service, moved) = table.parse()?;
        let ours = self.node.state.lock().services.get(&service).map(|it| it.table);
        let moved = moved.map_or(Moved::Any, Moved::Slots);
        self.with(|it, _| it.agreement.peer_has(service, table.digest, &moved, ours))??;
        let mut state = self.node.state.lock();
        state.have_agreements_changed = true;
        state.wants_scan |= ours.is_some_and(|ours| ours != table.digest);
        Ok(())
    }

    fn take_request(&self, request: &Request) -> Result<(), Failure> {
        let claim = Some(request.claim()?);
        let mut state = self.node.state.lock();
        let ticket = state.draw_ticket();
        let peer = self.own(state.peers.get_mut(&self.address))?;
        let has_other_claim = std::mem::replace(&mut peer.claim, claim.clone()) != claim;
        drop(state);
        if has_other_claim {
            (self.node.on_change)();
        }
        self.with(|it, _| it.outbox.wants_snapshot |= request.wants_snapshot)?;
        let mut requests = self.requests.lock();
        if requests.len() == MAX_PENDING {
            requests.pop_front();
        }
        requests.push_back((request.serial, ticket));
        self.node.wake_collector.notify_one();
        Ok(())
    }

    fn take_ack(&self, ack: Ack) -> Result<(), Failure> {
        self.with(|it, report| {
            report.unplaced_there = ack.unplaced;
            while let Some((_, since, covers)) = it.marks.pop_front_if(|(serial, ..)| *serial <= ack.serial) {
                (it.last_lag, it.confirmed) = (since.elapsed(), covers);
            }
        })?;
        self.node.progress.send_replace(());
        Ok(())
    }

    async fn write(&self, mut writer: Writer) -> Result<Infallible, Failure> {
        let mut progress = Progress::default();
        loop {
            writer.prove(&self.node.settings().keys).await?;
            let (wants_snapshot, item) = self.with(|it, report| {
                let wants_snapshot = std::mem::take(&mut it.outbox.wants_snapshot);
                if wants_snapshot {
                    (it.confirmed, report.snapshots_sent) = (None, report.snapshots_sent + 1);
                    it.marks.iter_mut().for_each(|(.., covers)| *covers = None);
                }
                (wants_snapshot, it.outbox.pop())
            })?;
            if wants_snapshot {
                progress.snapshot = Some(Cursor::default());
                self.begin_snapshot(&mut writer).await?;
            }
            match (item, &mut progress.snapshot) {
                (Some(Item::Frame { frame, records }), _) => self.send(&mut writer, &frame, records).await?,
                (Some(Item::Checkpoint(checkpoint)), _) => {
                    progress.checkpoint = Some(checkpoint);
                    self.mark(&mut writer, &mut progress).await?;
                }
                (None, Some(cursor)) => {
                    if self.go_on_with_snapshot(&mut writer, cursor).await? {
                        (progress.snapshot, progress.has_sent_snapshot) = (None, true);
                        progress.checkpoint.iter_mut().for_each(|it| it.since = Instant::now());
                        self.mark(&mut writer, &mut progress).await?;
                    }
                }
                (None, None) => self.wake.notified().await,
            }
        }
    }

    async fn begin_snapshot(&self, writer: &mut Writer) -> Result<(), Failure> {
        self.send(writer, &Message::Snapshot(()).frame(), 0).await?;
        let services = Arc::clone(&self.node.state.lock().services);
        for service in services.values() {
            self.send(writer, &Message::Backends(Backends::new(service)).frame(), 0).await?;
        }
        Ok(())
    }

    /// Returns whether it has ended.
    async fn go_on_with_snapshot(&self, writer: &mut Writer, cursor: &mut Cursor) -> Result<bool, Failure> {
        let mut batch = Batch::default();
        let has_ended = self.node.copier.lock().scan(cursor, Audience::NewPeer, &mut batch)?;
        if !batch.is_empty() {
            self.send(writer, &Message::Records(Records::new(&batch)).frame(), batch.len()).await?;
        }
        tokio::task::yield_now().await;
        Ok(has_ended)
    }

    async fn mark(&self, writer: &mut Writer, progress: &mut Progress) -> Result<(), Failure> {
        let Some(Checkpoint { covers, since, quiet_seconds }) = progress.checkpoint else { return Ok(()) };
        let covers = Some(covers).filter(|_| progress.has_sent_snapshot && progress.snapshot.is_none());
        while let Some((serial, _)) = self.requests.lock().pop_front_if(|(_, ticket)| Some(*ticket) <= covers)
        {
            progress.answers = serial;
        }
        progress.marks += 1;
        let serial = progress.marks;
        self.with(|it, _| {
            it.marks.truncate(MAX_PENDING - 1);
            it.marks.push_back((serial, since, covers));
        })?;
        self.send(
            writer,
            &Message::Mark(Mark { serial, answers: progress.answers, quiet_seconds }).frame(),
            0,
        )
        .await
    }

    async fn send(&self, writer: &mut Writer, frame: &[u8], records: usize) -> Result<(), Failure> {
        writer.write(frame).await?;
        self.with(|_, report| {
            report.sent_records += records as u64;
            report.sent_bytes += frame.len() as u64;
        })
    }
}
