//! The decisions that commit the agent: to sign, to play, to bid, to decline.
//!
//! Each is on disk before it takes effect, and runs to its end even if whoever asked has gone.

use std::{sync::Arc, time::Instant};

use earnest_core::{
    Action, Agreement, Amount, DealId, Decimal, Deviation, Kind, Party, Player, is_terms_signature,
    sign_terms,
};
use earnest_proto::{
    agent::v1::{Phase, Play},
    deal::v1::Signature,
};

use crate::{
    Shared,
    book::{self, Book},
    deal::Deal,
    error::{Refusal, tame},
    store::Change,
};

/// How the agent is to play a deal.
#[derive(Default)]
pub(crate) struct Intent {
    deviations: Vec<Deviation>,
    bid: Option<Amount>,
}

fn parse_bid(terms: &Agreement, me: Party, text: &str) -> Result<Amount, Refusal> {
    let deal = terms.rules.deal();
    let (Kind::Auction(auction), true) = (&deal.kind, me > 0) else {
        return Err(Refusal::bad("only a bidder in an auction can bid"));
    };
    let asset = &deal.assets[auction.payment_asset];
    let bid = text.parse().and_then(|bid: Decimal| bid.to_amount(asset.decimals));
    match bid.map_err(|error| Refusal::bad(format!("the bid {text:?} {error}")))? {
        bid if bid >= auction.reserve => Ok(bid),
        _ => Err(Refusal::bad(format!(
            "the bid is below the reserve of {} {}",
            auction.reserve.decimal(asset.decimals),
            asset.symbol
        ))),
    }
}

/// Runs `work` as a task, so that a caller that hangs up cannot stop it halfway.
pub(crate) async fn to_the_end<T: Send + 'static>(
    work: impl Future<Output = Result<T, Refusal>> + Send + 'static,
) -> Result<T, Refusal> {
    tokio::spawn(work).await.unwrap_or(Err(Refusal::Stopping))
}

impl Book {
    pub(crate) fn deal(&mut self, id: DealId) -> Result<&mut Deal, Refusal> {
        self.deals.get_mut(&id).map(Box::as_mut).ok_or_else(|| Refusal::no_deal(id))
    }
}

impl Deal {
    fn wrong_phase(&self, wanted: &str) -> Refusal {
        Refusal::WrongPhase(format!("the deal is {}, so it cannot be {wanted}", self.phase.word()))
    }

    /// Keeps the signatures that are new and good.
    pub(crate) fn add_signatures(&mut self, signatures: &[Signature]) {
        for signed in signatures.iter().take(self.signatures.len()) {
            let party = signed.party as usize;
            if party != self.me && self.signatures.get(party) == Some(&None) {
                let signature = signed.signature.as_slice().try_into().ok();
                self.signatures[party] = signature.filter(|bytes| {
                    is_terms_signature(&self.agreement.keys[party], self.agreement.id(), bytes)
                });
            }
        }
    }
}

impl Shared {
    pub(crate) fn intent(&self, terms: &Agreement, me: Party, play: Option<Play>) -> Result<Intent, Refusal> {
        let play = play.unwrap_or_default();
        if !play.deviations.is_empty() && !self.allow_deviations {
            return Err(Refusal::DeviationsNotAllowed);
        }
        let deviations =
            play.deviations.iter().map(|text| Deviation::parse(&terms.rules, me, text).map_err(Refusal::bad));
        let bid = (!play.bid.is_empty()).then(|| parse_bid(terms, me, &play.bid)).transpose()?;
        Ok(Intent { deviations: deviations.collect::<Result<_, _>>()?, bid })
    }

    async fn read_balances_for(&self, id: DealId) -> Result<(), Refusal> {
        let slots: Vec<usize> =
            self.book().deal(id)?.attachments.iter().map(|attachment| attachment.slot).collect();
        for slot in slots {
            self.read_balances(slot).await?;
        }
        Ok(())
    }

