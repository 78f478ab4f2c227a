//! `earnest deal show` and `watch`.

use std::time::Duration;

use earnest_proto::agent::v1::{self as api, Phase};
use tonic::Code;

use super::{
    client::Agent,
    history::{Amounts, Results, amounts, result_text},
    owed::Owed,
};
use crate::output::{Failure, Tone, say, say_in, time_text, warn};

/// A deal in full. One that is damaged or has lapsed has no statement.
pub(crate) struct Shown {
    details: api::Details,
    pub(crate) statement: Option<api::Statement>,
    pub(crate) entry: api::Entry,
    references: Vec<api::Reference>,
}

/// A statement's numbers in JSON, as `plan` has them.
#[derive(serde::Serialize)]
pub(crate) struct Figures {
    if_completed: Amounts,
    most_lost_online: Amounts,
    most_lost_offline: Amounts,
    most_fees: Amounts,
    usual_fees: Amounts,
    reserved_fees: Amounts,
    longest_absence_ms: u64,
    warnings: Vec<String>,
}

impl Figures {
    pub(crate) fn of(statement: &api::Statement) -> Self {
        // A bid that is still to be chosen comes on top.
        let known =
            |holdings: &[api::Holding]| amounts(holdings.iter().filter(|holding| !holding.amount.is_empty()));
        Self {
            if_completed: known(&statement.if_completed),
            most_lost_online: known(&statement.most_lost_online),
            most_lost_offline: known(&statement.most_lost_offline),
            most_fees: known(&statement.most_fees),
            usual_fees: known(&statement.usual_fees),
            reserved_fees: known(&statement.reserved_fees),
            longest_absence_ms: statement.longest_absence_ms,
            warnings: statement.warnings.clone(),
        }
    }
}

/// Reads a deal. An offer that is named in full may be on its way still, and is waited for briefly.
pub(crate) async fn get(agent: &mut Agent, id: String, bid: String) -> Result<Shown, Failure> {
    let mut tries = if id.len() == 64 { 50 } else { 0 };
    let details = loop {
        match agent.api.get_deal(api::GetDealRequest { id: id.clone() }).await {
            Err(status) if status.code() == Code::NotFound && tries > 0 => tries -= 1,
            found => break found?.into_inner().details.unwrap_or_default(),
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    };
    with_statement(agent, details, bid).await
}

async fn with_statement(agent: &mut Agent, details: api::Details, bid: String) -> Result<Shown, Failure> {
    let id = details.summary.as_ref().map(|summary| summary.id.clone()).unwrap_or_default();
    let found = match agent.trader.get_statement(api::GetStatementRequest { id, bid }).await {
        // An offer that has lapsed unanswered leaves no record.
        Err(status) if status.code() == Code::NotFound => None,
        answer => Some(answer?.into_inner()),
    };
    let api::GetStatementResponse { statement, entry, references } = found.unwrap_or_default();
    Ok(Shown { details, statement, entry: entry.unwrap_or_default(), references })
}

fn section(title: &str, lines: &[String]) {
    if !lines.is_empty() {
        say_in(Tone::Heading, &format!("\n{title}"));
        lines.iter().for_each(|line| say!("  {line}"));
    }
}

fn moment_text(moment: &api::Moment) -> String {
    format!("{}  {:8}  {}", time_text(moment.time_ms), moment.chain, moment.text)
}

impl Shown {
    pub(crate) fn summary(&self) -> api::Summary {
        self.details.summary.clone().unwrap_or_default()
    }

    /// Where the deal stands, in a sentence or two.
    pub(crate) fn state(&self) -> String {
        let (summary, details) = (self.summary(), &self.details);
        let unsigned = self.entry.parties.iter().filter(|party| !party.signed && !party.is_you);
        let unsigned = unsigned.map(|party| &party.label[..]).collect::<Vec<_>>().join(", ");
        match summary.phase() {
            Phase::Offered => "It is offered to you, and you have not signed.".into(),
            Phase::Signed if unsigned.is_empty() => "You have signed, and play has not begun.".into(),
            Phase::Signed => {
                format!("You have signed. Nothing is locked until all have; still missing: {unsigned}.")
            }
            Phase::Active => format!(
                "All have signed, and the next deadline is number {} of {}.",
                details.step.clamp(1, details.steps.max(1)),
                details.steps
            ),
            Phase::Finished => {
                let ending = match summary.outcome.as_str() {
                    "completed" => "The deal has completed.",
                    "aborted" => "The deal was aborted.",
                    _ => "The deal went through only in part.",
                };
                match result_text(&self.entry) {
                    _ if self.entry.summary.is_none() => ending.into(),
                    None => format!("{ending} Your balances are as they were."),
                    Some(result) => format!("{ending} Your balances changed by {result}."),
                }
            }
            Phase::Rejected => "The deal was declined or cancelled, and you locked nothing.".into(),
            Phase::Expired => {
                "The deal has expired, since not all signed in time. You locked nothing.".into()
            }
            Phase::Damaged | Phase::Unspecified => {
                "Its record cannot be read. The agent collects whatever the chains show of it.".into()
            }
        }
    }

    pub(crate) fn state_with_problem(&self) -> String {
        match self.summary().problem {
            problem if problem.is_empty() => self.state(),
            problem => format!("{}\nNote: {problem}.", self.state()),
        }
    }

    pub(crate) fn print_statement(&self) {
        say!("Deal {}", self.summary().id);
        self.statement.iter().for_each(|statement| say!("{}", statement.lines.join("\n")));
        say!("");
    }

    fn print_state(&self) {
        say!("{}", self.state_with_problem());
        if self.details.next_by_ms > 0 {
            say!("Next, by {}: {}.", time_text(self.details.next_by_ms), self.details.next);
        }
        section("Money", &self.details.money);
        section("Premiums won and lost", &self.details.premium_reasons);
    }

    fn print_json(&self, owed: &Owed) {
        #[derive(serde::Serialize)]
        struct Whole<'a> {
            #[serde(flatten)]
            details: &'a api::Details,
            #[serde(flatten)]
            figures: Option<Figures>,
            #[serde(flatten)]
            results: Results<'a>,
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            references: &'a [api::Reference],
        }
        owed.print_json_with(&Whole {
            details: &self.details,
            figures: self.statement.as_ref().map(Figures::of),
            results: Results::of(&self.entry),
            references: &self.references,
        });
    }
}

