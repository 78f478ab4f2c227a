//! A deal's timeline and report, as text or as JSON.

use std::io::Write;

use earnest_core::{
    Decimal, duration_text, premium_change_text,
    report::{Moment, Report},
};
use earnest_dealfile::DealFile;
use indexmap::IndexMap;

use crate::output::{list_text, print_json, print_table, say};

fn changes_text(changes: &IndexMap<String, Decimal>) -> String {
    let each = changes.iter().map(|(balance, change)| format!("{} {balance}", change.with_sign()));
    if changes.is_empty() { "unchanged".into() } else { list_text(each) }
}

/// Prints a deal as it is played: the timeline, then who gained and lost what, then the verdict.
pub(crate) struct Printer {
    pub(crate) json: bool,
    pub(crate) chain_width: usize,
}

impl Printer {
    pub(crate) fn new(file: &DealFile, json: bool) -> Self {
        let deal = file.rules.deal();
        let printer = Self {
            json,
            chain_width: deal.chains.iter().map(|chain| chain.name.chars().count()).max().unwrap_or(0),
        };
        let form = if deal.hedged { "Hedged" } else { "Unhedged" };
        let (steps, delta) = (file.rules.last_step(), duration_text(deal.delta_ms));
        printer.line(&format!("{form} {} deal: {steps} steps of Δ = {delta}\n", deal.kind_name()));
        printer
    }

    /// With `--json`, the timeline is progress, and goes to stderr.
    pub(crate) fn line(&self, text: &str) {
        if self.json {
            let _ = writeln!(std::io::stderr(), "{text}");
        } else {
            say!("{text}");
        }
    }

    pub(crate) fn tell(&self, moment: &Moment) {
        self.row(moment.at_ms, moment.step, &moment.chain, &moment.text);
    }

    pub(crate) fn row(&self, at_ms: i64, step: u32, chain: &str, text: &str) {
        let seconds = at_ms as f64 / 1e3;
        let time = match seconds.abs() {
            ..600.0 => format!("{seconds:.2}s"),
            ..7200.0 => format!("{:.1}m", seconds / 60.0),
            _ => format!("{:.1}h", seconds / 3600.0),
        };
        self.line(&format!(
            "{time:>7}  step {:<2} {chain:<width$}  {text}",
            step.max(1),
            width = self.chain_width
        ));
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
            let play =
                if party.deviations.is_empty() { "complied".into() } else { party.deviations.join(", ") };
            let net = premium_change_text(party.premium_net, report.unit.as_deref());
            [name.clone(), play, net, changes_text(&party.premium_coins), changes_text(&party.assets)]
        });
        print_table(["party", "play", "net premium", "in coins", "assets"], rows);
        say!("\n{}", report.verdict);
    }
}
