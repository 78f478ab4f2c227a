//! Reads the deal in a proposal. A large one can take most of a second, so that happens outside the machine.

use std::sync::Arc;

use earnest_core::{Rules, Scheme, fold_name};
use earnest_dealfile::{DealFile, KnownChain, Options, Source};
use earnest_link::NamedChain;
use earnest_proto::{
    agent::v1::{self as api, propose_request},
    deal::v1::AnyDeal,
    decode_deal,
};
use prost::Message;

use super::lookup::elsewhere;
use crate::{
    driver::handle::Handle, engine::messages::Request, machine::Machine, offers::vet, refusal::Refusal,
};

/// A deal this short is worked out sooner than another thread could be woken for it.
const SMALL_DEAL_BYTES: usize = 512;

/// The rules of a deal, and what its file's author should be told.
///
/// Deadlines are soft where the agent's own chain has them so, whatever a file says. A deal that comes as a message
/// may also have them on a bundled chain, whose node then plays by those rules.
pub(crate) async fn read(
    handle: &Handle,
    soft_names: &[String],
    source: Option<propose_request::Source>,
) -> Result<(Arc<Rules>, Vec<String>), Refusal> {
    let is_file = matches!(&source, Some(propose_request::Source::File(_)));
    let (rules, warnings) = read_as_given(handle, source).await?;
    let (deal, stated) = (rules.deal(), rules.deal().soft_chains());
    let is_soft = |&chain: &usize| {
        (stated.contains(chain) && !is_file)
            || soft_names.iter().any(|name| fold_name(name) == fold_name(&deal.chains[chain].name))
    };
    match (0..deal.chains.len()).filter(is_soft).collect() {
        soft if soft == stated => Ok((rules, warnings)),
        soft => Ok((Arc::new(rules.with_soft_chains(soft).map_err(Refusal::bad)?), warnings)),
    }
}

/// The names of the chains whose deadlines are soft.
pub(crate) fn soft_names(chains: &[NamedChain]) -> Vec<String> {
    chains
        .iter()
        .filter(|(_, chain)| chain.habits().has_soft_deadlines)
        .map(|(name, _)| name.clone())
        .collect()
}

async fn read_as_given(
    handle: &Handle,
    source: Option<propose_request::Source>,
) -> Result<(Arc<Rules>, Vec<String>), Refusal> {
    handle.ask(Request::WarmUp).await?;
    let decode = |deal| {
        let rules = decode_deal(deal).map_err(Refusal::bad)?;
        vet::check_plain(&rules).map(|()| (rules, Vec::new()))
    };
    let source = match source.ok_or_else(|| Refusal::bad("the request holds no deal"))? {
        propose_request::Source::File(file) => Ok(file),
        propose_request::Source::Deal(deal) => Err(AnyDeal { deal: Some(deal), kind: None }),
        propose_request::Source::AnyDeal(deal) => Err(deal),
    };
    let source = match source {
        Err(deal) if deal.encoded_len() <= SMALL_DEAL_BYTES => return decode(deal),
        source => source,
    };
    let look = |machine: &Machine| {
        let (mut known, mut unknown) = (Vec::new(), Vec::new());
        for chain in machine.agent.chains.iter() {
            match &chain.info {
                Some(info) => known.push(info.known.clone()),
                None => unknown
                    .push((fold_name(&chain.name), chain.unavailable(chain.problem(0).unwrap_or_default()))),
            }
        }
        machine.room().map(|()| (known, unknown))
    };
    let (network, unreached) = handle.read(look).await??;
    let work = move || match source {
        Err(deal) => decode(deal),
        Ok(file) => {
            parse(&file, network).map(|file| (file.rules, file.warnings)).map_err(|refusal| {
                // A file cannot be judged against a chain whose node has never answered.
                let text = fold_name(&String::from_utf8_lossy(&file.content));
                let is_named = |name: &String| {
                    ['"', '\''].iter().any(|quote| text.contains(&format!("{quote}{name}{quote}")))
                };
                unreached
                    .into_iter()
                    .find(|(name, _)| is_named(name))
                    .map_or(refusal, |(_, unavailable)| unavailable)
            })
        }
    };
    elsewhere(work).await?
}

fn parse(file: &api::DealFile, network: Vec<KnownChain>) -> Result<DealFile, Refusal> {
    let scheme = match file.scheme.as_str() {
        "" => None,
        "auto" => Some(None),
        "paths" => Some(Some(Scheme::Paths)),
        "tree" => Some(Some(Scheme::Tree)),
        other => return Err(Refusal::bad(format!("there is no scheme {other:?}"))),
    };
    let delta_ms = (file.delta_ms > 0).then_some(file.delta_ms);
    let options =
        Options { unhedged: file.unhedged, scheme, delta_ms, network: Some(network), ..Options::default() };
    let source = Source::new(&file.name, &file.content).map_err(Refusal::bad)?;
    DealFile::parse(&source, &options).map_err(Refusal::bad)
}
