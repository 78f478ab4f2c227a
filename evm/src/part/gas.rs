//! Bounds on a part's gas. Nothing that another party does can take a call past them, since the contract caps each
//! payout and pays each stake once.

use earnest_core::{Action, ContractId, Funds, Party, Rules, Signers};
use earnest_link::Work;

use crate::assets::Token;
use crate::part::layout::{Form, Layout};
use crate::send::gas::{
    APPROVAL, BURNT_COIN_PAYOUT, BURNT_TOKEN_PAYOUT, Cost, Prices, TOKEN_PAYOUT, TOKEN_PULL, cost,
    with_margin,
};

/// A transaction, two new slots, the log and the contract's own work.
const CALL: Cost = cost(85_000, 1, 2);
/// What a call takes on average in an honest deal.
const USUAL_CALL: Cost = cost(70_000, 1, 1);
/// A word of terms or of a Merkle path, in calldata and in the log.
const WORD_GAS: u64 = 900;
const SIGNATURE_GAS: u64 = 6_000;
const MERKLE_WORDS: u64 = 16;
/// Reading a transfer's state or a bid, and writing it.
const CELL_GAS: u64 = 6_500;

/// All that a part's gas depends on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub(crate) form: Form,
    pub(crate) token: Token,
    pub(crate) parties: u64,
    pub(crate) keys: u64,
    pub(crate) members: u64,
    pub(crate) rows: u64,
}

impl Shape {
    pub(crate) fn of(layout: &Layout) -> Self {
        let [parties, keys, members, rows] =
            [layout.signers.len(), layout.keys, layout.members.len(), layout.rows.len()]
                .map(|count| count as u64);
        Self { form: layout.form, token: layout.token, parties, keys, members, rows }
    }

    /// The words of its terms.
    fn words(self) -> u64 {
        5 + self.parties + self.keys + self.members + 2 * self.rows
    }

    /// The most that one call takes if it pays nothing out.
    pub(crate) fn for_call(self) -> Cost {
        let own =
            (self.words() + MERKLE_WORDS) * WORD_GAS + self.parties * SIGNATURE_GAS + self.rows * CELL_GAS;
        CALL + cost(own, 0, 0)
    }

    /// The most that the payouts of so many calls add. An auction's all come with its one `Settle`.
    pub(crate) fn for_payouts(self, calls: u64) -> Cost {
        let Self { members, rows, keys, .. } = self;
        let (stakes, payees_of_asset) = match self.form {
            _ if calls == 0 => (0, 0),
            Form::Lot => (1, 1),
            Form::Unhedged => (rows, members.min(rows)),
            Form::Paths | Form::Tree => (rows * (2 + keys), members.min(rows)),
            Form::OpenBids | Form::FirstPrice | Form::SecondPrice => (members, members),
        };
        let in_token = BURNT_TOKEN_PAYOUT * (payees_of_asset * u64::from(self.token != Token::Coin));
        cost(stakes * CELL_GAS, 0, 0)
            + BURNT_COIN_PAYOUT * stakes.min(calls.saturating_mul(members))
            + in_token
    }

    /// Whether a call can come to pay anything out.
    pub(crate) fn may_pay(self, action: Action) -> bool {
        action == Action::Settle || !self.form.is_auction()
    }

    /// A party's calls to it.
    pub(crate) fn work(self, rules: &Rules, contract: ContractId, party: Party, prices: Prices) -> Work {
        let prices = prices.for_bytes(32 * (self.words() + 2 * self.parties) as usize);
        let sender = |action| match action {
            Action::RedemptionPremium { transfer, .. } => {
                rules.deal().transfers().get(transfer).map(|own| own.to)
            }
            _ => rules.demand(contract, action, &Signers::none()).ok()?.sender,
        };
        let mut own = rules.actions(contract);
        own.retain(|&action| action != Action::Settle && sender(action).unwrap_or(party) == party);
        let count = |is_counted: &dyn Fn(Action) -> bool| {
            own.iter().filter(|&&action| is_counted(action)).count() as u64
        };
        let in_token = u64::from(self.token != Token::Coin);
        let pulls = in_token * count(&|action| action.funds() == Some(Funds::Asset));

        // In an honest deal, hashkeys are presented by whoever is paid, and an auction has one key and one settlement.
        let is_paid = rules.legs().iter().any(|leg| leg.contract == contract && leg.to == Some(party));
        let keys = if self.form.is_auction() { 2 } else { self.keys * u64::from(is_paid) };
        let calls = count(&|action| !matches!(action, Action::Reveal { .. })) + keys;
        let usual =
            USUAL_CALL * calls + (APPROVAL + TOKEN_PULL) * pulls + TOKEN_PAYOUT * (in_token * keys.min(1));

        // Time alone makes something due when premiums fail to come into force, at each transfer's deadline, and at the end.
        let calls = own.len() as u64 + if self.form.is_auction() { 1 } else { self.rows + 2 };
        let most = self.for_call() * calls + self.for_payouts(calls) + (APPROVAL + TOKEN_PULL) * (2 * pulls);
        let claim = self.for_call() + TOKEN_PAYOUT * in_token;
        Work {
            usual: prices.gas(usual),
            most: prices.gas(most),
            calls: most.calls,
            claim: with_margin(prices.gas(claim)),
            claim_pays_itself: false,
            padding: 0,
        }
    }
}
