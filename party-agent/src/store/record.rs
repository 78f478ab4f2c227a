//! A deal on disk: a protobuf message followed by its SHA-256 hash. It holds no secret that a chain has not
//! shown. Each format only adds fields, so an older record is one of today's as it stands.

use std::{collections::BTreeMap, sync::Arc};

use earnest_core::{Deviation, Disclosed, Memory, Player, Set, Stamp, sha256};
use earnest_link::Preparation;
use earnest_proto::{
    agent::v1::{Phase, Reference},
    deal::v1::Call,
    decode_call, encode_call, open_terms,
};
use prost::Message;

use super::tables::{Record, RecordKey, key_of};
use crate::engine::live_deal::{LiveDeal, Secrets};

#[derive(Message)]
struct StoredDeal {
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
    #[prost(bytes = "vec", repeated, tag = "14")]
    nonce_parts: Vec<Vec<u8>>,
    /// Absent if the agent's secrets follow from the draft alone, and empty if their salt is lost.
    #[prost(bytes = "vec", optional, tag = "15")]
    salt: Option<Vec<u8>>,
    #[prost(uint32, repeated, tag = "16")]
    forgotten_chains: Vec<u32>,
    /// In base units, by the chain's place in the deal. Empty where they are unknown.
    #[prost(btree_map = "uint32, string", tag = "17")]
    fees: BTreeMap<u32, String>,
    #[prost(bool, tag = "19")]
    recovered: bool,
    #[prost(bool, tag = "18")]
    is_unattended: bool,
    /// Only until the deal has ended.
    #[prost(message, repeated, tag = "20")]
    preparations: Vec<StoredPreparation>,
    #[prost(message, repeated, tag = "21")]
    references: Vec<Reference>,
    /// In base units, by contract.
    #[prost(btree_map = "uint32, string", tag = "22")]
    fee_reserves: BTreeMap<u32, String>,
}

#[derive(Message)]
struct StoredPreparation {
    #[prost(uint32, tag = "1")]
    contract: u32,
    #[prost(bytes = "vec", tag = "2")]
    kept: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    handover: Vec<u8>,
    #[prost(string, tag = "4")]
    coins: String,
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
    #[prost(uint64, optional, tag = "7")]
    mined_ms: Option<u64>,
}

pub(crate) fn encode(deal: &LiveDeal) -> Record {
    let memory = deal.player.memory;
    let calls = deal.history.entries().iter().filter(|_| deal.phase.is_final()).map(|entry| StoredCall {
        contract: entry.contract as u32,
        height: entry.stamp.height,
        time_ms: entry.stamp.time_ms,
        sender: entry.sender.map(|party| party as u32),
        call: encode_call(&entry.call, &entry.proof),
        mined_ms: deal.mined_ms.get(&(entry.contract, entry.stamp.height)).copied(),
        rejection: entry.result.as_ref().err().cloned(),
    });
    let preparations = deal.preparations.iter().filter(|_| !deal.phase.is_final()).map(|(contract, own)| {
        StoredPreparation {
            contract: *contract as u32,
            kept: own.kept.clone(),
            handover: own.handover.clone(),
            coins: own.coins.to_string(),
        }
    });
    let record = StoredDeal {
        preparations: preparations.collect(),
        references: deal.references.clone(),
        fee_reserves: deal.fee_reserves.iter().map(|(id, amount)| (*id as u32, amount.to_string())).collect(),
        terms: deal.agreement.encoded().to_vec(),
        phase: deal.phase.into(),
        proposer: deal.proposer as u32,
        signatures: deal.signatures.iter().map(|signature| signature.map_or(Vec::new(), Vec::from)).collect(),
        addresses: deal.addresses.clone(),
        deviations: deal
            .player
            .deviations()
            .iter()
            .map(|deviation| deviation.text(&deal.agreement.rules))
            .collect(),
        bid: deal.bid.map(|bid| bid.to_string()),
        disclosed_keys: memory.disclosed.keys.0,
        disclosed_vote: memory.disclosed.vote,
        halted: memory.halted,
        crashed: memory.crashed,
        problem: deal.problem.clone(),
        calls: calls.collect(),
        nonce_parts: deal
            .nonce_parts
            .iter()
            .filter(|_| !deal.phase.is_final())
            .map(|part| part.to_vec())
            .collect(),
        salt: match deal.secrets {
            Secrets::FromDraft => None,
            Secrets::Salted(salt) => Some(salt.to_vec()),
            Secrets::Lost => Some(Vec::new()),
        },
        fees: deal
            .fees
            .iter()
            .map(|(chain, fee)| (*chain as u32, fee.map_or(String::new(), |fee| fee.to_string())))
            .collect(),
        is_unattended: deal.is_unattended,
        recovered: deal.is_recovered,
        forgotten_chains: deal.forgotten.iter().map(|&chain| chain as u32).collect(),
    };
    let mut bytes = record.encode_to_vec();
    bytes.extend(sha256(&bytes));
    (key_of(&deal.agreement), bytes)
}

