//! A deal: who gives what to whom, before it is bound to keys and a start time.

use crate::{Amount, DealError, Decimal, Party, Set, deal::names, limits};

/// The economic terms of a deal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Deal {
    /// False for the base protocol, which takes no premiums.
    pub hedged: bool,
    /// The length of a step.
    pub delta_ms: u64,
    /// The parties' names.
    pub parties: Vec<String>,
    /// The chains that hold its contracts.
    pub chains: Vec<Chain>,
    /// The assets that change hands.
    pub assets: Vec<Asset>,
    /// The protocol and its parameters.
    pub kind: Kind,
}

/// A chain as a deal sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    /// Its name.
    pub name: String,
    /// The symbol of the native coin, in which premiums are paid.
    pub coin: String,
    /// The native coin's decimals.
    pub decimals: u8,
    /// How many native coins make one premium unit.
    pub coins_per_premium_unit: Decimal,
}

/// A token, or a native coin, on one chain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Asset {
    /// Its chain's place in [`Deal::chains`].
    pub chain: usize,
    /// Its symbol. The symbol of the chain's coin means that coin.
    pub symbol: String,
    /// Its decimals.
    pub decimals: u8,
    /// What identifies it on a chain where symbols do not, such as an ERC-20 address. Otherwise empty.
    pub id: Vec<u8>,
}

/// One asset going from one party to another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transfer {
    /// The sender.
    pub from: Party,
    /// The recipient.
    pub to: Party,
    /// The asset's place in [`Deal::assets`].
    pub asset: usize,
    /// How much.
    pub amount: Amount,
    /// What the sender is owed if the asset is locked in vain, in premium units, before rounding.
    pub premium: Decimal,
    /// In a brokered deal, 0 for an escrow and more for a trade. Otherwise 0.
    pub round: u32,
}

/// The protocols.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A two-party swap, with or without bootstrapped premiums.
    TwoParty(TwoParty),
    /// A multi-party swap or a brokered deal.
    Digraph(Digraph),
    /// An auction.
    Auction(Auction),
    /// An auction in which nobody sees a bid until all are in.
    SealedAuction(SealedAuction),
    /// A multi-party swap whose premiums are covered by smaller ones.
    Bootstrapped(Bootstrapped),
    /// A two-party swap of which one chain or both have soft deadlines, as Bitcoin has.
    SoftSwap(SoftSwap),
}

/// A swap between party 0, who holds the secret, and party 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TwoParty {
    /// Party 0's transfer, then party 1's.
    pub transfers: [Transfer; 2],
    /// The number of premium levels; 1 is the plain hedged swap.
    pub rounds: usize,
    /// The premium on a premium, as a fraction. More than one round needs it.
    pub rate: Option<Decimal>,
}

/// A two-party swap on a chain that can refuse a move for being early, and never for being late.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SoftSwap {
    /// The swap, which has one premium round.
    pub swap: TwoParty,
    /// The places in [`Deal::chains`] of the chains whose deadlines are soft.
    pub chains: Set,
}

impl SoftSwap {
    /// That swap, with soft deadlines on these chains.
    pub fn new(swap: TwoParty, chains: Set) -> Self {
        Self { swap, chains }
    }
}

/// A strongly connected set of transfers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Digraph {
    /// The transfers.
    pub transfers: Vec<Transfer>,
    /// Whether later rounds trade what round 0 escrows.
    pub brokered: bool,
    /// How redemption premiums are sized.
    pub scheme: Scheme,
    /// The parties that hold a secret. Key `i` belongs to `leaders[i]`.
    pub leaders: Vec<Party>,
}

/// How a digraph deal sizes its redemption premiums.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    /// Along every simple path to the leader.
    Paths,
    /// Along one breadth-first tree, with a vote before activation.
    Tree,
}

impl std::fmt::Display for Scheme {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.pad(if *self == Self::Paths { "paths" } else { "tree" })
    }
}

/// An auction in which party 0 sells and all others may bid.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Auction {
    /// The lot's place in [`Deal::assets`].
    pub lot_asset: usize,
    /// How much is sold.
    pub lot_amount: Amount,
    /// The place in [`Deal::assets`] of what bids are made in.
    pub payment_asset: usize,
    /// The least bid.
    pub reserve: Amount,
    /// What each bidder is owed if the auction fails, in premium units, before rounding.
    pub premium: Decimal,
}

/// What the winner of an auction pays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Pricing {
    /// Its own bid.
    #[default]
    FirstPrice,
    /// The next bid, or the reserve if there is none.
    SecondPrice,
}

/// An auction whose bidders first commit to their bids, and then open them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SealedAuction {
    /// The lot, the reserve and the premium.
    pub auction: Auction,
    /// The largest bid. Every bidder locks this much.
    pub ceiling: Amount,
    /// What the winner pays.
    pub pricing: Pricing,
}

