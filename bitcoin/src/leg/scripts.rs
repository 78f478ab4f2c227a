//! A leg's two outputs.
//!
//! The *owner* escrows the asset, and the *depositor* deposits the premium and redeems.
//!
//! | Level | Holds | Next move | Timeout |
//! |---|---|---|---|
//! | 1 | The premium | Both keys move it into level 0 | The depositor takes it back |
//! | 0 | The premium and the asset | The depositor takes both with the secret | The owner takes both |

use std::str::FromStr;

use bitcoin::{Amount, PublicKey, ScriptBuf, TxOut, absolute::LockTime};
use earnest_core::{Action, Agreement, ContractId, DealId, Party, Rules, Set, Signers, Terms};
use miniscript::{Descriptor, DescriptorPublicKey};

use crate::{Error, wallet::keys::public_key_in};

pub(crate) const SECRET: Action = Action::Reveal { key: 0 };

/// One of a leg's outputs.
#[derive(Clone, Debug)]
pub(crate) struct Level {
    pub(super) descriptor: Descriptor<PublicKey>,
    pub(super) witness_script: ScriptBuf,
    pub(crate) output: TxOut,
    /// The timeout can be mined once the median time past is later than this.
    pub(crate) timeout: LockTime,
}

/// One contract of a deal.
#[derive(Clone, Debug)]
pub struct Leg {
    pub(crate) deal: DealId,
    /// The asset's owner, and then the depositor. So each level is locked by the party at its place.
    pub(crate) parties: [Party; 2],
    pub(super) keys: [PublicKey; 2],
    pub(super) hashlock: [u8; 32],
    /// Level 0, and in a hedged swap level 1.
    pub(crate) levels: Vec<Level>,
}

/// What each level's own lock brings.
pub(crate) fn stakes(rules: &Rules, contract: ContractId) -> Result<Vec<Amount>, Error> {
    let demands =
        (0..).map_while(|level| rules.demand(contract, Action::Lock { level }, &Signers::none()).ok());
    let units: Vec<u128> = demands.map(|demand| demand.amount.units()).collect();
    if units.iter().fold(0, |sum: u128, stake| sum.saturating_add(*stake))
        > u128::from(Amount::MAX_MONEY.to_sat())
    {
        return Err(Error::unfit("they move more bitcoin than there can be"));
    }
    Ok(units.into_iter().map(|stake| Amount::from_sat(stake as u64)).collect())
}

/// The latest block time at which an action is on time.
pub(crate) fn deadline_ms(terms: &Terms, contract: ContractId, action: Action) -> u64 {
    let demand = terms.rules.demand(contract, action, &Signers::none());
    terms.clock().end_of(demand.map_or(0, |demand| demand.deadline))
}

/// Refuses a deal that has no leg on this chain, by the name of its kind.
pub(crate) fn check_kind(rules: &Rules, chain: usize) -> Result<(), Error> {
    if rules.deal().soft_chains().contains(chain) {
        return Ok(());
    }
    rules.with_soft_chains(Set::default().with(chain.min(63))).map_err(Error::unfit)?;
    Err(Error::unfit("they take its deadlines to be hard, and Bitcoin's are soft"))
}

impl Level {
    fn new(miniscript: String, value: Amount, timeout: LockTime) -> Result<Self, Error> {
        let descriptor =
            Descriptor::<PublicKey>::from_str(&format!("wsh({miniscript})")).map_err(Error::unfit)?;
        descriptor.sanity_check().map_err(Error::unfit)?;
        let witness_script = descriptor.explicit_script().map_err(Error::unfit)?;
        let output = TxOut { value, script_pubkey: witness_script.to_p2wsh() };
        Ok(Self { descriptor, witness_script, output, timeout })
    }

    /// Level 0.
    pub(crate) fn escrow(
        [owner, depositor]: [PublicKey; 2],
        hashlock: [u8; 32],
        redeem_by: LockTime,
        value: Amount,
    ) -> Result<Self, Error> {
        let hash = hex::encode(hashlock);
        let script = format!("andor(pk({depositor}),sha256({hash}),and_v(v:pk({owner}),after({redeem_by})))");
        Self::new(script, value, redeem_by)
    }

    /// Level 1.
    pub(crate) fn premium(
        [owner, depositor]: [PublicKey; 2],
        escrow_by: LockTime,
        value: Amount,
    ) -> Result<Self, Error> {
        Self::new(format!("and_v(v:pk({depositor}),or_d(pk({owner}),after({escrow_by})))"), value, escrow_by)
    }

    /// The chain time after which the timeout can be mined.
    pub(crate) fn timeout_ms(&self) -> u64 {
        u64::from(self.timeout.to_consensus_u32()) * 1000
    }
}

impl Leg {
    /// One of a swap's two contracts.
    pub fn of(agreement: &Agreement, contract: ContractId) -> Result<Self, Error> {
        Self::named(agreement, agreement.id(), contract)
    }

    /// The same for terms that have this id.
    pub(crate) fn named(terms: &Terms, deal: DealId, contract: ContractId) -> Result<Self, Error> {
        let rules = &terms.rules;
        let chain =
            rules.sites().get(contract).ok_or_else(|| Error::unfit("the deal has no such contract"))?.chain;
        check_kind(rules, chain)?;
        let parties = [contract, 1 - contract];
        let key = |party: Party| {
            let key = public_key_in(deal, terms.account(chain, party));
            key.ok_or_else(|| Error::unfit(format!("{}'s account is no Bitcoin key", rules.name(party))))
        };
        let keys = [key(parties[0])?, key(parties[1])?];
        let hashlock = *terms.hashlocks.first().ok_or_else(|| Error::unfit("they have no hashlock"))?;
        // A block's time is in whole seconds, so it is past a deadline just if it is past the second that holds it.
        let timeout = |awaited: Action| {
            let seconds = i32::try_from(deadline_ms(terms, contract, awaited) / 1000).ok();
            let timeout = seconds.and_then(|seconds| LockTime::from_time(seconds.unsigned_abs()).ok());
            timeout.ok_or_else(|| Error::unfit("a Bitcoin deadline must lie between 1986 and 2038"))
        };

        let stakes = stakes(rules, contract)?;
        let mut levels = vec![Level::escrow(keys, hashlock, timeout(SECRET)?, stakes.iter().copied().sum())?];
        if let Some(&premium) = stakes.get(1) {
            levels.push(Level::premium(keys, timeout(Action::Lock { level: 0 })?, premium)?);
        }
        Ok(Self { deal, parties, keys, hashlock, levels })
    }

    pub(crate) fn is_hedged(&self) -> bool {
        self.levels.len() > 1
    }

    pub(crate) fn level(&self, level: usize) -> Result<&Level, Error> {
        self.levels.get(level).ok_or_else(|| Error::unfit("the leg has no such level"))
    }

    /// The output that holds a level.
    pub fn output(&self, level: usize) -> Option<&TxOut> {
        self.levels.get(level).map(|own| &own.output)
    }

    /// A level's descriptor, with `origin` before the key at this place in [`Leg::parties`].
    pub(crate) fn descriptor(&self, level: &Level, origin: Option<(usize, String)>) -> String {
        let whole = level.descriptor.to_string();
        let Some((key, origin)) = origin.map(|(place, origin)| (self.keys[place].to_string(), origin)) else {
            return whole;
        };
        let bare = whole.split('#').next().unwrap_or_default().replace(&key, &format!("{origin}{key}"));
        Descriptor::<DescriptorPublicKey>::from_str(&bare).map_or(whole, |descriptor| descriptor.to_string())
    }
}
