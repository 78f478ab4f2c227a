//! What a lock carries so that its sender can take it back with the phrase alone.
//!
//! A lock's second output is an `OP_RETURN` with whatever of its script the chain does not show. The three kinds differ
//! in length. Numbers are big-endian, and a key is its x coordinate.
//!
//! | Lock | After the key's tag (6 bytes) and the start of the deal's id (4) |
//! |---|---|
//! | Deposit | The owner's key (32), the escrow's deadline (4), and the seconds from then to the secret's (3) |
//! | Escrow of a premium | The hashlock (32), and the secret's deadline (4) |
//! | Escrow with no premium | The same, and then the depositor's key (32) |
//!
//! It is encrypted with a private hash of the lock's first input and first output, which no other lock shares. It
//! needs no checksum, since it must rebuild that output's script.

use bitcoin::{
    Amount, OutPoint, PublicKey, ScriptBuf, Transaction, TxOut,
    absolute::LockTime,
    consensus::encode,
    script::{Instruction, PushBytesBuf},
};
use earnest_core::DealId;

use super::scripts::{Leg, Level};
use crate::{
    Error,
    wallet::keys::{DealKey, Keys, Tag},
};

const DEPOSIT_BYTES: usize = 49;
const HEDGED_ESCROW_BYTES: usize = 46;
pub(crate) const LONGEST_BYTES: usize = 78;
const ID_BYTES: usize = 4;

/// A hint, read.
pub(crate) struct Hint {
    /// See [`earnest_link::FoundDeal::short_id`].
    pub(crate) deal: DealId,
    pub(crate) key: DealKey,
    /// The lock's output.
    pub(crate) level: Level,
    pub(crate) role: Role,
}

pub(crate) enum Role {
    Owner { hashlock: [u8; 32] },
    Depositor { owner: PublicKey, redeem_by: LockTime },
}

/// Encrypts or decrypts.
fn mask(keys: &Keys, first_input: OutPoint, output: &TxOut, bytes: &[u8]) -> Vec<u8> {
    let lock = [encode::serialize(&first_input), encode::serialize(output)].concat();
    let stream = (0..).flat_map(|block: u8| keys.private_hash(&[b"hint", &[block], &lock]));
    bytes.iter().zip(stream).map(|(byte, mask)| byte ^ mask).collect()
}

pub(crate) fn data_output(bytes: Vec<u8>) -> Result<TxOut, Error> {
    let bytes = PushBytesBuf::try_from(bytes).map_err(Error::unbuildable)?;
    Ok(TxOut { value: Amount::ZERO, script_pubkey: ScriptBuf::new_op_return(bytes) })
}

impl Leg {
    /// The hint for a lock of this level.
    pub(crate) fn hint(
        &self,
        keys: &Keys,
        tag: Tag,
        level: usize,
        first_input: OutPoint,
    ) -> Result<TxOut, Error> {
        let other = self.keys[usize::from(level == 0)].inner.x_only_public_key().0.serialize();
        let [own_s, redeem_by_s] =
            [self.level(level)?, self.level(0)?].map(|own| own.timeout.to_consensus_u32());
        let mut bytes = [&tag[..], &self.deal.0[..ID_BYTES]].concat();
        if level == 1 {
            let [0, wait @ ..] = redeem_by_s.wrapping_sub(own_s).to_be_bytes() else {
                return Err(Error::unfit("its deadlines are more than 194 days apart"));
            };
            bytes.extend([&other[..], &own_s.to_be_bytes(), &wait].concat());
        } else {
            bytes.extend([&self.hashlock[..], &own_s.to_be_bytes()].concat());
            bytes.extend(other.into_iter().filter(|_| !self.is_hedged()));
        }
        data_output(mask(keys, first_input, &self.level(level)?.output, &bytes))
    }
}

/// Both keys with an x coordinate.
fn keys_at(x: &[u8]) -> Vec<PublicKey> {
    [2, 3].into_iter().filter_map(|parity| PublicKey::from_slice(&[&[parity], x].concat()).ok()).collect()
}

impl Hint {
    /// `None` unless the transaction is a lock of this wallet's.
    pub(crate) fn read(keys: &Keys, transaction: &Transaction) -> Option<Self> {
        let (input, [output, data, ..]) = (transaction.input.first()?, &transaction.output[..]) else {
            return None;
        };
        if !output.script_pubkey.is_p2wsh() || !data.script_pubkey.is_op_return() {
            return None;
        }
        let Instruction::PushBytes(sealed) = data.script_pubkey.instructions().nth(1)?.ok()? else {
            return None;
        };
        if ![DEPOSIT_BYTES, HEDGED_ESCROW_BYTES, LONGEST_BYTES].contains(&sealed.len()) {
            return None;
        }
        let bytes = mask(keys, input.previous_output, output, sealed.as_bytes());
        let (tag, rest) = bytes.split_first_chunk()?;
        let (id, rest) = rest.split_first_chunk::<ID_BYTES>()?;
        let (word, rest) = rest.split_first_chunk::<32>()?;
        let (timeout_s, rest) =
            rest.split_first_chunk().map(|(time, rest)| (u32::from_be_bytes(*time), rest))?;
        let (key, timeout) = (keys.tagged_key(*tag)?, LockTime::from_time(timeout_s).ok()?);

        let is_its_own = |level: &Level| level.output == *output;
        let (level, role) = if let &[a, b, c] = rest {
            let redeem_by =
                LockTime::from_time(timeout_s.checked_add(u32::from_be_bytes([0, a, b, c]))?).ok()?;
            keys_at(word).into_iter().find_map(|owner| {
                let level =
                    Level::premium([owner, key.public], timeout, output.value).ok().filter(is_its_own)?;
                Some((level, Role::Depositor { owner, redeem_by }))
            })?
        } else {
            // A premium's script begins with a push of the depositor's key.
            let other = if rest.is_empty() { input.witness.last()?.get(2..34)? } else { rest };
            keys_at(other).into_iter().find_map(|depositor| {
                let level = Level::escrow([key.public, depositor], *word, timeout, output.value)
                    .ok()
                    .filter(is_its_own)?;
                Some((level, Role::Owner { hashlock: *word }))
            })?
        };
        let mut deal = DealId([0; 32]);
        deal.0[..ID_BYTES].copy_from_slice(id);
        Some(Self { deal, key, level, role })
    }
}
