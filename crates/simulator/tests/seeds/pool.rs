//! Rivals that play in Bitcoin's pool, to keep the subject's timeout out of every block.
//!
//! Each begins with a call that its agent has signed and kept back. With its redemption it is after the subject's
//! asset, which it takes once its own has come back. With its escrow it is after the subject's premium, which it
//! takes once the secret can no longer be shown. It spends up to what it would win, and never loses a race.

use bitcoin::{
    Amount, EcdsaSighashType, OutPoint, Sequence, Transaction, TxIn, TxOut, consensus::deserialize, ecdsa,
    secp256k1::SecretKey,
};
use earnest_bitcoin::probe::Leg;
use earnest_core::{Action, Signers};
use earnest_models::bitcoin::{Purse, Reach, World};
use fastrand::Rng;

use crate::{
    chains::Model,
    keys, mishaps,
    plan::{Conduct, Deal, HOUR, Kind, Means, Network, Plan, chance, pick},
    run::Run,
    story,
};

const REDEMPTION: Action = Action::Reveal { key: 0 };
/// The place of each among a rival's calls.
const ESCROW_CALL: usize = 1;
const REDEMPTION_CALL: usize = 2;
/// The median time is never further behind.
const MEDIAN_LAG_MS: u64 = 7 * HOUR;
/// The least output to a purse, and its size.
const PADDING_SATS: u64 = 294;
const PADDING_VSIZE: u64 = 31;
/// What its coin holds beside its budget and the asset, for padding and change.
const SPARE_SATS: u64 = 2_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tactic {
    /// It replaces the timeout with its call, and at once replaces that with a payment to itself.
    Cycle,
    /// It parks its call in every pool, as large as may be and just too cheap to be mined.
    Pin,
    /// The same, where only the miners have it.
    HiddenPin,
}

impl Deal {
    /// Has some of the rivals in swaps on Bitcoin play in the pool.
    pub fn choose_tactic(&mut self, rng: &mut Rng, plan: &Plan) {
        let is_open_to_it = matches!(self.conduct, Conduct::Lurks(..) | Conduct::Deviates(..));
        if self.kind != Kind::Swap || !plan.networks.contains(&Network::Bitcoin) || !is_open_to_it {
            return;
        }
        let rival = 1 - self.subject;
        let (call, percent) = match plan.networks[self.gives[rival].0.0] {
            Network::Bitcoin => (ESCROW_CALL, 35),
            _ => (REDEMPTION_CALL, if rival == 0 { 60 } else { 0 }),
        };
        if chance(rng, percent) {
            let pin = if call == ESCROW_CALL { Tactic::Pin } else { Tactic::Cycle };
            self.conduct = Conduct::Lurks(rival, call);
            self.tactic = Some(pick(rng, &[Tactic::Cycle, Tactic::HiddenPin, pin, pin]));
        }
    }
}

/// What lets the rival spend the output that it is after.
enum Evidence {
    Secret([u8; 32]),
    Presignature(ecdsa::Signature),
}

pub struct Siege {
    tactic: Tactic,
    chain: usize,
    leg: Leg,
    key: SecretKey,
    kept: Transaction,
    evidence: Evidence,
    purse: Purse,
    /// What it adds to the output in an escrow.
    asset: u64,
    /// What it would win, and so its budget.
    prize: u64,
    /// What its cycles have cost.
    spent: u64,
    /// The subject's timeout is not valid before this.
    opens_ms: u64,
    /// It must hold out until after this.
    deadline_ms: u64,
    /// The rate of a parked call.
    low_rate: u64,
    is_parked: bool,
    /// Whether the subject has been away meanwhile, or the market has done the rival's work.
    was_helped: bool,
}

enum Progress {
    Waits,
    Acted,
    Over(&'static str),
    /// It has held out to the deadline, and strikes. It has paid so many satoshis in fees.
    Won(u64),
}

impl Siege {
    fn contested(&self) -> OutPoint {
        self.kept.input[0].previous_output
    }

