//! A GET in HTTP/1.1 that reads only the status.
//!
//! A general client must understand the headers, and so refuses many that curl and browsers put up with. It also refuses an
//! answer that was sent before the request was read.

use std::io;

use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, Take,
};
use tokio::time::timeout;

use super::{BODY_TIMEOUT, Request, USER_AGENT};
use crate::health::failure::Failure;
use crate::health::tls;

/// For the headers of the final answer and of all interim ones together.
const MAX_HEADERS: u64 = 1 << 20;
const SWITCHING_PROTOCOLS: u16 = 101;

pub async fn get<S>(Request { host, path }: &Request<'_>, mut stream: S) -> Result<u16, Failure>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let request = format!(
        "GET {path} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: {USER_AGENT}\r\nAccept: */*\r\nConnection: close\r\n\r\n"
    );
    // The server may have answered and closed already. If it has not answered, the read fails too.
    if stream.write_all(request.as_bytes()).await.is_ok() {
        stream.flush().await.ok();
    }
    let mut answer = BufReader::new(stream).take(MAX_HEADERS);
    let status = final_status(&mut answer).await?;
    tokio::spawn(timeout(BODY_TIMEOUT, async move {
        tokio::io::copy_buf(&mut answer, &mut tokio::io::sink()).await.ok();
        answer.into_inner().shutdown().await.ok();
    }));
    Ok(status)
}

async fn final_status(answer: &mut Take<impl AsyncBufRead + Unpin>) -> Result<u16, Failure> {
    let mut line = Vec::new();
    loop {
        if !read_line(answer, &mut line).await? {
            return Err(Failure::backend("the server closed the connection with no answer"));
        }
        if line.trim_ascii().is_empty() {
            continue;
        }
        let status = status_of(&line).ok_or_else(|| not_http(&line))?;
        // A server that hangs amid its headers has not answered.
        while read_line(answer, &mut line).await? && !matches!(line[..], [b'\n'] | [b'\r', b'\n']) {}
        if status >= 200 || status == SWITCHING_PROTOCOLS {
            return Ok(status);
        }
    }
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
