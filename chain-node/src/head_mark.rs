//! The height of the latest empty block.
//!
//! An empty block follows from the last full one, so the database need not hear of it, and a commit there
//! writes tens of kilobytes. The height alone is kept, so that a restart neither loses a block that was
//! published nor fills it. It is overwritten in place and not synced: a kill cannot lose it, and after a power
//! cut the wall clock gives the same blocks again.

use std::{
    fs::{File, OpenOptions},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use earnest_service::ServiceError;

/// A file of 16 bytes: the height, big-endian, and then its complement.
pub(crate) struct HeadMark {
    file: File,
    path: PathBuf,
}

impl HeadMark {
    /// A chain that `is_new` starts from block 0, whatever an earlier one has left here.
    pub(crate) fn open(path: &Path, is_new: bool) -> Result<Self, ServiceError> {
        let file =
            OpenOptions::new().read(true).write(true).create(true).truncate(is_new).mode(0o600).open(path);
        Ok(Self { file: file.map_err(ServiceError::at(path))?, path: path.into() })
    }

    /// The height, unless the file is new or torn.
    pub(crate) fn read(&self) -> Option<u64> {
        let mut bytes = [0; 16];
        self.file.read_exact_at(&mut bytes, 0).ok()?;
        let both = u128::from_be_bytes(bytes);
        let height = (both >> 64) as u64;
        (height == !(both as u64)).then_some(height)
    }

    pub(crate) fn write(&self, height: u64) -> Result<(), ServiceError> {
        let both = u128::from(height) << 64 | u128::from(!height);
        self.file.write_all_at(&both.to_be_bytes(), 0).map_err(ServiceError::at(&self.path))
    }
}
