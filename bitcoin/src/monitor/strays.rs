//! Locks of this wallet's that were found by their hints, in deals whose terms are lost.

use bitcoin::{OutPoint, Transaction, TxOut};
use earnest_core::{DealId, sha256};
use earnest_link::{Clues, FoundDeal, NotSent, Salvage};
use serde::{Deserialize, Serialize};

use super::{
    Job, Moment, Monitor,
    bidding::{Claim, Want},
    blocks::KEPT_MS,
    replacements::Replacements,
};
use crate::leg::{
    hint::{Hint, Role},
    scripts::Level,
    trail::{is_signed_by_both, secret_shown},
};

/// How long the secret of a stray that holds nothing is kept after its timeout, for the deal's other chain.
const SECRET_KEPT_MS: u64 = 30 * 24 * 3_600_000;

/// An output that holds the lock's money.
#[derive(Clone, Debug, Deserialize, Serialize)]
struct Holding {
    outpoint: OutPoint,
    output: TxOut,
    /// `None` after a reorg.
    height: Option<u32>,
    spent_at: Option<u32>,
    claim: Replacements,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Record {
    #[serde(with = "bitcoin::consensus::serde::With::<bitcoin::consensus::serde::Hex>")]
    pub(super) transaction: Transaction,
    lock: Holding,
    /// The other party's escrow of a deposit.
    escrow: Option<Holding>,
    secret: Option<[u8; 32]>,
}

pub(super) struct Stray {
    pub(super) hint: Hint,
    pub(super) record: Record,
}

impl Holding {
    fn new(outpoint: OutPoint, output: TxOut, height: u32) -> Self {
        Self { outpoint, output, height: Some(height), spent_at: None, claim: Replacements::default() }
    }

    /// Whether it is mined, and unspent as of a height.
    fn is_open(&self, height: u32) -> bool {
        self.height.is_some() && self.spent_at.is_none_or(|spent_at| spent_at > height)
    }
}

impl Stray {
    pub(super) fn new(hint: Hint, transaction: &Transaction, height: u32) -> Self {
        let lock =
            Holding::new(OutPoint::new(transaction.compute_txid(), 0), hint.level.output.clone(), height);
        Self { hint, record: Record { transaction: transaction.clone(), lock, escrow: None, secret: None } }
    }

    pub(super) fn lock(&self) -> OutPoint {
        self.record.lock.outpoint
    }

    fn holdings(&mut self) -> impl Iterator<Item = &mut Holding> {
        std::iter::once(&mut self.record.lock).chain(&mut self.record.escrow)
    }

    /// The last output that is unspent as of a height.
    pub(super) fn open_output(&self, height: u32) -> Option<OutPoint> {
        self.record
            .escrow
            .iter()
            .chain([&self.record.lock])
            .find(|own| own.is_open(height))
            .map(|own| own.outpoint)
    }

    pub(super) fn sent(&mut self) -> Option<&mut Replacements> {
        self.holdings().find(|own| own.is_open(u32::MAX)).map(|own| &mut own.claim)
    }

    /// The other party's escrow, if this secret opens it.
    fn escrow_under(&self, secret: [u8; 32]) -> Option<Level> {
        let (Role::Depositor { owner, redeem_by }, Some(escrow)) = (&self.hint.role, &self.record.escrow)
        else {
            return None;
        };
        let level =
            Level::escrow([*owner, self.hint.key.public], sha256(&secret), *redeem_by, escrow.output.value);
        level.ok().filter(|level| level.output == escrow.output)
    }

    fn learn(&mut self, secret: [u8; 32]) {
        let is_its_own = match self.hint.role {
            Role::Owner { hashlock } => sha256(&secret) == hashlock,
            Role::Depositor { .. } => self.escrow_under(secret).is_some(),
        };
        self.record.secret = self.record.secret.or(is_its_own.then_some(secret));
    }

    pub(super) fn overhear(&mut self, transaction: &Transaction) {
        transaction.input.iter().filter_map(secret_shown).for_each(|secret| self.learn(secret));
    }

    /// Takes a block's transactions in their order.
    pub(super) fn read(&mut self, transaction: &Transaction, height: u32) {
        let is_again = transaction.output == self.record.transaction.output
            && transaction.compute_txid() == self.lock().txid;
        if is_again {
            self.record.lock.height = Some(height);
        }
        for (input, place) in transaction.input.iter().zip(0..) {
            let Some(holding) = self.holdings().find(|own| own.outpoint == input.previous_output) else {
                continue;
            };
            holding.spent_at = Some(height);
            self.overhear(transaction);
            let is_deposit =
                matches!(self.hint.role, Role::Depositor { .. }) && input.previous_output == self.lock();
            // The pre-signature fixes the output beside it.
            if let Some(output) =
                transaction.output.get(place as usize).filter(|_| is_deposit && is_signed_by_both(input))
            {
                let escrow =
                    Holding::new(OutPoint::new(transaction.compute_txid(), place), output.clone(), height);
                let known = self.record.escrow.take().filter(|known| known.outpoint == escrow.outpoint);
                self.record.escrow =
                    Some(Holding { claim: known.map(|known| known.claim).unwrap_or_default(), ..escrow });
            }
        }
    }

