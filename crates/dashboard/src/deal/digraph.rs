//! The parties on an ellipse, and an arrow for each transfer.

use std::{
    collections::HashMap,
    f64::consts::{PI, TAU},
};

use earnest_core::{
    Decimal, Status,
    report::{Report, TransferReport},
};
use maud::{Markup, html};

use super::{
    Progress,
    conduct::Conduct,
    tables::{self, class},
};
use crate::words::clipped;

/// Half the width and height of a party's box.
const BOX: Point = (66.0, 24.0);
/// The same for an arrow's label.
const TAG: Point = (44.0, 17.0);
/// More arrows than this leave no room for their labels.
const MOST_LABELS: usize = 16;
const STATUSES: [Status; 4] = [Status::Redeemed, Status::Refunded, Status::Locked, Status::NeverMade];

type Point = (f64, f64);

/// A quadratic curve.
struct Curve([Point; 3]);

impl Curve {
    /// From one centre to another, bowed to the left by `bow` at its middle.
    fn between(from: Point, to: Point, bow: f64) -> Self {
        let (dx, dy) = (to.0 - from.0, to.1 - from.1);
        let push = 2.0 * bow / dx.hypot(dy).max(1.0);
        let control = (from.0.midpoint(to.0) + dy * push, from.1.midpoint(to.1) - dx * push);
        Self([rim(from, control, 3.0), control, rim(to, control, 7.0)])
    }

    /// The point so far along it, from 0 to 1.
    fn at(&self, share: f64) -> Point {
        let [from, control, to] = self.0;
        let mix = |a: Point, b: Point| (a.0 + (b.0 - a.0) * share, a.1 + (b.1 - a.1) * share);
        mix(mix(from, control), mix(control, to))
    }

    /// A place for its label, as near its middle as the labels already placed allow.
    fn free_spot(&self, taken: &[Point]) -> Point {
        let is_free = |spot: &Point| {
            taken
                .iter()
                .all(|other| (spot.0 - other.0).abs() > 2.0 * TAG.0 || (spot.1 - other.1).abs() > 2.0 * TAG.1)
        };
        [0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74]
            .map(|share| self.at(share))
            .into_iter()
            .find(is_free)
            .unwrap_or(self.at(0.5))
    }

    fn path(&self) -> String {
        let [from, control, to] = self.0.map(|(x, y)| format!("{x:.1} {y:.1}"));
        format!("M{from}Q{control} {to}")
    }
}

/// Where a line from the centre of a box toward a point is `gap` clear of the box.
fn rim(centre: Point, toward: Point, gap: f64) -> Point {
    let (dx, dy) = (toward.0 - centre.0, toward.1 - centre.1);
    let share = ((BOX.0 + gap) / dx.abs()).min((BOX.1 + gap) / dy.abs()).min(1.0);
    (centre.0 + dx * share, centre.1 + dy * share)
}

/// The centres of so many boxes, clockwise, around the origin.
fn seats(count: usize) -> Vec<Point> {
    let many = count as f64;
    let (across, down) = match count {
        ..=2 => (185.0, 0.0),
        3 => (215.0, 135.0),
        4 | 5 => (200.0, 160.0),
        _ => (56.0 * many.max(8.0), 27.0 * many.max(8.0)),
    };
    let first = if count == 2 { PI } else { -PI / 2.0 };
    let seat = |index: usize| {
        let (sine, cosine) = (first + TAU * index as f64 / many).sin_cos();
        ((across * cosine).round(), (down * sine).round())
    };
    (0..count).map(seat).collect()
}

