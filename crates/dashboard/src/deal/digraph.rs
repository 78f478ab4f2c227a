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
use unicode_width::UnicodeWidthStr;

use super::{
    Progress,
    conduct::Conduct,
    tables::{self, class},
};
use crate::words::clipped;

/// Half the height of a party's box, and of an arrow's label.
const BOX_HALF: f64 = 24.0;
const TAG_HALF: f64 = 17.0;
/// The most that a column of text takes in a name, in an amount and in small print, in the widest of common fonts.
const NAME_PX: f64 = 11.0;
const AMOUNT_PX: f64 = 9.6;
const SMALL_PX: f64 = 7.6;
const NAME_COLUMNS: usize = 16;
const TEXT_COLUMNS: usize = 26;
/// More arrows than this leave no room for their labels.
const MOST_LABELS: usize = 16;
/// On a narrow screen the picture shrinks to this, below which its text could not be read, and then scrolls.
const LEAST_SCALE: f64 = 0.6;
const STATUSES: [Status; 4] = [Status::Redeemed, Status::Refunded, Status::Locked, Status::NeverMade];

type Point = (f64, f64);

/// A box by its centre, and half its width and height.
#[derive(Clone, Copy)]
struct Area(Point, Point);

impl Area {
    fn is_clear_of(self, Self(centre, half): Self) -> bool {
        let Self((x, y), (across, down)) = self;
        (x - centre.0).abs() > across + half.0 + 3.0 || (y - centre.1).abs() > down + half.1 + 3.0
    }

    /// Where a line from its centre toward a point is `gap` clear of it.
    fn rim(self, toward: Point, gap: f64) -> Point {
        let Self(centre, half) = self;
        let (dx, dy) = (toward.0 - centre.0, toward.1 - centre.1);
        let share = ((half.0 + gap) / dx.abs()).min((half.1 + gap) / dy.abs()).min(1.0);
        (centre.0 + dx * share, centre.1 + dy * share)
    }

    fn rect(self, radius: u8) -> Markup {
        let Self((x, y), (across, down)) = self;
        html! { rect x=(x - across) y=(y - down) width=(2.0 * across) height=(2.0 * down) rx=(radius) {} }
    }
}

fn half_width(text: &str, column_px: f64) -> f64 {
    (text.width() as f64 * column_px / 2.0 + 6.0).round()
}

/// A quadratic curve.
struct Curve([Point; 3]);

impl Curve {
    /// From one box to another, bowed to the left by `bow` at its middle.
    fn between(from: Area, to: Area, bow: f64) -> Self {
        let (Area(start, _), Area(end, _)) = (from, to);
        let (dx, dy) = (end.0 - start.0, end.1 - start.1);
        let push = 2.0 * bow / dx.hypot(dy).max(1.0);
        let control = (start.0.midpoint(end.0) + dy * push, start.1.midpoint(end.1) - dx * push);
        Self([from.rim(control, 3.0), control, to.rim(control, 7.0)])
    }

    /// The point so far along it, from 0 to 1.
    fn at(&self, share: f64) -> Point {
        let [from, control, to] = self.0;
        let mix = |a: Point, b: Point| (a.0 + (b.0 - a.0) * share, a.1 + (b.1 - a.1) * share);
        mix(mix(from, control), mix(control, to))
    }

    /// A place for a label of this size, as near its middle as what has been placed allows. Of those, it takes one
    /// that hides the fewest of the `others`.
    fn free_spot<'a>(
        &self,
        half: Point,
        taken: &[Area],
        others: impl Iterator<Item = &'a Self> + Clone,
    ) -> Option<Area> {
        let shares = (0..9).flat_map(|away| [0.5 - 0.04 * f64::from(away), 0.5 + 0.04 * f64::from(away)]);
        let spots = shares.map(|share| self.at(share)).map(|(x, y)| Area((x.round(), y.round()), half));
        let free = spots.filter(|spot| taken.iter().all(|other| spot.is_clear_of(*other)));
        free.min_by_key(|&spot| others.clone().filter(|other| other.crosses(spot)).count())
    }

    fn crosses(&self, area: Area) -> bool {
        (0..=40).any(|part| !area.is_clear_of(Area(self.at(f64::from(part) / 40.0), (0.0, 0.0))))
    }

    fn head(&self) -> Area {
        Area(self.0[2], (5.0, 5.0))
    }

    fn path(&self) -> String {
        let [from, control, to] = self.0.map(|(x, y)| format!("{x:.1} {y:.1}"));
        format!("M{from}Q{control} {to}")
    }
}

