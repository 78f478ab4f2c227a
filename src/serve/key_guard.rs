//! Tells an agent's first start from a mistake in its `data` path.
//!
//! An agent with a new key looks healthy, while the old key's deals go unplayed and its money is lost. So a
//! note beside the configuration says which key it last ran with, and where that was.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use earnest_service::{NOTICE, write_private};
use serde::{Deserialize, Serialize};

use crate::output::Failure;

/// How many slips of the keyboard still make a typo.
const SLIPS: usize = 2;

#[derive(PartialEq, Deserialize, Serialize)]
struct LastRun {
    /// The public key.
    key: String,
    /// Relative to the configuration's folder if it is inside, so that the two can move together.
    data: PathBuf,
    /// Where the disk that holds it was mounted, unless that was the root.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    mount: Option<PathBuf>,
}

pub(crate) struct KeyGuard {
    config: PathBuf,
    folder: PathBuf,
    data: PathBuf,
    last: Option<LastRun>,
    is_new: bool,
}

/// A folder that cannot be looked into counts, so that opening it gives the true reason.
pub(crate) fn holds_key(data: &Path) -> bool {
    data.join("key").try_exists().unwrap_or(true)
}

fn note_path(config: &Path) -> PathBuf {
    config.with_added_extension("last-key")
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn is_mount_point(path: &Path) -> bool {
    let device = |path: &Path| fs::metadata(path).ok().map(|found| found.dev());
    device(path).zip(path.parent().and_then(device)).is_some_and(|(own, outer)| own != outer)
}

fn name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

impl KeyGuard {
    /// Refuses a `data` folder that holds no key where one is surely meant. It makes nothing.
    pub(crate) fn check(config: &Path, data: &Path) -> Result<Self, Failure> {
        let absolute = |path| std::path::absolute(path).map_err(Failure::input);
        let (config, data) = (absolute(config)?, absolute(data)?);
        let guard = Self {
            last: fs::read(note_path(&config)).ok().and_then(|note| serde_json::from_slice(&note).ok()),
            folder: config.parent().unwrap_or(&config).into(),
            is_new: !holds_key(&data),
            config,
            data,
        };
        match guard.is_new.then(|| guard.mistake()).flatten() {
            None => Ok(guard),
            Some(mistake) => Err(Failure::input(format!(
                "{data} holds no key, and {mistake}\n  = help: correct `data` in {}; if you do want a new key, \
                 run `earnest keygen --data {data}`",
                guard.config.display(),
                data = guard.data.display(),
            ))),
        }
    }

    fn mistake(&self) -> Option<String> {
        if let Some(last) = &self.last {
            let was = self.folder.join(&last.data);
            // A folder that alone is gone, or empty, was most likely wiped on purpose.
            let is_unmounted = was.parent().is_some_and(|parent| !parent.exists())
                || last.mount.as_ref().is_some_and(|mount| !is_mount_point(mount));
            if was != self.data || is_unmounted {
                return Some(format!(
                    "this configuration last ran with the key {} in {}",
                    last.key,
                    was.display()
                ));
            }
        }
        let mut missing = self.data.ancestors().take_while(|path| !path.exists()).map(name);
        if let Some(part) = missing.find(|part| part.starts_with(['~', '$'])) {
            return Some(format!("{part} is not expanded here; write the path in full, or from ~/"));
        }
        self.look_alike().map(|other| format!("{}, which is spelt much the same, does", other.display()))
    }

    /// A folder with a key, beside both the configuration and `data`, that no other configuration there names.
    fn look_alike(&self) -> Option<PathBuf> {
        if self.data.parent() != Some(&self.folder) {
            return None;
        }
        let is_other_config =
            |path: &PathBuf| *path != self.config && path.is_file() && name(path).ends_with(".toml");
        let is_claimed = |other: &str| {
            let configs = entries(&self.folder).filter(is_other_config);
            configs.filter_map(|path| fs::read_to_string(path).ok()).any(|text| text.contains(other))
        };
        // Folders that differ by a number belong to a series of agents.
        let unnumbered = |name: &str| name.replace(|c: char| c.is_ascii_digit(), "");
        let own = name(&self.data);
        entries(&self.folder).find(|path| {
            let other = name(path);
            let slips = strsim::damerau_levenshtein(&own.to_lowercase(), &other.to_lowercase());
            let is_near = slips <= SLIPS && 2 * slips < other.len() && unnumbered(&own) != unnumbered(&other);
            is_near && path.join("key").is_file() && !is_claimed(&other)
        })
    }

    /// Says what is unusual about the key that was opened, and notes it for the next start.
    pub(crate) fn opened(self, key: &str) {
        let data = self.data.display();
        if self.is_new {
            tracing::warn!(target: NOTICE, key, "MADE A NEW KEY in {data}. If this agent has a key already, stop it and correct `data`");
        }
        if let Some(last) = self.last.as_ref().filter(|last| last.key != key) {
            let was = self.folder.join(&last.data);
            tracing::warn!(target: NOTICE, "this configuration last ran with another key, {} in {}, whose deals are not being played", last.key, was.display());
        }
        if self.data.iter().any(|part| part == "~") {
            tracing::warn!(target: NOTICE, "the key is in {data}, where ~ is a folder's name; stop the agent and move it to your home folder");
        }
        self.note(key);
    }

    /// Notes the key for the next start.
    pub(crate) fn note(&self, key: &str) {
        let data = self.data.strip_prefix(&self.folder).unwrap_or(&self.data);
        let mount = self.data.ancestors().find(|path| is_mount_point(path)).map(Path::to_owned);
        let now = LastRun { key: key.into(), data: data.into(), mount };
        let text = serde_json::to_string(&now).ok().filter(|_| self.last.as_ref() != Some(&now));
        // Configurations are often mounted read-only.
        if let Some(Err(error)) = text.map(|text| write_private(&note_path(&self.config), text.as_bytes())) {
            tracing::debug!("cannot note which key is in use: {error}");
        }
    }

    /// For a key that the user has just asked for, whatever came before.
    pub(crate) fn note_new(config: &Path, data: &Path, key: &str) {
        if let Ok(guard) = Self::check(config, data) {
            guard.note(key);
        }
    }
}