pub(super) fn draw(report: &Report, conducts: &[Conduct<'_>], progress: Progress) -> Markup {
    // A lot that nobody has won points at a box of its own.
    let is_unsold = report.transfers.iter().any(|transfer| transfer.to.is_none());
    let seats = seats(conducts.len() + usize::from(is_unsold));
    let seat =
        |name: Option<&String>| name.map_or(Some(conducts.len()), |name| report.parties.get_index_of(name));
    let ends: Vec<_> = (report.transfers.iter())
        .filter_map(|transfer| Some((transfer, seat(Some(&transfer.from))?, seat(transfer.to.as_ref())?)))
        .collect();
    let (is_labelled, mut drawn) = (ends.len() <= MOST_LABELS, HashMap::new());
    let mut arrows = Vec::new();
    for &(transfer, from, to) in &ends {
        let earlier: &mut f64 = drawn.entry((from, to)).or_default();
        let is_two_way = ends.iter().any(|&(_, back, forth)| (back, forth) == (to, from));
        let (least, more) = match (is_labelled, is_two_way) {
            (false, _) => (9.0, 9.0),
            // The way back around the ellipse bows inward, where there is less room.
            (true, true) if seats.len() > 2 && (to + 1) % seats.len() == from => (6.0, 44.0),
            (true, true) => (44.0, 44.0),
            (true, false) => (14.0, 44.0),
        };
        arrows.push((transfer, Curve::between(seats[from], seats[to], least + more * *earlier)));
        *earlier += 1.0;
    }
    let mut spots = Vec::new();
    for (_, curve) in arrows.iter().filter(|_| is_labelled) {
        spots.push(curve.free_spot(&spots));
    }
    let points = || seats.iter().copied().chain(arrows.iter().map(|(_, curve)| curve.at(0.5)));
    let reach = |part: fn(Point) -> f64| points().map(part).fold(0.0, f64::max);
    let (side, top, bottom) =
        (reach(|p| p.0.abs()) + BOX.0 + 8.0, reach(|p| -p.1) + 32.0, reach(|p| p.1) + 32.0);
    let frame = format!("{:.0} {:.0} {:.0} {:.0}", -side, -top, 2.0 * side, top + bottom);
    html! {
        svg.digraph viewBox=(frame) width=((2.0 * side).round()) role="img"
            aria-label="An arrow for each transfer. The table of transfers below says the same." {
            defs {
                @for status in STATUSES {
                    marker id={ "head-" (class(status)) } viewBox="0 0 10 10" refX="7" refY="5" orient="auto"
                        markerUnits="userSpaceOnUse" markerWidth="12" markerHeight="12" {
                        path.head.(class(status)) d="M0 0L10 5L0 10z" {}
                    }
                }
            }
            @for (transfer, curve) in &arrows {
                path.arrow.(class(transfer.status)).thin[!is_labelled] d=(curve.path())
                    marker-end={ "url(#head-" (class(transfer.status)) ")" } {
                    title {
                        (transfer.from) " → " (tables::recipient(transfer)) ": " (tables::goods(transfer))
                        " on " (transfer.chain) ", " (tables::fate(transfer.status, progress))
                    }
                }
            }
            @for ((transfer, _), &spot) in arrows.iter().zip(&spots) { (label(transfer, spot, progress)) }
            @for (conduct, &centre) in conducts.iter().zip(&seats) { (party(report, conduct, centre, progress)) }
            @if let Some((x, y)) = seats.get(conducts.len()) {
                text.quiet x=(x) y=(y + 5.0) text-anchor="middle" { "no winner" }
            }
        }
        ul.legend {
            @for status in STATUSES.into_iter().filter(|status| ends.iter().any(|end| end.0.status == *status)) {
                li {
                    svg width="34" height="10" aria-hidden="true" { path.arrow.(class(status)) d="M0 5H34" {} }
                    (tables::fate(status, progress))
                }
            }
        }
    }
}

fn label(transfer: &TransferReport, (x, y): Point, progress: Progress) -> Markup {
    let (x, y) = (x.round(), y.round());
    html! {
        g.label text-anchor="middle" {
            rect x=(x - TAG.0) y=(y - TAG.1) width=(2.0 * TAG.0) height=(2.0 * TAG.1) rx="6" {}
            text.strong.halo x=(x) y=(y - 3.0) { (clipped(&tables::goods(transfer), 18)) }
            text.halo.(class(transfer.status)) x=(x) y=(y + 13.0) { (tables::fate(transfer.status, progress)) }
        }
    }
}

fn party(report: &Report, conduct: &Conduct<'_>, (x, y): Point, progress: Progress) -> Markup {
    let net = conduct.party.premium_net;
    let note = match conduct.at_fault {
        true => Some(format!("▲ {}", conduct.label)),
        false => (progress == Progress::Ended && net > Decimal::ZERO)
            .then(|| format!("got {}", report.premium_text(net))),
    };
    html! {
        g.party.fault[conduct.at_fault] text-anchor="middle" {
            title { (conduct.name) }
            rect x=(x - BOX.0) y=(y - BOX.1) width=(2.0 * BOX.0) height=(2.0 * BOX.1) rx="10" {}
            text.name x=(x) y=(if note.is_some() { y - 3.0 } else { y + 5.0 }) { (clipped(conduct.name, 12)) }
            @if let Some(note) = note {
                text.small.bad[conduct.at_fault].good[!conduct.at_fault] x=(x) y=(y + 14.0) { (clipped(&note, 19)) }
            }
        }
    }
}
