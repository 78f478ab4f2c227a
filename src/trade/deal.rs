//! `earnest deal`.

use earnest_proto::agent::v1::{self as api, Phase, propose_request::Source};

use super::{
    client::Connection,
    history::{self, Format},
    show, sign,
};
use crate::{
    args::{DealArgs, millis},
    output::{Exit, Failure, list_text, print_json, say},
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
    #[arg(long, value_name = "HOW", hide = true)]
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
        /// How long the others have to accept. Deadlines count from then, but play begins once all have signed
        #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = millis)]
        start_in: u64,
        /// Do not ask first. It never asks with --json, or where there is no terminal
        #[arg(long, short)]
        yes: bool,
        #[command(flatten)]
        play: PlayArgs,
    },
    /// List deals, the latest first
    List {
        /// Leave out deals that have ended
        #[arg(long)]
        live: bool,
        /// List at most this many [default: 20, or all with --live, --csv or --json]
        #[arg(long, value_name = "COUNT")]
        limit: Option<usize>,
        /// Print the history as CSV, one row for each change of balance
        #[arg(long, conflicts_with = "json")]
        csv: bool,
    },
    /// Show a deal's whole price, where the money is, and what happens next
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
        /// Sign although, at your policy's prices, the others gain by walking away
        #[arg(long)]
        despite_prices: bool,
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
    /// Take back your signature, while your agent has locked nothing
    Cancel {
        /// The deal's id, or its beginning
        id: String,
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
    let tell = |summary: Option<api::Summary>, sentence: &str| {
        sign::print_result(&summary.unwrap_or_default(), json, sentence);
    };
    match args.command {
        Command::Propose { deal, party, me, start_in, yes, play } => {
            let request = api::ProposeRequest {
                source: Some(Source::File(deal.to_request()?)),
                me: me.unwrap_or_default(),
                contacts: party,
                start_in_ms: start_in,
                play: Some(play.into()),
            };
            sign::propose(agent, request, yes, json).await?;
        }
        Command::Accept { id, yes, despite_prices, play } => {
            let request = api::AcceptRequest { id, play: Some(play.into()), despite_prices };
            sign::accept(agent, request, yes, json).await?;
        }
        Command::Reject { id, reason } => {
            let rejected =
                agent.api.reject(api::RejectRequest { id, reason: reason.unwrap_or_default() }).await?;
            tell(rejected.into_inner().summary, "");
        }
        Command::Cancel { id } => {
            let cancelled = agent.trader.cancel(api::CancelRequest { id }).await?;
            let sentence = "Your agent has locked nothing, and will not play. Others are not told; what they lock goes back to them.";
            tell(cancelled.into_inner().summary, sentence);
        }
        Command::Bid { id, amount } => {
            let bid = agent.api.bid(api::BidRequest { id, amount }).await?;
            tell(
                bid.into_inner().summary,
                "Your agent has the bid. `earnest deal show` says whether it is on chain yet.",
            );
        }
        Command::List { live, limit, csv } => {
            let format = if csv {
                Format::Csv
            } else if json {
                Format::Json
            } else {
                Format::Table
            };
            history::list(agent, live, limit, format).await?;
        }
        Command::Watch { id } => show::watch(agent, id, json).await?,
        Command::Show { id } => show::show(agent, id, json).await?,
        Command::Settle { id } => {
            let settled = agent.api.settle(api::SettleRequest { id: id.clone() }).await?.into_inner();
            if json {
                print_json(&settled);
            } else if !settled.contracts.is_empty() {
                say!("Asked these contracts to pay out: {}.", list_text(&settled.contracts));
            } else {
                let shown = show::get(&mut agent, id, String::new()).await?;
                if shown.summary().phase() == Phase::Damaged {
                    return Err(Failure::unfinished(
                        "the deal's record is damaged, and the chains have not brought it back",
                    ));
                }
                match &shown.summary().problem[..] {
                    problem if problem.is_empty() || shown.summary().phase() != Phase::Active => {
                        say!("Nothing is due now. {}", shown.state());
                    }
                    problem => say!("The agent knows of nothing that is due. Note: {problem}."),
                }
            }
        }
    }
    Ok(Exit::Held)
}
