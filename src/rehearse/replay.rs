//! Counterexamples on disk, and `earnest run FILE.json`, which plays one again.

use std::{fs::File, io::Read, path::Path};

use earnest_checker::{Counterexample, Cue};
use earnest_coordinator::Keys;
use earnest_core::{Action, Agreement, Scheme};
use earnest_dealfile::{DealFile, MAX_FILE_BYTES, Options, Source};
use earnest_party_agent::Identity;
use serde::{Deserialize, Serialize};

use crate::{output::Failure, rehearse::sim::rehearsal};

/// In format 1, whatever the deal gives no price for counts as one unit.
const FORMAT: u32 = 2;

/// A deal file with every character escaped, and its calls, fit in this.
const MOST_BYTES: u64 = 8 * MAX_FILE_BYTES as u64;

/// A counterexample with all that it takes to play it.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Saved {
    format: u32,
    deal: String,
    unhedged: bool,
    scheme: Option<Scheme>,
    delta_ms: u64,
    counterexample: Counterexample,
}

/// A counterexample that fits its deal.
pub(crate) struct Replay {
    /// The deal, with the bids of the play and with blocks enough in each step.
    pub(crate) file: DealFile,
    pub(crate) counterexample: Counterexample,
    pub(crate) script: Vec<Cue>,
}

impl Saved {
    /// Whether a path names a counterexample and not a deal file.
    pub(crate) fn is_named(path: &Path) -> bool {
        path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"))
    }

    pub(crate) fn new(source: &Source, file: &DealFile, counterexample: Counterexample) -> Self {
        let (deal, scheme) = (file.rules.deal(), file.rules.plan().scheme);
        let (unhedged, delta_ms) = (!deal.hedged, deal.delta_ms);
        Self { format: FORMAT, deal: source.text().into(), unhedged, scheme, delta_ms, counterexample }
    }

    pub(crate) fn write(&self, path: &Path) -> Result<(), Failure> {
        let text = serde_json::to_string_pretty(self).map_err(Failure::unfinished)?;
        std::fs::write(path, text + "\n").map_err(|error| {
            Failure::unfinished(format!("cannot save the counterexample to {}: {error}", path.display()))
        })
    }
}

impl Replay {
    pub(crate) fn read(path: &Path) -> Result<Self, Failure> {
        let refuse = |why: &dyn std::fmt::Display| {
            Failure::input(format!("{} is no counterexample from `earnest check`: {why}", path.display()))
        };
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MOST_BYTES).read_to_end(&mut bytes))
            .map_err(|error| refuse(&error))?;
        let saved: Saved = serde_json::from_slice(&bytes).map_err(|error| refuse(&error))?;
        if !(1..=FORMAT).contains(&saved.format) {
            return Err(refuse(&format!(
                "its format is {}, and this version reads up to {FORMAT}",
                saved.format
            )));
        }
        let (unhedged, scheme, delta_ms) = (saved.unhedged, saved.scheme.map(Some), Some(saved.delta_ms));
        let source = Source::new("its deal", saved.deal.as_bytes())?;
        let mut file = DealFile::parse(
            &source,
            &Options { unhedged, scheme, delta_ms, assume_prices: saved.format == 1, ..Options::default() },
        )?;
        let (deal, counterexample) = (rehearsal(&file), saved.counterexample);
        counterexample.history(&deal).map_err(|misfit| refuse(&misfit))?;
        let script = counterexample.script(&deal);
        file.block_intervals_ms.fill(counterexample.block_ms(&deal));
        file.bids = deal.with_every_bid().bids;
        for cue in script.iter().filter(|cue| matches!(cue.call.action, Action::Bid { .. })) {
            if let Some(bid) = file.bids.get_mut(cue.sender) {
                *bid = Some(cue.call.amount);
            }
        }
        Ok(Self { file, counterexample, script })
    }
}

/// The keys of a member of the coalition, from the folder that the rehearsal made for it.
pub(crate) fn keys_in(folder: &Path, agreement: &Agreement) -> Result<Keys, String> {
    let (identity, draft) =
        (Identity::read(folder).map_err(|error| error.to_string())?, earnest_proto::draft_hash(agreement));
    let secrets = (0..agreement.hashlocks.len()).map(|key| *identity.secret(&draft, key)).collect();
    Ok(Keys { signing: identity.signing_key().clone(), secrets })
}
