//! Reads the deal in a proposal. A large one can take most of a second, so that happens outside the machine.

use std::sync::Arc;

use earnest_core::{Rules, Scheme, fold_name};
use earnest_dealfile::{DealFile, KnownChain, Options, Source};
use earnest_proto::{
    agent::v1::{self as api, propose_request},
    decode_any_deal, decode_deal,
};
use prost::Message;

use super::lookup::elsewhere;
use crate::{driver::handle::Handle, engine::messages::Request, machine::Machine, refusal::Refusal};

/// A deal this short is worked out sooner than another thread could be woken for it.
const SMALL_DEAL_BYTES: usize = 512;

/// The rules of a deal, and what its file's author should be told.
pub(crate) async fn read(
    handle: &Handle,
    source: Option<propose_request::Source>,
) -> Result<(Arc<Rules>, Vec<String>), Refusal> {
    handle.ask(Request::WarmUp).await?;
    let decode = |deal| Ok((decode_deal(deal).map_err(Refusal::bad)?, Vec::new()));
    let source = match source.ok_or_else(|| Refusal::bad("the request holds no deal"))? {
        propose_request::Source::Deal(deal) if deal.encoded_len() <= SMALL_DEAL_BYTES => return decode(deal),
        source => source,
    };
    let look = |machine: &Machine| {
        let (mut known, mut unknown) = (Vec::new(), Vec::new());
        for chain in machine.book.chains.iter() {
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
        propose_request::Source::Deal(deal) => decode(deal),
        propose_request::Source::File(file) => {
            if let Some(deal) = file.any_deal() {
                return Ok((deal.and_then(decode_any_deal).map_err(Refusal::bad)?, Vec::new()));
            }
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
