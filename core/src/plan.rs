//! What a deal asks of each party, as `earnest plan --json` prints it.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::{
    Action, Amount, Decimal, Funds, Kind, Leg, Party, Rules, Scheme, Step, protocol::PlannedPremium,
};

/// A deal's deadlines, premiums and risks. Premiums are in the deal's premium unit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Plan {
    /// The protocol, as deal files spell it.
    pub kind: String,
    /// False for the base protocol.
    pub hedged: bool,
    /// The last deadline.
    pub steps: Step,
    /// The length of a step.
    pub delta_ms: u64,
    /// A digraph deal's scheme.
    pub scheme: Option<Scheme>,
    /// A two-party swap's premium rounds.
    pub premium_rounds: Option<usize>,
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
#[non_exhaustive]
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
#[non_exhaustive]
pub struct Premium {
    /// `swap`, `escrow`, `redemption` or `auction`.
    pub kind: String,
    /// Who deposits it.
    pub payer: String,
    /// The sender of the transfer that it rides on. In an auction, the seller.
    pub from: String,
    /// That transfer's recipient. An auction has none.
    pub to: Option<String>,
    /// Where it is deposited.
    pub chain: String,
    /// For `swap`, its level.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub level: Option<usize>,
    /// For `redemption`, the leader whose key it is for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// Its size; for `redemption` under `paths`, the largest over all paths.
    pub amount: Decimal,
}

/// An amount of one asset or coin on one chain.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Holding {
    /// The chain.
    pub chain: String,
    /// The symbol.
    pub asset: String,
    /// How much. A bid has no amount until it is made.
    pub amount: Option<Decimal>,
}

impl std::fmt::Display for Holding {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.amount {
            Some(amount) => write!(out, "{amount} {} on {}", self.asset, self.chain),
            None => write!(out, "a bid in {} on {}", self.asset, self.chain),
        }
    }
}

/// What one party commits to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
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
}

fn sum(amounts: impl Iterator<Item = Amount>) -> Amount {
    // The rules were refused unless all their premiums, and all their amounts, add up without overflow.
    Amount::checked_sum(amounts).unwrap_or(Amount::MAX)
}

pub(crate) fn largest_capital(rules: &Rules) -> Amount {
    let mut capitals = vec![Amount::ZERO; rules.deal().parties.len()];
    for line in rules.protocol.premiums() {
        capitals[line.payer] = sum([capitals[line.payer], line.quanta].into_iter());
    }
    capitals.into_iter().max().unwrap_or_default()
}

impl Rules {
    /// The plan.
    pub fn plan(&self) -> Plan {
        let (deal, premiums) = (self.deal(), self.protocol.premiums());
        let mut leaders: Vec<String> = Vec::new();
        for name in self.key_owners().iter().map(|&owner| self.name(owner)) {
            if !leaders.iter().any(|known| known == name) {
                leaders.push(name.into());
            }
        }
        let schedule = self.protocol.schedule(&deal.parties).into_iter();
        let party = |party: Party| (self.name(party).to_owned(), self.party_plan_from(party, &premiums));
        Plan {
            kind: deal.kind_name().into(),
            hedged: deal.hedged,
            steps: self.last_step(),
            delta_ms: deal.delta_ms,
            scheme: if let Kind::Digraph(digraph) = &deal.kind { Some(digraph.scheme) } else { None },
            premium_rounds: if let Kind::TwoParty(swap) = &deal.kind {
                Some(swap.rounds * usize::from(deal.hedged))
            } else {
                None
            },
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
        self.party_plan_from(party, &self.protocol.premiums())
    }

    fn premium_line(&self, line: &PlannedPremium) -> Premium {
        let (kind, leg, level, key) = match line.action {
            Action::Lock { level } => ("swap", line.contract, Some(level), None),
            Action::EscrowPremium { transfer } => ("escrow", transfer, None, None),
            Action::RedemptionPremium { transfer, key } => ("redemption", transfer, None, Some(key)),
            _ => ("auction", 0, None, None),
        };
        let leg = &self.legs()[leg];
        Premium {
            kind: kind.into(),
            payer: self.name(line.payer).into(),
            from: self.name(leg.from).into(),
            to: leg.to.map(|to| self.name(to).into()),
            chain: self.chain_name(line.contract).into(),
            level,
            key: key.map(|key| self.name(self.key_owners()[key]).into()),
            amount: self.unit.units(line.quanta.signed()),
        }
    }

    fn locked_by(&self, own: &[&Leg]) -> Vec<Holding> {
        let mut by_asset: IndexMap<usize, Vec<&Leg>> = IndexMap::new();
        for leg in own {
            by_asset.entry(self.sites()[leg.contract].asset).or_default().push(leg);
        }
        let holding = |legs: Vec<&Leg>| {
            let (asset, decimals) = self.currency(legs[0].contract, Funds::Asset);
            let amounts: Option<Vec<Amount>> = legs.iter().map(|leg| leg.amount).collect();
            let amount = amounts.map(|amounts| sum(amounts.into_iter()).decimal(decimals));
            Holding { chain: self.chain_name(legs[0].contract).into(), asset: asset.into(), amount }
        };
        by_asset.into_values().map(holding).collect()
    }

    fn party_plan_from(&self, party: Party, premiums: &[PlannedPremium]) -> PartyPlan {
        let (deal, exposure) = (self.deal(), self.protocol.exposure(party));
        let own: Vec<&Leg> = self.legs().iter().filter(|leg| leg.from == party && !leg.is_trade).collect();
        let mut by_chain = vec![Amount::ZERO; deal.chains.len()];
        let mut largest_by_contract = vec![Amount::ZERO; self.sites().len()];
        for line in premiums.iter().filter(|line| line.payer == party) {
            let (total, largest) =
                (&mut by_chain[self.sites()[line.contract].chain], &mut largest_by_contract[line.contract]);
            (*total, *largest) = (sum([*total, line.quanta].into_iter()), line.quanta.max(*largest));
        }
        let capital = sum(by_chain.iter().copied());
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
            true => sum(largest_by_contract.into_iter()),
            false => capital,
        };
        let owed = sum(own.iter().filter(|_| deal.hedged).map(|leg| leg.premium));
        PartyPlan {
            locks: self.locked_by(&own),
            premium_capital: self.unit.units(capital.signed()),
            premium_capital_by_chain: self.chains_of(party).into_iter().filter_map(on_chain).collect(),
            owed_if_others_walk_away: self.unit.units(owed.signed()),
            offline_premium_loss: self.unit.units(at_risk.signed()),
            offline_asset_loss: if exposure.risks_assets { self.locked_by(&own) } else { Vec::new() },
            online_through_step: exposure.online_through,
            online_ms: deal.delta_ms.saturating_mul(exposure.online_through.into()),
            steps: self.steps(party).iter().map(ToString::to_string).collect(),
        }
    }
}
