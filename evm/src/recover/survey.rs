//! Finds the legs that name an account.
//!
//! The contract keeps no terms, and its logs name a leg only by their hash. But every call carries the terms,
//! so the transaction behind any one log of a leg gives them back.

use std::collections::HashMap;

use alloy_primitives::{Address, B256};

use crate::read::logs::{Logs, Move};
use crate::read::trail::{RECENT_BLOCKS, Trail};
use crate::recover::pages::Pages;
use crate::rpc::types::Log;
use crate::{Error, Leg, deployment};

/// Where the sender and the receiver stand in packed terms.
const ACCOUNT_OFFSETS: [usize; 2] = [32, 62];

/// Where the terms begin in the calldata of `settle`, `lock` and `reveal`.
const DIRECT_STARTS: [usize; 3] = [68, 100, 132];

/// A leg that names the account.
#[derive(Clone)]
pub(crate) struct Found {
    pub(crate) leg: Leg,
    /// The contract's count at the time of the survey.
    pub(crate) moves: usize,
    pub(crate) secrets: Vec<[u8; 32]>,
    /// Whether the account has locked anything there. Anyone can name it in terms.
    pub(crate) has_locked: bool,
}

pub(crate) struct Survey {
    pub(crate) contract: Address,
    /// Those with the latest calls first.
    pub(crate) legs: Vec<Found>,
    pub(crate) time_ms: u64,
    /// The first block that was read, if older ones may hold legs too.
    pub(crate) cut_off_at: Option<u64>,
}

impl Survey {
    /// Reads the contract's logs from the head back to `first_block`, or to the contract's deployment.
    pub(crate) async fn make(
        source: &Logs,
        account: Address,
        first_block: Option<u64>,
    ) -> Result<Self, Error> {
        let mut pages = Pages::from_head(source, first_block).await?;
        let (tip, mut reader) = (pages.tip, Reader { source, account, legs: HashMap::new() });
        while let Some(logs) = pages.next().await? {
            for log in &logs {
                reader.read(log).await?;
            }
        }

        let mut met: Vec<Met> = reader.legs.into_values().collect();
        met.sort_by_key(|met| met.order);
        let mut legs = Vec::new();
        for Met { terms, logged, .. } in met {
            let Terms::Own(leg) = terms else { continue };
            let moves = deployment::moves(&source.rpc, source.contract, leg.id()).await?;
            let mut secrets: Vec<_> = logged.iter().filter_map(|made| made.secret()).collect();
            // Logs are missing if the index lagged, or if a call came while the survey went on.
            if logged.len() != deployment::events(moves) {
                secrets.extend(latest_secrets(source, &leg, tip.height()).await?);
                secrets.sort_unstable();
                secrets.dedup();
            }
            let has_locked = leg.is_locked_by(account, moves);
            legs.push(Found { leg: *leg, moves, secrets, has_locked });
        }
        Ok(Self { contract: source.contract, legs, time_ms: tip.time_ms(), cut_off_at: pages.cut_off_at })
    }
}

/// A leg's secrets, by a search that the contract's count vouches for from `height` on.
async fn latest_secrets(source: &Logs, leg: &Leg, height: u64) -> Result<Vec<[u8; 32]>, Error> {
    let mut trail = Trail::default();
    trail.extend(source, leg.id(), source.rpc.head().await?.height(), &[]).await?;
    while trail.lacks_events_from(height.saturating_sub(RECENT_BLOCKS)) {
        trail.search(source, leg.id()).await?;
    }
    Ok(trail.secrets().collect())
}

/// What the calls read so far have shown of a leg's terms.
enum Terms {
    /// Nothing. A contract can make a call whose terms are not in its transaction.
    Hidden,
    Others,
    Own(Box<Leg>),
}

impl Terms {
    fn of(id: B256, calldata: &[u8], account: Address) -> Self {
        let at = |start: usize| Leg::decode(calldata.get(start..)?).filter(|leg| leg.id() == id);
        // A call through another contract, such as a wallet's, holds the terms somewhere else.
        let mentions =
            calldata.windows(account.len()).enumerate().filter(|(_, bytes)| *bytes == account.as_slice());
        let starts = mentions.flat_map(|(place, _)| ACCOUNT_OFFSETS.map(|offset| place.checked_sub(offset)));
        match DIRECT_STARTS.into_iter().chain(starts.flatten()).find_map(at) {
            Some(leg) if [leg.sender, leg.receiver].contains(&account) => Self::Own(Box::new(leg)),
            Some(_) => Self::Others,
            None => Self::Hidden,
        }
    }
}

struct Met {
    /// How many legs were met before it.
    order: usize,
    terms: Terms,
    logged: Vec<Move>,
}

struct Reader<'a> {
    source: &'a Logs,
    account: Address,
    legs: HashMap<B256, Met>,
}

impl Reader<'_> {
    async fn read(&mut self, log: &Log) -> Result<(), Error> {
        let Some((id, made)) = Move::of(log) else { return Ok(()) };
        let order = self.legs.len();
        let met = self.legs.entry(id).or_insert(Met { order, terms: Terms::Hidden, logged: Vec::new() });
        if matches!(met.terms, Terms::Hidden) {
            met.terms = Terms::of(id, &self.source.rpc.calldata(log).await?, self.account);
        }
        if !matches!(met.terms, Terms::Others) {
            met.logged.push(made);
        }
        Ok(())
    }
}
