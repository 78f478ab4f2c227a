//! A part's figures. Each is asked of the core's rules, so none is worked out twice.

use alloy_primitives::{Address, U256};
use earnest_core::{
    Action, Amount, ContractId, Demand, Kind, Party, Pricing, Rejection, Rules, Scheme, Signers, Step, Terms,
};

use crate::assets::Token;
use crate::{Error, leg};

pub(crate) const MAX_PARTIES: usize = 16;
const MAX_ROWS: usize = 8;

/// The numbers are those of the contract.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Unhedged = 0,
    Paths = 1,
    Tree = 2,
    Lot = 3,
    OpenBids = 4,
    FirstPrice = 5,
    SecondPrice = 6,
}

impl Form {
    pub(crate) const ALL: [Self; 7] = [
        Self::Unhedged,
        Self::Paths,
        Self::Tree,
        Self::Lot,
        Self::OpenBids,
        Self::FirstPrice,
        Self::SecondPrice,
    ];

    pub(crate) fn is_auction(self) -> bool {
        !matches!(self, Self::Unhedged | Self::Paths | Self::Tree)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Layout {
    /// The deals contract that the terms name.
    pub(crate) address: Address,
    pub(crate) form: Form,
    pub(crate) token: Token,
    /// Each party's signing address.
    pub(crate) signers: Vec<Address>,
    /// The accounts of the parties that it can pay.
    pub(crate) members: Vec<Address>,
    pub(crate) keys: usize,
    /// Its transfers' places in the deal, each with whether it is a trade.
    pub(crate) transfers: Vec<(usize, bool)>,
    pub(crate) rows: Vec<[U256; 2]>,
    /// `signed_from`, `active_by`, `keys_from` and `last_step`.
    pub(crate) steps: [u16; 4],
}

fn pair(high: Amount, low: Amount) -> U256 {
    U256::from(high.units()) << 128 | U256::from(low.units())
}

fn short(step: Step) -> Result<u16, Error> {
    step.try_into().map_err(|_| Error::BadConfig("the deal has too many deadlines for an EVM chain"))
}

/// The deals contract on one of the deal's chains. Terms that name two name none.
fn named_contract(terms: &Terms, chain: usize) -> Option<Address> {
    let identity = &terms.chains.get(chain)?.id;
    let mut named = terms.annexes().iter().filter_map(|annex| annex.id.strip_prefix(&identity[..]));
    named.next().filter(|_| named.next().is_none())?.try_into().ok()
}

impl Layout {
    pub(crate) fn check_kind(rules: &Rules) -> Result<(), Error> {
        let deal = rules.deal();
        match deal.kind {
            Kind::Digraph(_) | Kind::Auction(_) | Kind::SealedAuction(_)
                if deal.parties.len() > MAX_PARTIES =>
            {
                Err(Error::BadConfig("a deal on an EVM chain has at most 16 parties"))
            }
            Kind::Digraph(_) | Kind::Auction(_) | Kind::SealedAuction(_) => Ok(()),
            Kind::Bootstrapped(_) => Err(Error::UnsupportedKind(
                "a bootstrapped multi-party swap, which is one with `premium_rounds` or `max_risk`",
            )),
            _ => Err(Error::UnsupportedKind(deal.kind_name())),
        }
    }

    pub(crate) fn of(terms: &Terms, contract: ContractId) -> Result<Self, Error> {
        let (rules, deal) = (&terms.rules, terms.rules.deal());
        Self::check_kind(rules)?;
        let site = rules.sites().get(contract).ok_or(Rejection::NoSuchAction)?;
        let signers = terms.secp_addresses().ok_or(Error::BadConfig("the terms name no secp256k1 keys"))?;
        let account = |party: Party| leg::address(terms.account(site.chain, party), rules.name(party));
        let first_owner = rules.key_owners().first().ok_or(Rejection::NoSuchAction)?;
        let first_key = rules.demand(contract, Action::Reveal { key: 0 }, &Signers::only(*first_owner))?;
        let mut layout = Self {
            address: named_contract(terms, site.chain)
                .ok_or_else(|| Error::NoAddress("the deals contract".into()))?,
            form: Form::Unhedged,
            token: Token::of(deal, &deal.assets[site.asset])?,
            signers: signers
                .iter()
                .zip(&deal.parties)
                .map(|(own, name)| leg::address(own, name))
                .collect::<Result<_, _>>()?,
            members: site.parties.iter().map(account).collect::<Result<_, _>>()?,
            keys: rules.key_owners().len(),
            transfers: Vec::new(),
            rows: Vec::new(),
            steps: [0, 0, short(first_key.deadline.saturating_sub(1))?, short(rules.last_step())?],
        };
        if deal.bidding().is_some() {
            layout.add_auction(rules, contract)?;
        } else {
            layout.add_transfers(rules, contract)?;
        }
        let mut amounts = rules.legs().iter().filter(|leg| leg.contract == contract).map(|leg| leg.amount);
        if matches!(layout.token, Token::Item(..)) && amounts.any(|amount| amount != Some(Amount::from(1))) {
            return Err(Error::BadConfig(
                "an ERC-721 token can only be transferred or sold whole, with an amount of 1",
            ));
        }
        Ok(layout)
    }

    fn add_auction(&mut self, rules: &Rules, contract: ContractId) -> Result<(), Rejection> {
        let bidding = rules.deal().bidding().ok_or(Rejection::NoSuchAction)?;
        let demand = |action| rules.demand(contract, action, &Signers::none());
        if let Ok(lot) = demand(Action::Transfer { transfer: 0 }) {
            (self.form, self.transfers) = (Form::Lot, vec![(0, false)]);
            self.rows.push([pair(lot.amount, Amount::ZERO), U256::ZERO]);
            return Ok(());
        }
        self.form = match (bidding.ceiling, bidding.pricing) {
            (None, _) => Form::OpenBids,
            (Some(_), Pricing::FirstPrice) => Form::FirstPrice,
            (Some(_), Pricing::SecondPrice) => Form::SecondPrice,
        };
        let deposit = demand(Action::Deposit).map_or(0, |deposit| deposit.amount.units());
        let premium = deposit.checked_div(self.keys as u128).ok_or(Rejection::NoSuchAction)?;
        self.rows.push([pair(bidding.reserve, bidding.ceiling.unwrap_or_default()), U256::from(premium)]);
        Ok(())
    }

    fn add_transfers(&mut self, rules: &Rules, contract: ContractId) -> Result<(), Error> {
        let (deal, members) = (rules.deal(), rules.sites()[contract].parties);
        let member = |party: Party| members.iter().take_while(|&other| other < party).count() as u64;
        let demand = |action| rules.demand(contract, action, &Signers::none());
        for (transfer, own) in deal.transfers().iter().enumerate() {
            let Ok(Demand { deadline, .. }) = demand(Action::Transfer { transfer }) else { continue };
            let premium = demand(Action::EscrowPremium { transfer }).ok();
            let who = member(own.from)
                | member(own.to) << 8
                | u64::from(own.round > 0) << 16
                | u64::from(short(premium.map_or(0, |premium| premium.deadline))?) << 32
                | u64::from(short(deadline)?) << 48;
            self.transfers.push((transfer, own.round > 0));
            self.rows.push([
                U256::from(who),
                pair(own.amount, premium.map_or(Amount::ZERO, |premium| premium.amount)),
            ]);
        }
        if self.rows.len() > MAX_ROWS {
            return Err(Error::BadConfig(
                "on an EVM chain, a brokered deal has at most 8 transfers of one asset",
            ));
        }
        self.form = match deal.outline().scheme.filter(|_| deal.hedged) {
            None => Form::Unhedged,
            Some(Scheme::Paths) => Form::Paths,
            Some(Scheme::Tree) => Form::Tree,
        };
        // Votes and paths have a step for each party's signature, and then the premiums are in force.
        let active_by = rules.backing_step(0);
        self.steps[0] = short(active_by.saturating_sub(deal.parties.len() as Step))?;
        self.steps[1] = short(active_by)?;
        Ok(())
    }
}
