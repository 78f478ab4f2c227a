//! A complaint about a file, before it is drawn.

use std::ops::Range;

/// Something wrong at a place in the text.
#[derive(Debug)]
pub(crate) struct Fault {
    /// `None` if an option is at fault, and no line.
    pub(crate) span: Option<Range<usize>>,
    pub(crate) cause: String,
    pub(crate) fix: String,
}

impl Fault {
    pub(crate) fn new(span: Range<usize>, cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { span: Some(span), cause: cause.into(), fix: fix.into() }
    }
}
