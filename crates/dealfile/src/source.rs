//! The text of a file, and errors that point into it.

use std::{fmt, fs::File, io::Read, marker::PhantomData, path::Path};

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use serde::de::DeserializeOwned;
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

pub(crate) use crate::fault::Fault;
use crate::settings::Setting;

/// The largest deal, genesis or configuration file.
pub const MAX_FILE_BYTES: usize = 1 << 20;

/// A TOML file's name and text.
#[derive(Clone, Debug)]
pub struct Source {
    name: String,
    text: String,
}

/// Why a file is refused. It displays as the cause, the line itself and the fix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileError {
    /// The line at fault, counted from 1, unless the file as a whole is.
    pub line: Option<usize>,
    /// What is wrong.
    pub cause: String,
    /// What to do.
    pub fix: String,
    rendered: String,
}

impl fmt::Display for FileError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.rendered)
    }
}

impl std::error::Error for FileError {}

impl FileError {
    fn whole(name: &str, cause: impl fmt::Display, fix: &str) -> Self {
        let cause = printable(&format!("{name}: {cause}"));
        Self { line: None, rendered: format!("{cause}\n  = help: {fix}"), cause, fix: fix.into() }
    }
}

/// Text from a file must not steer the terminal that shows it.
fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() && c != '\n' { '\u{fffd}' } else { c }).collect()
}

fn decode(bytes: &[u8]) -> Option<String> {
    // TOML begins with an ASCII character, so UTF-16 shows itself even without a byte-order mark.
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(bytes.to_vec()).ok(),
    };
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().map(|&pair| unit(pair))).collect::<Result<_, _>>().ok()
}

impl Source {
    /// Reads a file of at most [`MAX_FILE_BYTES`].
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let (name, mut bytes) = (path.display().to_string(), Vec::new());
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| FileError::whole(&name, error, "give the path of a readable file"))?;
        Self::new(&name, &bytes)
    }

    /// Takes UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends.
    pub fn new(name: &str, bytes: &[u8]) -> Result<Self, FileError> {
        if bytes.len() > MAX_FILE_BYTES {
            return Err(FileError::whole(name, "the file is larger than the limit of 1 MiB", "shorten it"));
        }
        let text = decode(bytes).ok_or_else(|| {
            FileError::whole(name, "the file is neither UTF-8 nor UTF-16 text", "save it as UTF-8")
        })?;
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
        Ok(Self { name: name.into(), text })
    }

    /// The bundled deal file of this name.
    pub fn example(name: &str) -> Option<Self> {
        let stem = name.strip_suffix(".toml").unwrap_or(name);
        let (name, text) = crate::EXAMPLES.iter().find(|(known, _)| known.eq_ignore_ascii_case(stem))?;
        Some(Self { name: format!("{name}.toml"), text: (*text).into() })
    }

    /// The name that errors use.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The text, as UTF-8 with Unix line ends.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Reads the file as plain TOML.
    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        toml::from_str(&self.text).map_err(|error| self.toml_error(&error, "correct this line"))
    }

    /// Reads a genesis or configuration file as a deal file is read: keys in any letter case, numbers with or
    /// without quotes, and fractions exactly. A fraction or a time reaches `T` as its text.
    pub fn settings<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        let root = Spanned::new(0..0, DeValue::Table(self.document()?.into_inner()));
        Setting(&root).read(PhantomData).map_err(|refusal| self.error(refusal.0))
    }

    pub(crate) fn document(&self) -> Result<Spanned<DeTable<'_>>, FileError> {
        let fix =
            "mend the TOML: each line is key = value or a [table], and text such as \"1%\" needs quotes";
        DeTable::parse(&self.text).map_err(|error| self.toml_error(&error, fix))
    }

    fn toml_error(&self, error: &toml::de::Error, fix: &str) -> FileError {
        self.error(Fault::new(error.span().unwrap_or(0..0), error.message(), fix))
    }

    pub(crate) fn error(&self, fault: Fault) -> FileError {
        let Some(span) = fault.span else { return FileError::whole(&self.name, fault.cause, &fault.fix) };
        let start = self.text.floor_char_boundary(span.start);
        let line_end = self.text[start..].find('\n').map_or(self.text.len(), |length| start + length);
        let end = self.text.floor_char_boundary(span.end).clamp(start, line_end);
        let line = self.text[..start].matches('\n').count() + 1;
        let (cause, fix) = (printable(&fault.cause), printable(&fault.fix));
        let snippet =
            Snippet::source(&self.text).path(&self.name).annotation(AnnotationKind::Primary.span(start..end));
        let title = Level::ERROR.no_name().primary_title(format!("line {line}: {cause}"));
        let rendered = Renderer::plain().render(&[title.element(snippet).element(Level::HELP.message(&fix))]);
        FileError { line: Some(line), rendered: printable(&rendered), cause, fix }
    }
}
