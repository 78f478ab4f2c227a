//! Recovery on the deals contract: finds the parts of the deals that an account has played, and settles them.
//!
//! Carrying a hashkey on takes the whole deal and the agent's signature, so nothing here claims an asset.
//! The agent takes such a deal up if another of its chains keeps terms.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use alloy_primitives::{Address, B256};
use earnest_core::DealId;
use earnest_link::FoundDeal;

use crate::assets::{self, Token};
use crate::part::terms::Outline;
use crate::read::logs::{Logs, Move};
use crate::recover::collector::{Collector, date, unplayed};
use crate::recover::pages::Pages;
use crate::send::gas;
use crate::send::sender::Sender;
use crate::{Error, Settings, Step, deployment};

struct Found {
    id: B256,
    outline: Outline,
    /// Whether the account has made a call there. Anyone can name it in terms.
    has_played: bool,
    /// Whether it is a lot, in an asset that the settings list, whose one key names the account.
    is_won: bool,
}

/// The parts that name an account.
pub(crate) struct PartSurvey {
    source: Logs,
    /// Those with the latest calls first.
    parts: Vec<Found>,
    /// The first block that was read, if older ones may hold parts too.
    pub(crate) cut_off_at: Option<u64>,
}

impl PartSurvey {
    pub(crate) async fn make(source: Logs, account: Address, settings: &Settings) -> Result<Self, Error> {
        let mut pages = Pages::from_head(&source, settings.first_block).await?;
        // For each part whose terms have been read, its place among the account's.
        let (mut parts, mut places) = (Vec::new(), HashMap::new());
        while let Some(logs) = pages.next().await? {
            for log in &logs {
                let Some((id, Move::Act { caller, .. })) = Move::of(log) else { continue };
                if !places.contains_key(&id)
                    && let Some(outline) = Outline::find(id, &source.rpc.calldata(log).await?)
                {
                    let is_own = outline.members.contains(&account);
                    places.insert(id, is_own.then_some(parts.len()));
                    parts.extend(is_own.then_some(Found { id, outline, has_played: false, is_won: false }));
                }
                if let Some(&Some(place)) = places.get(&id) {
                    parts[place].has_played |= caller == account;
                }
            }
        }
        // A winner makes no call to the lot's contract.
        for Found { id, outline, is_won, .. } in parts.iter_mut().filter(|found| found.outline.is_lot) {
            let keys = deployment::status(&source.rpc, source.contract, *id, None).await?.keys;
            let names_account =
                keys.len() == 1 && keys.iter().all(|key| outline.members.get(key + 1) == Some(&account));
            *is_won = names_account && assets::listed(settings).any(|(_, token)| token == outline.token);
        }
        Ok(Self { cut_off_at: pages.cut_off_at, parts, source })
    }

    /// A stranger's part could cost gas and pay nothing of worth, whatever deal it names.
    fn own(&self) -> impl Iterator<Item = &Found> {
        self.parts.iter().filter(|found| found.has_played || found.is_won)
    }

    /// The tokens whose credits are collected with a deal. The contract keeps one sum for each, which is put down
    /// to the latest deal that used it.
    fn credits_of(&self, deal: DealId) -> BTreeSet<Token> {
        let mut latest = BTreeMap::new();
        for Found { outline, .. } in self.own() {
            for token in [outline.token, Token::Coin] {
                latest.entry(token).or_insert(outline.deal);
            }
        }
        latest.into_iter().filter(|(_, latest)| *latest == deal).map(|(token, _)| token).collect()
    }

    async fn holds_money(&self, found: &Found) -> Result<bool, Error> {
        Ok(deployment::status(&self.source.rpc, self.source.contract, found.id, None).await?.holds_money)
    }

    pub(crate) async fn remnants(&self, account: Address) -> Result<Vec<FoundDeal>, Error> {
        let mut deals = BTreeMap::new();
        for found in self.own() {
            let remnant = deals.entry(found.outline.deal).or_insert_with(|| unplayed(found.outline.deal));
            remnant.has_played |= found.has_played;
            remnant.start_ms = remnant.start_ms.or(found.has_played.then_some(found.outline.start_ms));
            remnant.holds_money |= self.holds_money(found).await?;
        }
        for (&deal, remnant) in &mut deals {
            for token in self.credits_of(deal) {
                remnant.holds_money |=
                    !token.owed(&self.source.rpc, self.source.contract, account).await?.is_zero();
            }
        }
        Ok(deals.into_values().collect())
    }

    /// Settles a deal's parts that are over, withdraws what could not be delivered, and says what is left.
    pub(crate) async fn salvage(
        &self,
        settings: &Settings,
        sender: &Sender,
        deal: DealId,
    ) -> Result<Vec<String>, Error> {
        let (rpc, contract) = (&self.source.rpc, self.source.contract);
        let (collector, mut tokens) = (Collector { rpc, settings, sender }, self.credits_of(deal));
        let mut sentences = Vec::new();
        for found in self.own().filter(|found| found.outline.deal == deal) {
            let Outline { terms, token, members, end_ms, .. } = &found.outline;
            if !self.holds_money(found).await? {
                continue;
            }
            if rpc.present_ms().await? <= *end_ms {
                sentences.push(format!(
                    "A contract still holds stakes, and pays them all out after {}; recover again then. No chain has this \
                     deal's terms, so no hashkey can be carried on, and what this account escrowed may be lost. \
                     Restore a backup if there is one.",
                    date(*end_ms)
                ));
                continue;
            }
            tokens.extend([*token, Token::Coin]);
            let spare_gas = members.len() as u64 * gas::payouts(*token != Token::Coin);
            sentences.push(
                match collector
                    .send(Step::message(contract, &[&Step::settle(terms.clone())]), spare_gas)
                    .await?
                {
                    _ if !self.holds_money(found).await? => {
                        "Settled a contract, which paid out all that it held.".into()
                    }
                    setback => format!(
                        "Could not settle: {}.",
                        setback.as_deref().unwrap_or("the transaction failed")
                    ),
                },
            );
        }
        if !tokens.is_empty() {
            let known = assets::read(rpc, settings).await?;
            for token in tokens {
                sentences.extend(collector.withdraw(contract, token, &known).await?);
            }
        }
        Ok(sentences)
    }
}
