//! A deal on disk, format 1: a protobuf message followed by its SHA-256 hash. It holds no secret that
//! a chain has not shown.

use std::sync::Arc;

use earnest_core::{Agreement, DealId, Deviation, Disclosed, Memory, Player, Set, Stamp, sha256};
use earnest_proto::{agent::v1::Phase, deal::v1::Call, decode_call, encode_call, open_terms};
use prost::Message;

use crate::deal::Deal;

/// A deal's start in 8 big-endian bytes and then its id, so that deals sort by time.
pub(crate) type RecordKey = [u8; 40];

pub(crate) fn key_of(agreement: &Agreement) -> RecordKey {
    let mut key = [0; 40];
    key[..8].copy_from_slice(&agreement.start_ms.to_be_bytes());
    key[8..].copy_from_slice(&agreement.id().0);
    key
}

pub(crate) fn id_in(key: &RecordKey) -> DealId {
    DealId(std::array::from_fn(|place| key[8 + place]))
}

#[derive(Message)]
struct Record {
    #[prost(bytes = "vec", tag = "1")]
    terms: Vec<u8>,
    #[prost(enumeration = "Phase", tag = "2")]
    phase: i32,
    #[prost(uint32, tag = "3")]
    proposer: u32,
    /// Empty for a party that has not signed.
    #[prost(bytes = "vec", repeated, tag = "4")]
    signatures: Vec<Vec<u8>>,
    #[prost(string, repeated, tag = "5")]
    addresses: Vec<String>,
    #[prost(string, repeated, tag = "6")]
    deviations: Vec<String>,
    #[prost(string, optional, tag = "7")]
    bid: Option<String>,
    #[prost(uint64, tag = "8")]
    disclosed_keys: u64,
    #[prost(bool, tag = "9")]
    disclosed_vote: bool,
    #[prost(bool, tag = "10")]
    halted: bool,
    #[prost(bool, tag = "11")]
    crashed: bool,
    #[prost(string, tag = "12")]
    problem: String,
    /// Only once the deal has ended. Until then the chains are asked.
    #[prost(message, repeated, tag = "13")]
    calls: Vec<StoredCall>,
}

#[derive(Message)]
struct StoredCall {
    #[prost(uint32, tag = "1")]
    contract: u32,
    #[prost(uint64, tag = "2")]
    height: u64,
    #[prost(uint64, tag = "3")]
    time_ms: u64,
    #[prost(uint32, optional, tag = "4")]
    sender: Option<u32>,
    #[prost(message, required, tag = "5")]
    call: Call,
    #[prost(string, optional, tag = "6")]
    rejection: Option<String>,
}

impl Deal {
    pub(crate) fn encode(&self) -> (RecordKey, Vec<u8>) {
        let memory = self.player.memory;
        let calls = self.history.entries().iter().filter(|_| self.phase.is_final()).map(|entry| StoredCall {
            contract: entry.contract as u32,
            height: entry.stamp.height,
            time_ms: entry.stamp.time_ms,
            sender: entry.sender.map(|party| party as u32),
            call: encode_call(&entry.call, &entry.proof),
            rejection: entry.result.as_ref().err().cloned(),
        });
        let record = Record {
            terms: self.agreement.encoded().to_vec(),
            phase: self.phase.into(),
            proposer: self.proposer as u32,
            signatures: self
                .signatures
                .iter()
                .map(|signature| signature.map_or(Vec::new(), Vec::from))
                .collect(),
            addresses: self.addresses.clone(),
            deviations: self
                .player
                .deviations()
                .iter()
                .map(|deviation| deviation.text(&self.agreement.rules))
                .collect(),
            bid: self.bid.map(|bid| bid.to_string()),
            disclosed_keys: memory.disclosed.keys.0,
            disclosed_vote: memory.disclosed.vote,
            halted: memory.halted,
            crashed: memory.crashed,
            problem: self.problem.clone(),
            calls: calls.collect(),
        };
        let mut bytes = record.encode_to_vec();
        bytes.extend(sha256(&bytes));
        (key_of(&self.agreement), bytes)
    }

