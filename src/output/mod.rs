//! What a command prints, and how it exits.

mod failure;
mod table;
mod terminal;
mod words;

pub(crate) use failure::{Exit, Failure};
pub(crate) use table::{print_table, table_lines};
pub(crate) use terminal::{Tone, note, print_json, print_raw, say, say_in, warn, width};
pub(crate) use words::{amount_text, change_text, list_text, time_text};
