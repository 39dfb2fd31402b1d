//! The `udp` and `dns` checks.

use std::io;
use std::net::SocketAddr;

use hickory_proto::op::{Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::Name;
use lb_model::config::{CheckKind, DnsCheck, Exchange};
use lb_model::hop::Way;
use tokio::io::Interest;

use super::detour;
use super::failure::{Failure, Outcome};
use super::origin::Origin;
use super::search::Search;

async fn exchange(way: &Way, target: SocketAddr, request: &[u8]) -> Result<Vec<u8>, Failure> {
    let socket = Origin::of(way).udp()?;
    detour::admit_datagram(way, socket.local_addr()?, target)?;
    socket.connect(target).await?;
    socket.send(request).await?;
    // An ICMP error does not make the socket readable.
    socket.ready(Interest::READABLE | Interest::ERROR).await?;
    if let Some(error) = socket.take_error()? {
        return Err(error.into());
    }
    let mut reply = Vec::with_capacity(u16::MAX.into());
    socket.recv_buf(&mut reply).await?;
    Ok(reply)
}

pub async fn check_udp(check: &Exchange, way: &Way, target: SocketAddr) -> Outcome {
    let reply = exchange(way, target, &check.send).await?;
    if Search::new(&check.expect).feed(&reply) {
        return Ok(());
    }
    Err(Failure::backend("the reply lacks what was expected"))
}

/// Sends what the check sends, and takes any reply.
pub async fn check_open(kind: &CheckKind, way: &Way, target: SocketAddr) -> Outcome {
    let request = match kind {
        CheckKind::Dns(check) => query_of(check)?.1,
        CheckKind::Udp(check) => check.send.clone(),
        _ => Vec::new(),
    };
    exchange(way, target, &request).await.map(drop)
}

/// With its bytes.
fn query_of(check: &DnsCheck) -> Result<(Message, Vec<u8>), Failure> {
    let mut query = Message::query();
    query.metadata.recursion_desired = true;
    query.add_query(Query::query(check.query.clone().unwrap_or_else(Name::root), check.record));
    let request = query.to_vec().map_err(|error| Failure::Local(io::Error::other(error)))?;
    Ok((query, request))
}

pub async fn check_dns(check: &DnsCheck, way: &Way, target: SocketAddr) -> Outcome {
    let (query, request) = query_of(check)?;
    let reply = Message::from_vec(&exchange(way, target, &request).await?).ok();
    let reply = reply.filter(|it| {
        it.metadata.id == query.metadata.id && it.metadata.message_type == MessageType::Response
    });
    let reply = reply.ok_or_else(|| Failure::backend("the reply is no answer to the query"))?;
    match (reply.metadata.response_code, &check.query) {
        (ResponseCode::NoError, Some(name)) if reply.answers.is_empty() && !reply.metadata.truncation => {
            Err(Failure::backend(format!("{name} has no {} record", check.record)))
        }
        (code @ ResponseCode::ServFail, _) => Err(Failure::backend(format!("the answer is {code}"))),
        (ResponseCode::NoError, _) | (_, None) => Ok(()),
        (code, Some(name)) => Err(Failure::backend(format!("the answer for {name} is {code}"))),
    }
}
