//! Recovery's two questions, put to every endpoint: which deals are lost, and what is due in one.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use alloy_primitives::{Address, B256};
use earnest_core::DealId;
use earnest_link::{Clues, FoundDeal, KnownAsset, NotSent, Salvage};
use ed25519_dalek::SigningKey;
use tokio::sync::Mutex;

use crate::assets::{self, Token};
use crate::read::logs::Move;
use crate::read::memory::Memory;
use crate::recover::found::{Due, Found, Terms};
use crate::recover::survey::{Survey, Surveyed};
use crate::recover::{part, swap};
use crate::send::gas::{BURNT_TOKEN_PAYOUT, Gas, PAYMENT};
use crate::send::order::{Order, Purpose};
use crate::send::outbox::Accounted;
use crate::send::sender::Sender;
use crate::{Error, Settings};

/// How many pages back a deal's legs are sought, unless the account's own transactions lead further. A leg in which it
/// has sent nothing is of use only while its deal is live.
const SALVAGE_PAGES: u64 = 500;

pub(crate) struct Recoverer<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) sender: &'a Sender,
    pub(crate) memory: &'a Memory,
    /// One for each endpoint.
    pub(crate) surveys: &'a [Mutex<Survey>],
}

/// What all the endpoints show together.
struct Legs {
    /// Those with the latest calls first.
    found: Vec<Found>,
    /// Why no endpoint has read all that it should, if none has.
    shortfall: Option<Error>,
    /// Whether each endpoint has read all, or has refused to.
    is_heard_from_all: bool,
}