impl SealedAuction {
    /// That auction, with its bids sealed.
    pub fn new(auction: Auction, ceiling: Amount, pricing: Pricing) -> Self {
        Self { auction, ceiling, pricing }
    }
}

/// A multi-party swap under scheme `tree`, in which every party leads and premiums come in levels.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bootstrapped {
    /// The transfers.
    pub transfers: Vec<Transfer>,
    /// The number of premium levels; 1 is the plain hedged swap.
    pub rounds: usize,
    /// The premium on a premium, as a fraction. More than one round needs it.
    pub rate: Option<Decimal>,
}

impl Bootstrapped {
    /// These transfers under so many levels of premiums.
    pub fn new(transfers: Vec<Transfer>, rounds: usize, rate: Option<Decimal>) -> Self {
        Self { transfers, rounds, rate }
    }
}

impl Deal {
    /// The party of this name, in any case or spacing.
    pub fn party(&self, name: &str) -> Option<Party> {
        let folded = names::fold_name(name);
        self.parties.iter().position(|party| names::fold_name(party) == folded)
    }

    /// The checks that all protocols share. After them, every index in the deal is in range.
    pub(crate) fn check(&self) -> Result<(), DealError> {
        let counts = [
            ("parties", self.parties.len(), limits::PARTIES),
            ("transfers", self.transfers().len(), limits::TRANSFERS),
            ("chains", self.chains.len(), limits::TRANSFERS),
            ("assets", self.assets.len(), limits::TRANSFERS),
        ];
        if let Some(&(what, count, limit)) = counts.iter().find(|(_, count, limit)| count > limit) {
            return Err(DealError::TooMany { what, count, limit });
        }
        if self.parties.len() < 2 {
            return Err(DealError::Malformed("a deal needs two parties or more"));
        }
        if !(1..=limits::DELTA_MS).contains(&self.delta_ms) {
            return Err(DealError::BadDelta);
        }
        names::check_distinct(self.parties.iter().map(String::as_str))?;
        self.check_chains()?;
        self.transfers()
            .iter()
            .enumerate()
            .try_for_each(|(index, transfer)| self.check_transfer(index, transfer))?;
        match Amount::checked_sum(self.transfers().iter().map(|transfer| transfer.amount)) {
            Some(_) => Ok(()),
            None => Err(DealError::AmountOverflow),
        }
    }

    fn check_chains(&self) -> Result<(), DealError> {
        names::check_distinct(self.chains.iter().map(|chain| chain.name.as_str()))?;
        if self.assets.iter().any(|asset| asset.chain >= self.chains.len() || asset.id.len() > 64) {
            return Err(DealError::Malformed("an asset names no chain of the deal, or has too long an id"));
        }
        for (index, chain) in self.chains.iter().enumerate() {
            let assets = || self.assets.iter().filter(move |asset| asset.chain == index);
            names::check_name(&chain.coin)?;
            names::check_distinct(assets().map(|asset| asset.symbol.as_str()))?;
            if assets().next().is_none() {
                return Err(DealError::Malformed("a chain carries no asset of the deal"));
            }
            if assets().map(|asset| asset.decimals).chain([chain.decimals]).any(|d| d > limits::DECIMALS) {
                return Err(DealError::Malformed("a coin or an asset has more than 30 decimals"));
            }
            if assets().any(|asset| asset.symbol == chain.coin && asset.decimals != chain.decimals) {
                return Err(DealError::Malformed("a native coin is given two numbers of decimals"));
            }
            if chain.coins_per_premium_unit <= Decimal::ZERO {
                return Err(DealError::Malformed("coins_per_premium_unit must be above zero"));
            }
        }
        Ok(())
    }

    fn check_transfer(&self, index: usize, transfer: &Transfer) -> Result<(), DealError> {
        if transfer.from.max(transfer.to) >= self.parties.len() || transfer.asset >= self.assets.len() {
            return Err(DealError::Malformed("a transfer names no party or asset of the deal"));
        }
        if transfer.from == transfer.to {
            return Err(DealError::SelfTransfer {
                transfer: index,
                party: self.parties[transfer.from].clone(),
            });
        }
        if transfer.round > 0 && self.kind_name() != "broker" {
            return Err(DealError::Malformed("only a brokered deal has trading rounds"));
        }
        if transfer.amount == Amount::ZERO {
            return Err(DealError::Malformed("a transfer's amount must be above zero"));
        }
        self.check_premium(transfer.premium)
    }

    pub(crate) fn check_premium(&self, premium: Decimal) -> Result<(), DealError> {
        if premium < Decimal::ZERO || (self.hedged && premium == Decimal::ZERO) {
            return Err(DealError::Malformed("a hedged deal's premiums must be above zero"));
        }
        Ok(())
    }
}
