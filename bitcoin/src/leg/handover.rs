//! What the depositor hands the owner as it signs the terms.
//!
//! A pre-signature names the deposit's outpoint, and a deposit that is replaced for a higher fee has another. So
//! the depositor builds its deposit at every rate that it may come to bid, all from the same coins, and signs for
//! each. Only one of them can be mined.

use bitcoin::{
    OutPoint,
    consensus::encode,
    secp256k1::{SecretKey, ecdsa::Signature},
};

use super::scripts::Leg;
use crate::Error;

pub(crate) const MOST_DEPOSITS: usize = 32;
/// An outpoint as transactions write it, and then a signature's r and s.
const OUTPOINT_BYTES: usize = 36;
const ENTRY_BYTES: usize = OUTPOINT_BYTES + 64;

/// Each outpoint at which the premium may come to be, with its pre-signature.
#[derive(Clone, Debug, Default)]
pub struct Handover(Vec<(OutPoint, Signature)>);

impl Handover {
    /// Signs for these deposits with the depositor's key.
    pub fn sign(leg: &Leg, deposits: &[OutPoint], key: &SecretKey) -> Result<Self, Error> {
        deposits
            .iter()
            .map(|&deposit| Ok((deposit, leg.presign(deposit, key)?)))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    /// As it travels between agents.
    pub fn to_bytes(&self) -> Vec<u8> {
        let entry = |(outpoint, signature): &(OutPoint, Signature)| {
            [encode::serialize(outpoint), signature.serialize_compact().into()].concat()
        };
        self.0.iter().flat_map(entry).collect()
    }

    /// Reads one, unless any signature in it would not move this leg's premium into its escrow.
    pub fn read(leg: &Leg, bytes: &[u8]) -> Result<Self, Error> {
        let (entries, rest) = bytes.as_chunks::<ENTRY_BYTES>();
        let wanted = if leg.is_hedged() { 1..=MOST_DEPOSITS } else { 0..=0 };
        if !rest.is_empty() || !wanted.contains(&entries.len()) {
            return Err(Error::unfit("the pre-signature for the premium is missing or malformed"));
        }
        let entry = |entry: &[u8; ENTRY_BYTES]| {
            let (outpoint, signature) = entry.split_at(OUTPOINT_BYTES);
            let (outpoint, signature) =
                encode::deserialize(outpoint).ok().zip(Signature::from_compact(signature).ok())?;
            leg.is_presigned(&leg.bare_escrow(outpoint), &signature).then_some((outpoint, signature))
        };
        let entries = entries.iter().map(entry).collect::<Option<_>>();
        entries.map(Self).ok_or_else(|| Error::unfit("the pre-signature for the premium is not valid"))
    }

    /// The pre-signature for the premium at this outpoint.
    pub fn signature_for(&self, premium: OutPoint) -> Option<Signature> {
        self.0.iter().find(|(outpoint, _)| *outpoint == premium).map(|(_, signature)| *signature)
    }
}
