//! Follows legs from head to head, and tells what is confirmed from what is not.

use std::collections::HashMap;

use alloy_primitives::B256;
use earnest_core::{Action, Amount, Call, Proof, Rejection, Signers, Stamp};
use earnest_link::{Contract, Event, Head, Update};

use crate::history::{History, Move};
use crate::rpc::Header;
use crate::{Config, Error, Leg, Rpc};

/// How much of one leg has been reported.
#[derive(Clone, Copy, Default)]
struct Progress {
    calls: u32,
    /// The block of the last of them.
    last_call: Option<Header>,
}

/// Reports each confirmed call of some contracts once, starting from their first however old it is.
pub struct Follower {
    rpc: Rpc,
    history: History,
    confirmations: u64,
    least_block_gap_ms: u64,
    /// The latest confirmed block at the last look, and the legs followed then.
    through: Option<Header>,
    legs: HashMap<B256, Progress>,
}

impl Follower {
    /// Prepares to read the contract that `config` names.
    pub fn new(rpc: Rpc, config: &Config) -> Self {
        Self {
            history: History::new(rpc.clone(), config.contract, config.log_range),
            rpc,
            confirmations: config.confirmations.get(),
            // Timestamps are whole seconds, so on a faster chain they repeat.
            least_block_gap_ms: config.block_interval.as_secs().min(1) * 1000,
            through: None,
            legs: HashMap::new(),
        }
    }

    /// Reads up to the head. After an error nothing has changed, and the next look starts from the same place.
    pub async fn look(&mut self, contracts: &[Contract]) -> Result<Update, Error> {
        let tip = self.rpc.head().await?;
        let height = tip.height().saturating_sub(self.confirmations - 1);
        if self.through.is_some_and(|through| height < through.height()) {
            return Err(Error::Unsteady);
        }
        let through = if height == tip.height() { tip } else { self.rpc.header(height).await? };
        let resume = self.after(self.through).await?;

        let next_ms = through.time_ms().saturating_add(self.least_block_gap_ms);
        let head = Head { height, hash: through.hash.0, next_ms, tip_ms: tip.time_ms() };
        let (mut update, mut legs) = (Update { head: Some(head), ..Update::default() }, HashMap::new());
        for contract in contracts {
            let leg = Leg::of(&contract.agreement, contract.id)?;
            let (id, known) = (leg.id(), self.legs.get(&leg.id()).copied());
            let mut progress = known.unwrap_or_default();
            let floor = match (known.and(resume), progress.last_call) {
                (Some(floor), _) => floor,
                (None, None) => 0,
                // A reorg deeper than the confirmations does no harm unless it takes a reported call.
                (None, Some(block)) => {
                    self.after(Some(block)).await?.ok_or(Error::DeepReorg { height: block.height() })?
                }
            };
            for logged in self.history.read(id, progress.calls as usize, floor, tip.height()).await? {
                if logged.height <= height {
                    let block = self.rpc.header(logged.height).await?;
                    if block.hash != logged.block {
                        return Err(Error::Unsteady);
                    }
                    update.events.push(event(contract, &leg, logged.action, progress.calls, block.stamp())?);
                    update.landmark = update.landmark.max(Some((block.height(), block.hash.0)));
                    progress = Progress { calls: progress.calls + 1, last_call: Some(block) };
                } else if let Move::Reveal { secret, .. } = logged.action {
                    // A reorg may take the call, but cannot make the secret wrong.
                    update.overheard.push((contract.agreement.id(), secret.0));
                }
            }
            legs.insert(id, progress);
        }
        // Those answers came one by one. They describe one chain only if its head outlasted them.
        self.after(Some(tip)).await?.ok_or(Error::Unsteady)?;

        (self.through, self.legs) = (Some(through), legs);
        Ok(update)
    }

    /// The height after a block, if that block is still on the chain.
    async fn after(&self, block: Option<Header>) -> Result<Option<u64>, Error> {
        let Some(block) = block else { return Ok(None) };
        let stands = self.rpc.header(block.height()).await?.hash == block.hash;
        Ok(stands.then(|| block.height().saturating_add(1)))
    }
}

fn event(contract: &Contract, leg: &Leg, made: Move, sequence: u32, stamp: Stamp) -> Result<Event, Error> {
    let (action, sender, amount, secret) = match made {
        Move::Lock { level } => {
            let amount = leg.amounts.get(usize::from(level)).copied().and_then(Amount::new);
            let amount = amount.ok_or(Rejection::NoSuchAction)?;
            (Action::Lock { level: level.into() }, leg.owner(level), amount, Vec::new())
        }
        Move::Reveal { round, secret, caller } => {
            (Action::Reveal { key: round.into() }, caller, Amount::ZERO, secret.to_vec())
        }
        Move::Settle { caller } => (Action::Settle, caller, Amount::ZERO, Vec::new()),
    };
    Ok(Event {
        deal: contract.agreement.id(),
        contract: contract.id,
        sequence,
        stamp,
        sender: sender.to_vec(),
        call: Call { action, amount, signers: Signers::none() },
        proof: Proof { secret, signatures: Vec::new() },
        rejection: None,
    })
}
