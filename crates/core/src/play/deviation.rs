//! The ways in which a party can be told to depart from compliant play, and how they are written.

use crate::{Party, Rules, StepName};

/// One departure from compliant play.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Deviation {
    /// Stops for good just before it would first take the step.
    Halt(StepName),
    /// Omits the step, or omits it toward one counterparty, and carries on.
    Skip(StepName, Option<Party>),
    /// Takes the step in the last block that allows it.
    Stall(StepName),
    /// Sends the step just past its deadline.
    Late(StepName),
    /// Takes the step as soon as the contract allows, without waiting for its own condition.
    Eager(StepName),
    /// Sends the step with a wrong amount, secret or signature.
    Forge(StepName),
    /// Is killed right after sending the step, and then restarted.
    Crash(StepName),
    /// As seller, names a losing bidder.
    DeclareLoser,
    /// As seller, names the winner on the payment contract and a loser on the lot contract.
    Equivocate,
    /// Picks one of the other ways, or compliance, for each call, from this seed.
    Random(u64),
}

/// Why a deviation cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant and fields")]
pub enum DeviationError {
    #[error("{0:?} is not of the form PARTY:HOW, such as bob:halt@escrow")]
    NoParty(String),
    #[error("there is no party {name:?}; the parties are {valid}")]
    UnknownParty { name: String, valid: String },
    #[error("{party} has no step {name:?}; its steps are {valid}")]
    UnknownStep { party: String, name: String, valid: String },
    #[error(
        "there is no deviation {0:?}; the deviations are halt@STEP, skip@STEP, skip@STEP/OTHER, stall@STEP, \
         late@STEP, eager@STEP, forge@STEP, crash@STEP, declare-loser, equivocate and random=SEED"
    )]
    UnknownDeviation(String),
    #[error("the seed {0:?} is not a whole number below 2^64")]
    BadSeed(String),
    #[error("only the seller of an auction with two bidders or more can {0}")]
    NotSeller(String),
    #[error("{party} deals directly with {valid}, and not with {other}")]
    NoCounterparty { party: String, other: String, valid: String },
}

fn find_party(rules: &Rules, name: &str) -> Result<Party, DeviationError> {
    let unknown =
        || DeviationError::UnknownParty { name: name.into(), valid: rules.deal().parties.join(", ") };
    rules.deal().party(name).ok_or_else(unknown)
}

fn find_step(rules: &Rules, party: Party, name: &str) -> Result<StepName, DeviationError> {
    let steps = rules.steps(party);
    let found = steps.iter().find(|step| step.to_string().eq_ignore_ascii_case(name.trim()));
    found.copied().ok_or_else(|| DeviationError::UnknownStep {
        party: rules.deal().parties.get(party).cloned().unwrap_or_default(),
        name: name.into(),
        valid: steps.iter().map(StepName::to_string).collect::<Vec<_>>().join(", "),
    })
}

fn find_counterparty(rules: &Rules, party: Party, name: &str) -> Result<Party, DeviationError> {
    let (other, names) = (find_party(rules, name)?, &rules.deal().parties);
    let are_linked = |other: Party| {
        let links = |from, to| rules.legs().iter().any(|leg| leg.from == from && leg.to == Some(to));
        links(party, other) || links(other, party)
    };
    if are_linked(other) {
        return Ok(other);
    }
    let valid: Vec<&str> = (0..names.len()).filter(|&p| are_linked(p)).map(|p| names[p].as_str()).collect();
    let party = names.get(party).cloned().unwrap_or_default();
    Err(DeviationError::NoCounterparty { party, other: names[other].clone(), valid: valid.join(", ") })
}

impl Deviation {
    /// Reads a list of `PARTY:HOW` into each party's deviations.
    pub fn parse_all(rules: &Rules, texts: &[impl AsRef<str>]) -> Result<Vec<Vec<Self>>, DeviationError> {
        let mut cast = vec![Vec::new(); rules.deal().parties.len()];
        for text in texts.iter().map(AsRef::as_ref) {
            // A name may hold a colon, so take the longest prefix that is a party.
            let splits = || text.match_indices(':').map(|(at, _)| (&text[..at], &text[at + 1..]));
            let known = splits().rfind(|(name, _)| rules.deal().party(name).is_some());
            let (name, how) =
                known.or_else(|| splits().next()).ok_or_else(|| DeviationError::NoParty(text.into()))?;
            let party = find_party(rules, name)?;
            cast[party].push(Self::parse(rules, party, how)?);
        }
        Ok(cast)
    }

    /// Reads one party's `HOW`, such as `halt@escrow`.
    pub fn parse(rules: &Rules, party: Party, text: &str) -> Result<Self, DeviationError> {
        let (word, rest) = text.split_once(['@', '=']).unwrap_or((text, ""));
        let word = word.trim().to_ascii_lowercase();
        let step = || find_step(rules, party, rest);
        let deal = rules.deal();
        let can_cheat =
            deal.bidding().is_some_and(|bidding| bidding.seller == party) && deal.parties.len() > 2;
        Ok(match word.as_str() {
            "halt" => Self::Halt(step()?),
            "stall" => Self::Stall(step()?),
            "late" => Self::Late(step()?),
            "eager" => Self::Eager(step()?),
            "forge" => Self::Forge(step()?),
            "crash" => Self::Crash(step()?),
            "skip" => match rest.split_once('/') {
                Some((name, other)) => {
                    Self::Skip(find_step(rules, party, name)?, Some(find_counterparty(rules, party, other)?))
                }
                None => Self::Skip(step()?, None),
            },
            "random" => Self::Random(rest.trim().parse().map_err(|_| DeviationError::BadSeed(rest.into()))?),
            "declare-loser" | "equivocate" if !can_cheat => return Err(DeviationError::NotSeller(word)),
            "declare-loser" if rest.is_empty() => Self::DeclareLoser,
            "equivocate" if rest.is_empty() => Self::Equivocate,
            _ => return Err(DeviationError::UnknownDeviation(text.into())),
        })
    }

    /// The text that [`Deviation::parse`] reads back.
    pub fn text(&self, rules: &Rules) -> String {
        match self {
            Self::Halt(step) => format!("halt@{step}"),
            Self::Skip(step, other) => match other.and_then(|other| rules.deal().parties.get(other)) {
                Some(other) => format!("skip@{step}/{other}"),
                None => format!("skip@{step}"),
            },
            Self::Stall(step) => format!("stall@{step}"),
            Self::Late(step) => format!("late@{step}"),
            Self::Eager(step) => format!("eager@{step}"),
            Self::Forge(step) => format!("forge@{step}"),
            Self::Crash(step) => format!("crash@{step}"),
            Self::DeclareLoser => "declare-loser".into(),
            Self::Equivocate => "equivocate".into(),
            Self::Random(seed) => format!("random={seed}"),
        }
    }

    /// Whether a party that does this still keeps to the protocol, and so keeps its guarantees.
    pub fn is_compliant(&self) -> bool {
        matches!(self, Self::Stall(_) | Self::Crash(_))
    }
}
