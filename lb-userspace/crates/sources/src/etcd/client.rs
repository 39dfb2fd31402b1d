//! A connection to whichever member of etcd answers.

use std::time::Duration;

use hyper::http::uri::PathAndQuery;
use lb_model::problem::{Kind, Problem};
use prost::Message;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_stream::StreamExt;
use tonic::client::Grpc;
use tonic::metadata::{AsciiMetadataValue, MetadataValue};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status};
use tonic_prost::ProstCodec;

use super::dialer::Dialer;
use super::proto::{
    AuthenticateRequest, AuthenticateResponse, Compare, Operation, Put, RangeRequest, RangeResponse,
    TxnRequest, TxnResponse, Unread, WatchCreate, WatchRequest, WatchResponse,
};
use crate::root_cause;

/// For one member to answer.
const ATTEMPT: Duration = Duration::from_secs(2);
/// For any to answer. It outlasts the election of a leader.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone)]
struct Connection {
    channel: Channel,
    token: Option<AsciiMetadataValue>,
    number: usize,
}

pub struct Etcd {
    members: Vec<Endpoint>,
    dialer: Dialer,
    login: Option<AuthenticateRequest>,
    prefix: String,
    connection: Mutex<Option<Connection>>,
    /// The number of the connection to use. It rises when one fails, which also picks the next member.
    number: watch::Sender<usize>,
}

fn unavailable(error: impl Into<anyhow::Error>) -> Status {
    Status::unavailable(error.into().root_cause().to_string())
}

/// etcd refuses a request that is a little too large, and its gRPC server one that is much too large. Their codes also
/// stand for a wrong password and for a full database.
fn is_oversized(status: &Status) -> bool {
    ["request is too large", "larger than max"].iter().any(|words| status.message().contains(words))
}

fn oversized(bytes: usize, cause: String) -> Problem {
    // With room for the changes that commands will add.
    let limit = (bytes + bytes / 4).next_multiple_of(1 << 20);
    Problem::new(format!("the pools take {} KiB, which is more than etcd takes in one request", bytes >> 10))
        .because(cause)
        .help(format!("restart every member of etcd with --max-request-bytes {limit}; or move a long deny list to a deny_file on each node"))
        .kind(Kind::Usage)
}

impl Connection {
    async fn open<T>(&self, message: T) -> Result<(Grpc<Channel>, Request<T>), Status> {
        let mut grpc = Grpc::new(self.channel.clone()).max_decoding_message_size(64 << 20);
        grpc.ready().await.map_err(unavailable)?;
        let mut request = Request::new(message);
        // A member that is cut off from the others then fails, where it would keep silent.
        request.metadata_mut().insert("hasleader", MetadataValue::from_static("true"));
        self.token.clone().map(|token| request.metadata_mut().insert("token", token));
        Ok((grpc, request))
    }

    async fn ask<Q: Message + 'static, A: Message + Default + 'static>(
        &self,
        method: &'static str,
        question: Q,
    ) -> Result<A, Status> {
        let (mut grpc, request) = self.open(question).await?;
        Ok(grpc.unary(request, PathAndQuery::from_static(method), ProstCodec::default()).await?.into_inner())
    }
}

impl Etcd {
    pub(super) fn new(
        members: Vec<Endpoint>,
        login: Option<AuthenticateRequest>,
        prefix: String,
    ) -> Result<Self, Problem> {
        let dialer = Dialer::start().map_err(|error| Problem::new("cannot start threads").because(error))?;
        Ok(Self {
            members,
            dialer,
            login,
            prefix,
            connection: Mutex::default(),
            number: watch::Sender::new(0),
        })
    }

