//! A running agent's configuration file: read again, and copied into backups.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    path::{Path, PathBuf},
    sync::Mutex,
};

use earnest_party_agent::{Config, ConfigFile};
use earnest_service::{lock, read_private, resolve_path, write_private};
use toml::de::{DeString, DeTable, DeValue};

use super::agent_setup::Setup;
use crate::output::Failure;

/// The top-level keys that a reload puts in force.
const RELOADED: [&str; 5] = ["peer", "policy", "max_live_deals", "max_backlog", "max_calls_per_second"];
/// The keys that name a file which a backup holds, but for a `key` in a `tls` table.
const FILES: [&str; 5] = ["token_file", "cert", "ca", "keystore", "wallet"];
/// The keys whose files a backup leaves where they are. A node writes its cookie anew at each start.
const PASSWORDS: [&str; 5] =
    ["passphrase_file", "password_file", "rpc_password_file", "authorization_file", "cookie_file"];

pub(crate) struct AgentFile {
    path: PathBuf,
    folder: PathBuf,
    token: PathBuf,
    /// As it was when the agent started.
    first_text: String,
    /// As it was last read, and as it was at the last reload that succeeded.
    read_text: Mutex<String>,
    adopted_text: Mutex<String>,
}

/// A path in the file.
struct Mention {
    /// The tables and the key that lead to it, each in its [`plain`] spelling.
    keys: Vec<String>,
    span: Range<usize>,
    path: String,
}

/// A key as the manual spells it.
fn plain(key: &str) -> String {
    key.trim().to_lowercase().replace(['-', ' '], "_")
}

/// A value on one line, with its numbers as `text` has them.
fn inline(value: &toml::Spanned<DeValue<'_>>, text: &str) -> String {
    let string = |text: &str| toml::Value::from(text).to_string();
    match value.get_ref() {
        DeValue::String(own) => string(own),
        DeValue::Array(items) => {
            format!("[{}]", Vec::from_iter(items.iter().map(|item| inline(item, text))).join(", "))
        }
        DeValue::Table(table) => {
            let entry = |(key, value): (&toml::Spanned<DeString<'_>>, _)| {
                format!("{} = {}", string(key.get_ref()), inline(value, text))
            };
            format!("{{ {} }}", Vec::from_iter(BTreeSet::from_iter(table.iter().map(entry))).join(", "))
        }
        _ => text[value.span()].into(),
    }
}

/// A file's top-level settings, either those that a reload puts in force or the others.
fn settings(text: &str, reloaded: bool) -> BTreeMap<String, String> {
    let table = DeTable::parse(text).map(toml::Spanned::into_inner).unwrap_or_default();
    let all = table.iter().map(|(key, value)| (plain(key.get_ref()), inline(value, text)));
    all.filter(|(key, _)| RELOADED.contains(&key.as_str()) == reloaded).collect()
}

fn find_strings(value: &toml::Spanned<DeValue<'_>>, keys: &mut Vec<String>, found: &mut Vec<Mention>) {
    match value.get_ref() {
        DeValue::String(text) => {
            found.push(Mention { keys: keys.clone(), span: value.span(), path: text.to_string() })
        }
        DeValue::Array(items) => items.iter().for_each(|item| find_strings(item, keys, found)),
        DeValue::Table(table) => find_in_table(table, keys, found),
        _ => {}
    }
}

fn find_in_table(table: &DeTable<'_>, keys: &mut Vec<String>, found: &mut Vec<Mention>) {
    for (key, value) in table {
        keys.push(plain(key.get_ref()));
        find_strings(value, keys, found);
        keys.pop();
    }
}

fn quoted(path: &Path) -> String {
    toml::Value::String(path.to_string_lossy().into()).to_string()
}

impl AgentFile {
    pub(crate) fn new(setup: &Setup) -> Self {
        let absolute =
            |path: &Path| std::path::absolute(Path::new(".").join(path)).unwrap_or_else(|_| path.into());
        Self {
            path: absolute(&setup.file),
            folder: absolute(&setup.folder),
            token: absolute(&setup.config.token_path()),
            first_text: setup.text.clone(),
            read_text: setup.text.clone().into(),
            adopted_text: setup.text.clone().into(),
        }
    }

    /// The top-level settings in which a text differs from the one that the agent started with, and that a reload
    /// does not put in force.
    fn needing_restart(&self, text: &str) -> Vec<String> {
        let [old, new] = [&self.first_text[..], text].map(|text| settings(text, false));
        let keys: BTreeSet<&String> = old.keys().chain(new.keys()).collect();
        keys.into_iter().filter(|key| old.get(*key) != new.get(*key)).cloned().collect()
    }

    /// The configuration that the agent runs by, whatever the file now says.
    fn text_in_force(&self) -> String {
        let adopted = lock(&self.adopted_text).clone();
        if self.needing_restart(&adopted).is_empty() {
            return adopted;
        }
        let settings = settings(&self.first_text, false).into_iter().chain(settings(&adopted, true));
        settings.map(|(key, value)| format!("{key} = {value}\n")).collect()
    }
}

impl ConfigFile for AgentFile {
    fn read(&self) -> Result<(Config, Vec<String>), String> {
        let setup = Setup::read(&self.path).map_err(Failure::into_message)?;
        let unapplied = self.needing_restart(&setup.text);
        *lock(&self.read_text) = setup.text;
        Ok((setup.config, unapplied))
    }

    fn adopt(&self) {
        lock(&self.adopted_text).clone_from(&lock(&self.read_text));
    }

    fn copy_into(&self, folder: &Path) -> Result<(), String> {
        let mut text = self.text_in_force();
        let mut mentions = Vec::new();
        find_in_table(
            DeTable::parse(&text).map_err(|error| error.to_string())?.get_ref(),
            &mut Vec::new(),
            &mut mentions,
        );
        // From the end, so that no replacement moves a span that is still to come.
        mentions.sort_by_key(|mention| std::cmp::Reverse(mention.span.start));
        let mut names = Vec::new();
        for Mention { keys, span, path } in mentions {
            let source = resolve_path(&self.folder, Path::new(&path));
            let keys: Vec<&str> = keys.iter().map(String::as_str).collect();
            let new = match keys[..] {
                ["data"] => PathBuf::from("."),
                [.., last] if PASSWORDS.contains(&last) => source,
                [.., last] if FILES.contains(&last) || keys.ends_with(&["tls", "key"]) => {
                    let safe =
                        keys.join(".").replace(|c: char| !c.is_alphanumeric() && !"._-".contains(c), "_");
                    let name = if names.contains(&safe) { format!("{safe}.{}", names.len()) } else { safe };
                    let bytes =
                        std::fs::read(&source).map_err(|error| format!("{}: {error}", source.display()))?;
                    write_private(&folder.join(&name), &zeroize::Zeroizing::new(bytes))
                        .map_err(|error| error.to_string())?;
                    names.push(name.clone());
                    name.into()
                }
                _ => continue,
            };
            text.replace_range(span, &quoted(&new));
        }
        let token =
            read_private(&self.token).and_then(|token| write_private(&folder.join("control.token"), &token));
        token
            .and_then(|()| write_private(&folder.join("agent.toml"), text.as_bytes()))
            .map_err(|error| error.to_string())
    }
}
