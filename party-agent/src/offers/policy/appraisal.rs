//! What an offer can win and lose the agent, at the policy's prices.

use earnest_core::{Amount, ContractId, Decimal, Funds, Leg};
use earnest_link::fees::{SAFETY_HEADROOM, times};

use super::{
    prices::{Price, sum},
    settings::{Listed, Policy},
    worths::{PriceList, Worths},
};
use crate::engine::{
    chains::{ChainState, Chains},
    fees::{Charge, charges},
    live_deal::LiveDeal,
};

fn fitting<T>(figure: Option<T>) -> Result<T, String> {
    figure.ok_or_else(|| "its amounts overflow".into())
}

/// An offer beside the policy's prices.
struct Appraisal<'a> {
    policy: &'a Policy,
    chains: &'a Chains,
    deal: &'a LiveDeal,
    worths: Worths,
}

pub(super) fn check(
    policy: &Policy,
    chains: &Chains,
    deal: &LiveDeal,
    has_stranger: bool,
) -> Result<(), String> {
    let worths = PriceList::of(policy, chains, deal).value(deal.agreement.rules.statement(deal.me, None));
    let offer = Appraisal { policy, chains, deal, worths };
    offer.check_prices()?;
    offer.check_rates()?;
    let given = offer.given(has_stranger)?;
    offer.check_completion(given, fitting(offer.fees(Charge::usual))?)?;
    offer.check_compensations(fitting(offer.fees(Charge::dearest))?)?;
    offer.check_each_premium()?;
    offer.check_forfeits(given)?;
    offer.check_capital()
}