    pub(super) fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.prefix)
    }

    async fn connect(&self, number: usize) -> Result<Connection, Status> {
        let mut current = self.connection.lock().await;
        if let Some(connection) = current.as_ref().filter(|it| it.number >= number) {
            return Ok(connection.clone());
        }
        let member = self.members[number % self.members.len()].clone();
        let channel = self.dialer.connect(member).await.map_err(unavailable)?;
        let mut connection = Connection { channel, token: None, number };
        if let Some(login) = self.login.clone() {
            match connection.ask("/etcdserverpb.Auth/Authenticate", login).await {
                Ok(AuthenticateResponse { token }) => connection.token = token.parse().ok(),
                // Authentication is not switched on yet.
                Err(status) if status.code() == Code::FailedPrecondition => {}
                Err(status) => return Err(status),
            }
        }
        Ok(current.insert(connection).clone())
    }

    fn abandon(&self, number: usize) {
        self.number
            .send_if_modified(|current| std::mem::replace(current, (*current).max(number + 1)) != *current);
    }

    /// Tries every member. A request may be carried out more than once.
    pub(super) async fn ask<Q: Message + Clone + 'static, A: Message + Default + 'static>(
        &self,
        method: &'static str,
        question: Q,
    ) -> Result<A, Problem> {
        let (deadline, mut failures) = (Instant::now() + REQUEST_TIMEOUT, 0);
        loop {
            let number = *self.number.borrow();
            let attempt = async { self.connect(number).await?.ask(method, question.clone()).await };
            let status = match timeout(ATTEMPT, attempt).await {
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(status)) => status,
                Err(_) => Status::unavailable("no answer"),
            };
            self.abandon(number);
            failures += 1;
            let member = self.members[number % self.members.len()].uri();
            let reason =
                std::error::Error::source(&status).map_or_else(|| status.message().to_owned(), root_cause);
            let cause = format!("{}: {reason}", member.to_string().trim_end_matches('/'));
            if is_oversized(&status) {
                return Err(oversized(question.encoded_len(), cause));
            }
            let help = match status.code() {
                Code::InvalidArgument | Code::PermissionDenied => Some(
                    "check --etcd-user, its password, and that its role may read and write under --etcd-prefix",
                ),
                Code::ResourceExhausted => {
                    Some("compact and defragment etcd, then run `etcdctl alarm disarm`")
                }
                _ => None,
            };
            // The first refusal may only mean that the token has aged.
            if let Some(help) = help.filter(|_| failures > 1) {
                return Err(Problem::new("etcd refuses the request").because(cause).help(help));
            }
            if failures > self.members.len() {
                if Instant::now() > deadline {
                    return Err(Problem::new("cannot reach etcd")
                        .because(cause)
                        .help("check that most of its members run, and their URLs and certificates"));
                }
                sleep(PAUSE).await;
            }
        }
    }

    /// The keys that start with `folder` and a slash.
    fn range(&self, folder: &str) -> (String, String) {
        (self.key(folder) + "/", self.key(folder) + "0")
    }

    pub(super) async fn list(&self, folder: &str) -> Result<RangeResponse, Problem> {
        let (key, range_end) = self.range(folder);
        self.ask("/etcdserverpb.KV/Range", RangeRequest { key, range_end }).await
    }

    pub(super) async fn delete(&self, name: &str) -> Result<(), Problem> {
        let request = RangeRequest { key: self.key(name), range_end: String::new() };
        self.ask::<_, Unread>("/etcdserverpb.KV/DeleteRange", request).await.map(drop)
    }

    /// Stores all, and gives the revision; or none, if a condition fails.
    pub(super) async fn put(&self, conditions: Vec<Compare>, puts: Vec<Put>) -> Result<Option<i64>, Problem> {
        let request = TxnRequest {
            compare: conditions,
            success: puts.into_iter().map(|put| Operation { put }).collect(),
        };
        let response: TxnResponse = self.ask("/etcdserverpb.KV/Txn", request).await?;
        Ok(response.succeeded.then_some(response.header.revision))
    }

    /// Returns once a key in the folder may have changed after `revision`: also if the watch is lost or compacted.
    pub(super) async fn watch(&self, folder: &str, revision: i64) {
        let (mut numbers, (key, range_end)) = (self.number.subscribe(), self.range(folder));
        let number = *numbers.borrow_and_update();
        let watch = async {
            let create = WatchCreate { key, range_end, start_revision: revision + 1 };
            let requests = tokio_stream::once(WatchRequest { create }).chain(tokio_stream::pending());
            let (mut grpc, request) = self.connect(number).await?.open(requests).await?;
            let method = PathAndQuery::from_static("/etcdserverpb.Watch/Watch");
            let codec = ProstCodec::<WatchRequest, WatchResponse>::default();
            let mut responses = grpc.streaming(request, method, codec).await?.into_inner();
            while let Some(response) =
                responses.message().await?.filter(|it| !it.canceled && it.compact_revision == 0)
            {
                if !response.events.is_empty() {
                    return Ok(true);
                }
            }
            Ok::<_, Status>(false)
        };
        tokio::select! {
            outcome = watch => if !outcome.unwrap_or(false) { sleep(PAUSE).await },
            _ = numbers.changed() => {}
        }
    }
}
