//! `earnest deal propose` and `accept`: the statement first, and then the signature.

use std::{io::IsTerminal, time::Duration};

use earnest_core::fold_name;
use earnest_proto::agent::v1::{self as api, Phase, propose_request::Source};

use super::{
    client::{Agent, confirm, confirm_on, terminal},
    show::{self, Figures, Shown},
};
use crate::output::{Failure, note, print_json, print_raw, say, warn};

/// How often and how many times to look whether an offer has arrived.
const ARRIVAL_PAUSE: Duration = Duration::from_millis(50);
const ARRIVAL_LOOKS: usize = 60;

/// Scripts read the id and the phase from standard output, so what is for people goes to standard error.
pub(crate) fn print_result(summary: &api::Summary, json: bool, sentence: &str) {
    if json {
        return print_json(summary);
    }
    print_raw(&format!("{} {}", summary.id, summary.phase().word()));
    if !sentence.is_empty() {
        note(sentence);
    }
}

#[derive(serde::Serialize)]
struct Signed<'a> {
    #[serde(flatten)]
    summary: &'a api::Summary,
    #[serde(flatten)]
    figures: Option<Figures>,
    #[serde(skip_serializing_if = "Option::is_none")]
    arrived: Option<bool>,
}

pub(crate) async fn propose(
    mut agent: Agent,
    mut request: api::ProposeRequest,
    yes: bool,
    json: bool,
) -> Result<(), Failure> {
    let preview = agent.trader.preview(api::PreviewRequest { proposal: Some(request.clone()) }).await?;
    let statement = preview.into_inner().statement.unwrap_or_default();
    let (text, terminal) =
        (format!("{}\n", statement.lines.join("\n")), terminal().filter(|_| !json && !yes));
    match (json, std::io::stdout().is_terminal()) {
        (true, _) => {}
        (_, true) => say!("{text}"),
        (_, false) => note(&text),
    }
    statement.warnings.iter().for_each(|warning| warn(warning));
    // What was shown is what is signed, whatever becomes of the file or of the agent's peers.
    request.source = statement.deal.map(Source::AnyDeal);
    for party in statement.parties.into_iter().filter(|party| !party.is_you) {
        if request.contacts.iter().all(|given| fold_name(&given.name) != fold_name(&party.name)) {
            request.contacts.push(api::Contact { name: party.name, key: party.key, address: String::new() });
        }
    }
    if let Some(terminal) = terminal {
        let was_seen = std::io::stdout().is_terminal() || std::io::stderr().is_terminal();
        let unseen = if was_seen { String::new() } else { text + "\n" };
        let question = format!("{unseen}Sign it and offer it? Its times then count from that moment.");
        confirm_on(terminal, &question, "nothing was signed")?;
    }
    let summary = agent.api.propose(request).await?.into_inner().summary.unwrap_or_default();
    let shown = await_arrival(&mut agent, &summary.id).await;
    let arrived = shown.as_ref().map(|shown| unreached(shown).is_empty());
    if json {
        let figures = shown.as_ref().and_then(|shown| shown.statement.as_ref()).map(Figures::of);
        print_json(&Signed { summary: &summary, figures, arrived });
    }
    let sentence = match &shown {
        None => "Your agent has signed, and goes on offering it.".into(),
        Some(shown) if shown.summary().phase() != Phase::Signed => shown.state_with_problem(),
        Some(shown) if arrived == Some(true) => format!("The offer has arrived. {}", shown.state()),
        Some(shown) => {
            let why =
                Some(shown.summary().problem).filter(|why| !why.is_empty()).map(|why| format!(" ({why})"));
            let (names, why) = (unreached(shown).join(", "), why.unwrap_or_default());
            format!(
                "The offer is not known to have reached {names}{why}. Your agent tries until the start; `earnest deal cancel` stops it."
            )
        }
    };
    if !json {
        print_result(&summary, false, &sentence);
    } else if arrived == Some(false) {
        warn(&sentence);
    }
    Ok(())
}

fn unreached(shown: &Shown) -> Vec<&str> {
    shown.entry.parties.iter().filter(|party| !party.has_offer).map(|party| &party.label[..]).collect()
}

/// The deal once every party has answered or one has failed to. It is signed by now, so no error here may hide its id.
async fn await_arrival(agent: &mut Agent, id: &str) -> Option<Shown> {
    let mut last = None;
    for _ in 0..ARRIVAL_LOOKS {
        let shown = show::get(agent, id.into(), String::new())
            .await
            .ok()
            .filter(|shown| shown.statement.is_some())?;
        let summary = shown.summary();
        if unreached(&shown).is_empty() || !summary.problem.is_empty() || summary.phase() != Phase::Signed {
            return Some(shown);
        }
        last = Some(shown);
        tokio::time::sleep(ARRIVAL_PAUSE).await;
    }
    last
}

pub(crate) async fn accept(
    mut agent: Agent,
    request: api::AcceptRequest,
    yes: bool,
    json: bool,
) -> Result<(), Failure> {
    let bid = request.play.clone().unwrap_or_default().bid;
    let shown = show::get(&mut agent, request.id.clone(), bid).await?;
    // The id in full, so that what is signed is what was shown.
    let api::Summary { id, problem, .. } = shown.summary();
    let is_open = shown.summary().phase() == Phase::Offered;
    if is_open && !json {
        shown.print_statement();
        if !problem.is_empty() {
            say!("Note: {problem}.");
        }
    }
    shown
        .statement
        .iter()
        .flat_map(|statement| &statement.warnings)
        .filter(|_| is_open)
        .for_each(|warning| warn(warning));
    if is_open && !json && !yes {
        confirm("Sign it?", "nothing was signed")?;
    }
    let summary =
        agent.api.accept(api::AcceptRequest { id: id.clone(), ..request }).await?.into_inner().summary;
    let summary = summary.unwrap_or_default();
    if json {
        print_json(&Signed {
            summary: &summary,
            figures: shown.statement.as_ref().map(Figures::of),
            arrived: None,
        });
        return Ok(());
    }
    let state = show::get(&mut agent, id, String::new()).await.map(|shown| shown.state()).unwrap_or_default();
    print_result(
        &summary,
        false,
        &if is_open { state } else { format!("You had signed it already. {state}") },
    );
    Ok(())
}
