//! The chain as one endpoint tells it.

use alloy_primitives::{Address, B256, U64, hex};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Faults, Mined, Transaction, World,
    chain::{Prices, block_hash},
    host::{BLOCK_GAS, Setting, State},
    refused,
};
use crate::Refusal;

pub(super) struct View<'a> {
    pub(super) world: &'a World,
    pub(super) faults: &'a Faults,
    /// The last true block that it has.
    known: u64,
    /// The last that it claims to have.
    pub(super) head: u64,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum OneOf<T> {
    One(T),
    Any(Vec<T>),
}

impl<T: PartialEq> OneOf<T> {
    fn admits(&self, found: Option<&T>) -> bool {
        match self {
            Self::One(wanted) => found == Some(wanted),
            Self::Any(wanted) => wanted.is_empty() || wanted.iter().any(|wanted| found == Some(wanted)),
        }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Filter {
    address: Option<OneOf<Address>>,
    topics: Option<Vec<Option<OneOf<B256>>>>,
    #[serde(default)]
    from_block: Value,
    #[serde(default)]
    to_block: Value,
    block_hash: Option<B256>,
}

pub(super) fn quantity(number: impl std::fmt::LowerHex) -> Value {
    format!("{number:#x}").into()
}

pub(super) fn data(bytes: impl AsRef<[u8]>) -> Value {
    hex::encode_prefixed(bytes).into()
}

/// `json!` would copy each value through a serializer.
fn object<const N: usize>(fields: [(&str, Value); N]) -> Value {
    fields.into_iter().collect()
}

/// A transaction as it is shown while it waits.
pub(super) fn pending(transaction: &Transaction) -> Value {
    object([
        ("hash", data(transaction.hash)),
        ("type", quantity(transaction.kind)),
        ("from", data(transaction.from)),
        ("to", transaction.to.map_or(Value::Null, data)),
        ("nonce", quantity(transaction.nonce.unwrap_or_default())),
        ("value", quantity(transaction.value)),
        ("input", data(&transaction.input)),
        ("gas", quantity(transaction.gas_limit)),
        ("gasPrice", quantity(transaction.max_fee)),
        ("maxFeePerGas", quantity(transaction.max_fee)),
        ("maxPriorityFeePerGas", quantity(transaction.max_tip)),
        ("blockNumber", Value::Null),
    ])
}

impl<'a> View<'a> {
    pub(super) fn new(world: &'a World, faults: &'a Faults) -> Self {
        let heard = world.height().saturating_sub(faults.lag_blocks);
        let known = heard.min(faults.stuck_at.unwrap_or(u64::MAX));
        let head = if faults.claims_ahead > 0 { heard.saturating_add(faults.claims_ahead) } else { known };
        Self { world, faults, known, head }
    }

    /// The height that a tag, a number or EIP-1898's object stands for. It may be past the head.
    pub(super) fn height(&self, name: &Value) -> Result<u64, Refusal> {
        let config = &self.world.config;
        match name {
            Value::Null => Ok(self.head),
            Value::Object(fields) => match fields.get("blockHash").map(B256::deserialize) {
                Some(hash) => hash
                    .ok()
                    .and_then(|hash| self.find(hash))
                    .ok_or_else(|| refused("header for hash not found")),
                None => self.height(&name["blockNumber"]),
            },
            name => match name.as_str().unwrap_or_default() {
                "latest" | "pending" => Ok(self.head),
                "earliest" => Ok(0),
                "safe" => Ok(self.head.saturating_sub(config.safe_depth)),
                "finalized" => Ok(self.head.saturating_sub(config.finalized_depth)),
                digits => (digits.strip_prefix("0x").and_then(|digits| u64::from_str_radix(digits, 16).ok()))
                    .ok_or_else(|| Refusal::new(-32602, "invalid argument: hex string without 0x prefix")),
            },
        }
    }

    /// The height of the block with this hash, unless a reorg has undone it.
    pub(super) fn find(&self, hash: B256) -> Option<u64> {
        let height = U64::from_be_slice(&hash[24..]).to();
        (height <= self.head && self.hash(height) == hash).then_some(height)
    }

    /// No liar can know the hash of a block that is still to come.
    fn hash(&self, height: u64) -> B256 {
        if height <= self.known { self.world.chain.hash(height) } else { block_hash(0, height) }
    }

    pub(super) fn prices(&self, height: u64) -> Prices {
        let Prices { base_fee, tip, l1_per_byte } = self.world.chain.prices(height.min(self.known));
        let told = |price: u128| price.saturating_mul(self.faults.fee_percent) / 100;
        Prices { base_fee: told(base_fee), tip: told(tip), l1_per_byte: told(l1_per_byte) }
    }

    pub(super) fn setting(&self, height: u64) -> Setting {
        let real = height.min(self.known);
        let time_ms = self.world.chain.time_ms(real) + (height - real) * self.world.config.block_ms;
        Setting { height, time_s: time_ms / 1000, ..self.world.setting(real) }
    }

    pub(super) fn state(&self, height: u64) -> Result<&'a State, Refusal> {
        if height > self.head {
            return Err(refused("header not found"));
        }
        if self.faults.keeps_states.is_some_and(|kept| self.head - height >= kept.max(1)) {
            return Err(refused(format!("historical state {:x} is not available", self.hash(height))));
        }
        Ok(self.world.chain.state(height.min(self.known)))
    }

    /// The blocks that hold transactions, between two heights and at them.
    fn blocks(&self, from: u64, to: u64) -> Result<impl DoubleEndedIterator<Item = &'a [Mined]>, Refusal> {
        if self.faults.keeps_blocks.is_some_and(|kept| self.head.saturating_sub(from) >= kept.max(1)) {
            return Err(Refusal::new(4444, "pruned history unavailable"));
        }
        Ok(self.world.chain.blocks(from, to.min(self.known)))
    }