/// A record less its checksum, if that holds.
pub(super) fn body(bytes: &[u8]) -> Option<&[u8]> {
    bytes.split_last_chunk().filter(|(body, hash)| sha256(body) == **hash).map(|(body, _)| body)
}

/// Whether a record is whole, and of a deal to which this key is no party.
pub(crate) fn is_anothers(bytes: &[u8], own_key: &[u8; 32]) -> bool {
    let terms = body(bytes).and_then(|body| open_terms(&StoredDeal::decode(body).ok()?.terms).ok());
    terms.is_some_and(|terms| terms.party_with_key(own_key).is_none())
}

/// The deal in a record, or `None` if the record is damaged.
pub(crate) fn decode(key: &RecordKey, bytes: &[u8], own_key: &[u8; 32]) -> Option<LiveDeal> {
    let record = StoredDeal::decode(body(bytes)?).ok()?;
    let agreement = Arc::new(open_terms(&record.terms).ok().filter(|agreement| key_of(agreement) == *key)?);
    let (me, parties) = (agreement.party_with_key(own_key)?, agreement.keys.len());
    let fits = record.signatures.len() == parties && [0, parties].contains(&record.addresses.len());
    let proposer = Some(record.proposer as usize).filter(|&proposer| fits && proposer < parties)?;
    let deviations = record.deviations.iter().map(|text| Deviation::parse(&agreement.rules, me, text).ok());
    let mut player = Player::new(deviations.collect::<Option<_>>()?);
    let disclosed = Disclosed { keys: Set(record.disclosed_keys), vote: record.disclosed_vote };
    player.memory = Memory { disclosed, halted: record.halted, crashed: record.crashed };

    let mut deal = LiveDeal::new(agreement, me, proposer);
    deal.sent_out = disclosed;
    deal.phase = Phase::try_from(record.phase).ok()?;
    deal.signatures = record.signatures.into_iter().map(|bytes| bytes.try_into().ok()).collect();
    deal.bid = record.bid.map(|text| text.parse()).transpose().ok()?;
    deal.addresses = record.addresses;
    deal.problem = record.problem;
    deal.is_unattended = record.is_unattended;
    deal.player = player;
    deal.is_recovered = record.recovered;
    deal.nonce_parts =
        record.nonce_parts.into_iter().map(|part| part.try_into().ok()).collect::<Option<_>>()?;
    deal.secrets = match record.salt {
        None => Secrets::FromDraft,
        Some(salt) if salt.is_empty() => Secrets::Lost,
        Some(salt) => Secrets::Salted(salt.try_into().ok()?),
    };
    let fees = record.fees.into_iter().map(|(chain, fee)| (chain as usize, fee.parse().ok()));
    deal.fees = fees.filter(|(chain, _)| *chain < deal.agreement.chains.len()).collect();
    deal.forgotten = record.forgotten_chains.into_iter().map(|chain| chain as usize).collect();
    let preparation = |own: StoredPreparation| {
        let coins = own.coins.parse().unwrap_or_default();
        (own.contract as usize, Preparation { kept: own.kept, handover: own.handover, coins })
    };
    deal.preparations = record.preparations.into_iter().map(preparation).collect();
    deal.references = record.references;
    let reserve = |(contract, amount): (u32, String)| Some((contract as usize, amount.parse().ok()?));
    deal.fee_reserves = record.fee_reserves.into_iter().map(reserve).collect::<Option<_>>()?;
    for stored in record.calls {
        let (contract, sender) = (stored.contract as usize, stored.sender.map(|party| party as usize));
        let (stamp, (call, proof)) =
            (Stamp { height: stored.height, time_ms: stored.time_ms }, decode_call(&stored.call).ok()?);
        deal.mined_ms.extend(stored.mined_ms.map(|time_ms| ((contract, stored.height), time_ms)));
        match stored.rejection {
            Some(reason) => deal.history.refuse(contract, stamp, sender, call, reason),
            None => deal.history.accept(contract, stamp, sender, call, proof).ok()?,
        }
    }
    Some(deal)
}

