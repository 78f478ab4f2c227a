//! TLS 1.3 to the holder of a known ed25519 key, with no certificate to make or to trust.
//!
//! The server signs the handshake with that key, and shows a placeholder where a certificate would go. An ed25519
//! signature does not give its key away, so a caller that lacks the key does not learn it.

use std::sync::Arc;

use tokio_rustls::rustls::{
    DigitallySignedStruct, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::verify_tls13_signature_with_raw_key,
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use zeroize::Zeroizing;

use super::tls::provider;
use crate::ServiceError;

/// The name by which a client asks for this kind of TLS. No host can have it.
pub(super) const SERVER_NAME: &str = "peer.earnest.invalid";
/// What precedes the 32 bytes of an ed25519 key in DER (RFC 8410).
const PRIVATE_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

/// Proves a key to those who ask for that, and shows the others the port's certificate, if it has one.
#[derive(Debug)]
pub(super) struct Proofs {
    pub(super) key: Option<Arc<CertifiedKey>>,
    pub(super) certificate: Option<Arc<CertifiedKey>>,
}

impl ResolvesServerCert for Proofs {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let key = self.key.as_ref().filter(|_| hello.server_name() == Some(SERVER_NAME));
        key.or(self.certificate.as_ref()).cloned()
    }
}

pub(super) fn own_key(secret: &[u8; 32]) -> Result<CertifiedKey, ServiceError> {
    let der = Zeroizing::new([PRIVATE_PREFIX, secret].concat());
    let key = tokio_rustls::rustls::crypto::ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(&der[..]));
    Ok(CertifiedKey::new(vec![SERVER_NAME.as_bytes().into()], key.map_err(ServiceError::transport)?))
}

/// Believes only the holder of this key.
#[derive(Debug)]
pub(super) struct Pin(pub(super) [u8; 32]);

fn another_key() -> Error {
    Error::General("the agent at that address has another key".into())
}

impl ServerCertVerifier for Pin {
    /// The signature of the handshake is all the proof.
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(another_key())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        _: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let (key, algorithms) =
            ([PUBLIC_PREFIX, &self.0].concat(), provider().signature_verification_algorithms);
        verify_tls13_signature_with_raw_key(message, &key.into(), signature, &algorithms)
            .map_err(|_| another_key())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}
