//! Where a time lies on the timeline.
//!
//! Parties act at block speed and then wait for deadlines, which may be a million times as long. On an even
//! scale the calls would be one smudge, so each stretch between two happenings is as wide as its square root.

use earnest_core::{Step, report::Report};

use super::Progress;

/// The share of the width that goes to deadlines which came after the deal had ended, at most.
const AFTERMATH: f64 = 0.25;

pub(super) fn deadline_ms(report: &Report, step: Step) -> i64 {
    i64::try_from(report.delta_ms.saturating_mul(step.into())).unwrap_or(i64::MAX)
}

/// Times count from the first call, since parties need not wait for the start that the deadlines count from.
pub(super) fn origin_ms(report: &Report) -> i64 {
    report.timeline.iter().map(|moment| moment.at_ms).min().unwrap_or(0)
}

/// A time in words, from the first call.
pub(super) fn time_text(origin_ms: i64, at_ms: i64) -> String {
    crate::words::span(at_ms.max(origin_ms).abs_diff(origin_ms))
}

pub(super) struct Axis {
    /// Times in order, each with its place from 0 to 1.
    knots: Vec<(i64, f64)>,
}

impl Axis {
    pub(super) fn new(report: &Report, progress: Progress) -> Self {
        let moments = || report.timeline.iter().map(|moment| moment.at_ms);
        let deadlines = (1..=report.steps).map(|step| deadline_ms(report, step));
        let (now_ms, end_ms) = match progress {
            Progress::At(now_ms) => (Some(now_ms), i64::MAX),
            Progress::Ended => (None, moments().max().unwrap_or(i64::MAX)),
        };
        // The present is a knot only outside the deal's span, so that the picture holds still as it passes.
        let outside =
            now_ms.filter(|now_ms| !(origin_ms(report)..=deadline_ms(report, report.steps)).contains(now_ms));
        let mut times: Vec<i64> =
            moments().chain(deadlines).chain(outside).chain([origin_ms(report)]).collect();
        times.sort_unstable();
        times.dedup();
        let root = |pair: &[i64]| (pair[1].abs_diff(pair[0]) as f64).sqrt();
        let sum = |after: bool| -> f64 {
            times.windows(2).filter(|pair| (pair[0] >= end_ms) == after).map(root).sum()
        };
        let (played, idle) = (sum(false), sum(true));
        let allowed = played * AFTERMATH / (1.0 - AFTERMATH);
        let squeeze = if allowed > 0.0 && idle > allowed { allowed / idle } else { 1.0 };
        let whole = (played + idle * squeeze).max(1.0);
        let mut knots: Vec<(i64, f64)> = times.first().map(|&first| (first, 0.0)).into_iter().collect();
        let mut place = 0.0;
        for pair in times.windows(2) {
            place += root(pair) * if pair[0] >= end_ms { squeeze } else { 1.0 } / whole;
            knots.push((pair[1], place));
        }
        Self { knots }
    }

    /// The times at which something happened or fell due.
    pub(super) fn times(&self) -> impl Iterator<Item = i64> {
        self.knots.iter().map(|&(time, _)| time)
    }

    /// A time's place, from 0 to 1.
    pub(super) fn place(&self, at_ms: i64) -> f64 {
        let next = self.knots.partition_point(|&(time, _)| time < at_ms);
        match (next.checked_sub(1).map(|before| self.knots[before]), self.knots.get(next)) {
            (Some((from_ms, from)), Some(&(to_ms, to))) => {
                from + (to - from) * at_ms.abs_diff(from_ms) as f64 / to_ms.abs_diff(from_ms) as f64
            }
            (Some(_), None) => 1.0,
            (None, _) => 0.0,
        }
    }
}
