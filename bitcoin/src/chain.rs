//! Bitcoin behind the trait through which agents reach any chain.

use std::{collections::HashSet, path::PathBuf, str::FromStr, sync::Arc};

use async_trait::async_trait;
use bdk_wallet::KeychainKind;
use bitcoin::{Address, Network, Script, ScriptBuf, TxOut, Txid, hashes::Hash};
use earnest_core::{Amount, ContractId, DealId, Party, Terms};
use earnest_link::{
    Chain, ChainError, ChainInfo, Contract, Event, KnownAsset, KnownChain, Outgoing, Preparation, Remnant,
    Update,
};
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
    /// What it learns and sends is kept in `file`, if one is given.
    pub fn open(name: &str, settings: Settings, file: Option<PathBuf>) -> Result<Self, Error> {
        settings.check()?;
        let keys = Phrase::keys_of(&settings)?;
        Ok(Self {
            name: name.into(),
            client: Arc::new(Client::new(settings, keys, file)?),
            audited: Audited::default(),
        })
    }

    /// A client that is party to nothing, and that can tell the balances of the wallets in these settings.
    pub fn observing(name: &str, settings: Settings, parties: &[Settings]) -> Result<Self, Error> {
        settings.check()?;
        let (keys, mut audited) = (Phrase::generate()?.keys(settings.network)?, Audited::default());
        for party in parties {
            audited.add(&Phrase::keys_of(party)?);
        }
        let client = Client::new(settings, keys, None)?.without_coins();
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
                assets: vec![KnownAsset { symbol: COIN.into(), decimals: DECIMALS, id: Vec::new() }],
            },
            id: as_written(id.to_byte_array()),
            account: client.account.clone(),
            accounts_are_keys: false,
            inclusion_bound_ms: settings.inclusion_bound_ms(),
            fee_reserve: units(fees::cost(settings.max_fee_rate, fees::PAYMENT_VBYTES)),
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
            events.extend(
                memory
                    .legs
                    .get_mut(&id_of(contract))
                    .into_iter()
                    .flat_map(|dossier| dossier.events(confirmed)),
            );
        }
        Ok(events)
    }

    /// A secret that has not been seen goes only with an inclusion bound left, unless its call has no deadline.
    async fn submit(&self, calls: &[Outgoing]) -> Result<Vec<Option<String>>, ChainError> {
        Ok(self.client.submit(calls).await?)
    }

    /// It reads up to the tip first, so that a reorg is known before anything is locked or revealed.
    async fn present_ms(&self) -> Result<u64, ChainError> {
        let tip = self.client.node.tip().await?;
        let is_current =
            self.client.memory().coins.as_ref().is_some_and(|coins| coins.tip().hash == tip.hash);
        if !is_current {
            let _turn = self.client.turn.lock().await;
            self.client.catch_up().await?;
        }
        Ok(tip.time_ms())
    }

    /// The chain keeps no terms, but the client's own file may have outlived the agent's database.
    async fn deals(&self, _: Option<u64>, known: &HashSet<DealId>) -> Result<Vec<Remnant>, ChainError> {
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
                Remnant::new(*deal, dossier.notes.trail.secret.into_iter().collect(), holds_money);
            remnant.has_played = is_pending || dossier.notes.outlay.is_some_and(|outlay| outlay.is_lock);
            remnant.terms = Some(dossier.contract.agreement.clone());
            remnant
        });
        Ok(remnants.collect())
    }

    async fn balances(&self, account: &[u8]) -> Result<Vec<Amount>, ChainError> {
        if account != self.client.account {
            return Ok(vec![units(self.audited.balance(&self.client, account).await?)]);
        }
        let _turn = self.client.turn.lock().await;
        self.client.catch_up().await?;
        Ok(vec![units(self.client.memory().coins()?.balance())])
    }

    fn supports(&self, terms: &Terms, chain: usize) -> Result<(), ChainError> {
        scripts::check_kind(&terms.rules, chain)?;
        let mut here =
            (0..terms.rules.sites().len()).filter(|&contract| terms.rules.sites()[contract].chain == chain);
        Ok(here.try_for_each(|contract| self.check_leg(terms, contract))?)
    }

    fn most_fees(&self, terms: &Terms, contract: ContractId, party: Party) -> Option<Amount> {
        let (is_owner, is_hedged) =
            (terms.rules.legs().get(contract)?.from == party, terms.rules.deal().hedged);
        // Without a premium the recipient only claims, and that is paid out of what it claims.
        let of_claim = fees::cost(self.client.settings.max_fee_rate, fees::CLAIM_VBYTES);
        Some(units(if is_owner || is_hedged {
            self.client.settings.most_fees(is_owner && is_hedged)
        } else {
            of_claim
        }))
    }

    fn least_notice_ms(&self) -> u64 {
        self.client.settings.block_interval_ms().saturating_mul(3)
    }

    fn batch_size(&self) -> usize {
        16
    }

    fn watch(&self, contract: &Contract) {
        if let Err(error) = self.client.watching(contract, |_| ()) {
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

    fn held_coins(&self) -> Amount {
        let memory = self.client.memory();
        let reserved = memory.reserved();
        let unspent = memory.coins.iter().flat_map(|coins| coins.unspent());
        let held = unspent.filter(|coin| reserved.contains(&coin.outpoint));
        Amount::from(held.map(|coin| coin.txout.value.to_sat()).fold(0, u64::saturating_add))
    }

    fn has_soft_deadlines(&self) -> bool {
        true
    }

    async fn prepare(&self, contract: &Contract) -> Result<Preparation, ChainError> {
        Ok(self.client.prepare(contract).await?)
    }

    fn check_handover(&self, contract: &Contract, handover: &[u8]) -> Result<(), ChainError> {
        Ok(Handover::read(&Leg::of(&contract.agreement, contract.id)?, handover).map(drop)?)
    }

    fn brief(&self, contract: &Contract, preparation: &Preparation) {
        // `watch` tells of a deal that has no leg here.
        let _ = self.client.watching(contract, |dossier| dossier.brief(preparation));
    }

    fn voided(&self) -> Vec<(DealId, ContractId)> {
        self.client.memory().legs.iter().filter(|(_, dossier)| dossier.is_void).map(|(id, _)| *id).collect()
    }

    fn shaken(&self) -> Vec<DealId> {
        let memory = self.client.memory();
        let Some(coins) = &memory.coins else { return Vec::new() };
        let confirmed = self.client.confirmed_under(coins.tip().height);
        let shaken =
            memory.legs.iter().filter(|(_, dossier)| dossier.notes.is_read && dossier.is_shaken(confirmed));
        shaken.map(|((deal, _), _)| *deal).collect()
    }

    fn want_lock(&self, contract: &Contract, is_wanted: bool) {
        self.client
            .memory()
            .legs
            .entry(id_of(contract))
            .and_modify(|dossier| dossier.is_lock_wanted = is_wanted);
    }

    fn references(&self, contract: &Contract) -> Vec<(String, String)> {
        let origin = self.client.keys.origin_in(contract.agreement.id());
        self.client
            .memory()
            .legs
            .get(&id_of(contract))
            .map_or(Vec::new(), |dossier| dossier.references(Some(origin)))
    }

    async fn receiving_address(&self) -> Result<Option<String>, ChainError> {
        let _turn = self.client.turn.lock().await;
        self.client.catch_up().await?;
        Ok(Some(self.client.memory().coins()?.address(KeychainKind::External).to_string()))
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

    async fn pay(&self, to: &[u8], _: &str, amount: Amount) -> Result<Vec<u8>, ChainError> {
        let value = u64::try_from(amount.units()).map(bitcoin::Amount::from_sat).ok();
        let value = value.filter(|&value| value <= bitcoin::Amount::MAX_MONEY).ok_or(Error::NoCoins)?;
        let txid = self.client.pay(TxOut { value, script_pubkey: ScriptBuf::from_bytes(to.into()) }).await?;
        Ok(as_written(txid.to_byte_array()))
    }

    async fn is_paid(&self, payment: &[u8]) -> Result<bool, ChainError> {
        let id = Txid::from_str(&hex::encode(payment)).map_err(Error::unfit)?;
        // Only the chain's word that the coins went elsewhere says that it will never be paid.
        self.client.is_paid(id).await.map_err(|error| match error {
            Error::Unfit(why) => ChainError::Refused(why),
            other => ChainError::Unreachable(other.to_string()),
        })
    }

    async fn fees_paid(&self, contract: &Contract, _: &[u64]) -> Result<Amount, ChainError> {
        let fees = self.client.memory().dossier(id_of(contract))?.fees_paid();
        Ok(units(fees.ok_or_else(|| Error::unfit("the record of what was sent has been lost"))?))
    }

    async fn draw(&self, _: &[u8], _: &str, _: Amount) -> Result<(), ChainError> {
        Err(ChainError::Refused(format!(
            "{0} has no faucet; pay the address that `earnest address {0}` prints",
            self.name
        )))
    }
}
