//! The secrets and signatures that compliant parties have sent. A coalition can use no others of theirs.

use earnest_core::{Action, Call, Party, Rejection, Rules, Set};
use rustc_hash::FxHashSet;

pub(crate) struct Disclosures {
    compliant: Set,
    sent: FxHashSet<(Party, Call)>,
}

impl Disclosures {
    pub(crate) fn new(compliant: Set) -> Self {
        Self { compliant, sent: FxHashSet::default() }
    }

    /// Records that a party has sent a call, whether or not it lands.
    pub(crate) fn add(&mut self, sender: Party, call: &Call) {
        if call.action.shares_signatures(call.action) {
            self.sent.insert((sender, call.clone()));
        }
    }

    /// Refuses, as a chain would, a call with a compliant party's secret or signature that is not out.
    pub(crate) fn check(&self, rules: &Rules, call: &Call) -> Result<(), Rejection> {
        let sent_by = |party: Party| {
            let own = self.sent.iter().filter(move |(sender, _)| *sender == party);
            own.map(|(_, sent)| sent).filter(|sent| sent.action.shares_signatures(call.action))
        };
        if let Action::Reveal { key } = call.action
            && let Some(&owner) = rules.key_owners().get(key)
            && self.compliant.contains(owner)
            && sent_by(owner).next().is_none()
        {
            return Err(Rejection::WrongSecret);
        }
        let mut compliant =
            call.signers.iter().zip(1..).filter(|&(signer, _)| self.compliant.contains(signer));
        let is_signed = |(signer, count): (Party, usize)| {
            sent_by(signer).any(|sent| sent.signers.iter().take(count).eq(call.signers.iter().take(count)))
        };
        if compliant.all(is_signed) { Ok(()) } else { Err(Rejection::ForgedSigner) }
    }
}
