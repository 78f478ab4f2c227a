//! Queries for logs and receipts that ethrex cannot answer.
//!
//! Its in-memory store yields only the first receipt of a block in a bulk read, so `eth_getLogs` fails on a
//! block with two transactions. Reading the receipts one by one works.

use std::ops::RangeInclusive;

use alloy_primitives::{Bytes, U64, U256, keccak256};
use ethrex_rpc::RpcErr;
use ethrex_rpc::utils::RpcRequest;
use ethrex_storage::Store;
use serde_json::{Value, json};

fn filter(request: &RpcRequest) -> Option<&Value> {
    request.params.as_ref().filter(|_| request.method == "eth_getLogs")?.first()
}

/// The blocks that a request spans, if it is a log query.
pub(crate) fn heights(request: &RpcRequest) -> Option<RangeInclusive<u64>> {
    let height = |key: &str| Some(filter(request)?[key].as_str()?.parse::<U64>().ok()?.to());
    Some(height("fromBlock")?..=height("toBlock")?)
}

/// Answers a query for one address, with one topic or none in each place.
pub(crate) async fn search(storage: &Store, request: &RpcRequest) -> Result<Value, RpcErr> {
    let (filter, heights) =
        filter(request).zip(heights(request)).ok_or(RpcErr::BadParams("filter".into()))?;
    let matches = |log: &Value| {
        let mut topics = filter["topics"].as_array().into_iter().flatten().enumerate();
        log["address"] == filter["address"]
            && topics.all(|(place, topic)| topic.is_null() || *topic == log["topics"][place])
    };
    let mut found = Vec::new();
    for height in heights {
        let hash = storage.get_canonical_block_hash(height).await?;
        let transactions =
            storage.get_block_body(height).await?.map(|body| body.transactions).unwrap_or_default();
        let (mut logs, mut index) = (Vec::new(), 0);
        while let Some(receipt) = storage.get_receipt(height, index).await? {
            logs.extend(receipt.logs.into_iter().map(|log| (index, log)));
            index += 1;
        }
        let logs = logs.into_iter().enumerate().map(|(index, (transaction, log))| {
            json!({
                "address": log.address,
                "topics": log.topics,
                "data": Bytes::from(log.data),
                "blockNumber": U64::from(height),
                "blockHash": hash,
                "transactionIndex": U64::from(transaction),
                "transactionHash": transactions.get(transaction as usize).map(|sent| keccak256(sent.encode_canonical_to_vec())),
                "logIndex": U64::from(index),
            })
        });
        found.extend(logs.filter(matches));
    }
    Ok(found.into())
}

/// Answers `eth_getTransactionReceipt`, which has the same fault, given the node's account of the transaction.
pub(crate) async fn receipt(storage: &Store, transaction: &Value) -> Result<Value, RpcErr> {
    let missing = || RpcErr::Internal("the transaction is in no block".into());
    let number =
        |field: &str| serde_json::from_value::<U64>(transaction[field].clone()).map(|n| n.to::<u64>());
    let (height, index) = (number("blockNumber")?, number("transactionIndex")?);
    let receipt = storage.get_receipt(height, index).await?.ok_or_else(missing)?;
    let gas_before = match index.checked_sub(1) {
        Some(earlier) => storage.get_receipt(height, earlier).await?.ok_or_else(missing)?.cumulative_gas_used,
        None => 0,
    };
    let base_fee = storage.get_block_header(height)?.ok_or_else(missing)?.base_fee_per_gas.unwrap_or(0);
    let price = number("maxFeePerGas")?.min(base_fee + number("maxPriorityFeePerGas")?);
    let logs = receipt.logs.iter().map(|log| json!({ "address": log.address, "topics": log.topics }));
    Ok(json!({
        "status": U64::from(u8::from(receipt.succeeded)),
        "blockNumber": transaction["blockNumber"],
        "blockHash": transaction["blockHash"],
        "from": transaction["from"],
        "to": transaction["to"],
        "gasUsed": U64::from(receipt.cumulative_gas_used - gas_before),
        "effectiveGasPrice": U256::from(price),
        "logs": logs.collect::<Vec<_>>(),
    }))
}
