//! What a deal asks of each party, as `earnest plan --json` prints it.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

pub use super::statement::Holding;
use crate::{
    Action, Amount, Decimal, Funds, Leg, Party, Pricing, Rules, Scheme, Step,
    contract::protocol::PlannedPremium,
};

/// A deal's deadlines, premiums and risks. Premiums are in the deal's premium unit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// The protocol, as deal files spell it.
    pub kind: String,
    /// False for the base protocol.
    pub hedged: bool,
    /// The last deadline.
    pub steps: Step,
    /// The length of a step.
    pub delta_ms: u64,
    /// The premium unit's name, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
    /// A digraph deal's scheme.
    pub scheme: Option<Scheme>,
    /// A two-party or bootstrapped swap's premium rounds.
    pub premium_rounds: Option<usize>,
    /// What the winner of a sealed auction pays.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pay: Option<Pricing>,
    /// The parties that hold a secret.
    pub leaders: Vec<String>,
    /// What is due by when.
    pub schedule: Vec<Deadline>,
    /// Every premium.
    pub premiums: Vec<Premium>,
    /// The parties, in file order.
    pub parties: IndexMap<String, PartyPlan>,
}

/// A step, or a run of steps with one purpose.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Deadline {
    /// The first deadline in it.
    pub first_step: Step,
    /// The last deadline in it.
    pub last_step: Step,
    /// What happens.
    pub what: String,
}

/// One deposit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Premium {
    /// `swap`, `escrow`, `redemption`, `auction`, `opening` for a sealed bidder's, or `bootstrap` for all that
    /// a party deposits on one transfer at a level above 1.
    pub kind: String,
    /// Who deposits it.
    pub payer: String,
    /// The sender of the transfer that it rides on. In an auction, the seller.
    pub from: String,
    /// That transfer's recipient. An auction has none.
    pub to: Option<String>,
    /// Where it is deposited.
    pub chain: String,
    /// In a two-party or bootstrapped swap, its level.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub level: Option<usize>,
    /// For `redemption`, the leader whose key it is for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// Its size; for `redemption` under `paths`, the largest over all paths.
    pub amount: Decimal,
    /// The symbol of the chain's coin.
    #[serde(default)]
    pub coin: String,
    /// Its size in that coin.
    #[serde(default)]
    pub coins: Decimal,
}

/// What one party commits to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PartyPlan {
    /// Its own assets that it locks.
    pub locks: Vec<Holding>,
    /// The sum of its deposits.
    pub premium_capital: Decimal,
    /// The same in each chain's native coin.
    pub premium_capital_by_chain: Vec<Holding>,
    /// The least that it nets if it locks all its assets and others walk away.
    pub owed_if_others_walk_away: Decimal,
    /// The most in premiums that it can forfeit by going offline.
    pub offline_premium_loss: Decimal,
    /// The assets that it can lose as well, by leaving once a secret is out.
    pub offline_asset_loss: Vec<Holding>,
    /// The deadline of its last call.
    pub online_through_step: Step,
    /// The same as a time from the start.
    pub online_ms: u64,
    /// The steps that it takes, in order.
    pub steps: Vec<String>,
    /// The change in each `chain/ASSET` if the deal completes: for a seller at the reserve, and for a bidder
    /// if it wins.
    #[serde(default)]
    pub if_completed: IndexMap<String, Decimal>,
    /// The furthest that each balance can fall otherwise, if it complies.
    #[serde(default)]
    pub most_lost_online: IndexMap<String, Decimal>,
    /// The same if it may also go offline.
    #[serde(default)]
    pub most_lost_offline: IndexMap<String, Decimal>,
    /// For a bidder with no bid, the `chain/ASSET` that it will bid in. Its bid comes on top of
    /// `if_completed` and `most_lost_offline`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub open_bid: Option<String>,
}

fn by_balance(holdings: &[Holding]) -> IndexMap<String, Decimal> {
    holdings.iter().filter_map(|holding| Some((holding.key(), holding.amount?))).collect()
}

pub(crate) fn largest_capital(rules: &Rules) -> Amount {
    let mut capitals = vec![Amount::ZERO; rules.deal().parties.len()];
    for line in rules.protocol.premiums() {
        capitals[line.payer] = Amount::total([capitals[line.payer], line.quanta]);
    }
    capitals.into_iter().max().unwrap_or_default()
}

impl Rules {
    /// The plan, with every bid left open.
    pub fn plan(&self) -> Plan {
        self.plan_with_bids(&[])
    }

