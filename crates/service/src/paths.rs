//! Paths as people write them.

use std::path::{Path, PathBuf};

/// The place that a path means when it is written in a file in `folder`. A leading `~` is the home folder.
///
/// If the path exists with `~` as the name of a folder, it is taken so: a key may have been made there.
pub fn resolve_path(folder: &Path, path: &Path) -> PathBuf {
    let literal = folder.join(path);
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) if !literal.exists() => home.join(rest),
        _ => literal,
    }
}
