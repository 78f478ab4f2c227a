//! Bitcoin behind the trait through which agents reach any chain.

use std::{collections::HashSet, str::FromStr, sync::Arc};

use async_trait::async_trait;
use bdk_wallet::KeychainKind;
use bitcoin::{Address, Network, Script, ScriptBuf, TxOut, hashes::Hash};
use earnest_core::{Agreement, Amount, ContractId, DealId, Party, Rules, Terms};
use earnest_link::{
    Balance, Chain, ChainError, ChainInfo, ChainRules, Clues, Contract, Development, Event, FoundDeal,
    Habits, Internet, Journal, KnownAsset, KnownChain, Notes, Outgoing, Outside, Payment, Preparation,
    Present, Receipts, Recovery, Salvage, Sent, Stage, Sum, Tracked, Undelivered, Update, Wallet, Work,
};
use ed25519_dalek::SigningKey;
use futures::{StreamExt, stream::BoxStream};

use crate::{
    Error, Phrase, Settings,
    client::{dossier::Order, memory::id_of, shared::Client, stream::Poller},
    fees,
    leg::{
        handover::Handover,
        scripts::{self, Leg},
        spending::claimed_level,
    },
    observer::Audited,
};

const COIN: &str = "BTC";
const DECIMALS: u8 = 8;

/// One wallet's client of one node.
pub struct BitcoinChain {
    name: String,
    client: Arc<Client>,
    audited: Audited,
}

fn units(amount: bitcoin::Amount) -> Amount {
    Amount::from(amount.to_sat())
}

fn coins_text(amount: bitcoin::Amount) -> String {
    format!("{} {COIN}", units(amount).decimal(DECIMALS))
}

/// A hash as explorers write it, which is backwards.
fn as_written(hash: [u8; 32]) -> Vec<u8> {
    hash.into_iter().rev().collect()
}

impl BitcoinChain {
    /// Unlocks the wallet, and prepares to use the chain that deals call `name`. It asks the node nothing yet.
    pub fn open(name: &str, settings: Settings) -> Result<Self, Error> {
        settings.check_credentials()?;
        settings.check()?;
        let phrase = Phrase::named_in(&settings)?;
        Self::with(name, settings, &phrase, Arc::new(Internet))
    }

    /// The same for a wallet that is open already, in any world. Settings with no credentials make it read no file.
    pub fn with(
        name: &str,
        settings: Settings,
        phrase: &Phrase,
        outside: Arc<dyn Outside>,
    ) -> Result<Self, Error> {
        settings.check()?;
        let keys = phrase.keys(settings.network)?;
        let client = Arc::new(Client::new(settings, keys, outside)?);
        Ok(Self { name: name.into(), client, audited: Audited::default() })
    }

    /// A client that is party to nothing, and that can tell the balances of the wallets in these settings.
    pub fn observing(name: &str, settings: Settings, parties: &[Settings]) -> Result<Self, Error> {
        settings.check_credentials()?;
        settings.check()?;
        let (keys, mut audited) = (Phrase::generate()?.keys(settings.network)?, Audited::default());
        for party in parties {
            audited.add(&Phrase::named_in(party)?.keys(party.network)?);
        }
        let client = Client::new(settings, keys, Arc::new(Internet))?.without_coins();
        Ok(Self { name: name.into(), client: Arc::new(client), audited })
    }

    fn check_leg(&self, terms: &Terms, contract: ContractId) -> Result<(), Error> {
        // The id only picks the keys, and any shows whether the accounts give some.
        let leg = Leg::named(terms, DealId([0; 32]), contract)?;
        let (least, ceiling) = (self.client.settings.least_stake(), self.client.settings.max_fee_rate);
        let stakes = scripts::stakes(&terms.rules, contract)?;
        match stakes
            .iter()
            .zip(["an amount", "a premium"])
            .take(leg.levels.len())
            .find(|(stake, _)| **stake < least)
        {
            None => Ok(()),
            Some((stake, what)) => Err(Error::unfit(format!(
                "{what} of {} is too small to pay for its own return at max_fee_rate = {ceiling}, which takes {}",
                coins_text(*stake),
                coins_text(least)
            ))),
        }
    }
}

