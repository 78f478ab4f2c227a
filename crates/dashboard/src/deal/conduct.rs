//! How each party behaved, and when it first did not keep to the rules.

use earnest_core::report::{MomentKind, PartyReport, Report};

use super::{Progress, axis::deadline_ms};
use crate::words;

/// A party's behaviour in words.
pub(super) struct Conduct<'a> {
    pub(super) name: &'a str,
    pub(super) party: &'a PartyReport,
    /// Whether it has been seen to break the rules.
    pub(super) at_fault: bool,
    /// Whether it was told to stop for good.
    pub(super) halts: bool,
    /// A word or two, for labels.
    pub(super) label: &'static str,
    /// What it did, if that is worth telling.
    pub(super) story: Option<String>,
    /// The first sign of its fault on any chain: when, and what.
    pub(super) sign: Option<(i64, String)>,
}

pub(super) fn of_all(report: &Report, progress: Progress) -> Vec<Conduct<'_>> {
    report.parties.iter().map(|(name, party)| conduct(report, progress, name, party)).collect()
}

fn conduct<'a>(report: &Report, progress: Progress, name: &'a str, party: &'a PartyReport) -> Conduct<'a> {
    let has_come = |(at_ms, _): &(i64, String)| !matches!(progress, Progress::At(now_ms) if now_ms <= *at_ms);
    let sign = first_sign(report, name, party).filter(has_come).filter(|_| !party.compliant);
    let at_fault = !party.compliant && (progress == Progress::Ended || sign.is_some());
    let halts = party.deviations.iter().any(|how| how.starts_with("halt@"));
    let label = match halts {
        _ if !at_fault => "kept to the rules",
        true => "walked away",
        false => "broke the rules",
    };
    let deeds: Vec<String> = party.deviations.iter().map(|how| words::deviation(how)).collect();
    let story = match deeds.is_empty() {
        true => at_fault.then(|| "missed a deadline".into()),
        false => (at_fault || progress == Progress::Ended).then(|| deeds.join(", and ")),
    };
    Conduct { name, party, at_fault, halts, label, story, sign }
}

fn first_sign(report: &Report, name: &str, party: &PartyReport) -> Option<(i64, String)> {
    let told = |how: &str| party.deviations.iter().any(|deviation| deviation == how);
    let plays_at_random = party.deviations.iter().any(|how| how.starts_with("random="));
    let mut own = report.timeline.iter().filter(|moment| moment.party.as_deref() == Some(name));
    let done = own.find_map(|moment| {
        let step = &moment.action;
        let what = match moment.kind {
            MomentKind::Rejected if plays_at_random || told(&format!("forge@{step}")) => {
                format!("{step} refused")
            }
            MomentKind::Call if told(&format!("eager@{step}")) => format!("{step} sent early"),
            MomentKind::Call if step == "declare" && told("declare-loser") => "names a loser".into(),
            MomentKind::Call if step == "declare" && told("equivocate") => "names two winners".into(),
            _ => return None,
        };
        Some((moment.at_ms, what))
    });
    let missed = party.missed.as_ref().map(|missed| {
        let what = match &missed.action[..] {
            "open" => "opening",
            "commit" => "sealed bid",
            "declare" => "winner named",
            "redeem" => "redemption",
            step => step,
        };
        (deadline_ms(report, missed.deadline), format!("no {what} by deadline {}", missed.deadline))
    });
    done.into_iter().chain(missed).min_by_key(|(at_ms, _)| *at_ms)
}
