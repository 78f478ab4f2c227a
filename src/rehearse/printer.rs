//! A deal's timeline and report, as text or as JSON.

use std::sync::Mutex;

use earnest_core::{
    Decimal, duration_text, premium_change_text,
    report::{Moment, MomentKind, Report},
};
use earnest_dealfile::DealFile;
use indexmap::IndexMap;

use crate::output::{Tone, change_text, note, print_json, print_table, say, say_in};

fn changes(changes: &IndexMap<String, Decimal>) -> impl Iterator<Item = String> {
    changes.iter().map(|(balance, change)| change_text(balance, *change))
}

fn lines_or(lines: impl Iterator<Item = String>, otherwise: &str) -> String {
    lines.reduce(|text, line| format!("{text}\n{line}")).unwrap_or_else(|| otherwise.into())
}

/// Prints a deal as it is played: the timeline, then who gained and lost what, then the verdict.
pub(crate) struct Printer {
    json: bool,
    chain_width: usize,
    /// The times of the first line and of the latest.
    span_ms: Mutex<Option<(i64, i64)>>,
}

impl Printer {
    pub(crate) fn with_width(chain_width: usize, json: bool) -> Self {
        Self { json, chain_width, span_ms: Mutex::default() }
    }

    pub(crate) fn new(file: &DealFile, json: bool) -> Self {
        let deal = file.rules.deal();
        let widths = deal.chains.iter().map(|chain| chain.name.chars().count());
        let (printer, form) = (
            Self::with_width(widths.max().unwrap_or(0), json),
            if deal.hedged { "Hedged" } else { "Unhedged" },
        );
        let (count, delta) = (file.rules.last_step(), duration_text(deal.delta_ms));
        printer.line(
            Tone::Heading,
            &format!("{form} {}: {count} deadlines, Δ = {delta} apart\n", deal.outline().title),
        );
        printer
    }

    /// With `--json`, the timeline is progress, and goes to stderr.
    pub(crate) fn line(&self, tone: Tone, text: &str) {
        if self.json { note(text) } else { say_in(tone, text) }
    }

    pub(crate) fn tell(&self, moment: &Moment) {
        let tone = match moment.kind {
            MomentKind::Call | MomentKind::Refunded => Tone::Plain,
            MomentKind::Redeemed => Tone::Good,
            MomentKind::Forfeited => Tone::Notable,
            MomentKind::Rejected => Tone::Bad,
        };
        self.row(tone, moment.at_ms, &moment.chain, &moment.text);
    }

    /// Time counts from the first call, and never runs back, though one chain's clock may be behind another's.
    pub(crate) fn row(&self, tone: Tone, at_ms: i64, chain: &str, text: &str) {
        let mut span_ms = earnest_service::lock(&self.span_ms);
        let (first_ms, latest_ms) = span_ms.get_or_insert((at_ms, at_ms));
        *latest_ms = at_ms.max(*latest_ms);
        let seconds = latest_ms.abs_diff(*first_ms) as f64 / 1e3;
        let time = match seconds {
            ..600.0 => format!("{seconds:.2}s"),
            ..3570.0 => format!("{:.1}m", seconds / 60.0),
            _ => format!("{:.1}h", seconds / 3600.0),
        };
        self.line(tone, &format!("{time:>7}  {chain:<width$}  {text}", width = self.chain_width));
    }

    /// Tells the whole timeline of a deal that is over.
    pub(crate) fn told(&self, report: Report) -> Report {
        report.timeline.iter().for_each(|moment| self.tell(moment));
        report
    }

    pub(crate) fn conclude(&self, report: &Report) {
        if self.json {
            return print_json(report);
        }
        say!("");
        let rows = report.parties.iter().map(|(name, party)| {
            let net = premium_change_text(party.premium_net, report.unit.as_deref());
            let net = Some(format!("net {net}")).filter(|_| !party.premium_coins.is_empty());
            [
                name.clone(),
                lines_or(party.deviations.iter().cloned(), "complied"),
                lines_or(changes(&party.assets), "unchanged"),
                lines_or(changes(&party.premium_coins).chain(net), "none won or lost"),
            ]
        });
        print_table(["party", "play", "assets", "premiums"], rows);
        say_in(Tone::good_if(report.held()), &format!("\n{}", report.verdict));
    }
}
