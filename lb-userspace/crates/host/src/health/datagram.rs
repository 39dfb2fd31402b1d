//! The `udp` and `dns` checks.

use std::io;
use std::net::{IpAddr, SocketAddr};

use hickory_proto::op::{Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::Name;
use lb_model::config::{DnsCheck, UdpCheck};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::failure::{Failure, Outcome};

async fn exchange(source: IpAddr, target: SocketAddr, request: &[u8]) -> io::Result<Vec<u8>> {
    let socket = UdpSocket::bind((source, 0)).await?;
    socket.connect(target).await?;
    socket.send(request).await?;
    // An ICMP error does not make the socket readable.
    socket.ready(Interest::READABLE | Interest::ERROR).await?;
    if let Some(error) = socket.take_error()? {
        return Err(error);
    }
    let mut reply = Vec::with_capacity(u16::MAX.into());
    socket.recv_buf(&mut reply).await?;
    Ok(reply)
}

pub async fn check_udp(check: &UdpCheck, source: IpAddr, target: SocketAddr) -> Outcome {
    let reply = exchange(source, target, &check.send).await?;
    if check.expect.is_empty() || reply.windows(check.expect.len()).any(|part| part == check.expect) {
        return Ok(());
    }
    Err(Failure::backend("the reply lacks what was expected"))
}

pub async fn check_dns(check: &DnsCheck, source: IpAddr, target: SocketAddr) -> Outcome {
    let mut query = Message::query();
    query.metadata.recursion_desired = true;
    query.add_query(Query::query(check.query.clone().unwrap_or_else(Name::root), check.record));
    let request = query.to_vec().map_err(|error| Failure::Local(io::Error::other(error)))?;
    let reply = Message::from_vec(&exchange(source, target, &request).await?).ok();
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