impl Recoverer<'_> {
    fn account(&self) -> Address {
        self.sender.policy.account
    }

    fn recent_blocks(&self) -> u64 {
        SALVAGE_PAGES.saturating_mul(self.settings.log_range)
    }

    async fn legs(&self, floor: impl Fn(u64) -> u64 + Copy, deal: Option<DealId>) -> Result<Legs, Error> {
        let round = |index: usize| async move { self.surveys[index].lock().await.round(floor, deal).await };
        let rounds = self.sender.endpoints.search(round).await?;
        let is_heard = |own: &Surveyed| {
            own.unread_from.is_none() && matches!(own.trouble, None | Some(Error::Refused { .. }))
        };
        let is_heard_from_all =
            rounds.len() == self.surveys.len() && rounds.iter().all(|(_, own)| is_heard(own));
        // One that hides logs has nothing left to read, so one that is still reading recent blocks is waited for.
        let reading =
            rounds.iter().position(|(_, own)| own.unread_from.is_some() && own.depth < self.recent_blocks());
        let (mut by_id, mut shortfalls) = (BTreeMap::<B256, Found>::new(), Vec::new());
        for (_, Surveyed { legs, unread_from, trouble, .. }) in rounds {
            shortfalls.push(trouble.or(unread_from.map(Error::Unsearched)));
            for leg in legs {
                let kept = by_id.entry(leg.id).or_insert_with(|| leg.clone());
                kept.status = std::cmp::max_by_key(leg.status, kept.status, |status| status.events());
                kept.last_height = kept.last_height.max(leg.last_height);
                kept.moves = BTreeSet::from_iter(kept.moves.drain(..).chain(leg.moves)).into_iter().collect();
            }
        }
        // A stranger's leg in an unknown token could cost gas and pay nothing of worth.
        let is_listed =
            |leg: &Found| assets::listed(self.settings).any(|(_, token)| token == leg.terms.token());
        let mut found = Vec::from_iter(
            by_id.into_values().filter(|leg| leg.is_staked_by(self.account()) || is_listed(leg)),
        );
        found.sort_by_key(|leg| std::cmp::Reverse(leg.last_height));
        let failed = (!shortfalls.iter().any(Option::is_none)).then_some(0);
        let shortfall = reading.or(failed).and_then(|place| shortfalls.swap_remove(place));
        Ok(Legs { found, shortfall, is_heard_from_all })
    }

    fn due(
        &self,
        leg: &Found,
        now_ms: u64,
        means: Option<(&Clues, &SigningKey)>,
        known: &[KnownAsset],
    ) -> Due {
        match &leg.terms {
            Terms::Swap(terms) => swap::due(
                leg,
                terms,
                self.account(),
                now_ms,
                means.map_or(&[], |(clues, _)| &clues.secrets),
                known,
            ),
            Terms::Part(outline) => part::due(leg, outline, self.account(), now_ms, means),
        }
    }

    fn clues(&self, legs: &[&Found]) -> Clues {
        let mut clues = Clues::default();
        for leg in legs {
            let (signed, is_staked) = (part::signed(leg).collect(), leg.is_staked_by(self.account()));
            let (signed, hearsay) = if is_staked { (signed, Vec::new()) } else { (Vec::new(), signed) };
            // Hearsay must not come back as a bare secret, which the party would sign for without a margin.
            let secrets = leg.moves.iter().filter(|_| hearsay.is_empty()).filter_map(Move::secret).collect();
            clues.add(Clues { secrets, signed, hearsay });
        }
        clues
    }

    /// What the contracts of these legs could not deliver to the account, in their tokens and in the coin.
    async fn credits(
        &self,
        places: BTreeSet<(Address, Token)>,
    ) -> Result<Vec<(Address, Token, alloy_primitives::U256)>, Error> {
        let (mut credits, account) = (Vec::new(), self.account());
        for (contract, token) in places {
            let owed = self
                .sender
                .endpoints
                .ask(|rpc| async move { token.owed(&rpc, contract, account).await })
                .await?;
            credits.extend(
                owed.into_iter()
                    .map(|(_, owed)| owed)
                    .max()
                    .filter(|owed| !owed.is_zero())
                    .map(|owed| (contract, token, owed)),
            );
        }
        Ok(credits)
    }

    /// Only a transaction can put the account's money in a deal. So while the outbox accounts for every nonce, and the
    /// agent knows every deal in which it has staked, no log is read.
    pub(crate) async fn find(
        &self,
        after: Option<u64>,
        known: &HashSet<DealId>,
    ) -> Result<Vec<FoundDeal>, Error> {
        let (unaccounted, accounted, now_ms) = {
            let turn = self.sender.turn().await?;
            let height = turn.alive.lowest_height();
            let accounted = Accounted {
                nonce: turn.outbox.mined_nonce,
                height: height.saturating_sub(self.settings.confirming_blocks()),
            };
            (turn.outbox.unaccounted_from(after.unwrap_or(0)), accounted, turn.alive.earliest_ms())
        };
        let staked =
            Vec::from_iter(self.memory.staked().into_iter().filter(|(deal, _)| !known.contains(deal)));
        let Legs { mut found, shortfall, is_heard_from_all } =
            match staked.iter().map(|(_, height)| *height).chain(unaccounted).min() {
                Some(floor) => self.legs(|_| floor, None).await?,
                None => Legs { found: Vec::new(), shortfall: None, is_heard_from_all: true },
            };
        found.retain(|leg| !known.contains(&leg.terms.deal()));

        // A contract keeps one sum for each token, which is put down to the latest deal that used it.
        let mut latest = BTreeMap::new();
        for (leg, token) in found.iter().flat_map(|leg| [(leg, leg.terms.token()), (leg, Token::Coin)]) {
            latest.entry((leg.address, token)).or_insert(leg.terms.deal());
        }
        let credits = self.credits(latest.keys().copied().collect()).await?;
        let mut deals = Vec::new();
        for deal in BTreeSet::from_iter(found.iter().map(|leg| leg.terms.deal())) {
            let legs = Vec::from_iter(found.iter().filter(|leg| leg.terms.deal() == deal));
            let own = legs.iter().find(|leg| leg.is_staked_by(self.account()));
            let is_owed =
                credits.iter().any(|&(contract, token, _)| latest.get(&(contract, token)) == Some(&deal));
            deals.push(FoundDeal {
                deal,
                clues: self.clues(&legs),
                holds_money: is_owed
                    || legs.iter().any(|leg| self.due(leg, now_ms, None, &[]).outlook.is_some()),
                has_played: own.is_some(),
                terms: None,
                start_ms: own.map(|leg| match &leg.terms {
                    Terms::Swap(leg) => leg.start_ms,
                    Terms::Part(outline) => outline.clock.start_ms,
                }),
            });
        }

        let is_lost = |found: &FoundDeal| found.holds_money && found.has_played;
        match shortfall {
            // A claim cannot wait for the rest of the search, which the next one goes on with.
            Some(error) if deals.iter().any(is_lost) => tracing::warn!(%error, "more deals may be lost"),
            Some(error) => return Err(error),
            None if is_heard_from_all && !deals.iter().any(is_lost) => {
                staked.iter().for_each(|(deal, _)| self.memory.note_over(*deal));
                let mut outbox = self.sender.outbox().await;
                outbox.accounted =
                    outbox.accounted.filter(|own| own.nonce > accounted.nonce).or(Some(accounted));
                drop(self.sender.save(&outbox, Duration::ZERO));
            }
            None => {}
        }
        Ok(deals)
    }

    pub(crate) async fn salvage(
        &self,
        deal: DealId,
        clues: &Clues,
        key: &SigningKey,
        known: &[KnownAsset],
    ) -> Result<Salvage, Error> {
        let depth = self.recent_blocks();
        let Legs { found, shortfall, .. } = self.legs(|tip| tip.saturating_sub(depth), Some(deal)).await?;
        let shown = self.clues(&Vec::from_iter(&found));
        let mut all = clues.clone();
        all.add(shown.clone());
        let mut report = Vec::from_iter(shortfall.map(|error| format!("The search goes on: {error}.")));
        if found.is_empty() {
            return Ok(Salvage { clues: shown, holds_money: !report.is_empty(), report });
        }

        let mut turn = self.sender.turn().await?;
        let (now_ms, height) = (turn.alive.earliest_ms(), turn.alive.latest.height());
        let mut dues =
            Vec::from_iter(found.iter().map(|leg| self.due(leg, now_ms, Some((&all, key)), known)));
        let mut calls = Vec::from_iter(dues.iter_mut().flat_map(|due| std::mem::take(&mut due.calls)));
        calls.sort_by_key(|(call, _)| call.deadline_ms.unwrap_or(u64::MAX));
        for (call, purpose) in &calls {
            report.extend(match turn.send_calls(&[call]).await?.pop() {
                Some(Err(NotSent::AlreadyDone)) => None,
                Some(Err(why)) => Some(format!("Could not {purpose}: {why}.")),
                _ => Some(format!("Sent a call to {purpose}.")),
            });
        }
        report.extend(dues.into_iter().filter_map(|due| due.outlook));

        let places =
            found.iter().flat_map(|leg| [(leg.address, leg.terms.token()), (leg.address, Token::Coin)]);
        for (contract, token, owed) in self.credits(places.collect()).await? {
            let (message, sum) = (token.withdrawal(contract, self.account()), token.describe(known, owed));
            let sent = match turn.outbox.pursues(|pending| *pending == message, (0, 0)) {
                true => Ok(0),
                false => match turn
                    .estimate(&message, self.sender.prices().gas(PAYMENT + BURNT_TOKEN_PAYOUT))
                    .await
                {
                    Ok(gas) => {
                        turn.send(vec![Order::plain(message, Purpose::Call, Gas::around(gas, 0))], None).await
                    }
                    failed => failed,
                },
            };
            report.push(match sent {
                Ok(_) => format!("Sent a call to withdraw {sum} that had not been delivered."),
                Err(error) => format!(
                    "The contract still owes {sum}, with no deadline ({error}). To send it elsewhere, add --to to: {}",
                    token.withdrawal_command(self.settings, contract),
                ),
            });
        }
        let is_unconfirmed = |leg: &Found| {
            height.saturating_sub(leg.last_height) < self.settings.confirming_blocks().saturating_sub(1)
        };
        Ok(Salvage {
            clues: shown,
            holds_money: !report.is_empty() || found.iter().any(is_unconfirmed),
            report,
        })
    }
}
