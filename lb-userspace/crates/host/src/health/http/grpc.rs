//! The `grpc` check: one call of `grpc.health.v1.Health/Check`.

use std::net::SocketAddr;

use hyper::{HeaderMap, StatusCode, header};
use lb_model::config::GrpcCheck;
use prost::Message;
use tokio::net::TcpStream;

use super::{authority, start_tls, version2};
use crate::health::failure::{Failure, Outcome};
use crate::health::tls::{Connectors, Offer};

/// A message follows a byte that says whether it is compressed, and its length.
const PREFIX: usize = 5;
const MAX_ANSWER: usize = 4096;

#[derive(Message)]
struct HealthCheckRequest {
    #[prost(string, tag = "1")]
    service: String,
}

#[derive(Message)]
struct HealthCheckResponse {
    #[prost(int32, tag = "1")]
    status: i32,
}

pub async fn check(
    check: &GrpcCheck,
    stream: TcpStream,
    target: SocketAddr,
    connectors: &Connectors,
) -> Outcome {
    let (host, scheme) = (check.host.as_deref(), if check.tls.is_some() { "https" } else { "http" });
    let authority = authority(host, target, check.tls.is_some());
    let head = hyper::Request::post(format!("{scheme}://{authority}/grpc.health.v1.Health/Check"))
        .header(header::CONTENT_TYPE, "application/grpc")
        .header(header::TE, "trailers");
    let message = HealthCheckRequest { service: check.service.clone() }.encode_to_vec();
    let body = Some([&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat().into());
    // The request goes out in several writes, and none should wait for an ACK.
    stream.set_nodelay(true)?;
    let (response, _connection) = if let Some(trust) = &check.tls {
        let stream = start_tls(stream, (trust, Offer::OnlyHttp2), host, target, connectors).await?;
        version2::send(stream, head, body).await?
    } else {
        version2::send(stream, head, body).await?
    };
    let (head, mut parts) = response.into_parts();
    if head.status != StatusCode::OK {
        return Err(Failure::backend(format!(
            "the answer is HTTP status {}, and not gRPC",
            head.status.as_u16()
        )));
    }
    let mut answer = Vec::new();
    while let Some(part) = version2::next_part(&mut parts).await? {
        answer.extend_from_slice(&part);
        if answer.len() > MAX_ANSWER {
            return Err(not_grpc());
        }
    }
    // A call that fails at once has its status among the headers.
    let trailers = parts.trailers().await.map_err(version2::failure)?.unwrap_or(head.headers);
    judge(&trailers, &answer, &check.service)
}

fn not_grpc() -> Failure {
    Failure::backend("the answer is not that of a gRPC health check")
}

fn judge(trailers: &HeaderMap, answer: &[u8], service: &str) -> Outcome {
    let code = trailers.get("grpc-status").and_then(|code| code.to_str().ok()?.parse::<u32>().ok());
    let why = match code.ok_or_else(not_grpc)? {
        0 => {
            let Some(([0, ..], message)) = answer.split_first_chunk::<PREFIX>() else {
                return Err(not_grpc());
            };
            match HealthCheckResponse::decode(message).map_err(|_| not_grpc())?.status {
                1 => return Ok(()),
                2 => "the server says NOT_SERVING".to_owned(),
                3 => "the server says SERVICE_UNKNOWN".to_owned(),
                _ => "the server says UNKNOWN".to_owned(),
            }
        }
        5 => format!("the server knows no service \"{service}\""),
        12 => "the server lacks the service grpc.health.v1.Health".to_owned(),
        code => format!("the call failed with gRPC status {code}"),
    };
    Err(Failure::backend(why))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_call_that_succeeds_and_says_serving_passes() {
        for (code, answer, expected) in [
            ("0", &[0, 0, 0, 0, 2, 8, 1][..], ""),
            ("0", &[0, 0, 0, 0, 2, 8, 2], "NOT_SERVING"),
            ("0", &[0, 0, 0, 0, 0], "UNKNOWN"),
            ("0", &[0, 0, 0, 0, 2, 8], "not that of"),
            ("0", &[], "not that of"),
            ("", &[0, 0, 0, 0, 2, 8, 1], "not that of"),
            ("14", &[0, 0, 0, 0, 2, 8, 1], "status 14"),
            ("12", &[], "lacks the service"),
        ] {
            let mut trailers = HeaderMap::new();
            trailers.insert("grpc-status", code.parse().unwrap());
            let why = match judge(&trailers, answer, "") {
                Err(Failure::Backend(why)) => why.to_string(),
                _ => String::new(),
            };
            assert!(why.contains(expected) && why.is_empty() == expected.is_empty(), "{answer:?}: {why}");
        }
    }
}
