//! A lane for each party, with a bar for each thing that it locked, across the deal's deadlines.

use earnest_core::{
    Cause, Step,
    report::{Lock, MomentKind, Report},
};
use indexmap::{IndexMap, IndexSet};
use maud::{Markup, html};

use super::{
    Progress,
    axis::{Axis, deadline_ms},
    conduct::Conduct,
};
use crate::words::{self, clipped};

const WIDTH: i32 = 1120;
const PLOT_LEFT: i32 = 320;
const PLOT_RIGHT: i32 = 860;
const HEAD: i32 = 44;
const LANE_HEAD: i32 = 30;
const ROW: i32 = 22;
const LANE_FOOT: i32 = 8;
/// With more locks than this, a party's locks of one kind and fate share a bar.
const MOST_BARS: usize = 16;

/// One lock, or several that went the same way.
struct Bar<'a> {
    first: &'a Lock,
    locks: Vec<&'a Lock>,
}

struct Lane<'a> {
    conduct: &'a Conduct<'a>,
    bars: Vec<Bar<'a>>,
    top: i32,
}

impl Lane<'_> {
    fn height(&self) -> i32 {
        LANE_HEAD + ROW * self.bars.len() as i32 + LANE_FOOT
    }
}

struct Chart<'a> {
    report: &'a Report,
    axis: Axis,
    progress: Progress,
}

fn bars<'a>(report: &'a Report, party: &str) -> Vec<Bar<'a>> {
    let mut bars = IndexMap::new();
    for (place, lock) in report.locks.iter().enumerate().filter(|(_, lock)| lock.party == party) {
        let apart = (report.locks.len() <= MOST_BARS).then_some(place);
        let bar = bars.entry((apart, lock.premium, &lock.action, lock.fate));
        bar.or_insert_with(|| Bar { first: lock, locks: Vec::new() }).locks.push(lock);
    }
    bars.into_values().collect()
}

pub(super) fn draw(report: &Report, conducts: &[Conduct<'_>], progress: Progress) -> Markup {
    let chart = Chart { report, axis: Axis::new(report, progress), progress };
    let (mut lanes, mut bottom) = (Vec::new(), HEAD);
    for conduct in conducts {
        let lane = Lane { conduct, bars: bars(report, conduct.name), top: bottom };
        bottom += lane.height();
        lanes.push(lane);
    }
    html! {
        div.scroll {
            svg.timeline viewBox={ "0 0 " (WIDTH) " " (bottom) } role="img"
                aria-label="A timeline of each party’s locked money. The table of events below says the same." {
                defs {
                    pattern #stripes width="6" height="6" patternUnits="userSpaceOnUse" patternTransform="rotate(45)" {
                        rect.stripe width="3" height="6" {}
                    }
                    pattern #mesh width="5" height="5" patternUnits="userSpaceOnUse" patternTransform="rotate(45)" {
                        path.mesh d="M0 2.5H5M2.5 0V5" {}
                    }
                }
                @for (index, lane) in lanes.iter().enumerate() {
                    rect.band.odd[index % 2 == 0].fault[lane.conduct.at_fault]
                        y=(lane.top) width=(WIDTH) height=(lane.height()) {}
                }
                (chart.deadlines(bottom))
                @for lane in &lanes { (chart.lane(lane)) }
                @if let Progress::At(now_ms) = progress {
                    @let x = chart.x(now_ms);
                    line.now x1=(x) x2=(x) y1=(HEAD - 6) y2=(bottom) { title { "now" } }
                }
            }
        }
        (legend())
    }
}

fn legend() -> Markup {
    let bars = [
        ("redeemed", "asset delivered"),
        ("refunded", "asset returned"),
        ("refunded premium", "premium returned"),
        ("forfeited premium", "premium lost"),
        ("open", "still locked"),
    ];
    html! {
        ul.legend {
            @for (class, text) in bars {
                li { svg width="30" height="14" aria-hidden="true" { rect.bar.(class) x="1" y="2" width="28" height="10" rx="2" {} } (text) }
            }
            li { svg width="12" height="14" aria-hidden="true" { circle.call cx="6" cy="7" r="3.5" {} } "a call to a contract" }
            li { span.bad { "▲" } "first broke the rules" }
        }
        p.quiet.note {
            "A premium is a small deposit that goes to the other side if its asset is locked in vain. "
            "Long waits are drawn shorter than they were."
        }
    }
}

