//! `earnest coordinator`, and `earnest run --coordinator`, which is its client.

use std::path::{Path, PathBuf};

use earnest_coordinator::daemon::{Config, Coordinator};
use earnest_core::{limits, report::Report};
use earnest_dealfile::Source;
use earnest_proto::coordinator::v1::{self as api, coordinator_service_client::CoordinatorServiceClient};
use earnest_service::{Dialler, Token, announce, status_text};
use serde_json::json;

use crate::{
    args::DealArgs,
    output::{Exit, Failure, Tone, warn},
    rehearse::printer::Printer,
    serve::{
        agent_setup::from_home,
        chain_table::{Access, ChainTable, Role},
        daemons::DaemonArgs,
    },
};

/// A dense deal's report is larger than gRPC's usual limit.
const MAX_REPORT_BYTES: usize = 256 << 20;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The coordinator's configuration file
    #[arg(long, value_name = "FILE", default_value = "coordinator.toml")]
    config: PathBuf,
    /// Play five example deals among alice, bob and carol, once for each data folder
    #[arg(long)]
    tour: bool,
    /// Where people reach the dashboard, if not where it listens
    #[arg(long, value_name = "URL")]
    dashboard_url: Option<String>,
    #[command(flatten)]
    daemon: DaemonArgs,
}

pub(crate) async fn serve(args: Args) -> Result<Exit, Failure> {
    let file = from_home(&args.config);
    let (source, folder) = (Source::read(&file)?, file.parent().unwrap_or(Path::new(".")));
    let mut config: Config = source.settings()?;
    config.anchor(folder);
    let mut clients = Vec::new();
    for (name, table) in ChainTable::read_all(&source)? {
        if let Access::Client(client) = table.open(&name, folder, Role::Watcher)? {
            clients.push((name, client));
        }
    }
    args.daemon.start()?;
    let shutdown = args.daemon.shutdown()?;
    let coordinator = Coordinator::open(config, args.dashboard_url.as_deref(), clients).await?;
    announce(&json!({ "api": coordinator.api_url(), "dashboard": coordinator.dashboard_url() }));
    coordinator.serve(args.tour, shutdown).await?;
    Ok(Exit::Held)
}

/// A coordinator to play a deal on.
#[derive(Debug, clap::Args)]
pub(crate) struct Remote {
    /// Play on this coordinator's network, and start no process
    #[arg(long, value_name = "ADDRESS", requires = "token_file", conflicts_with_all = ["clock", "evm", "sim"])]
    pub(crate) coordinator: Option<String>,
    /// The file that holds the coordinator's token
    #[arg(long, value_name = "FILE", requires = "coordinator")]
    token_file: Option<PathBuf>,
    /// The certificate to trust there
    #[arg(long, value_name = "FILE", requires = "coordinator")]
    ca: Option<PathBuf>,
}

/// What a deal is called on the dashboard and in a report: its file's name, without the extension.
pub(crate) fn title(deal: &DealArgs) -> String {
    let stem = deal.deal.file_stem().filter(|&stem| stem != "-").unwrap_or_default().to_string_lossy();
    let title: String = stem.chars().take(limits::NAME_CHARS).collect();
    earnest_core::check_name(&title).map_or("deal".into(), |()| title)
}

impl Remote {
    /// Warns of the flags that need a coordinator, if there is none.
    pub(crate) fn warn_of_unused(&self) {
        let given = [("token-file", &self.token_file), ("ca", &self.ca)];
        for (flag, _) in given.iter().filter(|(_, file)| file.is_some() && self.coordinator.is_none()) {
            warn(&format!("--{flag} does nothing without --coordinator"));
        }
    }

    /// Plays a deal to its end, printing it as it goes.
    pub(crate) async fn play(
        &self,
        address: &str,
        deal: &DealArgs,
        deviations: &[String],
        printer: &Printer,
    ) -> Result<Report, Failure> {
        let (file, token) = (deal.to_request()?, self.token_file.as_deref().map(Token::read).transpose()?);
        let channel = Dialler::new(address, self.ca.as_deref())?.channel();
        let bearer = token.map(|token| token.bearer()).unwrap_or_default();
        let mut client = CoordinatorServiceClient::with_interceptor(channel, bearer)
            .max_decoding_message_size(MAX_REPORT_BYTES);
        let request = api::StartDealRequest {
            source: Some(api::start_deal_request::Source::File(file.content)),
            title: title(deal),
            deviations: deviations.to_vec(),
            unhedged: file.unhedged,
            scheme: file.scheme,
            delta_ms: file.delta_ms,
        };
        let id = printable(&client.start_deal(request).await?.into_inner().summary.unwrap_or_default().id);
        printer.line(Tone::Heading, &format!("Deal {id}\n"));
        let lost = |status| {
            Failure::unfinished(format!("{}; deal {id} goes on without this command", status_text(&status)))
        };
        let mut updates =
            client.watch_deal(api::WatchDealRequest { id: id.clone() }).await.map_err(lost)?.into_inner();
        while let Some(update) = updates.message().await.map_err(lost)? {
            for moment in update.moments {
                printer.row(Tone::Plain, moment.at_ms, &printable(&moment.chain), &printable(&moment.text));
            }
        }
        let json = client.get_report(api::GetReportRequest { id: id.clone() }).await?.into_inner().json;
        let report: Report = serde_json::from_str(&json).map_err(Failure::unfinished)?;
        let parties = report.parties.iter();
        let texts = parties.flat_map(|(name, party)| {
            party.assets.keys().chain(party.premium_coins.keys()).chain(&party.deviations).chain([name])
        });
        if texts.chain([&report.verdict]).chain(&report.unit).any(|text| *text != printable(text)) {
            return Err(Failure::unfinished("the coordinator's report holds control characters"));
        }
        Ok(report)
    }
}

/// The coordinator is not trusted, so nothing that it says may steer the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}