#[async_trait]
impl Chain for BitcoinChain {
    fn remember(&self, notes: Notes, journal: Journal) {
        self.client.remember(&notes, journal);
    }

    async fn connect(&self) -> Result<ChainInfo, ChainError> {
        let (client, settings) = (&self.client, &self.client.settings);
        client.node.tip().await?;
        let genesis = client.node.genesis().await?;
        {
            let mut memory = client.memory();
            memory.coins.take_if(|coins| coins.genesis() != genesis);
        }
        // Every regtest chain has the same first block, so the next tells them apart.
        let id = if settings.network == Network::Regtest { client.node.hash(1).await? } else { genesis };
        Ok(ChainInfo {
            known: KnownChain {
                name: self.name.clone(),
                block_interval_ms: settings.block_interval_ms(),
                least_delta_ms: settings.least_delta_ms(),
                advised_delta_ms: (settings.network != bitcoin::Network::Regtest).then_some(12 * 3_600_000),
                assets: vec![KnownAsset { symbol: COIN.into(), decimals: DECIMALS, id: Vec::new() }],
            },
            id: as_written(id.to_byte_array()),
            account: client.account.clone(),
            accounts_are_keys: false,
            inclusion_bound_ms: settings.inclusion_bound_ms(),
            fees: Some(client.fees().await?),
            manual: false,
        })
    }

    async fn block_hash(&self, height: u64) -> Result<Option<[u8; 32]>, ChainError> {
        let Ok(height) = u32::try_from(height) else { return Ok(None) };
        Ok(self.client.node.hash_if_any(height).await?.map(|hash| hash.to_byte_array()))
    }

    /// Each stream reports the watched contracts from their first calls, so it needs no place to resume from.
    async fn updates(
        &self,
        _: Option<u64>,
    ) -> Result<BoxStream<'static, Result<Update, ChainError>>, ChainError> {
        let next =
            |mut poller: Poller| async { Some((poller.next().await.map_err(ChainError::from), poller)) };
        Ok(futures::stream::unfold(Poller::new(self.client.clone()), next).boxed())
    }

    async fn calls(&self, contracts: &[Contract]) -> Result<Vec<Event>, ChainError> {
        let _turn = self.client.turn.lock().await;
        let confirmed = self.client.confirmed(&self.client.catch_up().await?);
        let (mut memory, mut events) = (self.client.memory(), Vec::new());
        for contract in contracts {
            events.extend(memory.legs.get_mut(&id_of(contract)).into_iter().flat_map(|dossier| {
                dossier.relied_on.clear();
                dossier.events(confirmed)
            }));
        }
        Ok(events)
    }

    /// A secret that has not been seen goes only with an inclusion bound left, unless its call has no deadline.
    async fn submit(&self, calls: &[Outgoing]) -> Result<Vec<Sent>, ChainError> {
        Ok(self.client.submit(calls).await?)
    }

    /// It reads up to the tip first, so that a reorg is known before anything is locked or revealed.
    async fn present(&self) -> Result<Present, ChainError> {
        let tip = self.client.node.tip().await?;
        let is_current =
            self.client.memory().coins.as_ref().is_some_and(|coins| coins.tip().hash == tip.hash);
        if !is_current {
            let _turn = self.client.turn.lock().await;
            self.client.catch_up().await?;
        }
        let standing = self.client.standing(self.client.fees().await.ok());
        Ok(Present {
            time_ms: tip.time_ms(),
            coins: units(self.client.memory().coins()?.balance()),
            standing,
        })
    }

    async fn prepare(&self, contract: &Contract) -> Result<Preparation, ChainError> {
        Ok(self.client.prepare(contract).await?)
    }

    fn track(&self, Tracked { contract, preparation, is_lock_wanted }: &Tracked) {
        let tracked = self.client.watching(contract, |dossier| {
            preparation.iter().for_each(|preparation| dossier.brief(preparation));
            dossier.is_lock_wanted = *is_lock_wanted;
        });
        if let Err(error) = tracked {
            tracing::error!(deal = %contract.agreement.id(), %error, "the deal has no leg on Bitcoin");
        }
    }

    /// A leg with a claim is followed for two days more, so that the claim is sent again after a deep reorg.
    fn forget(&self, contract: &Contract) {
        let (mut memory, id) = (self.client.memory(), id_of(contract));
        let is_claim = |order: &Order| claimed_level(order.action).is_some();
        match memory.legs.get_mut(&id).filter(|dossier| dossier.notes.orders.iter().any(is_claim)) {
            Some(dossier) => {
                (dossier.is_wanted, dossier.is_lock_wanted, dossier.notes.is_over) = (false, false, true);
                dossier.relied_on.clear();
            }
            None => drop(memory.legs.remove(&id)),
        }
    }

    fn development(&self) -> Option<&dyn Development> {
        None
    }
}

