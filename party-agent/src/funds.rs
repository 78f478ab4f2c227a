//! Keeps the agent from promising the same money to two deals.

use std::collections::HashMap;

use earnest_core::{Action, Amount, ContractId, Funds};

use crate::{Shared, chain_state::ChainState, deal::Deal, error::Refusal};

/// Money set aside for one call. That for `Settle` stands for a contract's fees.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reservation {
    slot: usize,
    contract: ContractId,
    action: Action,
    amount: Amount,
}

#[derive(Clone, Copy, Debug, Default)]
struct Account {
    /// As last read from the chain.
    balance: u128,
    /// What signed deals may still call for.
    reserved: u128,
    /// What has gone into contracts, and may not have been deducted from `balance`.
    spent: u128,
}

/// The agent's money on one chain, by symbol.
#[derive(Debug, Default)]
pub(crate) struct Purse {
    accounts: HashMap<String, Account>,
    /// The head at which the balances were last read.
    read_at: Option<u64>,
}

impl Purse {
    fn change(&mut self, symbol: &str, change: impl FnOnce(&mut Account)) {
        match self.accounts.get_mut(symbol) {
            Some(account) => change(account),
            None => change(self.accounts.entry(symbol.into()).or_default()),
        }
    }

    fn free(&self, symbol: &str) -> u128 {
        self.accounts
            .get(symbol)
            .map_or(0, |own| own.balance.saturating_sub(own.reserved).saturating_sub(own.spent))
    }

    pub(crate) fn reserved(&self, symbol: &str) -> Amount {
        Amount::new(self.accounts.get(symbol).map_or(0, |own| own.reserved)).unwrap_or(Amount::MAX)
    }
}

impl Deal {
    fn currency(&self, reservation: &Reservation) -> (&str, u8) {
        self.agreement
            .rules
            .currency(reservation.contract, reservation.action.funds().unwrap_or(Funds::Premium))
    }

    /// What the deal may still call for that is not yet set aside, on the chains that are in sync.
    fn unreserved(&self, chains: &[ChainState]) -> Vec<Reservation> {
        let rules = &self.agreement.rules;
        let slot = |contract| {
            self.attachment_of(contract)
                .map(|place| &self.attachments[place])
                .filter(|a| a.synced)
                .map(|a| a.slot)
        };
        let fees = rules.contracts_of(self.me).iter().filter_map(|&contract| {
            let fee = chains[slot(contract)?]
                .info
                .as_ref()
                .map(|info| info.fee_reserve)
                .filter(|&fee| fee > Amount::ZERO)?;
            Some((
                contract,
                Action::Settle,
                fee.checked_mul(rules.steps(self.me).len() as u128).unwrap_or(Amount::MAX),
            ))
        });
        let is_new = |&(contract, action, _): &(ContractId, Action, Amount)| {
            !self.history.states()[contract].has(action)
                && !self.reservations.iter().any(|held| (held.contract, held.action) == (contract, action))
        };
        let stakes = rules.stakes(self.me, self.bid).into_iter().chain(fees).filter(is_new);
        stakes
            .filter_map(|(contract, action, amount)| {
                Some(Reservation { slot: slot(contract)?, contract, action, amount })
            })
            .collect()
    }

    /// Sets aside what the deal may still call for, unless the agent does not have it.
    pub(crate) fn reserve(&mut self, chains: &mut [ChainState]) -> Result<(), Refusal> {
        let wanted = self.unreserved(chains);
        for one in &wanted {
            let (symbol, decimals) = self.currency(one);
            let alike =
                wanted.iter().filter(|other| other.slot == one.slot && self.currency(other).0 == symbol);
            let needed = Amount::checked_sum(alike.map(|other| other.amount)).unwrap_or(Amount::MAX);
            let free = Amount::new(chains[one.slot].purse.free(symbol)).unwrap_or(Amount::MAX);
            if free < needed {
                let (chain, asset) = (self.agreement.rules.chain_name(one.contract).into(), symbol.into());
                return Err(Refusal::InsufficientFunds {
                    chain,
                    asset,
                    needed: needed.decimal(decimals),
                    free: free.decimal(decimals),
                });
            }
        }
        self.hold(wanted, chains);
        Ok(())
    }

    /// Sets aside again, after a restart, what was promised before it.
    pub(crate) fn reserve_as_promised(&mut self, chains: &mut [ChainState]) {
        self.hold(self.unreserved(chains), chains);
    }

    fn hold(&mut self, wanted: Vec<Reservation>, chains: &mut [ChainState]) {
        for one in &wanted {
            let add = |account: &mut Account| {
                account.reserved = account.reserved.saturating_add(one.amount.units())
            };
            chains[one.slot].purse.change(self.currency(one).0, add);
        }
        self.reservations.extend(wanted);
    }

    /// Frees the reservations whose calls have landed, and those that `also` picks.
    pub(crate) fn release(&mut self, chains: &mut [ChainState], also: impl Fn(Action) -> bool) {
        let mut reservations = std::mem::take(&mut self.reservations);
        reservations.retain(|one| {
            let landed = self.history.states()[one.contract].get(one.action).map(|fact| fact.call.amount);
            let frees = landed.is_some() || also(one.action);
            if frees {
                chains[one.slot].purse.change(self.currency(one).0, |account| {
                    account.reserved = account.reserved.saturating_sub(one.amount.units());
                    account.spent = account.spent.saturating_add(landed.unwrap_or_default().units());
                });
            }
            !frees
        });
        self.reservations = reservations;
    }
}

impl Shared {
    /// Reads the agent's balances on one chain, unless they were read since its last block.
    pub(crate) async fn read_balances(&self, slot: usize) -> Result<(), Refusal> {
        let link = &self.links[slot];
        let unavailable = |why: String| Refusal::ChainUnavailable { chain: link.name.clone(), why };
        let height = self.book().chains[slot].head.map(|head| head.height);
        let is_current = || self.book().chains[slot].purse.read_at >= height;
        if is_current() {
            return Ok(());
        }
        let _reading = link.reading_balances.lock().await;
        if is_current() {
            return Ok(());
        }
        // All that was seen spent before the question is in the answer. What is seen later may be too,
        // and is then counted twice until the next reading, which errs on the safe side.
        let (info, height, before) = {
            let chain = &self.book().chains[slot];
            (chain.info.clone(), chain.head.map(|head| head.height), chain.purse.accounts.clone())
        };
        let info = info.ok_or_else(|| unavailable("it is not connected".into()))?;
        let balances =
            link.chain.balances(&info.account).await.map_err(|error| unavailable(error.to_string()))?;
        let purse = &mut self.book().chains[slot].purse;
        for (asset, balance) in info.known.assets.iter().zip(balances) {
            let counted = before.get(&asset.symbol).map_or(0, |account| account.spent);
            purse.change(&asset.symbol, |account| {
                (account.balance, account.spent) = (balance.units(), account.spent.saturating_sub(counted));
            });
        }
        purse.read_at = height;
        Ok(())
    }
}
