//! `earnest deal`.

use earnest_core::duration_text;
use earnest_proto::agent::v1::{self as api, Phase, propose_request::Source};
use earnest_service::AgentClient;
use tonic::Code;

use crate::{
    args::{DealArgs, millis},
    client::Connection,
    output::{Exit, Failure, list_text, print_json, print_table, say, time_text},
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Debug, clap::Args)]
struct PlayArgs {
    /// Your bid, in an auction
    #[arg(long, value_name = "AMOUNT")]
    bid: Option<String>,
    /// Deviate, as in halt@escrow; the agent must allow it
    #[arg(long, value_name = "HOW")]
    deviate: Vec<String>,
}

impl From<PlayArgs> for api::Play {
    fn from(args: PlayArgs) -> Self {
        Self { bid: args.bid.unwrap_or_default(), deviations: args.deviate }
    }
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Sign a deal and offer it to the other parties. Nothing is locked until all have signed
    Propose {
        #[command(flatten)]
        deal: DealArgs,
        /// Where another party is, unless the configuration says
        #[arg(long, value_name = "NAME=KEY@ADDRESS", value_parser = contact)]
        party: Vec<api::Contact>,
        /// Your name in the deal [default: the configuration's]
        #[arg(long = "as", value_name = "NAME")]
        me: Option<String>,
        /// How long the others have to accept. Steps count from then, but play begins once all have signed
        #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = millis)]
        start_in: u64,
        #[command(flatten)]
        play: PlayArgs,
    },
    /// List deals, the latest first
    List {
        /// Leave out deals that have ended
        #[arg(long)]
        live: bool,
        /// List at most this many
        #[arg(long, value_name = "COUNT")]
        limit: Option<usize>,
    },
    /// Show where the money is, what happens next and by when, and your worst case
    Show {
        /// The deal's id, or its beginning
        id: String,
    },
    /// Sign an offer
    Accept {
        /// The deal's id, or its beginning
        id: String,
        /// Do not ask first. --json implies this
        #[arg(long, short)]
        yes: bool,
        #[command(flatten)]
        play: PlayArgs,
    },
    /// Decline an offer
    Reject {
        /// The deal's id, or its beginning
        id: String,
        /// What to tell the proposer
        #[arg(long)]
        reason: Option<String>,
    },
    /// Follow a deal until it ends
    Watch {
        /// The deal's id, or its beginning
        id: String,
    },
    /// Bid in an auction that you have accepted
    Bid {
        /// The deal's id, or its beginning
        id: String,
        /// How much
        amount: String,
    },
    /// Collect whatever is due now. A running agent does this unasked
    Settle {
        /// The deal's id, or its beginning
        id: String,
    },
}

fn contact(text: &str) -> Result<api::Contact, &'static str> {
    let parts = text.rsplit_once('@').and_then(|(rest, address)| Some((rest.rsplit_once('=')?, address)));
    let ((name, key), address) = parts.ok_or("write NAME=KEY@ADDRESS")?;
    Ok(api::Contact { name: name.into(), key: key.into(), address: address.into() })
}

pub(crate) async fn deal(args: Args) -> Result<Exit, Failure> {
    let (mut agent, json) = (args.connection.open().await?, args.connection.json);
    let summary = match args.command {
        Command::Propose { deal, party, me, start_in, play } => {
            let (source, me) = (Some(Source::File(deal.to_request()?)), me.unwrap_or_default());
            let request = api::ProposeRequest {
                source,
                me,
                contacts: party,
                start_in_ms: start_in,
                play: Some(play.into()),
            };
            agent.propose(request).await?.into_inner().summary
        }
        Command::Accept { id, yes, play } => {
            // The id in full, so that what is signed is what was shown.
            let details = get(&mut agent, id).await?;
            if !json {
                confirm(&details, yes)?;
            }
            let request =
                api::AcceptRequest { id: details.summary.unwrap_or_default().id, play: Some(play.into()) };
            agent.accept(request).await?.into_inner().summary
        }
        Command::Reject { id, reason } => {
            agent
                .reject(api::RejectRequest { id, reason: reason.unwrap_or_default() })
                .await?
                .into_inner()
                .summary
        }
        Command::Bid { id, amount } => agent.bid(api::BidRequest { id, amount }).await?.into_inner().summary,
        Command::List { live, limit } => return list(agent, live, limit.unwrap_or(usize::MAX), json).await,
        Command::Watch { id } => return watch(agent, id, json).await,
        Command::Show { id } => {
            let details = get(&mut agent, id).await?;
            if json {
                print_json(&details)
            } else {
                show(&details)
            }
            return Ok(Exit::Held);
        }
        Command::Settle { id } => {
            let settled = agent.settle(api::SettleRequest { id }).await?.into_inner();
            if json {
                print_json(&settled)
            } else {
                say!("Settling {}.", list_text(&settled.contracts))
            }
            return Ok(Exit::Held);
        }
    };
    let summary = summary.unwrap_or_default();
    if json {
        print_json(&summary)
    } else {
        say!("{} {}", summary.id, summary.phase().word())
    }
    Ok(Exit::Held)
}

/// A deal in full. An offer that is named in full may be on its way still, and is waited for briefly.
async fn get(agent: &mut AgentClient, id: String) -> Result<api::Details, Failure> {
    let mut tries = if id.len() == 64 { 50 } else { 0 };
    loop {
        match agent.get_deal(api::GetDealRequest { id: id.clone() }).await {
            Err(status) if status.code() == Code::NotFound && tries > 0 => tries -= 1,
            found => return Ok(found?.into_inner().details.unwrap_or_default()),
        }
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
}

fn confirm(details: &api::Details, yes: bool) -> Result<(), Failure> {
    print_terms(details);
    say!("");
    if yes {
        return Ok(());
    }
    say!("Sign it? [y/N]");
    let mut answer = String::new();
    if std::io::stdin().read_line(&mut answer).map_err(Failure::input)? == 0 {
        return Err(Failure::input("there is no answer, so nothing was signed; --yes signs without asking"));
    }
    if matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
        Ok(())
    } else {
        Err(Failure::unfinished("nothing was signed"))
    }
}

