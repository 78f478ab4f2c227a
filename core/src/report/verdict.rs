//! The guarantees, and the sentence that sums a deal up.

use indexmap::IndexMap;

use super::{Guarantees, Outcome, PartyReport, Report};
use crate::Decimal;

/// `a`, `a and b`, or `a, b and c`.
fn listed(mut items: Vec<String>) -> String {
    match items.pop() {
        Some(last) if !items.is_empty() => format!("{} and {last}", items.join(", ")),
        last => last.unwrap_or_default(),
    }
}

impl Report {
    /// Works out [`Report::guarantees`] and [`Report::verdict`] from the parties. Call it again after
    /// changing who counts as compliant.
    pub fn judge(&mut self) {
        let wronged = |test: fn(&PartyReport) -> bool| {
            self.parties.iter().find(|(_, party)| party.compliant && test(party))
        };
        let robbed = wronged(|party| !party.safe);
        let short = wronged(|party| party.premium_net < party.premium_owed);
        self.guarantees = Guarantees { safe: robbed.is_none(), hedged: short.is_none() };
        let conclusion = match (robbed, short) {
            (Some((name, _)), _) => {
                format!("{name} complied and paid without being paid, so it was not safe")
            }
            (_, Some((name, party))) => format!(
                "{name} complied and nets a premium of {} where it is owed {}, so it was not hedged",
                party.premium_net, party.premium_owed
            ),
            _ => format!("{}, and every compliant party is safe and hedged", self.payments()),
        };
        self.verdict = format!("{}: {conclusion}.", self.story());
    }

    fn story(&self) -> String {
        let ending = match self.outcome {
            Outcome::Completed => "completed",
            Outcome::Aborted => "was aborted",
            Outcome::Partial => "went through only in part",
        };
        let deviators = || self.parties.iter().filter(|(_, party)| !party.compliant);
        let has_culprit = deviators().any(|(_, party)| party.missed.is_some());
        let mut by_deed: IndexMap<String, Vec<String>> = IndexMap::new();
        for (name, party) in deviators() {
            let deed = match party.deviations.iter().find_map(|how| how.strip_prefix("halt@")) {
                // Another party ended the deal before this one's turn to leave came.
                Some(_) if has_culprit && party.missed.is_none() && party.deviations.len() == 1 => continue,
                Some(step) => format!("walked away at {step}"),
                None => format!("deviated ({})", party.deviations.join(", ")),
            };
            by_deed.entry(deed).or_default().push(name.clone());
        }
        match listed(by_deed.into_iter().map(|(deed, names)| format!("{} {deed}", listed(names))).collect()) {
            nobody if nobody.is_empty() => format!("The deal {ending}"),
            culprits => format!("The deal {ending} after {culprits}"),
        }
    }

    fn payments(&self) -> String {
        let nets = || self.parties.iter().map(|(name, party)| (name, party.premium_net));
        let paid: Vec<String> = (nets().filter(|(_, net)| *net < Decimal::ZERO))
            .map(|(name, net)| format!("{name} paid {}", net.negated()))
            .collect();
        let won: Vec<String> = nets()
            .filter(|(_, net)| *net > Decimal::ZERO)
            .map(|(name, net)| format!("{name} got {net}"))
            .collect();
        match won.len() {
            0 => "nobody lost a premium".into(),
            1..=3 => format!("{} in premiums, {}", listed(paid), listed(won)),
            many => format!("{} in premiums, {many} parties were compensated", listed(paid)),
        }
    }
}
