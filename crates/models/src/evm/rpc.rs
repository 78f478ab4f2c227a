//! An endpoint's methods, with geth's codes and texts.

use std::{borrow::Cow, collections::BTreeMap, sync::Arc};

use alloy_primitives::{Address, B256, Bytes, U64, U256};
use revm_interpreter::bytecode::Bytecode;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;

use super::{
    MOST_GAS, Transaction, World,
    execution::{estimate, execute, reverted},
    host::State,
    refused,
    rollup::{ORACLE, ask_oracle},
    view::{View, data, pending, quantity},
};
use crate::{
    Outage, Refusal, Reply,
    wire::{Call, Desk, Server},
};

type Answer = Result<Value, Refusal>;

/// What `eth_call` and `eth_estimateGas` are given.
#[derive(Deserialize)]
struct Message {
    from: Option<Address>,
    to: Option<Address>,
    value: Option<U256>,
    gas: Option<U64>,
    #[serde(alias = "data")]
    input: Option<Bytes>,
}

/// How they are asked to pretend that an account is.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Override {
    balance: Option<U256>,
    code: Option<Bytes>,
}

fn param<T: DeserializeOwned>(call: &Call, place: usize) -> Result<T, Refusal> {
    call.param(place).map_err(|error| Refusal::new(-32602, format!("invalid argument {place}: {error}")))
}

fn message(call: &Call) -> Result<Transaction, Refusal> {
    let Message { from, to, value, gas, input } = param(call, 0)?;
    let message = Transaction::unsigned(
        from.unwrap_or_default(),
        to,
        value.unwrap_or_default(),
        input.unwrap_or_default(),
    );
    Ok(Transaction { gas_limit: gas.map_or(MOST_GAS, |gas| gas.to::<u64>().min(MOST_GAS)), ..message })
}

impl Server for World {
    fn desk(&mut self, endpoint: usize) -> Option<(&mut Desk, &[Outage])> {
        Some((&mut self.desk, &self.endpoints.get(endpoint)?.outages))
    }

    fn answer(&mut self, endpoint: usize, call: &Call) -> Answer {
        let faults = &self.endpoints[endpoint];
        match call.method.as_str() {
            _ if faults.lacks.contains(&call.method) => Err(no_such_method(call)),
            "eth_sendRawTransaction" => self.send(endpoint, &param::<Bytes>(call, 0)?),
            _ => View::new(self, faults).answer(call),
        }
    }

    fn envelope(call: &Call, answer: Answer) -> Reply {
        let (key, value) =
            answer.map_or_else(|refusal| ("error", refusal.to_json()), |result| ("result", result));
        Reply {
            status: 200,
            body: format!(r#"{{"jsonrpc":"2.0","id":{},"{key}":{value}}}"#, call.id).into_bytes(),
        }
    }
}

fn no_such_method(call: &Call) -> Refusal {
    Refusal::new(-32601, format!("the method {} does not exist/is not available", call.method))
}

impl World {
    fn send(&mut self, endpoint: usize, raw: &[u8]) -> Answer {
        let (faults, transaction) =
            (&self.endpoints[endpoint], Transaction::decode(raw, self.config.chain_id)?);
        let (most_fee, hash) = (transaction.most_fee().saturating_to::<u128>(), transaction.hash);
        if let Some(cap) = faults.fee_cap.filter(|cap| most_fee > *cap) {
            let [fee, cap] = [most_fee, cap].map(|wei| wei as f64 / 1e18);
            return Err(refused(format!(
                "tx fee ({fee:.2} ether) exceeds the configured cap ({cap:.2} ether)"
            )));
        }
        if faults.swallows {
            return Ok(data(hash));
        }
        // One that lags judges by the state that it has, and its peers by theirs.
        let (view, prices) = (View::new(self, faults), self.chain.prices(self.height()));
        self.pool.admit(&transaction, view.state(view.head)?, prices)?;
        if self.pool.admit(&transaction, self.state(), prices).is_ok() {
            self.wait(false, Arc::new(transaction));
        }
        Ok(data(hash))
    }
}

impl View<'_> {
    fn height_in(&self, call: &Call, place: usize) -> Result<u64, Refusal> {
        self.height(call.raw_param(place))
    }

