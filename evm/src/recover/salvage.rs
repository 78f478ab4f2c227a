//! Collects from the legs that a survey found. It locks nothing, and sends only what may pay the account.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::{Address, U256};
use earnest_core::{Action, DealId, sha256};
use earnest_link::{FoundDeal, KnownAsset};

use crate::assets::Token;
use crate::leg::Turn;
use crate::recover::collector::{Collector, date, unplayed};
use crate::recover::survey::{Found, Survey};
use crate::send::intent::Intent;
use crate::send::sender::Sender;
use crate::{Error, Leg, Rpc, Settings, assets, deployment};

pub(crate) struct Salvager<'a> {
    pub(crate) rpc: &'a Rpc,
    pub(crate) settings: &'a Settings,
    pub(crate) sender: &'a Sender,
    pub(crate) survey: &'a Survey,
}

/// Who is paid if a leg is settled at this turn.
fn payee(leg: &Leg, turn: Turn) -> Address {
    if turn.awaits_secret { leg.owner(turn.level) } else { leg.claimant(turn.level) }
}

/// What a leg holds at this turn, as a person reads it.
fn holdings(leg: &Leg, turn: Turn, known: &[KnownAsset]) -> String {
    let level = usize::from(turn.level);
    let amount = |level: usize| U256::from(leg.amounts.get(level).copied().unwrap_or(0));
    let cover = amount(level + 1);
    let (in_token, in_coin) = match (turn.awaits_secret, leg.side % 2) {
        (true, _) if level == 0 && !leg.token.is_zero() => (amount(0), cover),
        (true, _) => (U256::ZERO, amount(level) + cover),
        // Side 0 holds the cover's own cover over until the level is locked.
        (false, 0) => (U256::ZERO, cover + amount(level + 2)),
        (false, _) => (U256::ZERO, cover),
    };
    let parts =
        [(leg.token, in_token), (Address::ZERO, in_coin)].into_iter().filter(|(_, units)| !units.is_zero());
    let parts: Vec<String> = parts.map(|(token, units)| Token::at(token).describe(known, units)).collect();
    if parts.is_empty() { "nothing".into() } else { parts.join(" and ") }
}