pub(crate) async fn show(mut agent: Agent, id: String, json: bool) -> Result<(), Failure> {
    let shown = get(&mut agent, id, String::new()).await?;
    let owed = Owed::ask(&mut agent).await;
    if json {
        shown.print_json(&owed);
        return Ok(());
    }
    shown.print_statement();
    shown.print_state();
    owed.print();
    section("Timeline", &shown.details.timeline.iter().map(moment_text).collect::<Vec<_>>());
    for leg in shown.references.chunk_by(|one, next| one.contract == next.contract) {
        let lines: Vec<String> = leg.iter().map(|own| format!("{}: {}", own.label, own.value)).collect();
        section(&format!("Transfer {} on {}", leg[0].contract + 1, leg[0].chain), &lines);
    }
    if shown.summary().phase() == Phase::Offered {
        shown.statement.iter().flat_map(|statement| &statement.warnings).for_each(|warning| warn(warning));
    }
    Ok(())
}

pub(crate) async fn watch(mut agent: Agent, id: String, json: bool) -> Result<(), Failure> {
    let first = get(&mut agent, id, String::new()).await?;
    let (id, phase) = (first.summary().id, first.summary().phase());
    if !json && matches!(phase, Phase::Offered | Phase::Signed) {
        say!("{}", first.state_with_problem());
    }
    let (mut details, mut told) = (first.details, Vec::new());
    let mut changes = agent.api.watch_deal(api::WatchDealRequest { id }).await?.into_inner();
    while let Some(change) = changes.message().await? {
        details = change.details.unwrap_or_default();
        for moment in details.timeline.iter().filter(|_| !json) {
            if !told.contains(moment) {
                say!("{}", moment_text(moment));
                told.push(moment.clone());
            }
        }
    }
    let last = with_statement(&mut agent, details, String::new()).await?;
    let owed = Owed::ask(&mut agent).await;
    if json {
        last.print_json(&owed);
    } else {
        say!("");
        last.print_state();
        owed.print();
    }
    Ok(())
}
