//! Commitments to sealed bids. They are checked here, at the edge, so that the rules see only an opened amount.

use ed25519_dalek::SigningKey;

use crate::{Action, Amount, Call, DealId, Party, Proof, Rejection, contract::proof::message, sha256};

const HASH_BYTES: usize = 32;
/// A commitment may be followed by a note, which no contract reads.
const MOST_NOTE_BYTES: usize = 32;

fn commitment(deal: DealId, bidder: Party, bid: Amount, salt: &[u8]) -> [u8; HASH_BYTES] {
    sha256(&[&message("bid", deal, bidder, None), &bid.units().to_be_bytes()[..], salt].concat())
}

pub(crate) fn check_length(proof: &Proof) -> Result<(), Rejection> {
    let fits = (HASH_BYTES..=HASH_BYTES + MOST_NOTE_BYTES).contains(&proof.secret.len());
    if fits { Ok(()) } else { Err(Rejection::CommitmentLength) }
}

/// The commitments that one contract has accepted. An opening is checked against them.
#[derive(Clone, Debug, Default)]
pub struct Commitments(Vec<(Party, [u8; HASH_BYTES])>);

impl Commitments {
    /// Keeps the commitment of a call that the contract has accepted, if it has one.
    pub fn add(&mut self, call: &Call, proof: &Proof) {
        if let (Action::Commit { bidder }, Some(hash)) = (call.action, proof.secret.first_chunk()) {
            self.0.push((bidder, *hash));
        }
    }

    pub(crate) fn check(
        &self,
        deal: DealId,
        bidder: Party,
        bid: Amount,
        salt: &[u8],
    ) -> Result<(), Rejection> {
        let (_, hash) = self.0.iter().find(|(own, _)| *own == bidder).ok_or(Rejection::NotCommitted)?;
        match salt.len() {
            HASH_BYTES if commitment(deal, bidder, bid, salt) == *hash => Ok(()),
            HASH_BYTES => Err(Rejection::WrongOpening),
            _ => Err(Rejection::SecretLength),
        }
    }
}

/// Seals and opens one bidder's bid in one deal.
///
/// The salt follows from the bidder's key, the deal and the bid, and the commitment's note is the bid under
/// a mask that only that key gives. So a bidder that has lost everything but its key can still open.
pub struct Envelope<'a> {
    key: &'a SigningKey,
    deal: DealId,
    bidder: Party,
}

impl<'a> Envelope<'a> {
    /// The envelope of the bidder that has this key.
    pub fn new(key: &'a SigningKey, deal: DealId, bidder: Party) -> Self {
        Self { key, deal, bidder }
    }

    fn derive(&self, purpose: &str, input: &[u8]) -> [u8; 32] {
        let label = sha256(&[&message(purpose, self.deal, self.bidder, None), input].concat());
        sha256(&[&label[..], self.key.as_bytes()].concat())
    }

    fn salt(&self, bid: Amount) -> [u8; 32] {
        self.derive("bid-salt", &bid.units().to_be_bytes())
    }

    /// It goes by the commitment, so no two bids share a mask.
    fn masked(&self, hash: &[u8], mut bytes: [u8; 16]) -> [u8; 16] {
        bytes.iter_mut().zip(self.derive("bid-mask", hash)).for_each(|(byte, mask)| *byte ^= mask);
        bytes
    }

    /// The proof for [`Action::Commit`].
    pub fn commit(&self, bid: Amount) -> Proof {
        let hash = commitment(self.deal, self.bidder, bid, &self.salt(bid));
        let note = self.masked(&hash, bid.units().to_be_bytes());
        Proof { secret: [&hash[..], &note].concat(), signatures: Vec::new() }
    }

    /// The proof for [`Action::Open`].
    pub fn open(&self, bid: Amount) -> Proof {
        Proof { secret: self.salt(bid).to_vec(), signatures: Vec::new() }
    }

    /// The bid in a proof from [`Envelope::commit`].
    pub fn read(&self, committed: &Proof) -> Option<Amount> {
        let (hash, note) = committed.secret.split_at_checked(HASH_BYTES)?;
        let bid = Amount::new(u128::from_be_bytes(self.masked(hash, note.try_into().ok()?)))?;
        (self.commit(bid) == *committed).then_some(bid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEAL: DealId = DealId([7; 32]);

    fn committed(bidder: Party, proof: &Proof) -> Commitments {
        let mut commitments = Commitments::default();
        commitments.add(&Call { action: Action::Commit { bidder }, ..Call::settle() }, proof);
        commitments
    }

    #[test]
    fn a_commitment_opens_to_its_own_deal_bidder_bid_and_salt_alone() {
        let (key, bid) = (SigningKey::from_bytes(&[1; 32]), Amount::from(130));
        let envelope = Envelope::new(&key, DEAL, 2);
        let (sealed, salt) = (envelope.commit(bid), envelope.open(bid).secret);
        let own = committed(2, &sealed);
        assert_eq!(own.check(DEAL, 2, bid, &salt), Ok(()));
        assert_eq!(own.check(DEAL, 2, Amount::from(131), &salt), Err(Rejection::WrongOpening));
        assert_eq!(own.check(DealId([8; 32]), 2, bid, &salt), Err(Rejection::WrongOpening));
        assert_eq!(own.check(DEAL, 2, bid, &[0; 32]), Err(Rejection::WrongOpening));
        assert_eq!(own.check(DEAL, 2, bid, &salt[1..]), Err(Rejection::SecretLength));
        assert_eq!(own.check(DEAL, 1, bid, &salt), Err(Rejection::NotCommitted));
        // A rival that copies the commitment cannot copy the opening too.
        assert_eq!(committed(1, &sealed).check(DEAL, 1, bid, &salt), Err(Rejection::WrongOpening));
    }

    #[test]
    fn only_the_bidders_key_reads_the_bid_back() {
        let [key, other] = [1, 2].map(|seed| SigningKey::from_bytes(&[seed; 32]));
        for bid in [Amount::from(1), Amount::MAX] {
            let sealed = Envelope::new(&key, DEAL, 1).commit(bid);
            assert_eq!(Envelope::new(&key, DEAL, 1).read(&sealed), Some(bid));
            assert_eq!(Envelope::new(&other, DEAL, 1).read(&sealed), None);
        }
    }

    #[test]
    fn two_bids_of_one_bidder_share_no_mask() {
        let key = SigningKey::from_bytes(&[1; 32]);
        let [one, two] = [1, 2].map(|bid| Envelope::new(&key, DEAL, 1).commit(Amount::from(bid)).secret);
        assert_ne!(one[HASH_BYTES..][..15], two[HASH_BYTES..][..15]);
    }
}