/// [`decode`] for each record, on all cores, since nothing can be played until this is done.
pub(crate) fn decode_all(records: &[Record], own_key: &[u8; 32]) -> Vec<(RecordKey, Option<LiveDeal>)> {
    const SHARE: usize = 256;
    let decode = |share: &[Record]| -> Vec<_> {
        share.iter().map(|(key, bytes)| (*key, decode(key, bytes, own_key))).collect()
    };
    if records.len() <= SHARE {
        return decode(records);
    }
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        let begin = |share| (share, std::thread::Builder::new().spawn_scoped(scope, move || decode(share)));
        let threads: Vec<_> = records.chunks(records.len().div_ceil(cores).max(SHARE)).map(begin).collect();
        // A share that got no thread is decoded here.
        let shares = threads.into_iter().map(|(share, thread)| {
            thread.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(|| decode(share))
        });
        shares.flatten().collect()
    })
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn sample() -> LiveDeal {
        let mut deal = LiveDeal::new(crate::samples::agreement("two-party"), 0, 0);
        (deal.phase, deal.signatures[0]) = (Phase::Signed, Some([5; 64]));
        deal.player.memory.disclosed.keys = Set(1);
        deal
    }

    #[test]
    fn the_fields_of_format_two_come_back() {
        for secrets in [Secrets::FromDraft, Secrets::Salted([7; 32]), Secrets::Lost] {
            let deal =
                LiveDeal { secrets, forgotten: vec![1], nonce_parts: vec![[8; 32], [9; 32]], ..sample() };
            let (key, bytes) = encode(&deal);
            let back = decode(&key, &bytes, &[1; 32]).unwrap();
            assert_eq!(
                (back.secrets, back.forgotten, back.nonce_parts),
                (secrets, deal.forgotten, deal.nonce_parts)
            );
        }
    }

    /// A change to this hash is a change of format, and needs a new version and a migration.
    #[test]
    fn format_one_stays_as_it_is() {
        let (key, bytes) = encode(&sample());
        assert_eq!(
            hex::encode(&bytes[bytes.len() - 32..]),
            "2a8f78cae2e5ae1b2560beb4caa148f0e52288f9c03f68c2375741c5651c6f14"
        );
        assert_eq!(encode(&decode(&key, &bytes, &[1; 32]).unwrap()), (key, bytes));
    }

    #[test]
    fn many_records_are_decoded_in_their_order() {
        let (key, bytes) = encode(&sample());
        let records: Vec<_> = (0..700).map(|n| (key, bytes[usize::from(n % 7 == 3)..].to_vec())).collect();
        let damaged = decode_all(&records, &[1; 32]).into_iter().map(|(_, deal)| deal.is_none());
        assert!(damaged.eq((0..700).map(|n| n % 7 == 3)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_damaged_record_is_noticed_and_panics_nothing(place in any::<prop::sample::Index>(), flip in 1..=255u8) {
            let (key, mut bytes) = encode(&sample());
            *place.get_mut(&mut bytes) ^= flip;
            prop_assert!(decode(&key, &bytes, &[1; 32]).is_none());
            // With its hash mended, it reaches the decoder proper.
            bytes.truncate(bytes.len() - 32);
            bytes.extend(sha256(&bytes));
            prop_assert!(decode(&key, &bytes, &[1; 32]).is_none_or(|deal| key_of(&deal.agreement) == key));
        }
    }
}
