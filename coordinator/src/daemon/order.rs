//! A request for a deal, read against the network that is to play it.

use std::sync::Arc;

use earnest_core::{Deviation, Rules, Scheme, check_name, fold_name};
use earnest_dashboard::Example;
use earnest_dealfile::{DealFile, EXAMPLES, KnownChain, Options, Source};
use earnest_proto::coordinator::v1::{StartDealRequest, start_deal_request};

use super::{Config, DaemonError};
use crate::Network;

/// A deal that the network can play.
pub(super) struct Order {
    pub(super) title: String,
    pub(super) file: DealFile,
    pub(super) cast: Vec<Vec<Deviation>>,
}

impl Order {
    pub(super) fn read(
        request: &StartDealRequest,
        config: &Config,
        network: &Network,
    ) -> Result<Self, DaemonError> {
        let (source, title) = source(request)?;
        let scheme = match request.scheme.to_ascii_lowercase().as_str() {
            "" => None,
            "auto" => Some(None),
            "paths" => Some(Some(Scheme::Paths)),
            "tree" => Some(Some(Scheme::Tree)),
            _ => return Err(DaemonError::bad("the scheme must be paths, tree or auto")),
        };
        let options = Options {
            unhedged: request.unhedged,
            scheme,
            delta_ms: (request.delta_ms > 0).then_some(request.delta_ms),
            network: Some(chains(config, network)),
            ..Options::default()
        };
        let mut file = DealFile::parse(&source, &options).map_err(DaemonError::bad)?;
        let mut deal = file.rules.deal().clone();
        for chain in &mut deal.chains {
            let is_it = |name: &String| fold_name(name) == fold_name(&chain.name);
            let real = config.chains.iter().find(|(_, entry)| entry.stands_for.iter().any(is_it));
            chain.name = real.map_or(&chain.name, |(name, _)| name).clone();
        }
        if deal != *file.rules.deal() {
            let merged = |error| {
                DaemonError::bad(format!("two of the deal's chains are one on this network: {error}"))
            };
            file.rules = Arc::new(Rules::new(deal).map_err(merged)?.with_unit_name(file.rules.unit_name()));
        }
        file.rules = network.soften(file.rules).map_err(DaemonError::bad)?;
        let is_known =
            |name: &&String| config.parties.keys().any(|known| fold_name(known) == fold_name(name));
        if let Some(stranger) = file.rules.deal().parties.iter().find(|name| !is_known(name)) {
            let known = config.parties.keys().cloned().collect::<Vec<_>>().join(", ");
            return Err(DaemonError::bad(format!("this network has no party {stranger:?}; it has {known}")));
        }
        let cast = Deviation::parse_all(&file.rules, &request.deviations).map_err(DaemonError::bad)?;
        Ok(Self { title, file, cast })
    }

    /// The deviations, each as `PARTY:HOW` in its plainest spelling.
    pub(super) fn deviations(&self) -> Vec<String> {
        let rules = &self.file.rules;
        let each =
            self.cast.iter().enumerate().flat_map(|(party, ways)| ways.iter().map(move |how| (party, how)));
        each.map(|(party, how)| format!("{}:{}", rules.name(party), how.text(rules))).collect()
    }
}

fn source(request: &StartDealRequest) -> Result<(Source, String), DaemonError> {
    let title = match (request.title.as_str(), &request.source) {
        ("", Some(start_deal_request::Source::Example(name))) => name,
        ("", _) => "deal",
        (title, _) => title,
    };
    check_name(title).map_err(|error| DaemonError::bad(format!("the title will not do: {error}")))?;
    let source = match &request.source {
        Some(start_deal_request::Source::File(content)) => {
            Source::new(title, content).map_err(DaemonError::bad)?
        }
        Some(start_deal_request::Source::Example(name)) => Source::example(name).ok_or_else(|| {
            let names: Vec<&str> = EXAMPLES.iter().map(|(name, _)| *name).collect();
            DaemonError::bad(format!("there is no such example; there are {}", names.join(", ")))
        })?,
        None => return Err(DaemonError::bad("give an example or a file")),
    };
    Ok((source, title.into()))
}

/// The network's chains, each under every name that it goes by.
fn chains(config: &Config, network: &Network) -> Vec<KnownChain> {
    let least_ms = u64::try_from(config.least_delta.as_millis()).unwrap_or(u64::MAX);
    let mut chains = Vec::new();
    for (chain, entry) in network.known_chains().into_iter().zip(config.chains.values()) {
        let least_delta_ms = chain.least_delta_ms.max(least_ms);
        for name in [&chain.name].into_iter().chain(&entry.stands_for) {
            chains.push(KnownChain { name: name.clone(), least_delta_ms, ..chain.clone() });
        }
    }
    chains
}

/// The bundled examples that the network can play, each with the comment that heads its file.
pub(super) fn examples(config: &Config, network: &Network) -> Vec<Example> {
    let offer = |&(name, text): &(&str, &str)| {
        let read = |unhedged| {
            let source = Some(start_deal_request::Source::Example(name.into()));
            Order::read(
                &StartDealRequest { source, unhedged, ..StartDealRequest::default() },
                config,
                network,
            )
            .ok()
        };
        let about = text.lines().next().and_then(|line| line.strip_prefix("# ")).unwrap_or_default();
        Some(Example::new(name, about, &read(false)?.file.rules, &read(true)?.file.rules))
    };
    EXAMPLES.iter().filter_map(offer).collect()
}