    /// The deal in a record, or `None` if the record is damaged.
    pub(crate) fn decode(key: &RecordKey, bytes: &[u8], own_key: &[u8; 32]) -> Option<Self> {
        let (body, _) = bytes.split_last_chunk().filter(|(body, hash)| sha256(body) == **hash)?;
        let record = Record::decode(body).ok()?;
        let agreement =
            Arc::new(open_terms(&record.terms).ok().filter(|agreement| key_of(agreement) == *key)?);
        let (me, parties) = (agreement.party_with_key(own_key)?, agreement.keys.len());
        let fits = record.signatures.len() == parties && [0, parties].contains(&record.addresses.len());
        let proposer = Some(record.proposer as usize).filter(|&proposer| fits && proposer < parties)?;
        let deviations =
            record.deviations.iter().map(|text| Deviation::parse(&agreement.rules, me, text).ok());
        let mut player = Player::new(deviations.collect::<Option<_>>()?);
        let disclosed = Disclosed { keys: Set(record.disclosed_keys), vote: record.disclosed_vote };
        player.memory = Memory { disclosed, halted: record.halted, crashed: record.crashed };

        let mut deal = Self::new(agreement, me, proposer);
        deal.given_out = disclosed;
        deal.phase = Phase::try_from(record.phase).ok()?;
        deal.signatures = record.signatures.into_iter().map(|bytes| bytes.try_into().ok()).collect();
        deal.bid = record.bid.map(|text| text.parse()).transpose().ok()?;
        (deal.addresses, deal.problem, deal.player) = (record.addresses, record.problem, player);
        for stored in record.calls {
            let (contract, sender) = (stored.contract as usize, stored.sender.map(|party| party as usize));
            let (stamp, (call, proof)) =
                (Stamp { height: stored.height, time_ms: stored.time_ms }, decode_call(&stored.call).ok()?);
            match stored.rejection {
                Some(reason) => deal.history.refuse(contract, stamp, sender, call, reason),
                None => deal.history.accept(contract, stamp, sender, call, proof).ok()?,
            }
        }
        Some(deal)
    }
}

/// [`Deal::decode`] for each record, on all cores, since nothing can be played until this is done.
pub(crate) fn decode_all(records: &[(RecordKey, Vec<u8>)], own_key: &[u8; 32]) -> Vec<Option<Deal>> {
    let decode = |share: &[(RecordKey, Vec<u8>)]| -> Vec<_> {
        share.iter().map(|(key, bytes)| Deal::decode(key, bytes, own_key)).collect()
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        let begin = |share| (share, std::thread::Builder::new().spawn_scoped(scope, move || decode(share)));
        let threads: Vec<_> = records.chunks(records.len().div_ceil(cores).max(256)).map(begin).collect();
        // A share that got no thread is decoded here.
        let shares = threads.into_iter().map(|(share, thread)| {
            thread.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(|| decode(share))
        });
        shares.flatten().collect()
    })
}

#[cfg(test)]
pub(crate) mod tests {
    use earnest_core::{ChainBinding, Terms};
    use earnest_dealfile::{DealFile, Options, Source};
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    pub(crate) fn sample() -> Deal {
        let rules =
            DealFile::parse(&Source::example("two-party").unwrap(), &Options::default()).unwrap().rules;
        let chains = [1, 2].map(|id| ChainBinding { id: vec![id], accounts: Vec::new() }).into();
        let terms = Terms {
            rules,
            keys: vec![[1; 32], [2; 32]],
            chains,
            hashlocks: vec![[3; 32]],
            start_ms: 9,
            nonce: [4; 32],
        };
        let mut deal = Deal::new(Arc::new(earnest_proto::seal_terms(terms).unwrap()), 0, 0);
        (deal.phase, deal.signatures[0]) = (Phase::Signed, Some([5; 64]));
        deal.player.memory.disclosed.keys = Set(1);
        deal
    }

    /// A change to this hash is a change of format, and needs a new version and a migration.
    #[test]
    fn format_one_stays_as_it_is() {
        let (key, bytes) = sample().encode();
        assert_eq!(
            hex::encode(&bytes[bytes.len() - 32..]),
            "2a8f78cae2e5ae1b2560beb4caa148f0e52288f9c03f68c2375741c5651c6f14"
        );
        assert_eq!(Deal::decode(&key, &bytes, &[1; 32]).unwrap().encode(), (key, bytes));
    }

    #[test]
    fn many_records_are_decoded_in_their_order() {
        let (key, bytes) = sample().encode();
        let records: Vec<_> = (0..700).map(|n| (key, bytes[usize::from(n % 7 == 3)..].to_vec())).collect();
        let damaged = decode_all(&records, &[1; 32]).into_iter().map(|deal| deal.is_none());
        assert!(damaged.eq((0..700).map(|n| n % 7 == 3)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_damaged_record_is_noticed_and_panics_nothing(place in any::<prop::sample::Index>(), flip in 1..=255u8) {
            let (key, mut bytes) = sample().encode();
            *place.get_mut(&mut bytes) ^= flip;
            prop_assert!(Deal::decode(&key, &bytes, &[1; 32]).is_none());
            // With its hash mended, it reaches the decoder proper.
            bytes.truncate(bytes.len() - 32);
            bytes.extend(sha256(&bytes));
            prop_assert!(Deal::decode(&key, &bytes, &[1; 32]).is_none_or(|deal| key_of(&deal.agreement) == key));
        }
    }
}