impl Salvager<'_> {
    fn collector(&self) -> Collector<'_> {
        Collector { rpc: self.rpc, settings: self.settings, sender: self.sender }
    }

    /// A stranger's leg in an unknown token could cost gas and pay nothing of worth.
    fn legs(&self) -> impl Iterator<Item = &Found> {
        let is_listed =
            |token: Address| token.is_zero() || self.settings.tokens.values().any(|own| *own == token);
        self.survey.legs.iter().filter(move |found| found.has_locked || is_listed(found.leg.token))
    }

    /// The tokens whose credits are collected with a deal. The contract keeps one sum for each token, which is
    /// put down to the latest deal that used it.
    fn credits_of(&self, deal: DealId) -> BTreeSet<Address> {
        let mut latest = BTreeMap::new();
        for Found { leg, .. } in self.legs() {
            for token in [leg.token, Address::ZERO] {
                latest.entry(token).or_insert(leg.deal);
            }
        }
        latest.into_iter().filter(|(_, latest)| *latest == deal.0).map(|(token, _)| token).collect()
    }

    async fn owed(&self, token: Address) -> Result<U256, Error> {
        deployment::owed(self.rpc, self.survey.contract, self.sender.account, token).await
    }

    /// The deals, those with the nearest deadline first.
    pub(crate) async fn remnants(&self) -> Result<Vec<FoundDeal>, Error> {
        let mut deals: BTreeMap<DealId, (u64, FoundDeal)> = BTreeMap::new();
        for Found { leg, moves, secrets, has_locked } in self.legs() {
            let deal = DealId(leg.deal.0);
            let (due_ms, remnant) = deals.entry(deal).or_insert_with(|| (u64::MAX, unplayed(deal)));
            remnant.has_played |= has_locked;
            remnant.clues.secrets.extend(secrets);
            match leg.turn(*moves) {
                Some(turn) if turn.due_ms >= self.survey.time_ms => {
                    remnant.holds_money = true;
                    *due_ms = turn.due_ms.min(*due_ms);
                }
                Some(turn) => remnant.holds_money |= payee(leg, turn) == self.sender.account,
                None => {}
            }
        }
        let mut deals: Vec<_> = deals.into_values().collect();
        for (_, remnant) in &mut deals {
            for token in self.credits_of(remnant.deal) {
                remnant.holds_money |= !self.owed(token).await?.is_zero();
            }
        }
        deals.sort_by_key(|(due_ms, _)| *due_ms);
        Ok(deals.into_iter().map(|(_, remnant)| remnant).collect())
    }

    pub(crate) async fn salvage(&self, deal: DealId, secrets: &[[u8; 32]]) -> Result<Vec<String>, Error> {
        let known = assets::read(self.rpc, self.settings).await?;
        let mut sentences = Vec::new();
        let mut tokens = self.credits_of(deal);
        for found in self.legs().filter(|found| found.leg.deal == deal.0) {
            let secrets = [secrets, &found.secrets].concat();
            let news = self.collect(&found.leg, &secrets, &known).await?;
            if !news.is_empty() {
                tokens.extend([found.leg.token, Address::ZERO]);
            }
            sentences.extend(news);
        }
        for token in tokens {
            sentences
                .extend(self.collector().withdraw(self.survey.contract, Token::at(token), &known).await?);
        }
        if let Some(height) = self.survey.cut_off_at.filter(|_| !sentences.is_empty()) {
            sentences
                .push(format!("Blocks before {height} were not searched; set first_block to search them."));
        }
        Ok(sentences)
    }

    async fn turn(&self, leg: &Leg) -> Result<Option<Turn>, Error> {
        Ok(leg.turn(deployment::moves(self.rpc, self.survey.contract, leg.id()).await?))
    }

    /// The call that may pay the account at this turn, if there is one.
    fn next_call(&self, leg: &Leg, turn: Turn, now_ms: u64, secrets: &[[u8; 32]]) -> Option<Intent> {
        let swap = self.survey.contract;
        let key = usize::from(turn.level);
        let (action, message, deadline_ms) = if now_ms > turn.due_ms {
            (payee(leg, turn) == self.sender.account).then(|| (Action::Settle, leg.settle(swap), None))?
        } else if turn.awaits_secret && leg.claimant(turn.level) == self.sender.account {
            let hashlock = leg.hashlocks.get(key)?;
            let secret = secrets.iter().find(|secret| sha256(&secret[..]) == hashlock.0)?;
            (Action::Reveal { key }, leg.reveal(swap, turn.level, secret.into()), Some(turn.due_ms))
        } else {
            return None;
        };
        Some(Intent { leg: leg.clone(), action, message, deadline_ms, cutoff: None })
    }

    async fn collect(
        &self,
        leg: &Leg,
        secrets: &[[u8; 32]],
        known: &[KnownAsset],
    ) -> Result<Vec<String>, Error> {
        let mut sentences = Vec::new();
        while let Some(turn) = self.turn(leg).await? {
            let now_ms = self.rpc.present_ms().await?;
            let held = holdings(leg, turn, known);
            let Some(intent) = self.next_call(leg, turn, now_ms, secrets) else {
                sentences.push(self.outlook(leg, turn, now_ms, &held));
                break;
            };
            let (done, purpose) = match intent.action {
                Action::Settle => (format!("Settled, which paid out {held}."), "settle"),
                _ if turn.level == 0 => {
                    (format!("Redeemed with the secret, which paid out {held}."), "redeem")
                }
                _ => (format!("Presented the secret of premium round {}.", turn.level), "present the secret"),
            };
            let message = intent.message.clone();
            let sent = self.sender.send_timely(intent).await;
            let setback = match self.collector().see_through(&message, sent).await? {
                None if self.turn(leg).await? != Some(turn) => {
                    sentences.push(done);
                    continue;
                }
                setback => setback.unwrap_or_else(|| "the transaction failed".into()),
            };
            sentences.push(format!("Could not {purpose}: {setback}."));
            sentences.push(self.outlook(leg, turn, now_ms, &held));
            break;
        }
        Ok(sentences)
    }

    /// What becomes of the money that a leg still holds.
    fn outlook(&self, leg: &Leg, turn: Turn, now_ms: u64, held: &str) -> String {
        let due = date(turn.due_ms);
        let is_ours = payee(leg, turn) == self.sender.account;
        let prospect = match (now_ms > turn.due_ms, turn.awaits_secret, is_ours) {
            (true, _, true) => "It is due to this account, so recover again".into(),
            (true, _, false) => format!("It has been the other party's since {due}"),
            (false, true, true) => {
                format!(
                    "The other party may present the secret until {due}; recover again at once if it does, and otherwise after that"
                )
            }
            (false, true, false) => {
                format!(
                    "This account can claim with the secret until {due}; recover again once a chain shows it"
                )
            }
            (false, false, true) => format!("The other party may lock until {due}; recover again after that"),
            (false, false, false) => {
                format!("It goes to the other party after {due}, since recovery locks nothing")
            }
        };
        format!("The contract still holds {held}. {prospect}.")
    }
}
