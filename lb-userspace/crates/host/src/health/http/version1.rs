//! A GET in HTTP/1.1 that reads only the status, and the headers that say where the body ends.
//!
//! A general client must understand the headers, and so refuses many that curl and browsers put up with. It also refuses an
//! answer that was sent before the request was read.

use std::io;

use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, Take,
};
use tokio::time::timeout;

use super::body::{self, Body};
use super::{BODY_TIMEOUT, Request, USER_AGENT};
use crate::health::failure::{Failure, Outcome};
use crate::health::tls;

/// For the headers of the final answer and of all interim ones together.
const MAX_HEADERS: u64 = 1 << 20;
const SWITCHING_PROTOCOLS: u16 = 101;
const NO_CONTENT: u16 = 204;
const NOT_MODIFIED: u16 = 304;

/// Where a body ends (RFC 9112 §6.3).
#[derive(Clone, Copy, PartialEq, Eq)]
enum Framing {
    UntilClosed,
    Length(u64),
    Chunked,
}

impl Framing {
    fn after(self, header: &[u8]) -> Self {
        let header = String::from_utf8_lossy(header).to_ascii_lowercase();
        match header.split_once(':').map(|(name, value)| (name.trim(), value.trim())) {
            Some(("transfer-encoding", codings)) if codings.ends_with("chunked") => Self::Chunked,
            Some(("content-length", length)) if self != Self::Chunked => {
                length.parse().map_or(self, Self::Length)
            }
            _ => self,
        }
    }
}

pub async fn get<S>(request: &Request<'_>, mut stream: S) -> Outcome
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let Request { host, path, .. } = request;
    let text = format!(
        "GET {path} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: {USER_AGENT}\r\nAccept: */*\r\nConnection: close\r\n\r\n"
    );
    // The server may have answered and closed already. If it has not answered, the read fails too.
    if stream.write_all(text.as_bytes()).await.is_ok() {
        stream.flush().await.ok();
    }
    let mut answer = BufReader::new(stream).take(MAX_HEADERS);
    let (status, framing) = final_head(&mut answer).await?;
    let outcome = match request.judge(status) {
        Ok(Some(body)) => read_body(&mut answer, framing, body).await,
        judged => judged.map(drop),
    };
    tokio::spawn(timeout(BODY_TIMEOUT, async move {
        tokio::io::copy_buf(&mut answer, &mut tokio::io::sink()).await.ok();
        answer.into_inner().shutdown().await.ok();
    }));
    outcome
}

async fn final_head(answer: &mut Take<impl AsyncBufRead + Unpin>) -> Result<(u16, Framing), Failure> {
    let mut line = Vec::new();
    loop {
        if !read_line(answer, &mut line).await? {
            return Err(Failure::backend("the server closed the connection with no answer"));
        }
        if line.trim_ascii().is_empty() {
            continue;
        }
        let status = status_of(&line).ok_or_else(|| not_http(&line))?;
        let mut framing = Framing::UntilClosed;
        // A server that hangs amid its headers has not answered.
        while read_line(answer, &mut line).await? && !matches!(line[..], [b'\n'] | [b'\r', b'\n']) {
            framing = framing.after(&line);
        }
        match status {
            SWITCHING_PROTOCOLS | NO_CONTENT | NOT_MODIFIED => return Ok((status, Framing::Length(0))),
            200.. => return Ok((status, framing)),
            _ => {}
        }
    }
}

/// A body that ends early is judged by what has arrived, as keepalived does.
async fn read_body(
    answer: &mut Take<impl AsyncBufRead + Unpin>,
    framing: Framing,
    mut body: Body<'_>,
) -> Outcome {
    // With room for the chunks' sizes.
    answer.set_limit(2 * body::MAX_BYTES);
    match framing {
        Framing::UntilClosed => read_part(answer, u64::MAX, &mut body).await?,
        Framing::Length(length) => read_part(answer, length, &mut body).await?,
        Framing::Chunked => {
            while body.wants_more()
                && let length @ 1.. = chunk_length(answer).await?
            {
                read_part(answer, length, &mut body).await?;
            }
        }
    }
    body.verdict()
}

async fn read_part(answer: &mut (impl AsyncBufRead + Unpin), length: u64, body: &mut Body<'_>) -> Outcome {
    let mut part = answer.take(length);
    while body.wants_more() {
        let bytes = match part.fill_buf().await {
            Ok([]) => break,
            Ok(bytes) => bytes,
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
            Err(error) => return Err(tls::read_failure(error)),
        };
        let count = bytes.len();
        body.feed(bytes)?;
        part.consume(count);
    }
    Ok(())
}

/// 0 at the end of the body.
async fn chunk_length(answer: &mut (impl AsyncBufRead + Unpin)) -> Result<u64, Failure> {
    let (mut lines, mut line) = (answer.take(MAX_HEADERS), Vec::new());
    // The line end after the last chunk comes first.
    while line.trim_ascii().is_empty() {
        if !read_line(&mut lines, &mut line).await? {
            return Ok(0);
        }
    }
    let digits = line.split(|&byte| byte == b';').next().unwrap_or_default().trim_ascii();
    let length = str::from_utf8(digits).ok().and_then(|digits| u64::from_str_radix(digits, 16).ok());
    length.ok_or_else(|| Failure::backend("a chunk of the body does not start with its size"))
}

/// Returns false at the end of the stream.
async fn read_line(
    answer: &mut Take<impl AsyncBufRead + Unpin>,
    line: &mut Vec<u8>,
) -> Result<bool, Failure> {
    line.clear();
    match answer.read_until(b'\n', line).await {
        // Many servers close TLS without saying so first.
        Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(tls::read_failure(error)),
        _ if answer.limit() == 0 => {
            Err(Failure::backend("the server sent 1 MiB of headers, and no final answer"))
        }
        _ => Ok(!line.is_empty()),
    }
}

fn status_of(line: &[u8]) -> Option<u16> {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    if !words.next()?.get(..5)?.eq_ignore_ascii_case(b"HTTP/") {
        return None;
    }
    let word = words.next()?;
    let digits = word.iter().take_while(|byte| byte.is_ascii_digit()).count();
    str::from_utf8(&word[..digits]).ok()?.parse().ok().filter(|status| (100..1000).contains(status))
}

fn not_http(line: &[u8]) -> Failure {
    const TLS_ALERT: u8 = 21;
    Failure::backend(match line {
        [TLS_ALERT, 3, ..] => "the server speaks TLS; use kind = \"https\"",
        _ => "the answer does not start with an HTTP status line",
    })
}