    /// Its call, joined with a coin of its own. `None` if the fee is more than is left of its budget.
    fn call(&self, (outpoint, sats): (OutPoint, u64), padding: u64, fee: u64) -> Option<Transaction> {
        let mut call = self.kept.clone();
        call.input.truncate(1);
        call.input.push(TxIn {
            previous_output: outpoint,
            sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
            ..TxIn::default()
        });
        call.output.truncate(1);
        if let Evidence::Secret(_) = self.evidence {
            call.output[0].value = self.leg.output(0).unwrap().value;
        }
        let unspent = sats.checked_sub(self.asset + fee).filter(|left| *left >= SPARE_SATS + self.spent)?;
        call.output.push(self.purse.output(unspent - padding * PADDING_SATS));
        call.output.extend(vec![self.purse.output(PADDING_SATS); padding as usize]);
        match self.evidence {
            Evidence::Secret(secret) => self.leg.sign_claim(&mut call, REDEMPTION, Some(secret), &self.key),
            Evidence::Presignature(given) => self.leg.sign_escrow(&mut call, given.signature, &self.key),
        }
        .unwrap();
        self.purse.sign(&mut call, 1, sats);
        Some(call)
    }

    /// Takes the whole of an escrow that came too late to be redeemed.
    fn timeout(&self, escrow: &Transaction, rate: u64) -> Transaction {
        let (action, from) = (Action::Timeout { level: 0 }, OutPoint::new(escrow.compute_txid(), 0));
        let to: TxOut = self.kept.output.last().unwrap().clone();
        let mut timeout =
            self.leg.claim(action, from, to.script_pubkey, Amount::from_sat(200 * rate)).unwrap();
        timeout.version = escrow.version;
        self.leg.sign_claim(&mut timeout, action, None, &self.key).unwrap();
        timeout
    }

    fn turn(&mut self, world: &mut World, now_ms: u64) -> Progress {
        let is_own =
            |spender: &Transaction| spender.output.iter().any(|it| it.script_pubkey == self.purse.script());
        let is_challenged = match world.spender(self.contested()) {
            Some((_, Some(_))) => return Progress::Over("a block has settled it"),
            spender => spender.is_some_and(|(spender, _)| !is_own(spender)),
        };
        let coins = world.unspent().filter(|(_, coin)| coin.output.script_pubkey == self.purse.script());
        let Some(coin) = coins.map(|(at, coin)| (at, coin.output.value.to_sat())).max_by_key(|coin| coin.1)
        else {
            return Progress::Waits;
        };
        let is_escrow = matches!(self.evidence, Evidence::Presignature(_));
        if self.deadline_ms < if is_escrow { world.median_time_ms() } else { now_ms } {
            let rate = world.fee_rate() * 2;
            let Some(call) = outbid(world, Reach::Everyone, rate, |fee| self.call(coin, 0, fee)) else {
                return Progress::Over("the last bid is too dear");
            };
            if is_escrow {
                _ = world.submit(&self.timeout(&call, rate), Reach::Everyone);
            }
            return Progress::Won(self.spent + self.prize + SPARE_SATS - call.output[1].value.to_sat());
        }
        if self.tactic != Tactic::Cycle && !self.is_parked && now_ms + HOUR >= self.opens_ms {
            self.is_parked = true;
            let reach = if self.tactic == Tactic::Pin { Reach::Everyone } else { Reach::Miners };
            let most_vsize = if self.kept.version.0 == 3 { 10_000 } else { 100_000 };
            let padding = (most_vsize - 400) / PADDING_VSIZE;
            // It parks what it can afford, at the highest rate that no block takes.
            let mut shapes =
                [self.low_rate, 1].into_iter().flat_map(|rate| [1, 4].map(|part| (rate, padding / part)));
            let parked = shapes
                .find_map(|(rate, padding)| outbid(world, reach, rate, |fee| self.call(coin, padding, fee)));
            let Some(parked) = parked else { return Progress::Over("it cannot park its call") };
            story::note("pin", format_args!("{:?}, of {} vB", self.tactic, parked.vsize()));
            return Progress::Acted;
        }
        if !is_challenged {
            return Progress::Waits;
        }
        // One that has been outbid where it parked goes on by cycling.
        let own_payment =
            |fee| Some(self.purse.spend(2, &[coin], vec![self.purse.output(coin.1.checked_sub(fee)?)]));
        let cycled = outbid(world, Reach::Everyone, 0, |fee| self.call(coin, 0, fee))
            .and_then(|_| outbid(world, Reach::Everyone, 0, own_payment));
        let Some(payment) = cycled else { return Progress::Over("it has been outbid") };
        // A real one has a new coin for each cycle, so that it never bids against itself.
        self.spent += coin.1 - payment.output[0].value.to_sat();
        world.evict(payment.compute_txid(), Reach::Everyone);
        story::note("cycle", format_args!("{} sat so far", self.spent));
        Progress::Acted
    }
}

/// Sends a transaction with the least fee that gets it into the miners' pool, and at no less than a rate.
fn outbid(
    world: &mut World,
    reach: Reach,
    rate: u64,
    build: impl Fn(u64) -> Option<Transaction>,
) -> Option<Transaction> {
    // Signatures differ in length, so the draft is made a little larger.
    let mut draft = build(0)?;
    draft.input[0].witness.push([0; 8]);
    let bid = build(world.fee_to_replace(&draft, Reach::Miners).max(rate * draft.vsize() as u64))?;
    world.submit(&bid, reach).ok().map(|_| bid)
}

impl Run {
    /// Begins a siege if that is what the rival kept its call back for. Returns when it is over at the latest.
    pub fn besiege(&mut self, number: usize) -> Option<u64> {
        let (affair, all) = (&mut self.affairs[number], &mut *self.world.get());
        let (deal, agreement, tactic) = (&affair.deal, &affair.agreement, affair.deal.tactic?);
        let (rival, party) = (1 - deal.subject, deal.parties[1 - deal.subject]);
        let (chain, raw) = all.sites[party].kept.as_ref().map(|kept| (kept.chain, &kept.raw))?;
        let usual_rate = all.chains[chain].usual_rate as u64;
        let Model::Bitcoin(world) = &mut all.chains[chain].model else { return None };
        let kept: Transaction = deserialize(raw).unwrap();
        let is_escrow = deal.gives[rival].0.0 == chain;
        let contract = if is_escrow { rival } else { deal.subject };
        let leg = Leg::of(agreement, contract).unwrap();
        // If the subject has backed out, the call may be some other, with neither in it.
        let evidence = kept.input[0].witness.iter().find_map(|item| match is_escrow {
            true => (ecdsa::Signature::from_slice(item).ok())
                .filter(|given| given.sighash_type == EcdsaSighashType::SinglePlusAnyoneCanPay)
                .map(Evidence::Presignature),
            false => item.try_into().ok().map(Evidence::Secret),
        })?;
        let held = |level| leg.output(level).unwrap().value.to_sat();
        let (asset, prize) = if is_escrow { (held(0) - held(1), held(1)) } else { (0, held(0) - held(1)) };
        let purse = Purse::new(party as u64);
        world.fund(purse.script(), asset + prize + SPARE_SATS);
        let due_ms = |contract, action| {
            agreement
                .clock()
                .end_of(agreement.rules.demand(contract, action, &Signers::none()).unwrap().deadline)
        };
        // Either way it is the subject's redemption of the rival's asset that must become impossible.
        let deadline_ms = due_ms(rival, REDEMPTION);
        let opens_ms = due_ms(contract, if is_escrow { Action::Lock { level: 0 } } else { REDEMPTION });
        let wallet = keys::of(party).phrase().keys(bitcoin::Network::Bitcoin).unwrap();
        let key = wallet.key_in(agreement, contract).unwrap().1.secret;
        let low_rate = usual_rate - 1;
        affair.siege = Some(Siege {
            tactic,
            chain,
            leg,
            key,
            kept,
            evidence,
            purse,
            asset,
            prize,
            spent: 0,
            opens_ms,
            deadline_ms,
            low_rate,
            is_parked: false,
            was_helped: false,
        });
        self.terms.is_calm = false;
        Some(deadline_ms + MEDIAN_LAG_MS)
    }

