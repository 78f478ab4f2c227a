//! Who walked away, whose money was stuck, and who paid whom.

use earnest_core::{
    Cause, Decimal,
    report::{Lock, Outcome, PartyReport, Report},
};
use indexmap::IndexMap;
use maud::{Markup, html};

use super::{Progress, conduct::Conduct};
use crate::words;

/// A card is read at a glance, so the rest of a long answer is folded away.
const LINES: usize = 4;

pub(super) fn draw(report: &Report, conducts: &[Conduct<'_>], progress: Progress) -> Markup {
    let nobody = match progress {
        Progress::Ended if report.unhedged && report.outcome != Outcome::Completed => [
            "Nobody. All kept to the rules.",
            "Nobody’s. No asset was locked in vain.",
            "Nobody. Hedging was off, so walking away cost nothing.",
        ],
        Progress::Ended => [
            "Nobody. All kept to the rules.",
            "Nobody’s. No asset was locked in vain.",
            "Nobody had to pay compensation.",
        ],
        Progress::At(_) => ["Nobody so far.", "No asset is locked now.", "Nobody so far."],
    };
    let cheated = conducts.iter().any(|conduct| conduct.at_fault && !conduct.halts);
    html! {
        div.answers {
            (card("walked", if cheated { "Who broke the rules?" } else { "Who walked away?" }, &deviators(conducts), nobody[0]))
            (card("stuck", "Whose money was stuck?", &stuck(report, progress), nobody[1]))
            (card("paid", "Who paid whom?", &payments(report), nobody[2]))
        }
    }
}

fn card(id: &str, question: &str, lines: &[Markup], otherwise: &str) -> Markup {
    let (first, rest) = lines.split_at(lines.len().min(LINES));
    html! {
        section.card.answer.found[!lines.is_empty()] id=(id) {
            h2 { (question) }
            @if lines.is_empty() { p { (otherwise) } }
            @for line in first { p { (line) } }
            @if !rest.is_empty() {
                details id={ (id) "-rest" } { summary { (rest.len()) " more" } @for line in rest { p { (line) } } }
            }
        }
    }
}

fn deviators(conducts: &[Conduct<'_>]) -> Vec<Markup> {
    let line = |conduct: &Conduct<'_>| {
        let story = conduct.story.as_ref().filter(|_| conduct.at_fault)?;
        Some(html! { b { bdi { (conduct.name) } } " " (story) "." })
    };
    conducts.iter().filter_map(line).collect()
}

fn stuck(report: &Report, progress: Progress) -> Vec<Markup> {
    // A losing bid comes back from an auction that went well, and was not locked in vain.
    let in_vain = |lock: &Lock| lock.fate == Some(Cause::Refunded) && report.outcome != Outcome::Completed;
    let mut owners: IndexMap<(&str, bool), Vec<&Lock>> = IndexMap::new();
    for lock in report.locks.iter().filter(|lock| !lock.premium && (lock.fate.is_none() || in_vain(lock))) {
        owners.entry((&lock.party, lock.fate.is_some())).or_default().push(lock);
    }
    owners.sort_by_key(|(owner, _), _| report.parties.get(*owner).is_none_or(|party| !party.compliant));
    let line = |(&(owner, is_back), locks): (&(&str, bool), &Vec<&Lock>)| {
        let now_ms = if let Progress::At(now_ms) = progress { Some(now_ms) } else { None };
        let held = |lock: &&Lock| Some(lock.until_ms.or(now_ms)?.max(lock.from_ms).abs_diff(lock.from_ms));
        let longest = locks.iter().filter_map(held).max().map(words::span);
        html! {
            b { bdi { (owner) } } "’s "
            b { (words::total(locks.iter().map(|lock| (lock.amount, lock.symbol.as_str())))) }
            @match (longest, is_back) {
                (Some(time), true) => { " sat locked for " b.nowrap { (time) } ", then came back." }
                (Some(time), false) => { " has been locked for " (time) "." }
                (None, _) => " is still locked.",
            }
        }
    };
    owners.iter().map(line).collect()
}

fn payments(report: &Report) -> Vec<Markup> {
    let mut pairs: IndexMap<(&str, &str), Vec<(Decimal, &str)>> = IndexMap::new();
    for lock in report.locks.iter().filter(|lock| lock.fate == Some(Cause::Forfeited)) {
        for (payee, amount) in lock.paid.iter().filter(|(payee, _)| *payee != lock.party) {
            pairs.entry((&lock.party, payee)).or_default().push((*amount, &lock.symbol));
        }
    }
    let complied = |name: &str| report.parties.get(name).filter(|party| party.compliant);
    pairs.sort_by_key(|(payer, _), _| complied(payer).is_some());
    let line = |((payer, payee), amounts): ((&str, &str), Vec<(Decimal, &str)>)| {
        html! {
            b { bdi { (payer) } } " paid " (words::total(amounts)) " to " b { bdi { (payee) } }
            @if complied(payer).is_some_and(|party| party.premium_net >= Decimal::ZERO) {
                span.quiet { ", out of what it was paid" }
            }
            "."
        }
    };
    // Where money went both ways, the payments alone do not show who ended up with the bill.
    let is_tangled = pairs.keys().any(|(payer, _)| pairs.keys().any(|(_, payee)| payee == payer));
    let losers = report.parties.iter().filter(|(_, party)| is_tangled && party.premium_net < Decimal::ZERO);
    let bill = |(name, party): (&String, &PartyReport)| {
        html! { "In all, " b { bdi { (name) } } " lost " b { bdi { (report.premium_text(party.premium_net.negated())) } } " in premiums." }
    };
    losers.map(bill).chain(pairs.into_iter().map(line)).collect()
}
