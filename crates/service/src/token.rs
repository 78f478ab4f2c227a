//! Bearer tokens for control APIs.

use std::{fmt, path::Path, sync::Arc};

use subtle::ConstantTimeEq;
use tonic::{Request, Status, metadata::AsciiMetadataValue, service::Interceptor};
use zeroize::Zeroizing;

use crate::{ServiceError, random, read_unmarked, write_private};

/// A secret that a client must show. As an interceptor, it refuses calls that lack it.
#[derive(Clone)]
pub struct Token(Arc<Zeroizing<String>>);

impl fmt::Debug for Token {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Token")
    }
}

impl Token {
    /// Reads a token from an owner-only file.
    pub fn read(path: &Path) -> Result<Self, ServiceError> {
        let bytes = read_unmarked(path)?;
        let text = std::str::from_utf8(&bytes).map(str::trim).ok();
        let text = text.filter(|text| text.len() >= 16 && text.bytes().all(|byte| byte.is_ascii_graphic()));
        Ok(Self(Arc::new(Zeroizing::new(text.ok_or_else(|| ServiceError::BadToken(path.into()))?.into()))))
    }

    /// Reads a token, making one first if the file does not exist.
    pub fn read_or_create(path: &Path) -> Result<Self, ServiceError> {
        if !path.exists() {
            write_private(path, Zeroizing::new(hex::encode(random::<32>()?) + "\n").as_bytes())?;
        }
        Self::read(path)
    }

    /// Whether an `authorization` header shows this token. It takes the same time for any wrong token.
    pub fn admits(&self, header: &[u8]) -> bool {
        header.strip_prefix(b"Bearer ").is_some_and(|shown| shown.ct_eq(self.0.as_bytes()).into())
    }

    /// The interceptor with which a client shows this token.
    pub fn bearer(&self) -> Bearer {
        let mut header = AsciiMetadataValue::try_from(format!("Bearer {}", self.0.as_str())).ok();
        header.iter_mut().for_each(|header| header.set_sensitive(true));
        Bearer(header)
    }
}

impl Interceptor for Token {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        match request.metadata().get("authorization") {
            Some(header) if self.admits(header.as_bytes()) => Ok(request),
            _ => Err(Status::unauthenticated(
                "this call needs the right token, as `authorization: Bearer TOKEN`",
            )),
        }
    }
}

/// Adds a [`Token`] to every call. The default adds none.
#[derive(Clone, Debug, Default)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = &self.0 {
            request.metadata_mut().insert("authorization", header.clone());
        }
        Ok(request)
    }
}