    /// Signs an offer, once its money is set aside and it is on disk.
    pub(crate) async fn sign(self: Arc<Self>, id: DealId, intent: Intent) -> Result<(), Refusal> {
        self.read_balances_for(id).await?;
        self.check_untouched(id).await?;
        let signature = sign_terms(self.identity.signing_key(), id);
        let written = {
            let book = &mut *self.book();
            let deal = book.deals.get(&id).ok_or_else(|| Refusal::no_deal(id))?;
            match deal.phase {
                Phase::Offered if deal.committing => {
                    return Err(Refusal::Overloaded("it is signing this deal already"));
                }
                Phase::Offered => self.check_capacity(book).and_then(|()| self.vet(book, deal))?,
                _ if deal.signatures[deal.me].is_some() => return Ok(()),
                _ => return Err(deal.wrong_phase("accepted")),
            }
            let deal = book.deals.get_mut(&id).ok_or_else(|| Refusal::no_deal(id))?;
            deal.bid = intent.bid;
            deal.reserve(&mut book.chains).inspect_err(|_| deal.bid = None)?;
            (deal.player, deal.committing) = (Player::new(intent.deviations), true);
            deal.problem.clear();
            self.follow_contracts(deal);
            // The record holds the signature. Memory, from which peers are answered, does not yet.
            deal.signatures[deal.me] = Some(signature);
            deal.phase = if deal.is_signed_by_all() { Phase::Active } else { Phase::Signed };
            let record = deal.encode();
            (deal.signatures[deal.me], deal.phase) = (None, Phase::Offered);
            self.store.write(Change::Admit(record, deal.agreement.hashlocks.clone()))
        };
        let result = written.await;
        let book = &mut *self.book();
        let deal = book.deals.get_mut(&id).ok_or_else(|| Refusal::no_deal(id))?;
        deal.committing = false;
        if result.is_ok() {
            deal.signatures[deal.me] = Some(signature);
            let phase = if deal.is_signed_by_all() { Phase::Active } else { Phase::Signed };
            book.set_phase(id, phase);
        } else {
            deal.bid = None;
            deal.release(&mut book.chains, |_| true);
            book.touch(id);
        }
        self.work.notify_one();
        result
    }

    /// Starts to play a signed deal if every signature is in.
    pub(crate) async fn activate(self: Arc<Self>, id: DealId) -> Result<(), Refusal> {
        let written = {
            let mut book = self.book();
            let deal = book.deal(id)?;
            if deal.phase != Phase::Signed || !deal.is_signed_by_all() {
                return Ok(());
            }
            if deal.committing {
                return Err(Refusal::Overloaded("it is storing this deal"));
            }
            (deal.phase, deal.committing) = (Phase::Active, true);
            let record = deal.encode();
            deal.phase = Phase::Signed;
            self.store.try_write(Change::Save(vec![record]))
        };
        let result = written.await;
        let mut book = self.book();
        book.deal(id)?.committing = false;
        if result.is_ok() {
            book.set_phase(id, Phase::Active)
        } else {
            book.touch(id)
        }
        self.work.notify_one();
        result
    }

    /// Declines an offer that the agent has not signed.
    pub(crate) fn reject(&self, id: DealId, reason: &str) -> Result<(), Refusal> {
        let mut book = self.book();
        let deal = book.deal(id)?;
        match deal.phase {
            Phase::Rejected => return Ok(()),
            Phase::Offered if !deal.committing => {}
            _ => return Err(deal.wrong_phase("rejected")),
        }
        deal.problem = if reason.is_empty() { "its user declined".into() } else { tame(reason) };
        book.set_phase(id, Phase::Rejected);
        self.work.notify_one();
        Ok(())
    }

    /// Sets the agent's one bid in an auction that it has signed.
    pub(crate) async fn bid(self: Arc<Self>, id: DealId, text: String) -> Result<(), Refusal> {
        self.read_balances_for(id).await?;
        let written = {
            let book = &mut *self.book();
            let deal = book.deals.get_mut(&id).ok_or_else(|| Refusal::no_deal(id))?;
            let (amount, action) =
                (parse_bid(&deal.agreement, deal.me, &text)?, Action::Bid { bidder: deal.me });
            let (rules, leg) = (&deal.agreement.rules, &deal.agreement.rules.legs()[deal.me]);
            let deadline = rules
                .demand(leg.contract, action, &earnest_core::Signers::none())
                .map_err(Refusal::bad)?
                .deadline;
            match deal.bid {
                Some(bid) if bid == amount => return Ok(()),
                Some(_) => {
                    return Err(Refusal::WrongPhase(
                        "the agent has its bid already, and a bidder has only one".into(),
                    ));
                }
                None if !matches!(deal.phase, Phase::Signed | Phase::Active) => {
                    return Err(deal.wrong_phase("bid on"));
                }
                None if deal.committing => return Err(Refusal::Overloaded("it is storing this deal")),
                None if book::present_ms(deal, &book.chains, Instant::now())
                    >= deal.agreement.clock().end_of(deadline) =>
                {
                    return Err(Refusal::WrongPhase("bidding has closed".into()));
                }
                None => self.store.trouble().map_or(Ok(()), |why| Err(Refusal::Disk(why)))?,
            }
            deal.bid = Some(amount);
            deal.reserve(&mut book.chains).inspect_err(|_| deal.bid = None)?;
            let written = self.store.try_write(Change::Save(vec![deal.encode()]));
            book.touch(id);
            written
        };
        // The bid stands even if this fails: once on chain it needs no record.
        let _ = written.await;
        self.work.notify_one();
        Ok(())
    }
}