    fn state_in(&self, call: &Call, place: usize) -> Result<&State, Refusal> {
        self.state(self.height_in(call, place)?)
    }

    fn is_oracle(&self, account: Address) -> bool {
        account == ORACLE && self.world.l1_fee() > 0
    }

    fn answer(&self, call: &Call) -> Answer {
        let (world, prices) = (self.world, || self.prices(self.head));
        match call.method.as_str() {
            "eth_chainId" => Ok(quantity(world.config.chain_id)),
            "eth_blockNumber" => Ok(quantity(self.head)),
            "eth_syncing" => Ok(false.into()),
            "eth_getBlockByNumber" => self.block(self.height_in(call, 0)?, param(call, 1)?),
            "eth_getBlockByHash" => match self.find(param(call, 0)?) {
                Some(height) => self.block(height, param(call, 1)?),
                None => Ok(Value::Null),
            },
            "eth_getLogs" => self.logs(&param(call, 0)?),
            "eth_getBalance" => Ok(quantity(self.state_in(call, 1)?.balance(param(call, 0)?))),
            "eth_getTransactionCount" => {
                let (state, account) = (self.state_in(call, 1)?, param(call, 0)?);
                let is_pending = call.raw_param(1) == "pending";
                Ok(quantity(if is_pending {
                    world.pool.next_nonce(state, account)
                } else {
                    state.nonce(account)
                }))
            }
            "eth_getCode" => match (self.state_in(call, 1)?, param(call, 0)?) {
                (_, account) if self.is_oracle(account) => Ok(data([0xfe])),
                (state, account) => {
                    let code = state.account(account).and_then(|account| account.code.as_ref());
                    Ok(data(code.map_or(&[][..], |code| code.original_byte_slice())))
                }
            },
            "eth_getStorageAt" => {
                Ok(data(B256::from(self.state_in(call, 2)?.stored((param(call, 0)?, param(call, 1)?)))))
            }
            "eth_call" | "eth_estimateGas" => self.rehearse(call),
            "eth_gasPrice" => Ok(quantity(prices().base_fee.saturating_add(prices().tip))),
            "eth_maxPriorityFeePerGas" => Ok(quantity(prices().tip)),
            "eth_feeHistory" => {
                let percentiles = param::<Option<Vec<f64>>>(call, 2)?.unwrap_or_default().len();
                self.fee_history(param::<U64>(call, 0)?.to(), self.height_in(call, 1)?, percentiles)
            }
            "eth_getTransactionReceipt" => Ok(self
                .locate(param(call, 0)?)
                .map_or(Value::Null, |(block, index)| self.receipt(block, index))),
            "eth_getTransactionByHash" => {
                let hash = param(call, 0)?;
                let mined = self.locate(hash).map(|(block, index)| self.transaction(block, index));
                Ok(mined.or_else(|| world.pool().find(|it| it.hash == hash).map(pending)).unwrap_or_default())
            }
            "eth_getTransactionByBlockNumberAndIndex" => {
                let index = param::<U64>(call, 1)?.saturating_to();
                Ok(self.transaction(self.mined_in(self.height_in(call, 0)?)?, index))
            }
            _ => Err(no_such_method(call)),
        }
    }

    fn rehearse(&self, call: &Call) -> Answer {
        let (message, height) = (message(call)?, self.height_in(call, 1)?);
        let mut state = Cow::Borrowed(self.state(height)?);
        for (address, Override { balance, code }) in
            param::<Option<BTreeMap<_, _>>>(call, 2)?.unwrap_or_default()
        {
            let account = state.to_mut().account_mut(address);
            account.balance = balance.unwrap_or(account.balance);
            if let Some(code) = code {
                account.set_code(Bytecode::new_legacy(code));
            }
        }
        if call.method == "eth_estimateGas" {
            return estimate(&state, self.setting(height), &message).map(quantity);
        }
        if message.to.is_some_and(|to| self.is_oracle(to)) {
            let fee = ask_oracle(&message.input, self.prices(height).l1_per_byte);
            return fee.map(|fee| data(B256::from(fee))).ok_or_else(|| reverted(&[]));
        }
        execute(&state, self.setting(height), &message).output().map(data)
    }
}
