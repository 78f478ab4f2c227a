//! A lane for each party, with a bar for each thing that it locked, across the deal's deadlines.
//!
//! It is HTML and not a picture, so that its text wraps and it fits any screen.

use earnest_core::{
    Cause, Decimal,
    report::{Lock, Moment, MomentKind, Report},
};
use indexmap::{IndexMap, IndexSet};
use maud::{Markup, html};

use super::{
    Progress,
    axis::{Axis, deadline_ms, origin_ms, time_text},
    conduct::Conduct,
};
use crate::words;

/// With more locks than this, a party's locks of one kind and fate share a bar.
const MOST_BARS: usize = 16;
/// The share of the track that a label needs, on a wide screen and on a narrow one.
const NUMBER_ROOM: [f64; 2] = [0.05, 0.09];
const TIME_ROOM: [f64; 2] = [0.14, 0.26];
/// Calls that are closer than this share a dot, so that each dot can be hit.
const DOT_ROOM: f64 = 0.04;

struct Chart<'a> {
    report: &'a Report,
    axis: Axis,
    origin_ms: i64,
    progress: Progress,
}

/// Each of a party's locks, or several that went the same way.
fn bars<'a>(report: &'a Report, party: &str) -> Vec<Vec<&'a Lock>> {
    let mut bars = IndexMap::<_, Vec<_>>::new();
    for (place, lock) in report.locks.iter().enumerate().filter(|(_, lock)| lock.party == party) {
        let apart = (report.locks.len() <= MOST_BARS).then_some(place);
        bars.entry((apart, lock.premium, &lock.action, lock.fate)).or_default().push(lock);
    }
    bars.into_values().collect()
}

