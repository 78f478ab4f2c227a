//! Runs one block's transactions. Each either does all that it says or changes no balance.

use std::collections::BTreeMap;

use earnest_core::{Amount, Call, Proof};
use earnest_proto::{
    ContractAddress, encode_call,
    ledger::v1::{Movement, Receipt, Rejection},
};
use prost::Message;
use redb::{ReadableTable, Table, WriteTransaction};

use crate::{
    NodeError,
    admission::{Order, Pending},
    block::Included,
    contracts::{Absent, Contracts},
    genesis::ChainSpec,
    store::{BALANCES, CONTRACTS, ContractRow, INCLUDED, Location, TRANSACTION_IDS},
};

/// A public key, or `None` for the faucet.
type Account = Option<[u8; 32]>;

enum Failure {
    /// The transaction is refused, and the block goes on.
    Refused(Rejection, String),
    /// The block cannot be made.
    Fatal(NodeError),
}

impl<E: Into<NodeError>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Fatal(error.into())
    }
}

fn refused(rejection: earnest_core::Rejection) -> Failure {
    Failure::Refused(rejection.into(), rejection.to_string())
}

fn bytes(account: &Account) -> &[u8] {
    account.as_ref().map_or(&[], |key| key)
}

struct Ledger<'a> {
    chain: &'a ChainSpec,
    contracts: &'a mut Contracts,
    balance_table: Table<'a, (&'static [u8], u32), u128>,
    contract_table: Table<'a, &'static [u8; 44], ContractRow>,
    included_table: Table<'a, Location, &'static [u8]>,
    /// The balances and contracts that this block has touched. Each is written once, at its end.
    balances: BTreeMap<(Account, u32), Amount>,
    called: BTreeMap<[u8; 44], ContractAddress>,
}

/// Runs and writes the transactions of the block at `height`, leaving out any that a block holds already.
/// An expired one that carries a secret is left out too, since a block would publish the secret for nothing.
pub(crate) fn run(
    write: &WriteTransaction,
    chain: &ChainSpec,
    contracts: &mut Contracts,
    height: u64,
    transactions: Vec<Pending>,
) -> Result<Vec<Included>, NodeError> {
    let mut ids = write.open_table(TRANSACTION_IDS)?;
    let mut ledger = Ledger {
        chain,
        contracts,
        balance_table: write.open_table(BALANCES)?,
        contract_table: write.open_table(CONTRACTS)?,
        included_table: write.open_table(INCLUDED)?,
        balances: BTreeMap::new(),
        called: BTreeMap::new(),
    };
    let (mut block, mut encoded) = (Vec::with_capacity(transactions.len()), Vec::new());
    for pending in transactions {
        let has_secret = matches!(&pending.order, Order::Invoke { proof, .. } if !proof.secret.is_empty());
        if has_secret && pending.expires_ms < chain.time_of(height) {
            continue;
        }
        let at = (height, block.len() as u32);
        let earlier = ids.insert(&pending.id.0, at)?.map(|earlier| earlier.value());
        if let Some(earlier) = earlier {
            ids.insert(&pending.id.0, earlier)?;
            continue;
        }
        let included = ledger.include(pending, at)?;
        encoded.clear();
        included.encode(&mut encoded).map_err(|_| NodeError::Damaged("a transaction cannot be encoded"))?;
        ledger.included_table.insert(at, encoded.as_slice())?;
        block.push(included);
    }
    ledger.write_back(chain.time_of(height))?;
    Ok(block)
}

