//! What the depositor hands the owner as it signs the terms.
//!
//! A pre-signature names the deposit's outpoint, and a deposit that is replaced for a higher fee has another. So
//! the depositor builds its deposit at every rate that it may come to bid, all from the same coins, and signs for
//! each. Only one of them can be mined.
//!
//! The signatures also fix the escrow's version. In version 3 nodes keep it small, so the depositor's timeout can outbid
//! it. That protects the depositor alone, so the owner takes version 2 as well.

use bitcoin::{
    OutPoint,
    consensus::encode,
    secp256k1::{SecretKey, ecdsa::Signature},
    transaction::Version,
};

use super::scripts::Leg;
use crate::Error;

pub(crate) const MOST_DEPOSITS: usize = 32;
/// An outpoint as transactions write it, and then a signature's r and s.
const OUTPOINT_BYTES: usize = 36;
const ENTRY_BYTES: usize = OUTPOINT_BYTES + 64;

/// Each outpoint at which the premium may come to be, with its pre-signature.
#[derive(Clone, Debug)]
pub struct Handover {
    entries: Vec<(OutPoint, Signature)>,
    version: Version,
}

impl Handover {
    /// Signs for these deposits with the depositor's key.
    pub fn sign(leg: &Leg, deposits: &[OutPoint], version: Version, key: &SecretKey) -> Result<Self, Error> {
        let entries = deposits.iter().map(|&deposit| Ok((deposit, leg.presign(deposit, version, key)?)));
        Ok(Self { entries: entries.collect::<Result<_, Error>>()?, version })
    }

    /// The version that the escrow must have.
    pub fn version(&self) -> Version {
        self.version
    }

    /// As it travels between agents.
    pub fn to_bytes(&self) -> Vec<u8> {
        let entry = |(outpoint, signature): &(OutPoint, Signature)| {
            [encode::serialize(outpoint), signature.serialize_compact().into()].concat()
        };
        self.entries.iter().flat_map(entry).collect()
    }

    /// Reads one, unless any signature in it would not move this leg's premium into its escrow.
    pub fn read(leg: &Leg, bytes: &[u8]) -> Result<Self, Error> {
        let (entries, rest) = bytes.as_chunks::<ENTRY_BYTES>();
        let wanted = if leg.is_hedged() { 1..=MOST_DEPOSITS } else { 0..=0 };
        if !rest.is_empty() || !wanted.contains(&entries.len()) {
            return Err(Error::unfit("the pre-signature for the premium is missing or malformed"));
        }
        let entry = |entry: &[u8; ENTRY_BYTES], version| {
            let (outpoint, signature) = entry.split_at(OUTPOINT_BYTES);
            let (outpoint, signature) =
                encode::deserialize(outpoint).ok().zip(Signature::from_compact(signature).ok())?;
            leg.is_presigned(&leg.bare_escrow(outpoint, version), &signature).then_some((outpoint, signature))
        };
        let read_as = |version| {
            Some(Self {
                entries: entries.iter().map(|own| entry(own, version)).collect::<Option<_>>()?,
                version,
            })
        };
        [Version(3), Version::TWO]
            .into_iter()
            .find_map(read_as)
            .ok_or_else(|| Error::unfit("the pre-signature for the premium is not valid"))
    }

    /// The pre-signature for the premium at this outpoint.
    pub fn signature_for(&self, premium: OutPoint) -> Option<Signature> {
        self.entries.iter().find(|(outpoint, _)| *outpoint == premium).map(|(_, signature)| *signature)
    }
}
