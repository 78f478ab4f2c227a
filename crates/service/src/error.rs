//! How a daemon fails.

use std::{error::Error, io, net::SocketAddr, path::PathBuf};

/// Why a daemon cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant and fields")]
pub enum ServiceError {
    #[error("{}: {source}", .path.display())]
    File { path: PathBuf, source: io::Error },
    #[error("{} can be read by other users; run `chmod 600` on it", .0.display())]
    Exposed(PathBuf),
    #[error("{} holds no usable token", .0.display())]
    BadToken(PathBuf),
    #[error("{} is in use by another process", .0.display())]
    FolderInUse(PathBuf),
    #[error("{} has format {found}, and this version reads up to {known}; upgrade earnest", .path.display())]
    NewerFormat { path: PathBuf, found: u32, known: u32 },
    #[error("{} is not the data folder of an {expected}", .path.display())]
    ForeignFolder { path: PathBuf, expected: &'static str },
    #[error("cannot listen on {address}: {source}")]
    Bind { address: SocketAddr, source: io::Error },
    #[error("{0:?} is not an address; write HOST:PORT, or a URL that begins with http:// or https://")]
    BadAddress(String),
    #[error("{0}")]
    Transport(String),
    #[error("the system gives no random numbers: {0}")]
    Random(getrandom::Error),
}

impl ServiceError {
    /// Whether the fault lies in what the user gave, so that trying again would not help.
    pub fn is_bad_input(&self) -> bool {
        !matches!(self, Self::Bind { .. } | Self::Transport(_) | Self::Random(_))
    }

    /// Makes an I/O error name its file.
    pub fn at(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        |source| Self::File { path: path.into(), source }
    }

    pub(crate) fn transport(error: impl Error) -> Self {
        Self::Transport(with_root_cause(error.to_string(), &error))
    }
}

pub(crate) fn with_root_cause(text: String, error: &dyn Error) -> String {
    let root = std::iter::successors(error.source(), |&cause| cause.source()).last();
    match root.map(ToString::to_string) {
        Some(root) if !text.contains(&root) => format!("{text}: {root}"),
        _ => text,
    }
}
