//! HTTP/2, for gRPC and for a server that picks it in the TLS handshake. Some speak nothing else.

use h2::RecvStream;
use hyper::body::Bytes;
use hyper::{Response, header};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::{BODY_TIMEOUT, Request, USER_AGENT};
use crate::health::failure::{Failure, Outcome};
use crate::health::tls;

/// The connection lasts until just after this is dropped.
pub struct Connection {
    _hold: oneshot::Sender<()>,
}

/// Sends one request on a new connection.
pub async fn send<S>(
    stream: S,
    request: hyper::http::request::Builder,
    body: Option<Bytes>,
) -> Result<(Response<RecvStream>, Connection), Failure>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let request = request.header(header::USER_AGENT, USER_AGENT).body(());
    let request = request.map_err(|error| Failure::backend(error.to_string()))?;
    let (sender, connection) = h2::client::handshake(stream).await.map_err(failure)?;
    let (hold, dropped) = oneshot::channel();
    let released = async {
        dropped.await.ok();
        sleep(BODY_TIMEOUT).await;
    };
    // The connection's errors reach the response.
    tokio::spawn(async {
        tokio::select! { _ = connection => {}, () = released => {} }
    });
    let exchange = async {
        let (response, mut upload) = sender.ready().await?.send_request(request, body.is_none())?;
        if let Some(body) = body {
            upload.send_data(body, true)?;
        }
        response.await
    };
    Ok((exchange.await.map_err(failure)?, Connection { _hold: hold }))
}

/// None at the end of the body.
pub async fn next_part(body: &mut RecvStream) -> Result<Option<Bytes>, Failure> {
    let Some(part) = body.data().await.transpose().map_err(failure)? else { return Ok(None) };
    body.flow_control().release_capacity(part.len()).map_err(failure)?;
    Ok(Some(part))
}

pub async fn get<S>(request: &Request<'_>, stream: S) -> Outcome
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let Request { host, path, .. } = request;
    let head = hyper::Request::get(format!("https://{host}{path}")).header(header::ACCEPT, "*/*");
    let (response, _connection) = send(stream, head, None).await?;
    let (judged, mut parts) = (request.judge(response.status().as_u16()), response.into_body());
    let outcome = match judged {
        Ok(Some(mut body)) => {
            while body.wants_more()
                && let Some(part) = next_part(&mut parts).await?
            {
                body.feed(&part)?;
            }
            body.verdict()
        }
        judged => judged.map(drop),
    };
    tokio::spawn(timeout(BODY_TIMEOUT, async move { while let Some(Ok(_)) = parts.data().await {} }));
    outcome
}

pub fn failure(error: h2::Error) -> Failure {
    let text = format!("HTTP/2: {error}");
    error.into_io().map_or_else(|| Failure::backend(text), tls::read_failure)
}