impl Appraisal<'_> {
    fn chain_of(&self, contract: ContractId) -> Option<&ChainState> {
        self.deal.link_of(contract).map(|link| &self.chains[link.chain_index])
    }

    /// The price and decimals of one kind of money in one of the agent's contracts.
    fn price_in(&self, contract: ContractId, funds: Funds) -> Option<(Price, u8)> {
        let rules = &self.deal.agreement.rules;
        let (symbol, decimals) = rules.currency(contract, funds);
        Some((Price::of(self.policy, self.chain_of(contract)?, symbol)?, decimals))
    }

    fn cost_in(&self, contract: ContractId, funds: Funds, amount: Amount) -> Option<Decimal> {
        let (price, decimals) = self.price_in(contract, funds)?;
        price.cost(amount.units().into(), decimals)
    }

    fn cost_of(&self, leg: &Leg) -> Option<Decimal> {
        self.cost_in(leg.contract, Funds::Asset, leg.amount?)
    }

    /// Every asset must be listed, and it and each coin in which the agent pays or is paid must have a price.
    fn check_prices(&self) -> Result<(), String> {
        let rules = &self.deal.agreement.rules;
        for &contract in rules.contracts_of(self.deal.me) {
            let (asset, chain) = (rules.currency(contract, Funds::Asset).0, rules.chain_name(contract));
            if self.chain_of(contract).and_then(|own| self.policy.place_of(&own.name, asset)).is_none() {
                return Err(format!("{asset} on {chain} is not one of the policy's assets"));
            }
            let is_unpriced = |funds: &Funds| self.price_in(contract, *funds).is_none();
            if let Some(funds) = [Funds::Asset, Funds::Premium].into_iter().find(is_unpriced) {
                return Err(format!(
                    "the policy has no price for {} on {chain}",
                    rules.currency(contract, funds).0
                ));
            }
        }
        Ok(())
    }

    /// The transfers of the agent's own assets.
    fn escrows(&self) -> impl Iterator<Item = &Leg> {
        self.deal.agreement.rules.legs().iter().filter(|leg| leg.from == self.deal.me && !leg.is_trade)
    }

    /// A deal must use the policy's rates, unless only a listed price says what the coin is worth.
    fn check_rates(&self) -> Result<(), String> {
        for link in &self.deal.links {
            let (chain, name) =
                (&self.deal.agreement.rules.deal().chains[link.chain], &self.chains[link.chain_index].name);
            let stated = self.policy.coins_per_premium_unit.get(name).copied();
            let is_priced = matches!(
                Price::of(self.policy, &self.chains[link.chain_index], &chain.coin),
                Some(Price::Units(_))
            );
            let wanted = stated.or((!is_priced).then_some(Decimal::ONE));
            if let Some(wanted) = wanted.filter(|&wanted| wanted != chain.coins_per_premium_unit) {
                return Err(format!("a premium unit on {name} is not {wanted} {}", chain.coin));
            }
        }
        Ok(())
    }

    /// The worth that the agent gives, if every amount is within its limits.
    fn given(&self, has_stranger: bool) -> Result<Decimal, String> {
        let (rules, me, assets) = (&self.deal.agreement.rules, self.deal.me, &self.policy.assets);
        let (mut worth, mut amounts) = (Decimal::ZERO, vec![Decimal::ZERO; assets.len()]);
        for leg in rules.legs().iter().filter(|leg| leg.from == me) {
            let (symbol, decimals) = rules.currency(leg.contract, Funds::Asset);
            let place =
                self.chain_of(leg.contract).and_then(|chain| self.policy.place_of(&chain.name, symbol));
            let place = fitting(place)?;
            amounts[place] = fitting(amounts[place].plus(leg.amount.unwrap_or_default().decimal(decimals)))?;
            if amounts[place] > assets[place].largest_amount {
                return Err(format!("it gives more than {} {symbol}", assets[place].largest_amount));
            }
            worth = fitting(sum([Some(worth), self.cost_of(leg)]))?;
        }
        let is_dust = |&(listed, &amount): &(&Listed, &Decimal)| {
            amount > Decimal::ZERO && amount < listed.least_amount()
        };
        if let Some((listed, _)) = assets.iter().zip(&amounts).find(is_dust).filter(|_| has_stranger) {
            let (least, symbol) = (listed.least_amount(), &listed.asset);
            return Err(format!(
                "it has a stranger, and gives less than the least_amount of {least} {symbol}"
            ));
        }
        Ok(worth)
    }

    /// What the agent's calls cost in one play, at the going rates with headroom.
    fn fees(&self, play: fn(&Charge) -> Amount) -> Option<Decimal> {
        let charges = charges(self.deal, self.chains);
        sum(charges.map(|charge| {
            self.cost_in(charge.contract, Funds::Premium, times(play(&charge), SAFETY_HEADROOM))
        }))
    }

    fn check_completion(&self, given: Decimal, fees: Decimal) -> Result<(), String> {
        let gain = fitting(self.worths.gain())?;
        let spread = fitting(given.times(self.policy.spread.0))?;
        let net = fitting(gain.plus(fees.negated()))?;
        if gain < Decimal::ZERO {
            Err(format!("at the policy's prices it loses {}", gain.negated()))
        } else if net < Decimal::ZERO {
            Err(format!("at the policy's prices it gains {gain}, and fees may cost {fees}"))
        } else if net < spread {
            Err(format!("at the policy's prices it gains {net}, and the spread is {spread}"))
        } else {
            Ok(())
        }
    }

    fn check_compensations(&self, fees: Decimal) -> Result<(), String> {
        let mut in_vain = Decimal::ZERO;
        for case in &self.worths.statement.compensations {
            let net = fitting(self.worths.net_of(case))?;
            if net < Decimal::ZERO {
                return Err(format!(
                    "if others walk away, at the policy's prices it loses {}",
                    net.negated()
                ));
            }
            if case.locked_in_vain {
                in_vain = net;
            }
        }
        let locked = fitting(sum(self.escrows().map(|leg| self.cost_of(leg))))?;
        let least = fitting(locked.times(self.policy.least_premium.0))?;
        if in_vain < least {
            Err(format!("the premium on what it locks is worth {in_vain}, and the least is {least}"))
        } else if in_vain < fees && locked > Decimal::ZERO {
            Err(format!("the premium on what it locks is worth {in_vain}, and fees may cost {fees}"))
        } else {
            Ok(())
        }
    }

    /// Of several assets, any one alone may be locked in vain, and be paid for on any of the agent's chains.
    fn check_each_premium(&self) -> Result<(), String> {
        let rules = &self.deal.agreement.rules;
        if self.escrows().nth(1).is_none() || !rules.deal().hedged {
            return Ok(());
        }
        for leg in self.escrows() {
            let paid_on = self.deal.links.iter().map(|link| {
                let chain = &rules.deal().chains[link.chain];
                let price = Price::of(self.policy, &self.chains[link.chain_index], &chain.coin)?;
                price.of_whole(rules.premium_on(leg).times(chain.coins_per_premium_unit)?)
            });
            let premium = fitting(paid_on.min().flatten())?;
            let least =
                fitting(self.cost_of(leg).and_then(|worth| worth.times(self.policy.least_premium.0)))?;
            if premium < least {
                let symbol = rules.currency(leg.contract, Funds::Asset).0;
                return Err(format!(
                    "the premium on its {symbol} is worth {premium}, and the least is {least}"
                ));
            }
        }
        Ok(())
    }

    fn check_forfeits(&self, given: Decimal) -> Result<(), String> {
        let most = fitting(given.times(self.policy.largest_premium()))?;
        let at_risk = self
            .worths
            .statement
            .balances
            .iter()
            .enumerate()
            .filter(|(_, own)| own.most_forfeited > Amount::ZERO);
        for (place, balance) in at_risk {
            let units = balance.most_forfeited.signed();
            let worth = fitting(self.worths.change(place, -units))?.negated();
            if worth > most {
                let coins = balance.holding(units);
                return Err(format!(
                    "it could forfeit {coins}, worth {worth}, and largest_premium allows {most}"
                ));
            }
        }
        Ok(())
    }

    fn check_capital(&self) -> Result<(), String> {
        let Some(most) = self.policy.largest_premium_capital else { return Ok(()) };
        let stakes = self.deal.agreement.rules.stakes(self.deal.me, None).into_iter();
        let premiums = stakes.filter(|(_, action, _)| action.funds() == Some(Funds::Premium));
        let capital =
            sum(premiums.map(|(contract, _, amount)| self.cost_in(contract, Funds::Premium, amount)));
        if fitting(capital)? > most { Err(format!("it needs more than {most} in premiums")) } else { Ok(()) }
    }
}