pub(super) fn draw(report: &Report, conducts: &[Conduct<'_>], progress: Progress) -> Markup {
    let chart = Chart { report, axis: Axis::new(report, progress), origin_ms: origin_ms(report), progress };
    let deadlines = (1..=report.steps).rev().map(|step| (deadline_ms(report, step), step.to_string()));
    let times = chart.axis.times().filter(|&at_ms| at_ms >= chart.origin_ms);
    html! {
        div.timeline {
            (chart.scale("Deadline", deadlines, NUMBER_ROOM))
            (chart.scale("Time from the first call", times.map(|at_ms| (at_ms, chart.time(at_ms))), TIME_ROOM))
            @for conduct in conducts { (chart.lane(conduct)) }
        }
        (legend())
    }
}

fn legend() -> Markup {
    let bars = [
        ("redeemed", "asset delivered"),
        ("refunded", "asset returned"),
        ("refunded premium", "premium returned"),
        ("passed premium", "premium passed on, and covered by one received"),
        ("forfeited premium", "premium lost"),
        ("open", "still locked"),
    ];
    html! {
        ul.legend {
            @for (class, text) in bars { li { span.bar.(class) {} (text) } }
            li { span.dot {} "a call to a contract: point at it, or tap it" }
            li { span.bad { "▲" } "first broke the rules" }
        }
        p.quiet.note {
            "A premium is a small deposit that goes to the other side if its asset is locked in vain. "
            "Long waits are drawn shorter than they were."
        }
    }
}

fn kind(lock: &Lock) -> String {
    if let Some(level) = lock.action.strip_prefix("premium-") {
        return format!("level-{level} premium");
    }
    match lock.action.as_str() {
        "bid" => "bid".into(),
        "commit" => "sealed bid".into(),
        _ if !lock.premium => "asset".into(),
        action if action.contains("premium") => action.replace('-', " "),
        _ => "premium".into(),
    }
}

/// What became of some locks, and the class that shows it. A party that `is_whole` has won at least what it forfeits.
fn ending(first: &Lock, locks: &[&Lock], is_whole: bool) -> (&'static str, String) {
    let paid =
        || locks.iter().flat_map(|lock| lock.paid.iter().map(|(to, amount)| (to, *amount, &lock.symbol[..])));
    let to_others = || paid().filter(|(to, ..)| **to != first.party);
    let payees = match Vec::from_iter(IndexSet::<&str>::from_iter(to_others().map(|(to, ..)| &to[..]))) {
        few if few.len() <= 2 => few.join(" and "),
        many => format!("{} parties", many.len()),
    };
    let part = (to_others().count() < paid().count()).then(|| {
        let money = words::total(to_others().map(|(_, amount, symbol)| (amount, symbol)));
        format!("{money} to {payees}, the rest returned")
    });
    match first.fate {
        Some(Cause::Redeemed) => {
            ("redeemed", format!("✓ {}", part.unwrap_or(format!("delivered to {payees}"))))
        }
        Some(Cause::Refunded) => ("refunded", "↩ returned".into()),
        Some(Cause::Forfeited) if is_whole => {
            ("passed", format!("→ {}", part.unwrap_or(format!("passed on to {payees}"))))
        }
        Some(Cause::Forfeited) => ("forfeited", format!("✕ {}", part.unwrap_or(format!("lost to {payees}")))),
        None => ("open", "● still locked".into()),
    }
}

impl Chart<'_> {
    fn left(&self, at_ms: i64) -> String {
        format!("left:{:.2}%", self.axis.place(at_ms) * 100.0)
    }

    fn time(&self, at_ms: i64) -> String {
        time_text(self.origin_ms, at_ms)
    }

    /// Those of the labels that have room, the earlier in the list first.
    fn scale(&self, name: &str, labels: impl Iterator<Item = (i64, String)>, rooms: [f64; 2]) -> Markup {
        let (mut last, mut shown) = ([f64::INFINITY; 2], Vec::new());
        for (at_ms, text) in labels {
            let place = self.axis.place(at_ms);
            for (screen, class) in ["wide", "narrow"].into_iter().enumerate() {
                if (place - last[screen]).abs() >= rooms[screen] {
                    last[screen] = place;
                    shown.push(html! { span.tick.(class) style=(self.left(at_ms)) { (text) } });
                }
            }
        }
        html! { div.row.scale { span.what.quiet { (name) } div.track { @for label in shown { (label) } } } }
    }

    /// The lines that run down through a lane.
    fn rules(&self) -> Markup {
        let mut deadlines: Vec<i64> =
            (1..=self.report.steps).map(|step| deadline_ms(self.report, step)).collect();
        deadlines.dedup_by(|next, last| self.axis.place(*next) - self.axis.place(*last) < 0.01);
        html! {
            div.row.rules aria-hidden="true" {
                div.track {
                    @for at_ms in deadlines { span.deadline style=(self.left(at_ms)) {} }
                    @if let Progress::At(now_ms) = self.progress { span.now style=(self.left(now_ms)) {} }
                }
            }
        }
    }

    /// A dot for each call, and the mark of the first fault, which takes the place of a dot that it would cover.
    fn calls(&self, party: &str, fault_ms: Option<i64>) -> Markup {
        let is_call = |moment: &&Moment| matches!(moment.kind, MomentKind::Call | MomentKind::Rejected);
        let own = self
            .report
            .timeline
            .iter()
            .filter(is_call)
            .filter(|moment| moment.party.as_deref() == Some(party));
        let mut dots: Vec<Vec<&Moment>> = Vec::new();
        for moment in own {
            match dots.last_mut() {
                Some(dot) if self.axis.place(moment.at_ms) - self.axis.place(dot[0].at_ms) < DOT_ROOM => {
                    dot.push(moment)
                }
                _ => dots.push(vec![moment]),
            }
        }
        let covers = |dot: &[&Moment]| {
            fault_ms.is_some_and(|at_ms| {
                (self.axis.place(at_ms) - self.axis.place(dot[0].at_ms)).abs() < DOT_ROOM
            })
        };
        let marked = dots.iter().rposition(|dot| covers(dot));
        html! {
            @if let (Some(at_ms), None) = (fault_ms, marked) { span.sign.bad style=(self.left(at_ms)) { "▲" } }
            @for (place, dot) in dots.iter().enumerate() {
                @let is_refused = dot.iter().any(|moment| moment.kind == MomentKind::Rejected);
                span.call tabindex="0" aria-label="a call" style=(self.left(dot[0].at_ms)) {
                    @if marked == Some(place) { b.bad { "▲" } } @else if is_refused { b.bad { "✕" } } @else { span.dot {} }
                }
                div.tip role="tooltip" {
                    @for moment in dot {
                        p { (moment.text) small { (self.time(moment.at_ms)) " · " (moment.chain) " · block " (moment.height) } }
                    }
                }
            }
        }
    }

    fn lane(&self, conduct: &Conduct<'_>) -> Markup {
        let is_whole = conduct.party.premium_net >= Decimal::ZERO;
        html! {
            div.lane.fault[conduct.at_fault] {
                (self.rules())
                div.row {
                    span.what { b { bdi { (conduct.name) } } " " span.bad[conduct.at_fault].quiet[!conduct.at_fault] { (conduct.label) } }
                    div.track {
                        (self.calls(conduct.name, conduct.sign.as_ref().map(|(at_ms, _)| *at_ms)))
                    }
                    @if let Some((_, what)) = &conduct.sign { b.ending.deviation { "▲ " (what) } }
                }
                @for locks in bars(self.report, conduct.name) { (self.bar(&locks, is_whole)) }
            }
        }
    }

    fn bar(&self, locks: &[&Lock], is_whole: bool) -> Markup {
        let first = locks[0];
        let now_ms = match self.progress {
            Progress::At(now_ms) => now_ms.max(first.from_ms),
            Progress::Ended => deadline_ms(self.report, self.report.steps).max(first.from_ms),
        };
        let until_ms = locks.iter().map(|lock| lock.until_ms.unwrap_or(now_ms)).max().unwrap_or(now_ms);
        let width = (self.axis.place(until_ms) - self.axis.place(first.from_ms)) * 100.0;
        let (class, ending) = ending(first, locks, is_whole);
        let money = words::total(locks.iter().map(|lock| (lock.amount, lock.symbol.as_str())));
        html! {
            div.row.lock {
                span.what { span.quiet { (kind(first)) } " " span.strong[!first.premium] { (money) } }
                div.track {
                    span.bar.(class).premium[first.premium] style={ (self.left(first.from_ms)) (format!(";width:{width:.2}%")) } {}
                }
                span.ending {
                    span.(class).premium[first.premium] { (ending) } " "
                    span.quiet.nowrap {
                        @if first.fate.is_some() { "after " } @else { "for " } (words::span(until_ms.abs_diff(first.from_ms)))
                    }
                }
            }
        }
    }
}
