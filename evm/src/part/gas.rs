//! Bounds on a part's gas under Ethereum's prices. Nothing that another party does can take a call past them,
//! since the contract caps each payout and pays each stake once.

use earnest_core::{Action, ContractId, Funds, Party, Rules, Signers};

use crate::assets::Token;
use crate::part::layout::{Form, Layout};
use crate::send::gas::{TOKEN_CALL_GAS, with_margin};

/// A transaction, two new slots, the log and the contract's own work.
const CALL_GAS: u64 = 85_000;
/// A word of terms or of a Merkle path, in calldata and in the log.
const WORD_GAS: u64 = 900;
const SIGNATURE_GAS: u64 = 6_000;
const MERKLE_WORDS: u64 = 16;
/// Reading a transfer's state or a bid, and writing it.
const CELL_GAS: u64 = 6_500;
/// A payout that burns all that it may, and is then credited.
const COIN_PAYOUT_GAS: u64 = 70_000;
const TOKEN_PAYOUT_GAS: u64 = 240_000;

/// The most that one call takes if it pays nothing out.
pub(crate) fn for_call(layout: &Layout) -> u64 {
    let [parties, rows] = [layout.signers.len(), layout.rows.len()].map(|count| count as u64);
    let words = 5 + parties + (layout.keys + layout.members.len()) as u64 + 2 * rows + MERKLE_WORDS;
    CALL_GAS + words * WORD_GAS + parties * SIGNATURE_GAS + rows * CELL_GAS
}

/// The most that the payouts of so many calls add. An auction's all come with its one `Settle`.
pub(crate) fn for_payouts(layout: &Layout, calls: u64) -> u64 {
    let [members, rows, keys] =
        [layout.members.len(), layout.rows.len(), layout.keys].map(|count| count as u64);
    let (stakes, payees_of_asset) = match layout.form {
        Form::Lot => (1, 1),
        Form::Unhedged => (rows, members.min(rows)),
        Form::Paths | Form::Tree => (rows * (2 + keys), members.min(rows)),
        Form::OpenBids | Form::FirstPrice | Form::SecondPrice => (members, members),
    };
    let in_token = if layout.token == Token::Coin { 0 } else { payees_of_asset * TOKEN_PAYOUT_GAS };
    stakes * CELL_GAS + stakes.min(calls.saturating_mul(members)) * COIN_PAYOUT_GAS + in_token
}

/// Whether a call can come to pay anything out.
pub(crate) fn may_pay(layout: &Layout, action: Action) -> bool {
    action == Action::Settle || !layout.form.is_auction()
}

/// What to set aside for all a party's calls. A node takes a transaction only from an account that could pay for
/// its whole limit, so this has room for the payouts twice: as spent, and as allowed for in a later call.
pub(crate) fn for_party(layout: &Layout, rules: &Rules, contract: ContractId, party: Party) -> u64 {
    let sender = |action| match action {
        Action::RedemptionPremium { transfer, .. } => {
            rules.deal().transfers().get(transfer).map(|own| own.to)
        }
        _ => rules.demand(contract, action, &Signers::none()).ok()?.sender,
    };
    let mut own = rules.actions(contract);
    own.retain(|&action| sender(action).unwrap_or(party) == party);
    // Time alone makes something due when premiums fail to come into force, at each transfer's deadline, and at the end.
    let settlements = if layout.form.is_auction() { 1 } else { layout.rows.len() + 2 };
    let calls = (own.len() + settlements) as u64;
    let pulls =
        own.iter().filter(|action| layout.token != Token::Coin && action.funds() == Some(Funds::Asset));
    let payouts = for_payouts(layout, calls);
    calls * with_margin(for_call(layout))
        + with_margin(payouts)
        + payouts
        + pulls.count() as u64 * TOKEN_CALL_GAS
}