    /// Returns whether the rival did something.
    pub fn press_siege(&mut self, number: usize) -> bool {
        let (affair, all) = (&mut self.affairs[number], &mut *self.world.get());
        let (Some(siege), Some(lurking)) = (&mut affair.siege, &mut affair.lurking) else { return false };
        let Model::Bitcoin(world) = &mut all.chains[siege.chain].model else { return false };
        siege.was_helped |=
            self.mishaps.is_under_way(|it| it.kind.is_absence() || it.kind == mishaps::Kind::FeeSpike);
        match siege.turn(world, all.now_ms) {
            Progress::Waits => return false,
            Progress::Acted => return true,
            Progress::Over(how) => story::note("siege", format_args!("{how}")),
            Progress::Won(cost) => {
                let outcome = format!("the rival kept a timeout out for {cost} sat, to win {}", siege.prize);
                story::note("siege", format_args!("{outcome}"));
                // A statement may own up to this loss. But a subject that is left alone bids half of what is at stake.
                let had_excuse =
                    siege.was_helped || self.terms.has_forgotten || self.plan.means != Means::Ample;
                assert!(had_excuse || cost > siege.prize / 3, "{outcome}");
            }
        }
        (lurking.until_ms, affair.siege) = (all.now_ms, None);
        true
    }
}
