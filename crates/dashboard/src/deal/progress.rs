//! How far a deal has come.

/// Whether a report is the last word on its deal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// All is settled.
    Ended,
    /// The deal is being played, and the report covers it up to this time from its start.
    At(i64),
}