impl Chart<'_> {
    fn x(&self, at_ms: i64) -> i32 {
        PLOT_LEFT + (self.axis.place(at_ms) * f64::from(PLOT_RIGHT - PLOT_LEFT)).round() as i32
    }

    /// The deadlines that have room for a label this wide, the last one always among them.
    fn spaced(&self, room: i32) -> Vec<Step> {
        let (mut steps, mut taken) = (Vec::new(), i32::MAX);
        for step in (0..=self.report.steps).rev() {
            let x = self.x(deadline_ms(self.report, step));
            if x + room <= taken {
                steps.push(step);
                taken = x;
            }
        }
        steps
    }

    fn deadlines(&self, bottom: i32) -> Markup {
        let at = |step| deadline_ms(self.report, step);
        html! {
            text.quiet x=(PLOT_LEFT - 28) y="14" text-anchor="end" { "deadline" }
            text.quiet x=(PLOT_LEFT - 28) y="31" text-anchor="end" { "time" }
            @for step in self.spaced(3) {
                line.deadline x1=(self.x(at(step))) x2=(self.x(at(step))) y1=(HEAD - 6) y2=(bottom) {}
            }
            @for step in self.spaced(24) {
                text.strong x=(self.x(at(step))) y="14" text-anchor="middle" {
                    @if step == 0 { "start" } @else { (step) }
                }
            }
            @for step in self.spaced(56) {
                text.quiet x=(self.x(at(step))) y="31" text-anchor="middle" { (words::offset(at(step))) }
            }
        }
    }

    fn lane(&self, lane: &Lane<'_>) -> Markup {
        let (conduct, middle) = (lane.conduct, lane.top + LANE_HEAD / 2 + 1);
        let mut calls: IndexMap<(i64, bool), Vec<&str>> = IndexMap::new();
        for moment in
            self.report.timeline.iter().filter(|moment| moment.party.as_deref() == Some(conduct.name))
        {
            if matches!(moment.kind, MomentKind::Call | MomentKind::Rejected) {
                calls
                    .entry((moment.at_ms, moment.kind == MomentKind::Rejected))
                    .or_default()
                    .push(&moment.text);
            }
        }
        html! {
            g.lane {
                text x="10" y=(middle + 5) {
                    title { (conduct.name) }
                    tspan.name { (clipped(conduct.name, 16)) }
                    tspan.bad[conduct.at_fault].quiet[!conduct.at_fault] dx="10" {
                        @if conduct.at_fault { "▲ " } (conduct.label)
                    }
                }
                @for (&(at_ms, refused), texts) in &calls {
                    g {
                        title { (words::offset(at_ms)) ": " (texts.join("\n")) }
                        @if refused {
                            text.bad.strong x=(self.x(at_ms)) y=(middle + 5) text-anchor="middle" { "✕" }
                        } @else {
                            circle.call cx=(self.x(at_ms)) cy=(middle) r="3.5" {}
                        }
                    }
                }
                @for (row, bar) in lane.bars.iter().enumerate() {
                    (self.bar(bar, lane.top + LANE_HEAD + ROW * row as i32 + ROW / 2))
                }
                @if let Some((at_ms, what)) = &conduct.sign {
                    @let x = self.x(*at_ms);
                    g.deviation {
                        line x1=(x) x2=(x) y1=(middle) y2=(lane.top + lane.height()) {}
                        path d={ "M" (x) " " (middle - 9) "l8 15h-16z" } {}
                        text.bad.strong.halo x=(x + 13) y=(middle + 5) { (what) }
                    }
                }
            }
        }
    }

    fn bar(&self, bar: &Bar<'_>, middle: i32) -> Markup {
        let (first, locks) = (bar.first, &bar.locks);
        let now_ms = match self.progress {
            Progress::At(now_ms) => now_ms.max(first.from_ms),
            Progress::Ended => deadline_ms(self.report, self.report.steps).max(first.from_ms),
        };
        let until_ms = locks.iter().map(|lock| lock.until_ms.unwrap_or(now_ms)).max().unwrap_or(now_ms);
        let (left, held) = (self.x(first.from_ms), words::span(until_ms.abs_diff(first.from_ms)));
        let paid = locks.iter().flat_map(|lock| &lock.paid).map(|(payee, _)| payee.as_str());
        let payees: IndexSet<&str> = paid.filter(|payee| *payee != first.party).collect();
        let payees = match payees.len() {
            0..=2 => {
                payees.iter().map(|payee| clipped(payee, 22 / payees.len())).collect::<Vec<_>>().join(", ")
            }
            many => format!("{many} parties"),
        };
        let (class, ending) = match first.fate {
            Some(Cause::Redeemed) => ("redeemed", format!("✓ delivered to {payees}")),
            Some(Cause::Refunded) => ("refunded", "↩ returned".into()),
            Some(Cause::Forfeited)
                if locks.iter().flat_map(|lock| &lock.paid).any(|(payee, _)| *payee == first.party) =>
            {
                let lost = locks.iter().flat_map(|lock| {
                    let to_others = lock.paid.iter().filter(|(payee, _)| *payee != first.party);
                    to_others.map(|(_, amount)| (*amount, lock.symbol.as_str()))
                });
                ("forfeited", format!("✕ {} to {payees}, the rest returned", words::total(lost)))
            }
            Some(Cause::Forfeited) => ("forfeited", format!("✕ lost to {payees}")),
            None => ("open", "● still locked".into()),
        };
        let money = words::total(locks.iter().map(|lock| (lock.amount, lock.symbol.as_str())));
        let kind = match first.action.as_str() {
            "bid" => "bid".into(),
            "commit" => "sealed bid".into(),
            _ if !first.premium => "asset".into(),
            action if action.contains("premium") => action.replace('-', " "),
            _ => "premium".into(),
        };
        let (room, thickness) = (37usize.saturating_sub(kind.len()), if first.premium { 8 } else { 14 });
        let short = match locks.len() {
            many @ 2.. if money.len() > room => format!("{many} deposits"),
            _ => clipped(&money, room),
        };
        html! {
            g.row {
                title { (first.party) "’s " (kind) ", " (money) ", locked for " (held) ": " (ending) }
                text x="22" y=(middle + 4) { tspan.quiet { (kind) } tspan.strong[!first.premium] dx="7" { (short) } }
                rect.bar.(class).premium[first.premium] x=(left) y=(middle - thickness / 2)
                    width=((self.x(until_ms) - left).max(3)) height=(thickness) rx="2" {}
                text.strong[!first.premium] x=(PLOT_RIGHT + 66) y=(middle + 4) text-anchor="end" { (held) }
                text.(class).premium[first.premium] x=(PLOT_RIGHT + 76) y=(middle + 4) { (clipped(&ending, 22)) }
            }
        }
    }
}
