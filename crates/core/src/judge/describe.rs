//! Calls and payouts in plain words.

use crate::{Action, Amount, Call, Cause, ContractId, Decimal, Funds, Party, Payout, Rules, StepName};

/// A length of time, such as `1.4s`, `36h` or `3d 6h`. [`crate::duration::parse`] reads it back exactly.
pub fn duration_text(millis: u64) -> String {
    let (minutes, rest_ms) = (millis / 60_000, millis % 60_000);
    let days = if minutes > 48 * 60 { minutes / (24 * 60) } else { 0 };
    let whole = [(days, "d"), (minutes / 60 - days * 24, "h"), (minutes % 60, "m")];
    let mut parts =
        Vec::from_iter(whole.iter().filter(|part| part.0 > 0).map(|(count, unit)| format!("{count}{unit}")));
    match rest_ms {
        0 if millis > 0 => {}
        1..1000 => parts.push(format!("{rest_ms}ms")),
        _ => parts.push(format!("{}s", Decimal::new(rest_ms.into(), 3))),
    }
    parts.join(" ")
}

impl Rules {
    /// A party's name.
    pub fn name(&self, party: Party) -> &str {
        self.deal().parties.get(party).map_or("an outsider", String::as_str)
    }

    /// The name of a contract's chain.
    pub fn chain_name(&self, contract: ContractId) -> &str {
        self.sites().get(contract).map_or("", |site| &self.deal().chains[site.chain].name)
    }

    /// A contract by what it holds, such as `alice→bob APR`.
    pub fn contract_name(&self, contract: ContractId) -> String {
        let (symbol, _) = self.currency(contract, Funds::Asset);
        let mut legs = self.legs().iter().filter(|leg| leg.contract == contract);
        match (legs.next(), legs.next()) {
            (Some(leg), _) if leg.to.is_none() => format!("lot {symbol}"),
            (Some(leg), _) if leg.amount.is_none() => format!("bids {symbol}"),
            (Some(leg), None) => format!("{} {symbol}", self.arrow(leg.from, leg.to)),
            _ => symbol.into(),
        }
    }

    /// A contract within a sentence.
    fn contract_phrase(&self, contract: ContractId) -> String {
        match self.legs().iter().find(|leg| leg.contract == contract) {
            Some(leg) if leg.to.is_none() => "the lot's contract".into(),
            Some(leg) if leg.amount.is_none() => "the bids' contract".into(),
            _ => format!("the {} contract", self.contract_name(contract)),
        }
    }

    fn arrow(&self, from: Party, to: Option<Party>) -> String {
        format!("{}→{}", self.name(from), to.map_or("the winner", |to| self.name(to)))
    }

    /// An amount with its symbol, such as `100 APR`.
    pub fn money(&self, contract: ContractId, funds: Funds, amount: Amount) -> String {
        let (symbol, decimals) = self.currency(contract, funds);
        format!("{:#} {symbol}", amount.decimal(decimals))
    }

    fn key_name(&self, key: usize) -> String {
        self.protocol.key_name(key, &|party| self.name(party).into())
    }

    /// What a call does, as a clause: `alice escrows 100 APR for bob`.
    pub fn describe_call(&self, contract: ContractId, sender: Option<Party>, call: &Call) -> String {
        let money = |funds| self.money(contract, funds, call.amount);
        let leg = self.legs().iter().find(|leg| leg.contract == contract && leg.action == call.action);
        let on = |t: usize| self.legs().get(t).map(|leg| self.arrow(leg.from, leg.to)).unwrap_or_default();
        let signed = match call.signers.len() {
            0 | 1 => String::new(),
            2..=4 => format!(
                ", signed by {}",
                call.signers.iter().map(|p| self.name(p)).collect::<Vec<_>>().join(", ")
            ),
            many => format!(", signed by {many} parties"),
        };
        let what = match (call.action, leg) {
            (Action::Bid { .. }, _) => format!("bids {}", money(Funds::Asset)),
            (Action::Commit { .. }, _) => format!("locks {} with a sealed bid", money(Funds::Asset)),
            (Action::Open { .. }, _) => format!("opens a bid of {}", money(Funds::Asset)),
            (_, Some(leg)) => {
                let to = leg.to.map_or("the winner", |to| self.name(to));
                match leg.amount.filter(|_| leg.is_trade) {
                    Some(amount) => format!("trades {} to {to}", self.money(contract, Funds::Asset, amount)),
                    None => format!("escrows {} for {to}", money(Funds::Asset)),
                }
            }
            (Action::Lock { level: level @ 2.. }, _) => {
                format!(
                    "deposits a level-{level} premium of {} to cover level {}",
                    money(Funds::Premium),
                    level - 1
                )
            }
            (Action::Lock { level }, _) if self.step_name(0, call.action) != StepName::Premium => {
                format!("deposits a level-{level} premium of {} to cover the escrow", money(Funds::Premium))
            }
            (Action::Lock { .. }, _) => {
                let owner = self.legs().get(contract).map_or(Party::MAX, |leg| leg.from);
                format!(
                    "deposits a premium of {} to cover {}'s escrow",
                    money(Funds::Premium),
                    self.name(owner)
                )
            }
            (Action::EscrowPremium { transfer }, _) => {
                format!("deposits an escrow premium of {} on {}", money(Funds::Premium), on(transfer))
            }
            (Action::RedemptionPremium { transfer, key }, _) => {
                format!("deposits {} on {} for {}", money(Funds::Premium), on(transfer), self.key_name(key))
            }
            (Action::Vote { voter }, _) if Some(voter) == sender => {
                format!("votes ready on {}", self.contract_name(contract))
            }
            (Action::Vote { voter }, _) => {
                format!("relays {}'s vote to {}{signed}", self.name(voter), self.contract_name(contract))
            }
            (Action::Reveal { key }, _) => {
                format!("presents {} to {}{signed}", self.key_name(key), self.contract_phrase(contract))
            }
            (Action::Settle | Action::Timeout { .. }, _) => {
                format!("asks {} to pay out", self.contract_phrase(contract))
            }
            (Action::LevelPremium { level, .. }, _) => {
                let name = self.contract_name(contract);
                format!("deposits a level-{level} premium of {} on {name}", money(Funds::Premium))
            }
            (Action::LevelVote { level, voter }, _) if Some(voter) == sender => {
                format!("votes level {level} ready on {}", self.contract_name(contract))
            }
            (Action::LevelVote { level, voter }, _) => {
                let (voter, name) = (self.name(voter), self.contract_name(contract));
                format!("relays {voter}'s level-{level} vote to {name}{signed}")
            }
            (Action::Transfer { .. }, None) => format!("escrows {}", money(Funds::Asset)),
            (Action::Deposit | Action::OpeningPremium { .. }, None) => {
                format!("deposits a premium of {}", money(Funds::Premium))
            }
        };
        format!("{} {what}", self.name(sender.unwrap_or(Party::MAX)))
    }

