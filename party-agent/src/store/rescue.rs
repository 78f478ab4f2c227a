//! Tells a damaged database from a failing disk, and reads what can still be read of either.

use std::{
    io,
    panic::{AssertUnwindSafe, catch_unwind},
};

use redb::{Database, Error, StorageBackend, backends::InMemoryBackend};

/// redb panics at some kinds of damaged page.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(Error::Corrupted("a page cannot be read".into())))
}

/// Whether the file's bytes are at fault, so that no later try can succeed.
pub(super) fn is_damage(error: &Error) -> bool {
    match error {
        Error::Io(error) => matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof),
        Error::Corrupted(_) | Error::UpgradeRequired(_) | Error::TableDoesNotExist(_) => true,
        Error::TableTypeMismatch(_) | Error::TableIsMultimap(_) | Error::TypeDefinitionChanged(_) => true,
        _ => false,
    }
}

/// Every page is checked as a database opens. Otherwise one flipped bit could hide all the live deals.
pub(crate) fn checking_builder() -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_check_integrity_on_open(true);
    builder
}

/// A database in memory, from the bytes of one on disk.
pub(super) fn copy_of(bytes: &[u8], builder: &redb::Builder) -> Result<Database, Error> {
    let copy = InMemoryBackend::new();
    let filled = copy.set_len(bytes.len() as u64).and_then(|()| copy.write(0, bytes));
    filled.map_err(|error| io::Error::other(error.to_string()))?;
    guarded(|| Ok(builder.create_with_backend(copy)?))
}
