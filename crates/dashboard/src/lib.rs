//! Earnest's deals and networks as HTML and SVG. It does no I/O: the coordinator serves these pages, and
//! `earnest run --report` writes one to a file.
//!
//! Names come from deal files, so all markup goes through `maud`, which escapes whatever is spliced in.

mod deal;
mod form;
mod overview;
mod page;
mod words;

pub use deal::{Progress, deal_page, report_file};
pub use form::{Example, Form, Order};
pub use overview::{ChainRow, DealRow, Overview, PartyRow, Stage, overview_page};
pub use page::{SCRIPT, SCRIPT_PATH, message_page};