    /// What a payout does and why, as a clause.
    pub fn describe_payout(&self, contract: ContractId, payout: &Payout) -> String {
        let funds = payout.stake.funds().unwrap_or(Funds::Asset);
        let (money, owner, to) =
            (self.money(contract, funds, payout.amount), self.name(payout.owner), self.name(payout.to));
        match (payout.cause, funds) {
            (Cause::Redeemed, _) => format!("{to} receives {money} from {owner}"),
            (Cause::Refunded, Funds::Asset) => format!("{to} gets {money} back"),
            (Cause::Refunded, Funds::Premium) => format!("{to} gets a premium of {money} back"),
            (Cause::Forfeited, _) => {
                format!("{owner} forfeits {money} to {to}: {}", self.why_forfeited(contract, payout))
            }
        }
    }

    fn why_forfeited(&self, contract: ContractId, payout: &Payout) -> String {
        let to = self.name(payout.to);
        match payout.stake {
            Action::Lock { level: 1 } => format!("{to}'s escrow was never redeemed"),
            Action::Lock { level } if contract == 0 => {
                format!(
                    "{to} locked level {} and no lock of level {} followed",
                    level - 1,
                    level.saturating_sub(2)
                )
            }
            Action::Lock { level } => format!("{} never came", self.key_name(level.saturating_sub(1))),
            Action::EscrowPremium { .. } => "every premium was in, and the transfer was never made".into(),
            Action::RedemptionPremium { key, .. } => {
                format!("{} was not shown here in time", self.key_name(key))
            }
            Action::Deposit => "the seller did not name the highest bidder, and that bidder only".into(),
            Action::OpeningPremium { .. } => "the bid was never opened".into(),
            Action::LevelPremium { level, .. } => {
                format!("a deposit or a vote of level {} never came", level.saturating_sub(1))
            }
            Action::Vote { .. }
            | Action::Transfer { .. }
            | Action::Bid { .. }
            | Action::Reveal { .. }
            | Action::Settle
            | Action::Commit { .. }
            | Action::Open { .. }
            | Action::LevelVote { .. }
            | Action::Timeout { .. } => "it was no premium".into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_of_time_is_short_and_exact() {
        let lengths_ms = [0, 350, 1400, 90_000, 129_600_000, 280_800_000, 3_600_001];
        let texts = lengths_ms.map(duration_text);
        assert_eq!(texts, ["0s", "350ms", "1.4s", "1m 30s", "36h", "3d 6h", "1h 1ms"]);
        for millis in lengths_ms.into_iter().chain((1000..60_000).step_by(7)) {
            assert_eq!(
                crate::duration::parse(&duration_text(millis)).unwrap().as_millis(),
                u128::from(millis)
            );
        }
    }

    #[test]
    fn a_large_amount_has_commas_only_when_they_are_asked_for() {
        let texts = ["9999.12345", "48250", "-123456.7891", "1000000"].map(|text| {
            let amount: Decimal = text.parse().unwrap();
            assert_eq!(amount.to_string(), text);
            format!("{amount:#}")
        });
        assert_eq!(texts, ["9999.12345", "48,250", "-123,456.7891", "1,000,000"]);
    }
}
