//! TLS settings for the `https` and `grpc` checks.

mod cause;
mod secp521r1;
mod unverified;

use std::io;
use std::sync::Arc;

use lb_model::config::Tls;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustls::client::Resumption;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;

pub use self::cause::{handshake_failure, read_failure};
use self::secp521r1::Secp521r1;
use self::unverified::AnyCertificate;

/// Its name in ALPN.
pub const HTTP2: &[u8] = b"h2";
/// Bounds what a long series of reloads with new CA files can pile up.
const KEPT: usize = 1024;

/// The protocols that ALPN offers.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Offer {
    AnyHttp,
    OnlyHttp2,
}

#[derive(Default)]
pub struct Connectors(Mutex<FxHashMap<(Tls, Offer), TlsConnector>>);

impl Connectors {
    pub fn get(&self, tls: &Tls, offer: Offer) -> io::Result<TlsConnector> {
        let (key, mut made) = ((tls.clone(), offer), self.0.lock());
        if let Some(connector) = made.get(&key) {
            return Ok(connector.clone());
        }
        if made.len() == KEPT {
            made.clear();
        }
        let connector = TlsConnector::from(Arc::new(settings(tls, offer)?));
        made.insert(key, connector.clone());
        Ok(connector)
    }
}

fn settings(tls: &Tls, offer: Offer) -> io::Result<ClientConfig> {
    #[expect(deprecated, reason = "it lacks post-quantum key exchange, and a check sends no secret")]
    let mut provider = rustls::crypto::ring::default_provider();
    provider.kx_groups.push(&Secp521r1);
    let algorithms = provider.signature_verification_algorithms;
    let builder = ClientConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions();
    let builder = builder.map_err(io::Error::other)?;
    let mut roots = RootCertStore::empty();
    let mut settings = match tls {
        Tls::Unverified => {
            builder.dangerous().with_custom_certificate_verifier(Arc::new(AnyCertificate(algorithms)))
        }
        Tls::CaFile { certificates, .. } => {
            roots
                .add_parsable_certificates(certificates.iter().map(|it| CertificateDer::from(it.as_slice())));
            builder.with_root_certificates(roots)
        }
        Tls::SystemRoots => {
            let mut found = rustls_native_certs::load_native_certs();
            if let Some(error) = found.errors.pop().filter(|_| found.certs.is_empty()) {
                return Err(io::Error::other(error));
            }
            roots.add_parsable_certificates(found.certs);
            builder.with_root_certificates(roots)
        }
    }
    .with_no_client_auth();
    // A resumed session would show no certificate, and so hide one that has expired.
    settings.resumption = Resumption::disabled();
    settings.alpn_protocols = match offer {
        Offer::AnyHttp => [b"http/1.1", HTTP2, b"http/1.0"].map(<[u8]>::to_vec).into(),
        Offer::OnlyHttp2 => vec![HTTP2.to_vec()],
    };
    Ok(settings)
}
