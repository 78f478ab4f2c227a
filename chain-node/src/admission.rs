//! What a transaction must pass to wait for a block.

use std::collections::HashSet;

use earnest_core::{Amount, Call, Proof};
use earnest_proto::{
    ContractAddress, TransactionId, decode_call,
    ledger::v1::{self as wire, Rejection, transaction_body::Kind},
};
use ed25519_zebra::{Signature, VerificationKeyBytes, batch};
use getrandom::rand_core::UnwrapErr;
use prost::Message;

use crate::genesis::ChainSpec;

const MAX_TRANSACTION_BYTES: usize = 1 << 20;
/// The mempool holds this many bytes, or else this many for each transaction that its limit allows.
const LEAST_MEMPOOL_BYTES: usize = 64 << 20;
const BYTES_PER_PLACE: usize = 1 << 10;

/// What a well-formed transaction asks for.
#[derive(Debug)]
pub(crate) enum Order {
    Pay { from_faucet: bool, to: [u8; 32], asset: String, amount: Amount },
    Invoke { address: ContractAddress, terms: Vec<u8>, call: Call, proof: Proof },
}

/// A well-formed transaction for this chain.
#[derive(Debug)]
pub(crate) struct Pending {
    pub(crate) id: TransactionId,
    pub(crate) sender: [u8; 32],
    pub(crate) expires_ms: u64,
    pub(crate) order: Order,
    pub(crate) transaction: wire::Transaction,
}

/// A refusal by `Submit`, with its reason in words.
#[derive(Debug)]
pub(crate) struct Refused(pub(crate) Rejection, pub(crate) String);

impl From<Rejection> for Refused {
    fn from(rejection: Rejection) -> Self {
        let reason = match rejection {
            Rejection::TooLarge => "its body is larger than 1 MiB",
            Rejection::WrongChain => "its chain_id is not the one that GetChain gives",
            Rejection::BadSignature => {
                "its signature is not the sender's over the prefix and the transaction's id"
            }
            Rejection::Expired => "its expires_ms is before the time of the next block",
            Rejection::Replay => "a block holds it already; give a new one another nonce",
            Rejection::MempoolFull => "too many transactions are waiting; send it again after the next block",
            other => other.as_str_name(),
        };
        Self(rejection, reason.into())
    }
}

fn malformed(reason: impl ToString) -> Refused {
    Refused(Rejection::Malformed, reason.to_string())
}

fn order(kind: Option<Kind>) -> Result<Order, Refused> {
    let pay = |from_faucet, payment: wire::Payment| {
        let to = payment.to.try_into().map_err(|_| malformed("its `to` is not 32 bytes"))?;
        let amount =
            payment.amount.parse().map_err(|_| malformed("its amount is no whole number of base units"))?;
        let order = (payment.asset.len() <= 256).then_some(Order::Pay {
            from_faucet,
            to,
            asset: payment.asset,
            amount,
        });
        order.ok_or_else(|| malformed("its asset's name is longer than 256 bytes"))
    };
    match kind.ok_or_else(|| malformed("it has none of pay, draw and invoke"))? {
        Kind::Pay(payment) => pay(false, payment),
        Kind::Draw(payment) => pay(true, payment),
        Kind::Invoke(invocation) => {
            let call = invocation.call.as_ref().ok_or_else(|| malformed("it has no call"))?;
            let (call, proof) = decode_call(call).map_err(malformed)?;
            let address = ContractAddress::from_bytes(&invocation.address);
            let address = address.ok_or_else(|| malformed("its address is not 44 bytes"))?;
            Ok(Order::Invoke { address, terms: invocation.terms, call, proof })
        }
    }
}

impl Pending {
    /// Reads a transaction for a block at `next_ms`. Its signature is still to be checked.
    pub(crate) fn read(
        transaction: wire::Transaction,
        chain: &ChainSpec,
        next_ms: u64,
    ) -> Result<Self, Refused> {
        if transaction.body.len() > MAX_TRANSACTION_BYTES {
            return Err(Rejection::TooLarge.into());
        }
        let body = wire::TransactionBody::decode(transaction.body.as_slice())
            .map_err(|_| malformed("its body is no TransactionBody"))?;
        let sender = body.sender.try_into().map_err(|_| malformed("its sender is not 32 bytes"))?;
        let order = order(body.kind)?;
        if body.chain_id != chain.id {
            Err(Rejection::WrongChain.into())
        } else if transaction.signature.len() != 64 {
            Err(Rejection::BadSignature.into())
        } else if body.expires_ms < next_ms {
            Err(Rejection::Expired.into())
        } else {
            let id = TransactionId::new(body.expires_ms, &transaction.body);
            Ok(Self { id, sender, expires_ms: body.expires_ms, order, transaction })
        }
    }