impl Ledger<'_> {
    fn include(&mut self, pending: Pending, at: Location) -> Result<Included, NodeError> {
        let receipt = Receipt {
            transaction_id: pending.id.0.to_vec(),
            height: at.0,
            time_ms: self.chain.time_of(at.0),
            sender: pending.sender.to_vec(),
            ..Receipt::default()
        };
        let mut included = Included { transaction: pending.transaction, receipt, audience: Vec::new() };
        let result = match pending.order {
            _ if pending.expires_ms < included.receipt.time_ms => {
                Err(Failure::Refused(Rejection::Expired, "the transaction has expired".into()))
            }
            Order::Pay { from_faucet, to, asset, amount } => {
                self.pay((!from_faucet).then_some(pending.sender), to, &asset, amount, &mut included)
            }
            Order::Invoke { address, terms, call, proof } => {
                included.receipt.address = address.to_bytes().to_vec();
                included.receipt.call = Some(encode_call(&call, &proof));
                self.invoke(pending.sender, address, &terms, (&call, &proof), at, &mut included)
            }
        };
        match result {
            Ok(()) => {}
            Err(Failure::Refused(rejection, reason)) => {
                (included.receipt.rejection, included.receipt.reason) = (rejection.into(), reason);
            }
            Err(Failure::Fatal(error)) => return Err(error),
        }
        Ok(included)
    }

    fn balance(&mut self, account: Account, asset: u32) -> Result<&mut Amount, NodeError> {
        use std::collections::btree_map::Entry;
        Ok(match self.balances.entry((account, asset)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let units =
                    self.balance_table.get((bytes(&account), asset))?.map_or(0, |units| units.value());
                place.insert(Amount::new(units).ok_or(NodeError::Damaged("a balance exceeds every supply"))?)
            }
        })
    }

    fn debit(&mut self, account: Account, asset: u32, amount: Amount) -> Result<(), Failure> {
        let (chain, balance) = (self.chain, self.balance(account, asset)?);
        let overdraft =
            || Failure::Refused(Rejection::Overdraft, format!("there is too little {}", chain.symbol(asset)));
        *balance = balance.checked_sub(amount).ok_or_else(overdraft)?;
        Ok(())
    }

    fn credit(&mut self, account: [u8; 32], asset: u32, amount: Amount) -> Result<(), NodeError> {
        let balance = self.balance(Some(account), asset)?;
        *balance = balance.checked_add(amount).ok_or(NodeError::Damaged("a balance exceeds every supply"))?;
        Ok(())
    }

    fn movement(&self, from: &[u8], to: &[u8], asset: u32, amount: Amount) -> Movement {
        Movement {
            from: from.to_vec(),
            to: to.to_vec(),
            asset: self.chain.symbol(asset).into(),
            amount: amount.to_string(),
        }
    }

    fn pay(
        &mut self,
        from: Account,
        to: [u8; 32],
        symbol: &str,
        amount: Amount,
        out: &mut Included,
    ) -> Result<(), Failure> {
        let unknown = || Failure::Refused(Rejection::UnknownAsset, "the chain has no such asset".into());
        let asset = self.chain.asset(symbol).ok_or_else(unknown)?;
        self.debit(from, asset, amount)?;
        self.credit(to, asset, amount)?;
        out.audience = to.to_vec();
        out.receipt.movements.push(self.movement(bytes(&from), &to, asset, amount));
        Ok(())
    }

    fn invoke(
        &mut self,
        sender: [u8; 32],
        address: ContractAddress,
        terms: &[u8],
        (call, proof): (&Call, &Proof),
        at: Location,
        out: &mut Included,
    ) -> Result<(), Failure> {
        let found =
            self.contracts.find(address, terms, self.chain, &self.contract_table, &self.included_table)?;
        let mut contract = found.map_err(|absent| match absent {
            Absent::NoTerms => {
                Failure::Refused(Rejection::UnknownContract, "a contract's first call needs its terms".into())
            }
            Absent::BadTerms(reason) => Failure::Refused(Rejection::BadTerms, reason),
        })?;
        let (agreement, id) = (contract.agreement.clone(), address.contract);
        let (party, step) =
            (agreement.party_with_key(&sender), agreement.clock().step_at(out.receipt.time_ms));
        let audience =
            || agreement.rules.sites()[id].parties.iter().flat_map(|party| agreement.keys[party]).collect();
        // Parties hear of each other's refused calls. An outsider cannot fill their streams with its own.
        out.audience = if party.is_some() { audience() } else { Vec::new() };
        out.receipt.sequence = contract.calls.len() as u32;
        agreement.rules.check(id, &contract.state, step, party, call).map_err(refused)?;
        agreement.verify_against(&contract.commitments, id, call, proof).map_err(refused)?;
        let payouts = agreement.rules.apply(id, &mut contract.state, step, party, call).map_err(refused)?;

        let unbalanced = || NodeError::Damaged("a contract's money does not add up");
        if let Some(funds) = call.action.funds().filter(|_| call.amount > Amount::ZERO) {
            let (asset, held) = contract.purse(funds);
            // The last thing that can refuse the call, and the first that changes anything but a copy.
            self.debit(Some(sender), asset, call.amount)?;
            *held = held.checked_add(call.amount).ok_or_else(unbalanced)?;
            out.receipt.movements.push(self.movement(&sender, &[], asset, call.amount));
        }
        for payout in payouts.iter().filter(|payout| payout.amount > Amount::ZERO) {
            let (asset, held) = contract.purse(payout.stake.funds().ok_or_else(unbalanced)?);
            *held = held.checked_sub(payout.amount).ok_or_else(unbalanced)?;
            self.credit(agreement.keys[payout.to], asset, payout.amount)?;
            out.receipt.movements.push(self.movement(&[], &agreement.keys[payout.to], asset, payout.amount));
        }
        if party.is_none() {
            out.audience = audience();
        }
        contract.commitments.add(call, proof);
        contract.calls.push(at);
        self.contracts.put(address, contract);
        self.called.insert(address.to_bytes(), address);
        Ok(())
    }

    fn write_back(mut self, time_ms: u64) -> Result<(), NodeError> {
        for ((account, asset), amount) in &self.balances {
            self.balance_table.insert((bytes(account), *asset), amount.units())?;
        }
        for (key, &address) in &self.called {
            let contract =
                self.contracts.get(address).ok_or(NodeError::Damaged("a called contract is missing"))?;
            self.contract_table.insert(key, contract.row())?;
            self.contracts.retire(address, time_ms);
        }
        self.contracts.trim();
        Ok(())
    }
}