impl ChainRules for BitcoinChain {
    fn habits(&self) -> Habits {
        let least_notice_ms = self.client.settings.block_interval_ms().saturating_mul(3);
        Habits { batch_size: 16, least_notice_ms, has_soft_deadlines: true }
    }

    fn account_in(&self, _: &[u8; 32]) -> Vec<u8> {
        self.client.account.clone()
    }

    fn annexes(&self, _: &Rules) -> Result<Vec<Vec<u8>>, ChainError> {
        Ok(Vec::new())
    }

    fn work(&self, terms: &Terms, contract: ContractId, party: Party) -> Work {
        let is_owner = terms.rules.legs().get(contract).is_some_and(|leg| leg.from == party);
        let lock = match (is_owner, terms.rules.deal().hedged) {
            (true, true) => fees::HEDGED_ESCROW_VBYTES,
            (false, false) => 0,
            _ => fees::PLAIN_LOCK_VBYTES,
        };
        let (claim, more_coins) = (fees::CLAIM_VBYTES, (fees::MOST_COINS as u64 - 1) * fees::COIN_VBYTES);
        let most = claim + if lock > 0 { lock + more_coins } else { 0 };
        Work {
            usual: lock + if is_owner { 0 } else { claim },
            most,
            calls: 2,
            claim,
            claim_pays_itself: true,
            padding: 0,
        }
    }

    fn supports(&self, terms: &Terms, chain: usize) -> Result<(), ChainError> {
        scripts::check_kind(&terms.rules, chain)?;
        let mut here =
            (0..terms.rules.sites().len()).filter(|&contract| terms.rules.sites()[contract].chain == chain);
        Ok(here.try_for_each(|contract| self.check_leg(terms, contract))?)
    }

    fn check_handover(&self, contract: &Contract, handover: &[u8]) -> Result<(), ChainError> {
        Ok(Handover::read(&Leg::of(&contract.agreement, contract.id)?, handover).map(drop)?)
    }

    /// What a payment goes to is a script.
    fn account_text(&self, account: &[u8]) -> String {
        let address = Address::from_script(Script::from_bytes(account), self.client.settings.network);
        address.map_or_else(|_| hex::encode(account), |address| address.to_string())
    }

    fn parse_account(&self, text: &str) -> Result<Vec<u8>, ChainError> {
        let network = self.client.settings.network;
        let address = Address::from_str(text.trim())
            .map_err(|_| Error::unfit(format!("{text:?} is no Bitcoin address")))?;
        let address = address
            .require_network(network)
            .map_err(|_| Error::unfit(format!("{text} is no address on {network}")))?;
        // Until a witness version has rules, anyone can spend what is paid to it.
        if address.address_type().is_none_or(|kind| kind == bitcoin::AddressType::P2a) {
            return Err(Error::unfit(format!("anyone could take what is paid to {text}")).into());
        }
        Ok(address.script_pubkey().into_bytes())
    }
}

