//! Reads deal files. Amounts are read exactly, and every refusal names the line, the cause and the fix.

mod builder;
mod examples;
mod fault;
mod fields;
mod kinds;
mod options;
mod prices;
mod settings;
mod source;

pub use examples::EXAMPLES;
pub use kinds::DealFile;
pub use options::{KnownAsset, KnownChain, Options};
pub use source::{FileError, MAX_FILE_BYTES, Source};