    pub(super) fn note_spent(&mut self, spent: &[OutPoint], height: u32) {
        self.holdings()
            .filter(|own| spent.contains(&own.outpoint))
            .for_each(|own| own.spent_at = Some(height));
    }

    pub(super) fn rewind(&mut self, height: u32) {
        for holding in self.holdings() {
            holding.height.take_if(|own| *own > height);
            holding.spent_at.take_if(|own| *own > height);
        }
    }

    /// Whether confirmed blocks leave anything that may yet fall to the wallet. An owner need never come for its escrow.
    fn holds_money(&self, now: Moment, confirmed: u32) -> bool {
        let is_hopeless = |redeem_by_s: u32| {
            self.record.secret.is_none() && u64::from(redeem_by_s) * 1000 + KEPT_MS < now.time_ms
        };
        match (self.open_output(confirmed), &self.hint.role) {
            (Some(open), Role::Depositor { redeem_by, .. }) if open != self.lock() => {
                !is_hopeless(redeem_by.to_consensus_u32())
            }
            (open, _) => open.is_some(),
        }
    }

    pub(super) fn is_long_over(&self, now: Moment, confirmed: u32) -> bool {
        !self.holds_money(now, confirmed) && self.hint.level.timeout_ms() + SECRET_KEPT_MS < now.time_ms
    }
}

impl Monitor {
    /// The timeout of the wallet's own lock, or the redemption of the escrow that took its deposit.
    pub(super) fn want_stray(&self, lock: OutPoint) -> Result<Option<Want>, NotSent> {
        let Some(stray) = self.strays.iter().find(|stray| stray.lock() == lock) else { return Ok(None) };
        let Some(from) = stray.open_output(u32::MAX) else { return Ok(None) };
        let own = &stray.hint.level;
        let due = match stray.record.secret.filter(|_| from != lock) {
            Some(secret) => stray.escrow_under(secret).map(|level| (level.timeout_ms(), level, Some(secret))),
            // Δ is lost with the terms, so it is taken to be the least that there can be.
            None => (from == lock && self.now.time_ms > own.timeout_ms()).then(|| {
                (own.timeout_ms().saturating_add(self.settings.least_delta_ms()), own.clone(), None)
            }),
        };
        let Some((deadline_ms, level, secret)) = due else { return Ok(None) };
        let claim = Claim {
            from,
            level,
            key: stray.hint.key.clone(),
            secret,
            to: self.coins.next_script(&self.keys, true)?,
        };
        Ok(Some(self.want_by(claim, deadline_ms)))
    }

    /// The outputs that hold the strays' money.
    pub(crate) fn stray_outputs(&self) -> Vec<OutPoint> {
        self.strays.iter().filter_map(|stray| stray.open_output(u32::MAX)).collect()
    }

    /// Each under its short id.
    pub(super) fn stray_deals(&self) -> impl Iterator<Item = FoundDeal> {
        self.strays.iter().map(|stray| {
            FoundDeal::played(
                stray.hint.deal,
                Vec::from_iter(stray.record.secret),
                stray.holds_money(self.now, self.confirmed()),
            )
        })
    }

    /// Takes the secrets that other chains have shown of a deal, and returns the jobs that they bear on.
    pub(crate) fn learn(&mut self, deal: DealId, clues: &Clues) -> Vec<Job> {
        let learn = |stray: &mut Stray| {
            clues.secrets.iter().for_each(|secret| stray.learn(*secret));
            Job::Stray(stray.lock())
        };
        self.strays
            .iter_mut()
            .filter(|stray| stray.hint.deal == FoundDeal::short_id(deal))
            .map(learn)
            .collect()
    }

    pub(crate) fn salvage(&self, deal: DealId) -> Salvage {
        let mut salvage = Salvage::default();
        for stray in self.strays.iter().filter(|stray| stray.hint.deal == FoundDeal::short_id(deal)) {
            salvage.clues.secrets.extend(stray.record.secret);
            salvage.holds_money |= stray.holds_money(self.now, self.confirmed());
            let holdings = stray.record.escrow.iter().chain([&stray.record.lock]);
            for Holding { outpoint, output, claim, .. } in holdings.filter(|own| own.is_open(u32::MAX)) {
                let hours =
                    stray.hint.level.timeout_ms().saturating_sub(self.now.time_ms).div_ceil(3_600_000);
                let next = match claim.last_out() {
                    Some(txid) => format!("transaction {txid} has been sent to take it"),
                    None if *outpoint == stray.lock() => format!("it can be taken back in about {hours} h"),
                    None => "it can be redeemed once the secret is shown".into(),
                };
                salvage.report.push(format!("output {outpoint} holds {} BTC; {next}", output.value.to_btc()));
            }
        }
        salvage
    }
}