#[async_trait]
impl Receipts for BitcoinChain {
    fn references(&self, contract: &Contract) -> Vec<(String, String)> {
        let origin = self.client.keys.origin_in(contract.agreement.id());
        self.client
            .memory()
            .legs
            .get(&id_of(contract))
            .map_or(Vec::new(), |dossier| dossier.references(Some(origin)))
    }

    async fn fees_paid(&self, contract: &Contract, _: &[u64]) -> Result<Amount, ChainError> {
        let fees = self.client.memory().dossier(id_of(contract))?.fees_paid();
        Ok(units(fees.ok_or_else(|| Error::unfit("the record of what was sent has been lost"))?))
    }

    async fn undelivered(&self) -> Result<Vec<Undelivered>, ChainError> {
        Ok(Vec::new())
    }
}

#[async_trait]
impl Recovery for BitcoinChain {
    /// The chain keeps no terms, but the client's own file may have outlived the agent's database.
    async fn find(&self, _: Option<u64>, known: &HashSet<DealId>) -> Result<Vec<FoundDeal>, ChainError> {
        let _turn = self.client.turn.lock().await;
        self.client.catch_up().await?;
        let memory = self.client.memory();
        let strays = memory.legs.iter().filter(|((deal, _), dossier)| {
            !known.contains(deal) && !dossier.is_wanted && !dossier.notes.is_over
        });
        let remnants = strays.map(|((deal, _), dossier)| {
            let is_pending = dossier.has_sent_lock() && dossier.notes.outlay.is_none() && !dossier.is_void;
            let holds_money = is_pending || dossier.calls().last().is_some_and(|made| made.output.is_some());
            let mut remnant =
                FoundDeal::played(*deal, dossier.notes.trail.secret.into_iter().collect(), holds_money);
            remnant.has_played = is_pending || dossier.notes.outlay.is_some_and(|outlay| outlay.is_lock);
            remnant.terms = Some(dossier.contract.agreement.clone());
            remnant
        });
        Ok(remnants.collect())
    }

    async fn terms_of(&self, _: DealId, _: u64) -> Result<Option<Arc<Agreement>>, ChainError> {
        Ok(None)
    }

    async fn salvage(&self, _: DealId, _: &Clues, _: &SigningKey) -> Result<Salvage, ChainError> {
        Ok(Salvage::default())
    }
}

#[async_trait]
impl Wallet for BitcoinChain {
    async fn balances(&self, account: &[u8]) -> Result<Vec<Balance>, ChainError> {
        if account != self.client.account {
            return Ok(vec![units(self.audited.balance(&self.client, account).await?).into()]);
        }
        let _turn = self.client.turn.lock().await;
        self.client.catch_up().await?;
        let mut memory = self.client.memory();
        let (reserved, coins) = (memory.reserved(), memory.coins()?);
        let held = coins.unspent().filter(|coin| reserved.contains(&coin.outpoint));
        let held = Amount::from(held.map(|coin| coin.txout.value.to_sat()).fold(0, u64::saturating_add));
        Ok(vec![Balance { held, ..units(coins.balance()).into() }])
    }

    async fn address(&self) -> Result<String, ChainError> {
        let _turn = self.client.turn.lock().await;
        self.client.catch_up().await?;
        Ok(self.client.memory().coins()?.address(KeychainKind::External).to_string())
    }

    async fn pay(&self, to: &[u8], _: &str, sum: Sum) -> Result<Payment, ChainError> {
        let value = u64::try_from(sum.amount().units()).map(bitcoin::Amount::from_sat).ok();
        let value = value.filter(|&value| value <= bitcoin::Amount::MAX_MONEY).ok_or(Error::NoCoins)?;
        let txid = self.client.pay(TxOut { value, script_pubkey: ScriptBuf::from_bytes(to.into()) }).await?;
        let id = as_written(txid.to_byte_array());
        Ok(Payment {
            transaction: id.clone(),
            id,
            to: to.into(),
            asset: COIN.into(),
            amount: sum.amount(),
            stage: Stage::Waiting,
        })
    }

    async fn payments(&self) -> Result<Vec<Payment>, ChainError> {
        Ok(self.client.payments().await?)
    }
}
