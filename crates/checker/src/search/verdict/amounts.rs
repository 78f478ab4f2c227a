//! Whether a party is hedged for every choice of premiums.
//!
//! In a swap the premiums' sizes decide only how much each deposit is, and each deposit is a sum of
//! multiples of them. So in every play, the party's net less what it is owed is `c₁·p₁ + … + cₘ·pₘ`. That is
//! at least 0 for all positive `p` just if no `c` is below 0. The multiples are measured on the real rules,
//! by raising one premium at a time.

use std::collections::BTreeMap;

use earnest_core::{Decimal, Party, Rules, probe::Account};

use super::{
    accounts::gain,
    payoff::{Payoffs, Score},
    settle::{Fate, Fates},
};
use crate::search::{Answer, Gap, diagram::States, tables::Model};

/// The parts of a party's net less what it is owed, each of which counts in one set of states.
struct Parts<'a> {
    party: Party,
    fates: &'a [Fates],
    accounts: &'a BTreeMap<Account, States>,
}

impl Parts<'_> {
    fn sets(&self) -> impl Iterator<Item = States> {
        let fates = self.fates.iter().flat_map(|fates| &fates.ways);
        fates.map(|fate| fate.states).chain(self.accounts.values().copied())
    }

    /// Each part under other premiums, in quanta. `None` if they change more than the size of the deposits.
    fn under(&self, model: &Model<'_>, rules: &Rules) -> Option<Vec<i128>> {
        let part = |fates: &Fates, fate: &Fate| {
            let call = &model.layout.variables[fates.var].fact(fate.value)?.call;
            let demand = |rules: &Rules| rules.demand(fate.stake.contract, call.action, &call.signers).ok();
            let (own, other) = (demand(model.layout.rules)?, demand(rules)?);
            let mut stake = fate.stake.clone();
            // On a soft chain the coalition may leave a stake uncollected.
            let is_whole = stake.paid.len() <= 1
                && stake.paid.iter().all(|payout| payout.amount == own.amount)
                && call.amount == own.amount;
            stake.amount = other.amount;
            stake.paid.iter_mut().for_each(|payout| payout.amount = other.amount);
            (is_whole && own.deadline == other.deadline).then(|| gain(&rules.judge(), self.party, &stake))
        };
        let gains = self.fates.iter().flat_map(|fates| fates.ways.iter().map(move |fate| part(fates, fate)));
        gains.chain(self.accounts.keys().map(|account| Some(-rules.judge().owed(account)))).collect()
    }
}

fn premiums_of(rules: &Rules) -> Vec<Decimal> {
    rules.deal().transfers().iter().map(|transfer| transfer.premium).collect()
}

fn repriced(rules: &Rules, unit: Decimal, multiple: impl Fn(usize) -> i128) -> Result<Rules, Gap> {
    let premiums = (0..rules.legs().len()).map(|transfer| unit.times(Decimal::new(multiple(transfer), 0)));
    let premiums: Vec<Decimal> = premiums.collect::<Option<_>>().ok_or(Gap::TooLarge)?;
    rules.with_premiums(&premiums).map_err(|_| Gap::TooLarge)
}

/// Whether the parts under these rules are what the multiples, each per `unit` of premium, predict.
fn is_predicted(rules: &Rules, parts: &[i128], multiples: &[Vec<i128>], unit: Decimal) -> bool {
    let premiums = premiums_of(rules);
    parts.iter().enumerate().all(|(place, &part)| {
        let predicted =
            multiples.iter().zip(&premiums).try_fold(Decimal::ZERO, |sum, (multiples, &premium)| {
                sum.plus(rules.premium_units(multiples[place]).times(premium)?)
            });
        predicted.is_some() && predicted == rules.premium_units(part).times(unit)
    })
}

/// Checks the multiple of every transfer's premium in every state of `last`.
pub(super) fn judge(
    model: &Model<'_>,
    party: Party,
    fates: &[Fates],
    accounts: &BTreeMap<Account, States>,
    last: States,
    answer: &mut Answer,
) -> Result<(), Gap> {
    let (rules, parts) = (model.layout.rules, Parts { party, fates, accounts });
    let transfers = rules.legs().len();
    // One premium unit, rounded up to what every chain can pay, so that its multiples are not rounded again.
    let ones = repriced(rules, Decimal::ONE, |_| 1)?;
    let unit = ones.legs().first().map_or(Decimal::ONE, |leg| ones.premium_on(leg));
    let level = repriced(rules, unit, |_| 1)?;
    let base = parts.under(model, &level).ok_or(Gap::NotLinear)?;
    let mut multiples = Vec::new();
    for raised in 0..transfers {
        let rules = repriced(rules, unit, |transfer| 1 + i128::from(transfer == raised))?;
        let parts = parts.under(model, &rules).ok_or(Gap::NotLinear)?;
        multiples
            .push(parts.iter().zip(&base).map(|(part, base)| part.saturating_sub(*base)).collect::<Vec<_>>());
    }
    let spread = |place: usize| 1 + 997 * (place as i128).pow(2);
    let rising = repriced(rules, unit, spread)?;
    let falling = repriced(rules, unit, |transfer| spread(transfers - 1 - transfer))?;
    for probe in [&level, &rising, &falling] {
        if !parts.under(model, probe).is_some_and(|parts| is_predicted(probe, &parts, &multiples, unit)) {
            answer.doubt.get_or_insert(Gap::NotLinear);
            answer.suspect_premiums.push(premiums_of(probe));
        }
    }
    for (raised, multiples) in multiples.iter().enumerate() {
        let terms = parts.sets().zip(multiples).map(|(states, &quanta)| (states, Score::of(quanta)));
        let sums = Payoffs::new(&model.store, &model.layout, terms.collect()).sums(last);
        if sums.iter().any(|(score, _)| score.quanta < 0) {
            // With this premium above all that the others can bring in, the party is short.
            let others = base.iter().fold(0i128, |sum, part| sum.saturating_add(part.abs()));
            let least = multiples.iter().map(|quanta| quanta.abs()).filter(|&quanta| quanta > 0).min();
            let large = 2 + others / least.unwrap_or(1);
            let short = repriced(rules, unit, |transfer| if transfer == raised { large } else { 1 })?;
            answer.doubt.get_or_insert(Gap::Unconfirmed);
            answer.suspect_premiums.push(premiums_of(&short));
            break;
        }
    }
    Ok(())
}
