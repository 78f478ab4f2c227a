//! A leg that names the account, as its calls show it.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use alloy_primitives::{Address, B256};
use earnest_core::DealId;

use crate::Leg;
use crate::assets::Token;
use crate::contract::Code;
use crate::deployment::Status;
use crate::part::terms::Outline;
use crate::read::logs::Move;

/// Where the sender and the receiver stand in a swap's packed terms.
const ACCOUNT_OFFSETS: [usize; 2] = [32, 62];

/// Where those terms begin in the calldata of `settle`, `lock` and `reveal`.
const DIRECT_STARTS: [usize; 3] = [68, 100, 132];

/// The last second of the year 9999. Terms can name any time, and later ones cannot be printed.
const LAST_DATE_S: u64 = 253_402_300_799;

/// A token has no price here, so it counts as this many times the premiums that cover it.
pub(super) const PREMIUMS_PER_ASSET: u128 = 100;

/// What a token counts as, in wei, in a leg that any stranger may have made up.
pub(super) const STRANGERS_TOKEN: u128 = 10_u128.pow(17);

pub(super) fn date(time_ms: u64) -> impl std::fmt::Display {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs((time_ms / 1000).min(LAST_DATE_S)))
}

#[derive(Clone)]
pub(crate) enum Terms {
    Swap(Arc<Leg>),
    Part(Arc<Outline>),
}

impl Terms {
    /// The terms with this hash. A contract can make a call whose terms are not in its transaction.
    pub(super) fn find(code: Code, id: B256, calldata: &[u8], account: Address) -> Option<Self> {
        if code == Code::Deals {
            return Outline::find(id, calldata).map(|outline| Self::Part(outline.into()));
        }
        let at = |start: usize| Leg::decode(calldata.get(start..)?).filter(|leg| leg.id() == id);
        // A call through another contract, such as a wallet's, holds the terms somewhere else.
        let mentions =
            calldata.windows(account.len()).enumerate().filter(|(_, bytes)| *bytes == account.as_slice());
        let starts = mentions.flat_map(|(place, _)| ACCOUNT_OFFSETS.map(|offset| place.checked_sub(offset)));
        DIRECT_STARTS.into_iter().chain(starts.flatten()).find_map(at).map(|leg| Self::Swap(leg.into()))
    }

    pub(super) fn names(&self, account: Address) -> bool {
        match self {
            Self::Swap(leg) => [leg.sender, leg.receiver].contains(&account),
            Self::Part(outline) => outline.members.contains(&account),
        }
    }

    pub(super) fn deal(&self) -> DealId {
        match self {
            Self::Swap(leg) => DealId(leg.deal.0),
            Self::Part(outline) => outline.deal,
        }
    }

    pub(super) fn token(&self) -> Token {
        match self {
            Self::Swap(leg) => Token::at(leg.token),
            Self::Part(outline) => outline.shape.token,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Found {
    pub(super) id: B256,
    /// The deployment that holds it.
    pub(super) address: Address,
    pub(super) terms: Terms,
    /// What the contract says of it at the head.
    pub(super) status: Status,
    pub(super) moves: Vec<Move>,
    /// The block of the last of them.
    pub(super) last_height: u64,
}

impl Found {
    /// Whether the account has put money in. Anyone can name it in terms, so only this shows that they are a deal's.
    pub(super) fn is_staked_by(&self, account: Address) -> bool {
        match (&self.terms, self.status) {
            (Terms::Swap(leg), Status::Moves(moves)) => leg.is_locked_by(account, moves),
            _ => self.moves.iter().any(|made| {
                matches!(made, Move::Act { caller, call, .. } if *caller == account && crate::part::calls::is_stake(*call))
            }),
        }
    }
}

/// What is due in one leg.
#[derive(Default)]
pub(super) struct Due {
    /// Each call, with what it does as the end of a sentence.
    pub(super) calls: Vec<(crate::send::plan::Planned, String)>,
    /// What it holds that may yet fall to the account, and until when.
    pub(super) outlook: Option<String>,
}
