//! Certificates: serving with one, and checking a server's. Each refusal says how to mend it.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::Deserialize;
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        CertificateError, DigitallySignedStruct, Error, RootCertStore, ServerConfig, SignatureScheme,
        client::{
            WebPkiServerVerifier,
            danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        },
        crypto::{CryptoProvider, ring},
        pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
        server::ParsedCertificate,
        sign::CertifiedKey,
    },
};

use super::pinned::{self, Proofs};
use crate::{ServiceError, read_private};

const ADD_NAMES: &str = "issue it with subjectAltName=DNS:HOST,IP:ADDRESS, as docs/operating.md shows";

/// A server's certificate chain and private key, as PEM files.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// The certificate chain.
    pub cert: PathBuf,
    /// The private key, readable by its owner alone.
    pub key: PathBuf,
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but it is what tonic is built with")]
pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn unusable(path: &Path, why: impl Into<String>) -> ServiceError {
    ServiceError::at(path)(io::Error::new(io::ErrorKind::InvalidData, why.into()))
}

/// The certificates in a PEM file, of which there is at least one.
fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, ServiceError> {
    let pem = std::fs::read(path).map_err(ServiceError::at(path))?;
    let found = CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| {
        let remedy =
            "give the file that has BEGIN CERTIFICATE; `openssl x509 -inform der` converts a binary one";
        unusable(path, format!("it holds no PEM certificate; {remedy}"))
    })
}

impl Tls {
    fn private_key(&self) -> Result<PrivateKeyDer<'static>, ServiceError> {
        let pem = read_private(&self.key)?;
        if [&b"BEGIN ENCRYPTED"[..], b"4,ENCRYPTED"]
            .iter()
            .any(|mark| pem.windows(mark.len()).any(|at| at == *mark))
        {
            let remedy =
                "make a plain copy with `openssl pkey -in KEY -out COPY`, or give -noenc to `openssl req`";
            return Err(unusable(&self.key, format!("the key is under a passphrase; {remedy}")));
        }
        PrivateKeyDer::from_pem_slice(&pem).map_err(|_| {
            unusable(&self.key, "it holds no PEM private key; give the file that has BEGIN PRIVATE KEY")
        })
    }

    fn certified(&self) -> Result<CertifiedKey, ServiceError> {
        let (chain, key) = (certificates(&self.cert)?, self.private_key()?);
        if let Some(Err(error)) = chain.first().map(ParsedCertificate::try_from) {
            let why = format!("the certificate has no extensions, or is malformed ({error}); {ADD_NAMES}");
            return Err(unusable(&self.cert, why));
        }
        CertifiedKey::from_der(chain, key, &provider()).map_err(|error| {
            let why = match error {
                Error::InconsistentKeys(_) => format!(
                    "it is not the key of the first certificate in {}; put the server's own certificate first",
                    self.cert.display()
                ),
                _ => format!("{error}; use P-256, P-384, Ed25519, or RSA of 2048 to 4096 bits"),
            };
            unusable(&self.key, why)
        })
    }
}

/// How a port that has a certificate, a secret ed25519 key, or both, begins TLS.
pub(super) fn acceptor(
    tls: Option<&Tls>,
    secret: Option<&[u8; 32]>,
) -> Result<Option<TlsAcceptor>, ServiceError> {
    if tls.is_none() && secret.is_none() {
        return Ok(None);
    }
    let proofs = Proofs {
        key: secret.map(pinned::own_key).transpose()?.map(Arc::new),
        certificate: tls.map(Tls::certified).transpose()?.map(Arc::new),
    };
    let builder = ServerConfig::builder_with_provider(provider());
    let builder = builder.with_safe_default_protocol_versions().map_err(ServiceError::transport)?;
    let mut config = builder.with_no_client_auth().with_cert_resolver(Arc::new(proofs));
    config.alpn_protocols = vec![b"h2".into()];
    Ok(Some(TlsAcceptor::from(Arc::new(config))))
}

/// Whom a client believes: the certificates in a file and whatever they have signed, or the public authorities.
#[derive(Debug)]
pub(super) struct Trust {
    authorities: Arc<WebPkiServerVerifier>,
    listed: Vec<CertificateDer<'static>>,
    file: Option<PathBuf>,
}

impl Trust {
    pub(super) fn new(ca: Option<&Path>) -> Result<Self, ServiceError> {
        let listed = ca.map(certificates).transpose()?.unwrap_or_default();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(listed.iter().cloned());
        match ca {
            None => roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned()),
            Some(path) if roots.is_empty() => return Err(unusable(path, "its certificates are malformed")),
            Some(_) => {}
        }
        let builder = WebPkiServerVerifier::builder_with_provider(roots.into(), provider());
        Ok(Self {
            authorities: builder.build().map_err(ServiceError::transport)?,
            listed,
            file: ca.map(Into::into),
        })
    }

    fn explain(&self, error: &CertificateError, name: &ServerName<'_>) -> String {
        use CertificateError as Why;
        match (error, &self.file) {
            _ if is_out_of_date(error) => {
                format!("is out of date ({error}); renew it, or set the clock right")
            }
            (Why::NotValidForName | Why::NotValidForNameContext { .. }, _) => format!(
                "does not name {}; dial a name that it has, or {ADD_NAMES}, or give that very certificate as `ca`",
                name.to_str()
            ),
            (_, Some(file)) => format!(
                "is not vouched for by {} ({error}); give the server's own certificate or its authority's as `ca`",
                file.display()
            ),
            (_, None) => format!(
                "is not from a public authority ({error}); give it, or its authority's certificate, as `ca` or --ca"
            ),
        }
    }
}

fn is_out_of_date(error: &CertificateError) -> bool {
    use CertificateError::{Expired, ExpiredContext, NotValidYet, NotValidYetContext};
    matches!(error, Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. })
}

impl ServerCertVerifier for Trust {
    /// A certificate that is itself in the file needs no issuer and no name, since the user has said whose
    /// it is. That admits what `openssl req -x509` makes: an authority, with no name that TLS reads. The
    /// handshake still proves that the server has its key, and its dates are checked before all else.
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.authorities.verify_server_cert(own, intermediates, name, ocsp, now) {
            Err(Error::InvalidCertificate(error)) if self.listed.contains(own) && !is_out_of_date(&error) => {
                Ok(ServerCertVerified::assertion())
            }
            Err(Error::InvalidCertificate(error)) => {
                Err(Error::General(format!("the server's certificate {}", self.explain(&error, name))))
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.authorities.verify_tls12_signature(message, cert, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.authorities.verify_tls13_signature(message, cert, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.authorities.supported_verify_schemes()
    }
}