    /// The plan, given what each party bids.
    pub fn plan_with_bids(&self, bids: &[Option<Amount>]) -> Plan {
        let (deal, premiums) = (self.deal(), self.protocol.premiums());
        let mut leaders: Vec<String> = Vec::new();
        for name in self.key_owners().iter().map(|&owner| self.name(owner)) {
            if !leaders.iter().any(|known| known == name) {
                leaders.push(name.into());
            }
        }
        let outline = deal.outline();
        let schedule = self.protocol.schedule(&deal.parties).into_iter();
        let party = |party: Party| {
            let bid = bids.get(party).copied().flatten();
            (self.name(party).to_owned(), self.party_plan_from(party, bid, &premiums))
        };
        Plan {
            kind: deal.kind_name().into(),
            hedged: deal.hedged,
            steps: self.last_step(),
            delta_ms: deal.delta_ms,
            unit: self.unit_name().map(Into::into),
            scheme: outline.scheme,
            premium_rounds: outline.premium_rounds,
            pay: deal.bidding().filter(|bidding| bidding.ceiling.is_some()).map(|bidding| bidding.pricing),
            leaders,
            schedule: schedule
                .map(|p| Deadline { first_step: p.first, last_step: p.last, what: p.what })
                .collect(),
            premiums: premiums.iter().map(|line| self.premium_line(line)).collect(),
            parties: (0..deal.parties.len()).map(party).collect(),
        }
    }

    /// One party's part of the plan.
    pub fn party_plan(&self, party: Party) -> PartyPlan {
        self.party_plan_from(party, None, &self.protocol.premiums())
    }

    fn premium_line(&self, line: &PlannedPremium) -> Premium {
        let key = if let Action::RedemptionPremium { key, .. } = line.action { Some(key) } else { None };
        let leg = &self.legs()[line.leg];
        let (coin, decimals) = self.currency(line.contract, Funds::Premium);
        Premium {
            kind: line.kind.into(),
            payer: self.name(line.payer).into(),
            from: self.name(leg.from).into(),
            to: leg.to.map(|to| self.name(to).into()),
            chain: self.chain_name(line.contract).into(),
            level: line.level,
            key: key.map(|key| self.name(self.key_owners()[key]).into()),
            amount: self.unit.units(line.quanta.signed()),
            coin: coin.into(),
            coins: self.unit.coins(self.sites()[line.contract].chain, line.quanta).decimal(decimals),
        }
    }

    /// `bid_lock` is what a bid locks, if that is known beforehand.
    fn locked_by(&self, own: &[&Leg], bid_lock: Option<Amount>) -> Vec<Holding> {
        let mut by_asset: IndexMap<usize, Vec<&Leg>> = IndexMap::new();
        for leg in own {
            by_asset.entry(self.sites()[leg.contract].asset).or_default().push(leg);
        }
        let holding = |legs: Vec<&Leg>| {
            let (asset, decimals) = self.currency(legs[0].contract, Funds::Asset);
            let amounts: Option<Vec<Amount>> = legs.iter().map(|leg| leg.amount.or(bid_lock)).collect();
            let amount = amounts.map(|amounts| Amount::total(amounts).decimal(decimals));
            Holding { chain: self.chain_name(legs[0].contract).into(), asset: asset.into(), amount }
        };
        by_asset.into_values().map(holding).collect()
    }

    fn party_plan_from(&self, party: Party, bid: Option<Amount>, premiums: &[PlannedPremium]) -> PartyPlan {
        let (deal, exposure) = (self.deal(), self.protocol.exposure(party));
        let own: Vec<&Leg> = self.legs().iter().filter(|leg| leg.from == party && !leg.is_trade).collect();
        let mut by_chain = vec![Amount::ZERO; deal.chains.len()];
        let mut largest_by_contract = vec![Amount::ZERO; self.sites().len()];
        for line in premiums.iter().filter(|line| line.payer == party) {
            let (total, largest) =
                (&mut by_chain[self.sites()[line.contract].chain], &mut largest_by_contract[line.contract]);
            (*total, *largest) = (Amount::total([*total, line.quanta]), line.quanta.max(*largest));
        }
        let capital = Amount::total(by_chain.iter().copied());
        let on_chain = |index: usize| {
            let (chain, coins) = (&deal.chains[index], self.unit.coins(index, by_chain[index]));
            let amount = Some(coins.decimal(chain.decimals));
            (coins > Amount::ZERO).then(|| Holding {
                chain: chain.name.clone(),
                asset: chain.coin.clone(),
                amount,
            })
        };
        let at_risk = match exposure.one_forfeit_per_contract {
            true => Amount::total(largest_by_contract),
            false => capital,
        };
        let owed = Amount::total(own.iter().filter(|_| deal.hedged).map(|leg| leg.premium));
        let summary = self.statement(party, bid).summary();
        PartyPlan {
            locks: self.locked_by(&own, deal.bidding().and_then(|bidding| bidding.ceiling)),
            premium_capital: self.unit.units(capital.signed()),
            premium_capital_by_chain: self.chains_of(party).into_iter().filter_map(on_chain).collect(),
            owed_if_others_walk_away: self.unit.units(owed.signed()),
            offline_premium_loss: self.unit.units(at_risk.signed()),
            offline_asset_loss: if exposure.risks_assets { self.locked_by(&own, None) } else { Vec::new() },
            online_through_step: exposure.online_through,
            online_ms: deal.delta_ms.saturating_mul(exposure.online_through.into()),
            steps: self.steps(party).iter().map(ToString::to_string).collect(),
            if_completed: by_balance(&summary.if_completed),
            most_lost_online: by_balance(&summary.most_lost_online),
            most_lost_offline: by_balance(&summary.most_lost_offline),
            open_bid: summary.if_completed.iter().find(|holding| holding.amount.is_none()).map(Holding::key),
        }
    }
}