async fn list(mut agent: AgentClient, live_only: bool, limit: usize, json: bool) -> Result<Exit, Failure> {
    let (mut deals, mut page_token) = (Vec::new(), String::new());
    while deals.len() < limit {
        let page_size = (limit - deals.len()).min(1000) as u32;
        let page =
            agent.list_deals(api::ListDealsRequest { page_size, page_token, live_only }).await?.into_inner();
        deals.extend(page.deals);
        page_token = page.next_page_token;
        if page_token.is_empty() {
            break;
        }
    }
    if json {
        print_json(&serde_json::json!({ "deals": deals }));
    } else {
        let rows = deals.into_iter().map(|deal| {
            let (id, state) =
                (format!("{:.12}", deal.id), format!("{} {}", deal.phase().word(), deal.outcome));
            [
                id,
                time_text(deal.start_ms),
                deal.kind,
                deal.parties.join(", "),
                state,
                deal.premium_net,
                deal.problem,
            ]
        });
        print_table(["id", "start", "kind", "parties", "state", "premium", ""], rows);
    }
    Ok(Exit::Held)
}

async fn watch(mut agent: AgentClient, id: String, json: bool) -> Result<Exit, Failure> {
    let mut details = get(&mut agent, id).await?;
    let id = details.summary.as_ref().map(|summary| summary.id.clone()).unwrap_or_default();
    let (mut changes, mut told) =
        (agent.watch_deal(api::WatchDealRequest { id }).await?.into_inner(), Vec::new());
    while let Some(change) = changes.message().await? {
        details = change.details.unwrap_or_default();
        for moment in details.timeline.iter().filter(|_| !json) {
            if !told.contains(moment) {
                say!("{}  {}  {}", time_text(moment.time_ms), moment.chain, moment.text);
                told.push(moment.clone());
            }
        }
    }
    if json {
        print_json(&details);
    } else {
        say!("");
        print_state(&details);
    }
    Ok(Exit::Held)
}

fn section(title: &str, lines: &[String]) {
    if !lines.is_empty() {
        say!("\n{title}");
        lines.iter().for_each(|line| say!("  {line}"));
    }
}

fn print_state(details: &api::Details) {
    let summary = details.summary.clone().unwrap_or_default();
    match summary.phase() {
        Phase::Finished => {
            say!("The deal has finished: {}, with a net premium of {}.", summary.outcome, summary.premium_net)
        }
        Phase::Active => say!("The deal is active, in step {} of {}.", details.step.max(1), details.steps),
        phase => say!("The deal is {}.", phase.word()),
    }
    if !summary.problem.is_empty() {
        say!("Note: {}.", summary.problem);
    }
    if details.next_by_ms > 0 {
        say!("Next, by {}: {}.", time_text(details.next_by_ms), details.next);
    }
    section("Money", &details.money);
    section("Premiums won and lost", &details.premium_reasons);
}

fn print_terms(details: &api::Details) {
    let (Some(summary), Some(worst)) = (&details.summary, &details.worst_case) else { return };
    let form = if details.hedged { "Hedged" } else { "Unhedged" };
    let (delta, start) = (duration_text(details.delta_ms), time_text(summary.start_ms));
    say!(
        "{form} {} deal {}\n{} steps of Δ = {delta}, from {start}. You are {}.",
        summary.kind,
        summary.id,
        details.steps,
        summary.me
    );
    let signers = details.signers.iter().map(|signer| {
        let known = if signer.known_as.is_empty() {
            "a stranger".into()
        } else {
            format!("known as {}", signer.known_as)
        };
        format!(
            "{}: {}, {known}, {}",
            signer.name,
            signer.key,
            if signer.signed { "signed" } else { "not signed" }
        )
    });
    section("Parties", &signers.collect::<Vec<_>>());
    let legs = details.legs.iter().map(|leg| {
        let amount = if leg.amount.is_empty() { "a bid in" } else { &leg.amount };
        format!(
            "{}→{}: {amount} {} on {}, premium {}, {}",
            leg.from, leg.to, leg.asset, leg.chain, leg.premium, leg.status
        )
    });
    section("Your transfers", &legs.collect::<Vec<_>>());
    let assets =
        worst.offline_asset_loss.iter().map(|holding| format!(", and {holding}")).collect::<String>();
    let lines = [
        format!(
            "you lock                  {}, at worst until {}",
            list_text(&worst.locks),
            time_text(worst.locked_until_ms)
        ),
        format!("you deposit               {}", list_text(&worst.premium_capital)),
        format!("one premium unit is       {}", list_text(&details.premium_unit)),
        format!("owed if others walk away  {}", worst.owed_if_others_walk_away),
        format!("most lost going offline   {} in premiums{assets}", worst.offline_premium_loss),
        format!("stay online until         {}", time_text(worst.online_until_ms)),
    ];
    section("Worst case", &lines);
}

fn show(details: &api::Details) {
    print_terms(details);
    say!("");
    print_state(details);
    let moments = details
        .timeline
        .iter()
        .map(|moment| format!("{}  {}  {}", time_text(moment.time_ms), moment.chain, moment.text));
    section("Timeline", &moments.collect::<Vec<_>>());
}
