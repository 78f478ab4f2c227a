//! Log queries that ethrex cannot answer.
//!
//! Its in-memory store yields only the first receipt of a block in a bulk read, so `eth_getLogs` fails on a
//! block with two transactions. Reading the receipts one by one works.

use std::ops::RangeInclusive;

use alloy_primitives::{Bytes, U64};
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
        let (mut logs, mut index) = (Vec::new(), 0);
        while let Some(receipt) = storage.get_receipt(height, index).await? {
            logs.extend(receipt.logs);
            index += 1;
        }
        let logs = logs.into_iter().enumerate().map(|(index, log)| {
            json!({
                "address": log.address,
                "topics": log.topics,
                "data": Bytes::from(log.data),
                "blockNumber": U64::from(height),
                "blockHash": hash,
                "logIndex": U64::from(index),
            })
        });
        found.extend(logs.filter(matches));
    }
    Ok(found.into())
}
