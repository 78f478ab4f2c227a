//! What can be said of terms and addresses without asking the node.

use std::str::FromStr;

use bitcoin::{Address, AddressType, Network, Script, ScriptBuf};
use earnest_core::{Amount, ContractId, DealId, Party, Rules, Terms};
use earnest_link::{ChainError, ChainRules, Contract, Habits, Work};

use super::{BitcoinChain, COIN, DECIMALS};
use crate::{
    Error,
    fees::{self, CLAIM_VBYTES, COIN_VBYTES, MOST_COINS},
    leg::{
        handover::Handover,
        scripts::{self, Leg},
    },
};

fn coins_text(amount: bitcoin::Amount) -> String {
    format!("{} {COIN}", Amount::from(amount.to_sat()).decimal(DECIMALS))
}

/// The script that an address pays, bare or in a `bitcoin:` link (BIP 21). A QR code has both in upper case.
fn payee(text: &str, network: Network) -> Result<ScriptBuf, Error> {
    let link = text.trim().split_once(':').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bitcoin"));
    let link = link.map_or(text.trim(), |(_, rest)| rest.trim_start_matches('/'));
    let (written, options) = link.split_once('?').unwrap_or((link, ""));
    if let Some(option) = options.split('&').find(|option| option.to_lowercase().starts_with("req-")) {
        return Err(Error::unfit(format!("the link demands {option:?}, which this wallet cannot honour")));
    }
    let address =
        Address::from_str(written).map_err(|_| Error::unfit(format!("{text:?} is no Bitcoin address")))?;
    let address = address
        .require_network(network)
        .map_err(|_| Error::unfit(format!("{written} is no address on {network}")))?;
    // Until a witness version has rules, anyone can spend what is paid to it.
    if address.address_type().is_none_or(|kind| kind == AddressType::P2a) {
        return Err(Error::unfit(format!("anyone could take what is paid to {written}")));
    }
    Ok(address.script_pubkey())
}

impl BitcoinChain {
    fn check_leg(&self, terms: &Terms, contract: ContractId) -> Result<(), Error> {
        // The id only picks the keys, and any shows whether the accounts give some.
        Leg::named(terms, DealId([0; 32]), contract)?;
        let going = self.client.monitor().going();
        let mut stakes = scripts::stakes(&terms.rules, contract)?.into_iter().zip(["an amount", "a premium"]);
        match stakes.find(|(stake, _)| *stake < going.least_stake()) {
            None => Ok(()),
            Some((stake, what)) => Err(Error::unfit(format!(
                "{what} of {} is too small to pay for its own return with fees at {} sat/vB, which takes {}",
                coins_text(stake),
                going.market().rate.units(),
                coins_text(going.least_stake())
            ))),
        }
    }
}

impl ChainRules for BitcoinChain {
    fn habits(&self) -> Habits {
        let least_notice_ms = self.client.settings.block_interval_ms().saturating_mul(3);
        Habits { batch_size: 16, least_notice_ms, has_soft_deadlines: true }
    }

    fn account_in(&self, nonce: &[u8; 32]) -> Vec<u8> {
        self.client.keys.account_in(nonce)
    }

    fn supports(&self, terms: &Terms, chain: usize) -> Result<(), ChainError> {
        scripts::check_kind(&terms.rules, chain)?;
        let mut here =
            (0..terms.rules.sites().len()).filter(|&contract| terms.rules.sites()[contract].chain == chain);
        Ok(here.try_for_each(|contract| self.check_leg(terms, contract))?)
    }

    fn annexes(&self, _: &Rules) -> Result<Vec<Vec<u8>>, ChainError> {
        Ok(Vec::new())
    }

    fn check_handover(&self, contract: &Contract, handover: &[u8]) -> Result<(), ChainError> {
        Ok(Handover::read(&Leg::of(&contract.agreement, contract.id)?, handover).map(drop)?)
    }

    /// At the most, a lock from all the coins that it may take, and then a claim or else the lock's cancellation.
    fn work(&self, terms: &Terms, contract: ContractId, party: Party) -> Work {
        let is_owner = terms.rules.legs().get(contract).is_some_and(|leg| leg.from == party);
        let lock = match (is_owner, terms.rules.deal().hedged) {
            (true, true) => Some(fees::HEDGED_ESCROW_VBYTES),
            (true, false) => Some(fees::PLAIN_ESCROW_VBYTES),
            (false, true) => Some(fees::DEPOSIT_VBYTES),
            (false, false) => None,
        };
        Work {
            usual: lock.unwrap_or(0) + if is_owner { 0 } else { CLAIM_VBYTES },
            most: lock.map_or(0, |lock| lock + (MOST_COINS as u64 - 1) * COIN_VBYTES) + CLAIM_VBYTES,
            calls: 1 + u64::from(lock.is_some()),
            claim: CLAIM_VBYTES,
            claim_pays_itself: true,
            padding: if lock.is_some() && !is_owner { fees::PADDING_VBYTES } else { 0 },
        }
    }

    fn parse_account(&self, text: &str) -> Result<Vec<u8>, ChainError> {
        Ok(payee(text, self.client.settings.network)?.into_bytes())
    }

    /// What a payment goes to is a script.
    fn account_text(&self, account: &[u8]) -> String {
        let address = Address::from_script(Script::from_bytes(account), self.client.settings.network);
        address.map_or_else(|_| hex::encode(account), |address| address.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_taken_as_wallets_give_it_out() {
        let (plain, read) =
            ("bc1qcr8te4kr609gcawutmrza0j4xv80jy8z306fyu", |text: &str| payee(text, Network::Bitcoin));
        let link = format!("bitcoin:{plain}?amount=0.1&label=Me%3A%20you");
        for text in [format!(" {plain}\n"), plain.to_uppercase(), link.to_uppercase(), link] {
            assert_eq!(read(&text).unwrap(), read(plain).unwrap(), "{text}");
        }
        assert!(read("bitcoin:1BvBMSEYstWetqTFn5Au4m4GFg7xJaNVN2").unwrap().is_p2pkh());
        for (text, words) in [
            (format!("bitcoin:{plain}?req-expires=1"), "cannot honour"),
            (format!("litecoin:{plain}"), "no Bitcoin address"),
            (plain.replace("cr8", "cr9"), "no Bitcoin address"),
            ("tb1qw508d6qejxtdg4y5r3zarvary0c5xw7kxpjzsx".into(), "no address on bitcoin"),
            ("bc1pfeessrawgf".into(), "anyone could take"),
        ] {
            assert!(read(&text).unwrap_err().to_string().contains(words), "{text}");
        }
    }
}
