//! What the chains say of the two-party deals, so that no agent is taken at its word.

use std::sync::Arc;

use earnest_core::{Action, Rules, Step};
use earnest_proto::{
    ContractAddress, decode_call,
    ledger::v1::{Receipt, SubscribeRequest, SubscribeResponse},
};
use futures::{
    StreamExt,
    stream::{self, BoxStream, SelectAll},
};
use tonic::Status;

use crate::{
    BenchError,
    market::{Market, example},
};

/// A swap has one call with each of these deadlines. The maker's are odd, and the taker's even.
pub(crate) const STEPS: Step = 6;

/// The accepted calls that have one deadline.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Landed {
    pub(crate) calls: usize,
    pub(crate) first_height: u64,
    pub(crate) last_height: u64,
}

pub(crate) struct Witness {
    rules: Arc<Rules>,
    messages: SelectAll<BoxStream<'static, (usize, Result<SubscribeResponse, Status>)>>,
    /// For each chain, the last block that has been heard in full.
    heights: Vec<u64>,
    by_step: [Landed; STEPS as usize + 1],
}

impl Witness {
    /// Listens from each chain's next block on.
    pub(crate) async fn open(market: &Market<'_>) -> Result<Self, BenchError> {
        let mut streams = Vec::new();
        for (chain, ledger) in market.ledgers.iter().enumerate() {
            let stream = ledger.clone().subscribe(SubscribeRequest::default()).await?.into_inner();
            streams.push(stream.map(move |message| (chain, message)).boxed());
        }
        Ok(Self {
            rules: example("two-party", None)?.rules,
            heights: vec![0; streams.len()],
            messages: stream::select_all(streams),
            by_step: [Landed { calls: 0, first_height: u64::MAX, last_height: 0 }; _],
        })
    }

    pub(crate) fn landed(&self, step: Step) -> Landed {
        self.by_step[step as usize]
    }

    /// The height up to which every chain has been heard.
    pub(crate) fn height(&self) -> u64 {
        self.heights.iter().copied().min().unwrap_or(0)
    }

    /// Takes the next message from either chain.
    pub(crate) async fn hear(&mut self) -> Result<(), BenchError> {
        let next = self.messages.next().await;
        let (chain, message) = next.ok_or_else(|| BenchError::Failed("the nodes stopped".into()))?;
        let message = message?;
        for receipt in message.receipts.iter().filter(|receipt| receipt.rejection == 0) {
            let Some(step) = self.deadline_of(receipt) else { continue };
            let landed = &mut self.by_step[step as usize];
            landed.calls += 1;
            landed.first_height = landed.first_height.min(receipt.height);
            landed.last_height = landed.last_height.max(receipt.height);
        }
        if let Some(header) = message.header.filter(|_| message.complete) {
            self.heights[chain] = header.height;
        }
        Ok(())
    }

    fn deadline_of(&self, receipt: &Receipt) -> Option<Step> {
        let contract = ContractAddress::from_bytes(&receipt.address)?.contract;
        let (call, _) = decode_call(receipt.call.as_ref()?).ok()?;
        let demand = self.rules.demand(contract, call.action, &call.signers).ok()?;
        (call.action != Action::Settle).then_some(demand.deadline)
    }
}
