//! The `tcp` check with `send` or `expect`.

use lb_model::config::Exchange;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::failure::{Failure, Outcome};
use super::search::Search;

const MAX_REPLY: u64 = 64 << 10;

/// None if the server has said nothing by the deadline.
pub async fn check(check: &Exchange, mut stream: TcpStream, deadline: Instant) -> Option<Outcome> {
    let mut has_replied = false;
    let exchange = async {
        stream.write_all(&check.send).await?;
        let (mut reply, mut search, mut part) =
            (stream.take(MAX_REPLY), Search::new(&check.expect), [0; 2048]);
        while !search.is_found() {
            match reply.read(&mut part).await? {
                0 => return Err(Failure::backend("the server closed the connection with no reply")),
                length => search.feed(&part[..length]),
            };
            has_replied = true;
        }
        Ok(())
    };
    match timeout_at(deadline, exchange).await {
        Ok(Ok(())) => Some(Ok(())),
        // Most servers keep the connection open after a reply, so a wrong one ends in a timeout.
        _ if has_replied => Some(Err(Failure::backend("the reply lacks what was expected"))),
        outcome => outcome.ok(),
    }
}