/// The centres of so many boxes, clockwise, around the origin.
fn seats(count: usize, spread: f64) -> Vec<Point> {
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
        ((across * spread * cosine).round(), (down * spread.sqrt() * sine).round())
    };
    (0..count).map(seat).collect()
}

/// A transfer, with the places of its sender and its recipient.
type Ends<'a> = (&'a TransferReport, usize, usize);

/// Where everything goes.
struct Layout {
    boxes: Vec<Area>,
    curves: Vec<Curve>,
    /// One for each curve, or none.
    labels: Vec<Area>,
}

impl Layout {
    fn new(ends: &[Ends<'_>], halves: &[f64], spread: f64, is_labelled: bool) -> Self {
        let seats = seats(halves.len(), spread).into_iter().zip(halves);
        let boxes: Vec<Area> = seats.map(|(centre, &half)| Area(centre, (half, BOX_HALF))).collect();
        let (mut curves, mut drawn) = (Vec::new(), HashMap::new());
        for &(_, from, to) in ends {
            let earlier: &mut f64 = drawn.entry((from, to)).or_default();
            let is_two_way = ends.iter().any(|&(_, back, forth)| (back, forth) == (to, from));
            let (least, more) = match (is_labelled, is_two_way) {
                (false, _) => (9.0, 9.0),
                // The way back around the ellipse bows inward, where there is less room.
                (true, true) if boxes.len() > 2 && (to + 1) % boxes.len() == from => (6.0, 44.0),
                (true, true) => (44.0, 44.0),
                (true, false) => (14.0, 44.0),
            };
            curves.push(Curve::between(boxes[from], boxes[to], least + more * *earlier));
            *earlier += 1.0;
        }
        Self { boxes, curves, labels: Vec::new() }
    }

    fn has_room(&self) -> bool {
        let mut boxes = self.boxes.iter().enumerate();
        boxes.all(|(place, own)| self.boxes[..place].iter().all(|other| own.is_clear_of(*other)))
    }

    fn labelled(mut self, ends: &[Ends<'_>], progress: Progress) -> Option<Self> {
        let mut taken = self.boxes.clone();
        taken.extend(self.curves.iter().map(Curve::head));
        let fixed = taken.len();
        for ((transfer, ..), curve) in ends.iter().zip(&self.curves) {
            let fate = half_width(tables::fate(transfer.status, progress), SMALL_PX);
            let half = (half_width(&goods(transfer), AMOUNT_PX).max(fate), TAG_HALF);
            let others = self.curves.iter().filter(|other| !std::ptr::eq(*other, curve));
            taken.push(curve.free_spot(half, &taken, others)?);
        }
        self.labels = taken.split_off(fixed);
        Some(self)
    }

    /// The smallest in which nothing covers anything. The labels go if none has room for them.
    fn best(ends: &[Ends<'_>], halves: &[f64], progress: Progress) -> Self {
        let roomy = |is_labelled| {
            let layouts = [1.0, 1.15, 1.3, 1.5, 1.8]
                .into_iter()
                .map(move |spread| Self::new(ends, halves, spread, is_labelled));
            layouts.filter(Self::has_room)
        };
        let labelled = roomy(true)
            .take_while(|_| ends.len() <= MOST_LABELS)
            .find_map(|own| own.labelled(ends, progress));
        labelled.or_else(|| roomy(false).next()).unwrap_or_else(|| Self::new(ends, halves, 3.0, false))
    }
}

fn goods(transfer: &TransferReport) -> String {
    // An amount is never cut, since what was left would be another amount.
    tables::goods(transfer).replace(&transfer.asset, &clipped(&transfer.asset, NAME_COLUMNS))
}

pub(super) fn draw(report: &Report, conducts: &[Conduct<'_>], progress: Progress) -> Markup {
    let half = |conduct: &Conduct<'_>| {
        let note = note(report, conduct, progress).unwrap_or_default();
        half_width(&clipped(conduct.name, NAME_COLUMNS), NAME_PX).max(half_width(&note, SMALL_PX)).max(44.0)
    };
    // A lot that nobody has won points at a box of its own.
    let is_unsold = report.transfers.iter().any(|transfer| transfer.to.is_none());
    let halves: Vec<f64> = conducts.iter().map(half).chain(is_unsold.then_some(44.0)).collect();
    let seat =
        |name: Option<&String>| name.map_or(Some(conducts.len()), |name| report.parties.get_index_of(name));
    let ends: Vec<_> = (report.transfers.iter())
        .filter_map(|transfer| Some((transfer, seat(Some(&transfer.from))?, seat(transfer.to.as_ref())?)))
        .collect();
    let Layout { boxes, curves, labels } = Layout::best(&ends, &halves, progress);
    let areas =
        || boxes.iter().chain(&labels).copied().chain(curves.iter().map(|own| Area(own.at(0.5), (0.0, 0.0))));
    let reach = |part: fn(Area) -> f64| areas().map(part).fold(0.0, f64::max) + 8.0;
    let side = reach(|Area(centre, half)| centre.0.abs() + half.0);
    let (top, bottom) =
        (reach(|Area(centre, half)| half.1 - centre.1), reach(|Area(centre, half)| half.1 + centre.1));
    let frame = format!("{:.0} {:.0} {:.0} {:.0}", -side, -top, 2.0 * side, top + bottom);
    html! {
        div.scroll { svg.digraph viewBox=(frame) width=((2.0 * side).round()) role="img"
            style={ "min-width:" ((2.0 * side * LEAST_SCALE).round()) "px" }
            aria-label="An arrow for each transfer. The table of transfers below says the same." {
            defs {
                @for status in STATUSES {
                    marker id={ "head-" (class(status)) } viewBox="0 0 10 10" refX="7" refY="5" orient="auto"
                        markerUnits="userSpaceOnUse" markerWidth="12" markerHeight="12" {
                        path.head.(class(status)) d="M0 0L10 5L0 10z" {}
                    }
                }
            }
            @for ((transfer, ..), curve) in ends.iter().zip(&curves) {
                path.arrow.(class(transfer.status)).thin[labels.is_empty()] d=(curve.path())
                    marker-end={ "url(#head-" (class(transfer.status)) ")" } {
                    title {
                        (transfer.from) " → " (tables::recipient(transfer)) ": " (tables::goods(transfer))
                        " on " (transfer.chain) ", " (tables::fate(transfer.status, progress))
                    }
                }
            }
            @for ((transfer, ..), &spot) in ends.iter().zip(&labels) { (label(transfer, spot, progress)) }
            @for (conduct, &area) in conducts.iter().zip(&boxes) { (party(report, conduct, area, progress)) }
            @if let Some(Area((x, y), _)) = boxes.get(conducts.len()) {
                text.quiet x=(x) y=(y + 5.0) text-anchor="middle" { "no winner" }
            }
        } }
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

fn label(transfer: &TransferReport, area: Area, progress: Progress) -> Markup {
    let Area((x, y), _) = area;
    html! {
        g.label text-anchor="middle" {
            (area.rect(6))
            text.strong x=(x) y=(y - 3.0) { (goods(transfer)) }
            text.small.(class(transfer.status)) x=(x) y=(y + 13.0) { (tables::fate(transfer.status, progress)) }
        }
    }
}

/// What stands under a party's name.
fn note(report: &Report, conduct: &Conduct<'_>, progress: Progress) -> Option<String> {
    let net = conduct.party.premium_net;
    let gain = (progress == Progress::Ended && net > Decimal::ZERO)
        .then(|| format!("got {}", report.premium_text(net)));
    let gain = gain.map(|text| if text.width() > TEXT_COLUMNS { "got premiums".into() } else { text });
    if conduct.at_fault { Some(format!("▲ {}", conduct.label)) } else { gain }
}

fn party(report: &Report, conduct: &Conduct<'_>, area: Area, progress: Progress) -> Markup {
    let (Area((x, y), _), note) = (area, note(report, conduct, progress));
    html! {
        g.party.fault[conduct.at_fault] text-anchor="middle" {
            title { (conduct.name) }
            (area.rect(10))
            text.name x=(x) y=(if note.is_some() { y - 3.0 } else { y + 5.0 }) { (clipped(conduct.name, NAME_COLUMNS)) }
            @if let Some(note) = note {
                text.small.bad[conduct.at_fault].good[!conduct.at_fault] x=(x) y=(y + 14.0) { (note) }
            }
        }
    }
}
