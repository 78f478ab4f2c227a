//! A daemon's data folder: owner-only, locked while in use, and under a format version.

use std::{
    fs::{self, DirBuilder, File, OpenOptions, TryLockError},
    io::{self, Read, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::atomic::{AtomicU32, Ordering},
};

use zeroize::Zeroizing;

use crate::ServiceError;

/// The version stands in a file of its own because opening a redb file writes to it, and a newer
/// format must be left untouched.
const FORMAT_FILE: &str = "FORMAT";

/// Whose data a folder holds, and in which layout.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    /// The daemon, such as `earnest-chain-node`.
    pub daemon: &'static str,
    /// The newest layout that this build reads, and the one that it writes.
    pub version: u32,
}

impl Format {
    fn stamp(self, folder: &Path) -> Result<(), ServiceError> {
        write_private(&folder.join(FORMAT_FILE), format!("{} {}\n", self.daemon, self.version).as_bytes())
    }
}

/// A folder that this process alone is using.
#[derive(Debug)]
pub struct DataFolder {
    path: PathBuf,
    version: AtomicU32,
    _lock: File,
}

impl DataFolder {
    /// Opens a folder, making it first if need be.
    pub fn open(path: &Path, format: Format) -> Result<Self, ServiceError> {
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(ServiceError::at(path))?;
        let lock = File::open(path).map_err(ServiceError::at(path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => ServiceError::FolderInUse(path.into()),
            TryLockError::Error(source) => ServiceError::at(path)(source),
        })?;
        let marker = path.join(FORMAT_FILE);
        let found = match fs::read_to_string(&marker) {
            Ok(text) => {
                let version =
                    text.trim().strip_prefix(format.daemon).and_then(|rest| rest.trim().parse().ok());
                version.ok_or(ServiceError::ForeignFolder { path: path.into(), expected: format.daemon })?
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                format.stamp(path)?;
                format.version
            }
            Err(error) => return Err(ServiceError::at(marker)(error)),
        };
        if found > format.version {
            return Err(ServiceError::NewerFormat { path: path.into(), found, known: format.version });
        }
        Ok(Self { path: path.into(), version: AtomicU32::new(found), _lock: lock })
    }

    /// The version that the folder states. Opening it leaves an older one as it is.
    pub fn version(&self) -> u32 {
        self.version.load(Ordering::Relaxed)
    }

    /// States a newer version, so that older programs refuse the folder. That must succeed before anything
    /// is written which they would misread. If it fails, as on a full disk, the folder is as it was and stays
    /// usable, and it can be tried again.
    pub fn upgrade(&self, format: Format) -> Result<(), ServiceError> {
        if self.version() < format.version {
            format.stamp(&self.path)?;
            self.version.store(format.version, Ordering::Relaxed);
        }
        Ok(())
    }

    /// A file in the folder.
    pub fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}

fn owner_only() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).mode(0o600);
    options
}

fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")))?
        .sync_all()
}

/// Opens or makes an owner-only redb file.
pub fn open_database(path: &Path, cache_bytes: usize) -> Result<redb::Database, redb::Error> {
    let builder = || {
        let mut builder = redb::Builder::new();
        builder.set_cache_size(cache_bytes);
        builder
    };
    if !path.exists() {
        // Made under another name, so that a kill meanwhile leaves no half-made database.
        let draft = path.with_extension("new");
        let file = owner_only().truncate(true).open(&draft)?;
        drop(builder().create_with_backend(redb::backends::FileBackend::new(file))?);
        fs::rename(&draft, path)?;
        sync_parent(path)?;
    }
    Ok(builder().open(path)?)
}

/// Begins a durable write. It saves what a restart after a kill would otherwise work out from the whole file.
pub fn begin_write(database: &redb::Database) -> Result<redb::WriteTransaction, redb::Error> {
    let mut write = database.begin_write()?;
    write.set_quick_repair(true);
    Ok(write)
}

/// Writes an owner-only file durably, and all at once or not at all.
pub fn write_private(path: &Path, content: &[u8]) -> Result<(), ServiceError> {
    let write = || {
        let mut draft = path.as_os_str().to_owned();
        draft.push(".new");
        let mut file = owner_only().truncate(true).open(&draft)?;
        file.set_permissions(fs::Permissions::from_mode(0o600))?;
        file.write_all(content)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        sync_parent(path)
    };
    write().map_err(ServiceError::at(path))
}

/// Reads a file of secrets, of at most 64 KiB, unless other users could read it too.
pub fn read_private(path: &Path) -> Result<Zeroizing<Vec<u8>>, ServiceError> {
    const LIMIT: usize = 64 << 10;
    let file = File::open(path).map_err(ServiceError::at(path))?;
    if file.metadata().map_err(ServiceError::at(path))?.permissions().mode() & 0o077 != 0 {
        return Err(ServiceError::Exposed(path.into()));
    }
    // Room for all of it from the first, so that growing leaves no copy behind.
    let mut content = Zeroizing::new(Vec::with_capacity(LIMIT + 1));
    file.take(LIMIT as u64).read_to_end(&mut content).map_err(ServiceError::at(path))?;
    Ok(content)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: Format = Format { daemon: "earnest-test", version: 1 };

    #[test]
    fn a_folder_serves_one_process_one_daemon_and_no_newer_format() {
        let dir = tempfile::tempdir().unwrap();
        let held = DataFolder::open(dir.path(), Format { version: 2, ..FIRST }).unwrap();
        assert!(matches!(DataFolder::open(dir.path(), FIRST), Err(ServiceError::FolderInUse(_))));
        drop(held);
        assert!(matches!(
            DataFolder::open(dir.path(), FIRST),
            Err(ServiceError::NewerFormat { found: 2, .. })
        ));
        let other = Format { daemon: "earnest-other", version: 2 };
        assert!(matches!(DataFolder::open(dir.path(), other), Err(ServiceError::ForeignFolder { .. })));
    }

    #[test]
    fn an_older_folder_is_restamped_on_request_and_survives_a_failure_to() {
        let (dir, second) = (tempfile::tempdir().unwrap(), Format { version: 2, ..FIRST });
        let stamp = || fs::read_to_string(dir.path().join(FORMAT_FILE)).unwrap();
        drop(DataFolder::open(dir.path(), FIRST).unwrap());
        let folder = DataFolder::open(dir.path(), second).unwrap();

        // With a folder in the way of the draft, the write fails whoever runs the test.
        fs::create_dir(dir.path().join("FORMAT.new")).unwrap();
        assert!(folder.upgrade(second).is_err());
        assert_eq!((folder.version(), stamp().as_str()), (1, "earnest-test 1\n"));

        fs::remove_dir(dir.path().join("FORMAT.new")).unwrap();
        folder.upgrade(second).unwrap();
        folder.upgrade(FIRST).unwrap();
        assert_eq!((folder.version(), stamp().as_str()), (2, "earnest-test 2\n"));
    }

    #[test]
    fn a_secret_that_others_can_read_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("secret");
        write_private(&path, b"hush").unwrap();
        assert_eq!(*read_private(&path).unwrap(), b"hush");
        fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
        assert!(matches!(read_private(&path), Err(ServiceError::Exposed(_))));
    }
}
