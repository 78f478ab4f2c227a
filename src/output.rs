//! What a command prints, and how it exits.

use std::{
    fmt::Display,
    io::{BufWriter, Write},
    process::ExitCode,
    time::{Duration, UNIX_EPOCH},
};

use comfy_table::{Table, presets};
use tonic::{Code, Status};

/// Like `println!`, but a reader that has gone, as `head` does, is no reason to panic.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stdout(), $($text)*);
    }};
}

pub(crate) use say;

/// The exit status of every command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    /// It succeeded, and any guarantees held.
    Held = 0,
    /// A guarantee was broken for a compliant party.
    Broken = 1,
    BadInput = 2,
    Unfinished = 3,
}

impl Exit {
    pub(crate) fn held_if(held: bool) -> Self {
        if held { Self::Held } else { Self::Broken }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

/// Why a command failed.
#[derive(Debug)]
pub(crate) struct Failure {
    exit: Exit,
    message: String,
}

impl Failure {
    pub(crate) fn input(message: impl Display) -> Self {
        Self { exit: Exit::BadInput, message: message.to_string() }
    }

    pub(crate) fn unfinished(message: impl Display) -> Self {
        Self { exit: Exit::Unfinished, message: message.to_string() }
    }

    pub(crate) fn into_message(self) -> String {
        self.message
    }

    pub(crate) fn report(self) -> Exit {
        earnest_service::print_error(&format!("error: {}", self.message));
        self.exit
    }
}

macro_rules! failures {
    ($($error:ty => $is_bad_input:expr),* $(,)?) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                let is_bad_input: fn(&$error) -> bool = $is_bad_input;
                if is_bad_input(&error) { Self::input(error) } else { Self::unfinished(error) }
            }
        }
    )*};
}

failures! {
    earnest_bitcoin::Error => earnest_bitcoin::Error::is_bad_input,
    earnest_chain_node::NodeError => earnest_chain_node::NodeError::is_bad_input,
    earnest_coordinator::daemon::DaemonError => earnest_coordinator::daemon::DaemonError::is_bad_input,
    earnest_coordinator::RunError => |_| false,
    earnest_core::DeviationError => |_| true,
    earnest_core::quote::QuoteError => |_| true,
    earnest_dealfile::FileError => |_| true,
    earnest_evm::Error => earnest_evm::Error::is_bad_input,
    earnest_party_agent::AgentError => earnest_party_agent::AgentError::is_bad_input,
    earnest_service::ServiceError => earnest_service::ServiceError::is_bad_input,
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let text = earnest_service::status_text(&status);
        match status.code() {
            Code::InvalidArgument | Code::NotFound | Code::FailedPrecondition => Self::input(text),
            Code::Unauthenticated | Code::PermissionDenied | Code::OutOfRange => Self::input(text),
            _ => Self::unfinished(text),
        }
    }
}

/// Prints a warning on stderr, which leaves JSON on stdout clean.
pub(crate) fn warn(text: &str) {
    let _ = writeln!(std::io::stderr(), "warning: {text}");
}

/// Prints one JSON document.
pub(crate) fn print_json(value: &impl serde::Serialize) {
    let mut out = BufWriter::new(std::io::stdout().lock());
    let _ = serde_json::to_writer_pretty(&mut out, value).map(|()| writeln!(out));
}

/// Prints aligned columns under a header.
pub(crate) fn print_table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    say!("{}", table.trim_fmt());
}

/// The items between commas, or `nothing`.
pub(crate) fn list_text<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "nothing".into() } else { items.join(", ") }
}

/// A chain time in UTC.
pub(crate) fn time_text(time_ms: u64) -> String {
    const YEAR_10000_MS: u64 = 253_402_300_800_000;
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(time_ms.min(YEAR_10000_MS - 1)))
        .to_string()
}
