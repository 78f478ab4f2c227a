//! The agent's data folder.

use std::{
    io,
    path::{Path, PathBuf},
};

use earnest_service::{DataFolder, Format, ServiceError};

use crate::AgentError;

const FORMAT: Format = Format { daemon: "earnest-party-agent", version: 3 };

/// The data folder of an agent, held so that nothing else uses it.
pub struct Home(DataFolder);

impl Home {
    /// Opens or makes the folder. One in a newer format, or in use, is refused untouched.
    pub fn open(path: &Path) -> Result<Self, AgentError> {
        Ok(Self(DataFolder::open(path, FORMAT)?))
    }

    pub(crate) fn join(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Gives a file a name that no other has, and returns that.
    pub(crate) fn set_aside(&self, name: &str) -> io::Result<String> {
        let names = (1..=u32::MAX).map(|number| format!("{name}.damaged-{number}"));
        let kept_as =
            { names }.find(|kept_as| !self.join(kept_as).exists()).ok_or(io::ErrorKind::AlreadyExists)?;
        std::fs::rename(self.join(name), self.join(&kept_as)).map(|()| kept_as)
    }

    /// Marks the folder as being of today's format. Older records need no change, but an older program would
    /// misread the new ones, so this comes before any is written.
    pub(crate) fn upgrade(&self) -> Result<(), ServiceError> {
        self.0.upgrade(FORMAT)
    }
}
