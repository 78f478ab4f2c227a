//! One deal: the answers first, and then the evidence.

mod answers;
mod axis;
mod conduct;
mod digraph;
mod progress;
mod tables;
mod timeline;

use earnest_core::{
    duration_text,
    report::{Outcome, Report},
};
use maud::{Markup, html};
pub use progress::Progress;

use crate::{
    page::{Home, Tone, badge, page},
    words,
};

/// A deal as one HTML file that needs no other.
pub fn report_file(title: &str, report: &Report) -> String {
    page(Home::File, title, &view(title, None, report, Progress::Ended))
}

/// A deal as a page of the dashboard. It keeps itself fresh until the deal has ended.
/// `start_ms` counts from 1970.
pub fn deal_page(title: &str, id: &str, start_ms: u64, report: &Report, progress: Progress) -> String {
    let view = view(title, Some((id, start_ms)), report, progress);
    page(Home::Server, title, &html! { div #deal data-live[progress != Progress::Ended] { (view) } })
}

pub(crate) fn outcome_badge(outcome: Outcome) -> Markup {
    match outcome {
        Outcome::Completed => badge(Tone::Good, "completed"),
        Outcome::Aborted => badge(Tone::Warn, "aborted"),
        Outcome::Partial => badge(Tone::Warn, "partly completed"),
    }
}

fn guarantee(held: bool, name: &str, meaning: &str) -> Markup {
    let (tone, not) = if held { (Tone::Good, "") } else { (Tone::Bad, "not ") };
    html! { span title=(meaning) { (badge(tone, &format!("{not}{name}"))) } }
}

fn view(title: &str, origin: Option<(&str, u64)>, report: &Report, progress: Progress) -> Markup {
    let mut kind =
        if report.title.is_empty() { format!("{} deal", report.kind) } else { report.title.clone() };
    kind.get_mut(..1).into_iter().for_each(str::make_ascii_uppercase);
    let conducts = conduct::of_all(report, progress);
    html! {
        h1 { (title) }
        p.quiet {
            (kind) " · " (report.parties.len()) " parties · "
            @if report.unhedged { "hedging off" } @else { "hedging on" }
            " · " (report.steps) " deadlines, " (duration_text(report.delta_ms)) " apart"
            @if let Some((id, start_ms)) = origin {
                " · " span.nowrap { (words::clock(start_ms)) " UTC" }
                small #id { "Deal " code { (id) } }
            }
        }
        section #verdict .card {
            @if let Progress::At(now_ms) = progress {
                @let passed = (now_ms.max(0).unsigned_abs() / report.delta_ms.max(1)).min(report.steps.into());
                p.badges { (badge(Tone::Busy, "running")) }
                p.lead { "The deal is under way. " (passed) " of " (report.steps) " deadlines have passed." }
            } @else {
                p.badges {
                    (outcome_badge(report.outcome))
                    (guarantee(report.guarantees.safe, "safe", "Nobody who kept to the rules paid without being paid."))
                    (guarantee(report.guarantees.hedged, "hedged", "Whoever kept to the rules was paid for assets locked in vain."))
                }
                p.lead { (report.verdict) }
            }
        }
        (answers::draw(report, &conducts, progress))
        div.pair.stacked[report.parties.len() > 5] {
            section #digraph .card { h2 { "Who gives what to whom" } (digraph::draw(report, &conducts, progress)) }
            section #payoffs .card { h2 { "Payoffs" } (tables::payoffs(report, &conducts, progress)) }
        }
        section #timeline .card { h2 { "What was locked, and for how long" } (timeline::draw(report, &conducts, progress)) }
        (tables::transfers(report, progress))
        (tables::moments(report))
    }
}
