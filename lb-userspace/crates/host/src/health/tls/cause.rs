//! Says why TLS failed, in words that lead to the remedy.

use std::io;

use lb_model::config::Tls;
use rustls::{
    AlertDescription as Alert, CertificateError, Error, InvalidMessage, PeerIncompatible, PeerMisbehaved,
};

use crate::health::failure::Failure;

const SUITES: &str = "lb has only ECDHE with AES-GCM or ChaCha20, and no CBC, DHE or RSA key exchange";
const VERIFIABLE: &str = "lb verifies only X.509 v3 with RSA of 2048 bits or more, P-256, P-384 or Ed25519";

fn tls_error(error: &io::Error) -> Option<&Error> {
    error.get_ref()?.downcast_ref()
}

pub fn handshake_failure(error: io::Error, trust: &Tls) -> Failure {
    let what = match tls_error(&error) {
        Some(Error::AlertReceived(Alert::HandshakeFailure | Alert::InsufficientSecurity)) => "refused",
        None if matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset) => {
            "broke off"
        }
        _ => return read_failure(error),
    };
    // TLS 1.2 has one alert for all of these.
    let key = if *trust == Tls::Unverified {
        String::new()
    } else {
        format!("has another kind of key ({VERIFIABLE}), ")
    };
    Failure::backend(format!(
        "the server {what} the TLS handshake, as it does if it shares no cipher suite ({SUITES}), {key}or wants a client \
         certificate"
    ))
}

/// Also for an error that is not TLS's.
pub fn read_failure(error: io::Error) -> Failure {
    let Some(cause) = tls_error(&error) else { return error.into() };
    Failure::backend(match cause {
        Error::AlertReceived(Alert::ProtocolVersion)
        | Error::PeerIncompatible(
            PeerIncompatible::ServerDoesNotSupportTls12Or13
            | PeerIncompatible::ServerTlsVersionIsDisabledByOurConfig,
        ) => "the server has neither TLS 1.2 nor TLS 1.3; turn one on, or use a tcp check".to_owned(),
        Error::AlertReceived(Alert::CertificateRequired) => {
            "the server wants a client certificate, and lb has none; check another port, or use a tcp check"
                .to_owned()
        }
        Error::AlertReceived(Alert::UnrecognisedName) => {
            "the server has no certificate for this name; set the check's host".to_owned()
        }
        Error::InvalidMessage(InvalidMessage::InvalidContentType) => {
            "the server does not speak TLS on this port; use kind = \"http\"".to_owned()
        }
        Error::PeerMisbehaved(PeerMisbehaved::SignedKxWithWrongAlgorithm) => {
            "lb takes an Ed448 or RSA-PSS key only in TLS 1.3; turn that on".to_owned()
        }
        Error::InvalidCertificate(
            CertificateError::BadEncoding
            | CertificateError::Other(_)
            | CertificateError::UnsupportedSignatureAlgorithmContext { .. }
            | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
        ) => format!("{cause}; {VERIFIABLE}"),
        _ => cause.to_string(),
    })
}