    pub(crate) fn signed(&self) -> batch::Item {
        let signature = self.transaction.signature.as_slice().try_into().unwrap_or([0; 64]);
        (VerificationKeyBytes::from(self.sender), Signature::from_bytes(&signature), &self.id.message())
            .into()
    }
}

/// Which signatures are good. Under the rules of ZIP 215 a batch passes exactly when each of its
/// signatures would pass alone, so no verdict depends on what a signature was batched with.
pub(crate) fn verify(signed: Vec<batch::Item>) -> Vec<bool> {
    if signed.len() > 1 {
        let mut verifier = batch::Verifier::new();
        signed.iter().for_each(|item| verifier.queue(item.clone()));
        if verifier.verify(UnwrapErr(getrandom::SysRng)).is_ok() {
            return vec![true; signed.len()];
        }
    }
    signed.into_iter().map(|item| item.verify_single().is_ok()).collect()
}

/// The transactions that wait for the next block, first come first served.
#[derive(Debug, Default)]
pub(crate) struct Mempool {
    queue: Vec<Pending>,
    bytes: usize,
    /// Those in the queue, and those in the block that is being made.
    ids: HashSet<TransactionId>,
}

impl Mempool {
    pub(crate) fn len(&self) -> usize {
        self.queue.len()
    }

    pub(crate) fn contains(&self, id: &TransactionId) -> bool {
        self.ids.contains(id)
    }

    /// Queues a transaction, unless it is queued already.
    pub(crate) fn add(&mut self, pending: Pending, limit: usize) -> Result<(), Rejection> {
        if self.contains(&pending.id) {
            return Ok(());
        }
        let bytes = self.bytes + pending.transaction.body.len();
        if self.queue.len() >= limit || bytes > limit.saturating_mul(BYTES_PER_PLACE).max(LEAST_MEMPOOL_BYTES)
        {
            return Err(Rejection::MempoolFull);
        }
        self.ids.insert(pending.id);
        self.queue.push(pending);
        self.bytes = bytes;
        Ok(())
    }

    /// Takes everything for a block, so that the inclusion bound holds for whatever was admitted.
    pub(crate) fn take(&mut self) -> Vec<Pending> {
        self.bytes = 0;
        std::mem::take(&mut self.queue)
    }

    /// Forgets what was taken, now that it is stored.
    pub(crate) fn block_stored(&mut self) {
        self.ids = self.queue.iter().map(|pending| pending.id).collect();
    }
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::{EdwardsPoint, Scalar, constants::EIGHT_TORSION};
    use proptest::{prelude::*, test_runner::RngSeed};
    use sha2::{Digest, Sha512};

    use super::*;

    /// A signature whose key and commitment each carry a point of small order, with one bit flipped if
    /// `flip` is below 512. These are the cases in which ordinary batch and single checks part ways.
    fn odd_signature(seed: u64, torsion: (usize, usize), flip: usize) -> batch::Item {
        let (secret, nonce) = (Scalar::from(seed), Scalar::from(seed ^ 0x5555));
        let key = (EdwardsPoint::mul_base(&secret) + EIGHT_TORSION[torsion.0]).compress().to_bytes();
        let commitment = (EdwardsPoint::mul_base(&nonce) + EIGHT_TORSION[torsion.1]).compress().to_bytes();
        let challenge =
            Scalar::from_bytes_mod_order_wide(&Sha512::digest([&commitment[..], &key, b"m"].concat()).into());
        let mut signature = [commitment, (nonce + challenge * secret).to_bytes()].concat();
        if flip < 512 {
            signature[flip / 8] ^= 1 << (flip % 8);
        }
        (VerificationKeyBytes::from(key), Signature::from_slice(&signature).unwrap(), b"m").into()
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 60, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_batch_and_single_checks_accept_the_same_signatures(
            cases in prop::collection::vec((any::<u64>(), (0..8usize, 0..8usize), 0..3000usize), 2..6),
        ) {
            let items: Vec<_> = cases.iter().map(|&(seed, torsion, flip)| odd_signature(seed, torsion, flip)).collect();
            let singly: Vec<bool> = items.iter().flat_map(|item| verify(vec![item.clone()])).collect();
            prop_assert_eq!(&singly, &cases.iter().map(|case| case.2 >= 512).collect::<Vec<_>>());
            prop_assert_eq!(verify(items), singly);
        }
    }
}