    pub(super) fn mined_in(&self, height: u64) -> Result<&'a [Mined], Refusal> {
        Ok(self.blocks(height, height)?.next().unwrap_or_default())
    }

    /// A transaction's block, and its place in it.
    pub(super) fn locate(&self, hash: B256) -> Option<(&'a [Mined], usize)> {
        let first = self.faults.keeps_blocks.map_or(0, |kept| (self.head + 1).saturating_sub(kept));
        let mut blocks = self.world.chain.blocks(first, self.known).rev();
        blocks.find_map(|block| Some((block, block.iter().position(|mined| mined.hash == hash)?)))
    }

    pub(super) fn block(&self, height: u64, is_full: bool) -> Result<Value, Refusal> {
        if height > self.head {
            return Ok(Value::Null);
        }
        let mined = self.mined_in(height)?;
        let show =
            |index: usize| if is_full { self.transaction(mined, index) } else { data(mined[index].hash) };
        Ok(object([
            ("number", quantity(height)),
            ("hash", data(self.hash(height))),
            ("parentHash", data(height.checked_sub(1).map_or(B256::ZERO, |parent| self.hash(parent)))),
            ("timestamp", quantity(self.setting(height).time_s)),
            ("baseFeePerGas", quantity(self.prices(height).base_fee)),
            ("gasLimit", quantity(BLOCK_GAS)),
            ("transactions", (0..mined.len()).map(show).collect()),
        ]))
    }

    fn placed(&self, mut shown: Value, mined: &Mined, index: usize) -> Value {
        shown["blockNumber"] = quantity(mined.height);
        shown["blockHash"] = data(self.hash(mined.height));
        shown["transactionIndex"] = quantity(index);
        shown
    }

    pub(super) fn transaction(&self, block: &[Mined], index: usize) -> Value {
        let Some(mined) = block.get(index) else { return Value::Null };
        let mut shown = self.placed(pending(mined), mined, index);
        (shown["nonce"], shown["gasPrice"]) = (quantity(mined.used_nonce), quantity(mined.price));
        shown
    }

    fn logs_of(&self, block: &[Mined], index: usize, is_wanted: impl Fn(&super::Log) -> bool) -> Vec<Value> {
        let (mined, first) =
            (&block[index], block[..index].iter().map(|earlier| earlier.logs.len()).sum::<usize>());
        let wanted = (first..).zip(&mined.logs).filter(|(_, log)| is_wanted(log));
        let shown = wanted.map(|(number, log)| {
            object([
                ("address", data(log.address)),
                ("topics", log.topics().iter().map(data).collect()),
                ("data", data(&log.data.data)),
                ("logIndex", quantity(number)),
                ("transactionHash", data(mined.hash)),
                ("blockTimestamp", quantity(mined.time_ms / 1000)),
                ("removed", false.into()),
            ])
        });
        shown.map(|log| self.placed(log, mined, index)).collect()
    }

    pub(super) fn receipt(&self, block: &[Mined], index: usize) -> Value {
        let mined = &block[index];
        let mut receipt = object([
            ("transactionHash", data(mined.hash)),
            ("type", quantity(mined.kind)),
            ("status", quantity(u8::from(mined.succeeded))),
            ("from", data(mined.from)),
            ("to", mined.to.map_or(Value::Null, data)),
            ("contractAddress", mined.created.map_or(Value::Null, data)),
            ("gasUsed", quantity(mined.gas_used)),
            ("effectiveGasPrice", quantity(mined.price)),
            ("logs", self.logs_of(block, index, |_| true).into()),
        ]);
        if mined.l1_fee > 0 {
            receipt["l1Fee"] = quantity(mined.l1_fee);
        }
        self.placed(receipt, mined, index)
    }

    pub(super) fn logs(&self, filter: &Filter) -> Result<Value, Refusal> {
        let (from, to) = match filter.block_hash {
            Some(hash) => {
                self.find(hash).map(|height| (height, height)).ok_or_else(|| refused("unknown block"))?
            }
            None => (self.height(&filter.from_block)?, self.height(&filter.to_block)?),
        };
        if from > to {
            return Err(Refusal::new(-32602, "invalid block range params"));
        }
        if to > self.head {
            return Err(Refusal::new(-32602, "block range extends beyond current head block"));
        }
        if let Some(most) = self.faults.log_range.filter(|most| to - from >= *most) {
            return Err(refused(format!("exceed maximum block range: {most}")));
        }
        let is_wanted = |log: &super::Log| {
            let mut topics = filter.topics.iter().flatten().enumerate();
            !self.faults.withholds_logs
                && filter.address.as_ref().is_none_or(|address| address.admits(Some(&log.address)))
                && topics
                    .all(|(place, topic)| topic.as_ref().is_none_or(|it| it.admits(log.topics().get(place))))
        };
        let places =
            self.blocks(from, to)?.flat_map(|block| (0..block.len()).map(move |index| (block, index)));
        Ok(places.flat_map(|(block, index)| self.logs_of(block, index, is_wanted)).collect())
    }

    /// Everyone else pays the same tip, so each percentile is that.
    pub(super) fn fee_history(&self, blocks: u64, last: u64, percentiles: usize) -> Result<Value, Refusal> {
        if last > self.head {
            return Err(refused(format!("request beyond head block: requested {last}, head {}", self.head)));
        }
        let first = (last + 1).saturating_sub(blocks.min(1024));
        let tips = |height| vec![quantity(self.prices(height).tip); percentiles];
        Ok(json!({
            "oldestBlock": quantity(first),
            "baseFeePerGas": Value::from_iter((first..=last + 1).map(|height| quantity(self.prices(height).base_fee))),
            "gasUsedRatio": Value::from_iter((first..=last).map(|_| 0.5)),
            "reward": Value::from_iter((first..=last).map(tips)),
        }))
    }
}
