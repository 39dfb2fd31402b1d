//! What is derived from a sync key: an Ed25519 key pair that both ends of a connection present as a raw public key
//! (RFC 7250), a name for the key, and proofs of it.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use lb_model::config::SyncKey;
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
};

/// The versions of the protocol that this release speaks, newest first, as ALPN names them.
pub(super) const VERSIONS: [&[u8]; 1] = [b"lb-sync/1"];
/// An Ed25519 private key in PKCS #8 is these bytes, and then its seed (RFC 8410 §7).
const PKCS8_PREFIX: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

pub fn new_key() -> Result<SyncKey> {
    let mut key = SyncKey([0; 32]);
    SystemRandom::new().fill(&mut key.0).map_err(|_| anyhow!("the kernel gives no random numbers"))?;
    Ok(key)
}

fn derive(key: &SyncKey, purpose: &str) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key.0), purpose.as_bytes())
}

/// Names a key without giving it away.
pub fn key_id(key: &SyncKey) -> String {
    hex::encode(&derive(key, "lb sync key id").as_ref()[..4])
}

pub struct Identity {
    pub id: String,
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
    proof_key: hmac::Key,
}

impl Identity {
    pub fn new(key: &SyncKey) -> Result<Self> {
        #[expect(
            deprecated,
            reason = "it lacks post-quantum key exchange, as does every other use of TLS here"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let pkcs8 = [&PKCS8_PREFIX, derive(key, "lb sync identity").as_ref()].concat();
        let signer = rustls::crypto::ring::sign::any_eddsa_type(&pkcs8.into())?;
        let public = signer.public_key().context("the key has no public half")?.into_owned();
        let presented = Arc::new(CertifiedKey::new(vec![public.to_vec().into()], signer));
        let verifier = Arc::new(SameKey { public, provider: Arc::clone(&provider) });

        let mut client = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::clone(&verifier) as _)
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(Arc::clone(
                &presented,
            ))));
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(presented)));
        // Every connection proves the key afresh.
        client.resumption = Resumption::disabled();
        (server.session_storage, server.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);
        client.alpn_protocols = VERSIONS.map(<[u8]>::to_vec).into();
        server.alpn_protocols.clone_from(&client.alpn_protocols);
        let proof_key = hmac::Key::new(hmac::HMAC_SHA256, derive(key, "lb sync proof").as_ref());
        Ok(Self { id: key_id(key), client: client.into(), server: server.into(), proof_key })
    }

    /// By this name a client says which key it uses.
    pub fn server_name(&self) -> String {
        format!("key-{}.invalid", self.id)
    }

    /// `binding` is unique to one end of one connection.
    pub(super) fn prove(&self, binding: &[u8]) -> Vec<u8> {
        hmac::sign(&self.proof_key, binding).as_ref().into()
    }

    pub(super) fn is_proved_by(&self, binding: &[u8], proof: &[u8]) -> bool {
        hmac::verify(&self.proof_key, binding, proof).is_ok()
    }
}

/// Takes the one public key that this end has too.
#[derive(Debug)]
struct SameKey {
    public: SubjectPublicKeyInfoDer<'static>,
    provider: Arc<CryptoProvider>,
}

type Verified = Result<HandshakeSignatureValid, Error>;

impl SameKey {
    fn admit(&self, presented: &CertificateDer) -> Result<(), Error> {
        if **presented == *self.public { Ok(()) } else { Err(CertificateError::UnknownIssuer.into()) }
    }
}

/// The two traits have these methods in common.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Verified {
            Err(CertificateError::BadSignature.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            _: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Verified {
            let algorithms = &self.provider.signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &self.public, signed, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for SameKey {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.admit(presented).map(|()| ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for SameKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.admit(presented).map(|()| ClientCertVerified::assertion())
    }

    verify_signatures!();
}
