//! A coalition that follows a script, for replaying a counterexample against real agents.
//!
//! Its members' agents sign the terms and then skip every step. The rehearsal, which made their keys, sends
//! their calls itself. It still never sees the key of a compliant party.

use std::{collections::BTreeMap, path::Path};

use earnest_checker::Cue;
use earnest_core::{Action, Agreement, Deviation, Envelope, Party, Proof, Rules, Set, report::Moment};
use earnest_link::{Chain, Contract, Ledger, Outgoing};
use earnest_service::Dialler;
use ed25519_dalek::SigningKey;

use crate::{RunError, Session};

/// What one party holds.
pub struct Keys {
    /// Its signing key.
    pub signing: SigningKey,
    /// For each key of the deal, the secret that the party would have for it.
    pub secrets: Vec<[u8; 32]>,
}

/// All parties but the compliant ones, and what they do.
pub struct Coalition<'a> {
    /// The parties that play for themselves.
    pub compliant: Set,
    /// The calls of the rest, in order of time.
    pub script: &'a [Cue],
    /// Reads a member's keys from its agent's folder.
    pub keys_in: fn(&Path, &Agreement) -> Result<Keys, String>,
}

impl Coalition<'_> {
    /// The deviations that keep the members' agents still.
    pub(crate) fn cast(&self, rules: &Rules) -> Vec<Vec<Deviation>> {
        let idle = |party: Party| {
            let steps = rules.steps(party).into_iter().filter(|_| !self.compliant.contains(party));
            steps.map(|step| Deviation::Skip(step, None)).collect()
        };
        (0..rules.deal().parties.len()).map(idle).collect()
    }

    /// The proof of a commitment or an opening. A commitment is to the bid that the script goes on to open.
    fn seal(&self, agreement: &Agreement, sender: &Keys, cue: &Cue) -> Option<Proof> {
        let envelope = Envelope::new(&sender.signing, agreement.id(), cue.sender);
        if let Action::Open { .. } = cue.call.action {
            return Some(envelope.open(cue.call.amount));
        }
        let opening = cue.call.action.opening()?;
        let opened = self.script.iter().find(|later| later.call.action == opening).unwrap_or(cue);
        Some(envelope.commit(opened.call.amount))
    }

    /// Sends each call in its block. `folders` has each party's, and `urls` each chain's node.
    pub(crate) async fn perform(
        &self,
        session: &mut Session,
        folders: &[impl AsRef<Path>],
        urls: &[String],
        mut tell: impl FnMut(&Moment),
    ) -> Result<(), RunError> {
        let (agreement, mut members) = (session.agreement().clone(), BTreeMap::new());
        for (party, folder) in
            folders.iter().enumerate().filter(|(party, _)| !self.compliant.contains(*party))
        {
            let keys = (self.keys_in)(folder.as_ref(), &agreement);
            members.insert(party, keys.map_err(RunError::daemon("reading the coalition's keys"))?);
        }
        for cue in self.script {
            let (Some(site), Some(sender)) =
                (agreement.rules.sites().get(cue.contract), members.get(&cue.sender))
            else {
                return Err(RunError::Missing {
                    what: "contract or sender for",
                    name: format!("{:?}", cue.call.action),
                });
            };
            let link = session.links[site.chain].clone();
            let lands_ms = agreement.start_ms.saturating_add(cue.at_ms);
            session.skip_limit_ms = lands_ms.saturating_sub(link.info.known.block_interval_ms);
            while session.heads().await?[site.chain].next_ms <= session.skip_limit_ms {
                session.advance().await?.iter().for_each(&mut tell);
            }
            // A script may use a secret in the very block that first shows it, and this coalition reads no mempool.
            if !is_whole(&prove(session, &members, cue), cue) {
                session.advance().await?.iter().for_each(&mut tell);
            }
            let contract = Contract { agreement: agreement.clone(), id: cue.contract };
            let proof = self.seal(&agreement, sender, cue).unwrap_or_else(|| prove(session, &members, cue));
            let is_open = session.history().accepted(cue.contract) > 0;
            let outgoing = Outgoing { is_open, ..Outgoing::optional(contract, cue.call.clone(), proof) };
            let ledger =
                Ledger::new(link.name(), Dialler::new(&urls[site.chain], None)?, sender.signing.clone());
            ledger.connect().await.map_err(RunError::chain(link.name()))?;
            // A call that the chain will not take is part of the play, and the judgement shows its effect.
            ledger.submit(&[outgoing]).await.map_err(RunError::chain(link.name()))?;
        }
        session.skip_limit_ms = u64::MAX;
        Ok(())
    }
}

fn is_whole(proof: &Proof, cue: &Cue) -> bool {
    let lacks_secret = matches!(cue.call.action, Action::Reveal { .. }) && proof.secret.is_empty();
    !lacks_secret && proof.signatures.len() == cue.call.signers.len()
}

/// As much of a call's proof as the chains have shown and the members can add.
fn prove(session: &Session, members: &BTreeMap<Party, Keys>, cue: &Cue) -> Proof {
    let (agreement, mut proof) = (session.agreement(), session.history().known_proof(&cue.call));
    if let Action::Reveal { key } = cue.call.action {
        let owner = agreement.rules.key_owners().get(key).and_then(|owner| members.get(owner));
        if let Some(secret) = owner.and_then(|owner| owner.secrets.get(key)) {
            proof.secret = secret.to_vec();
        }
    }
    for signer in
        cue.call.signers.iter().skip(proof.signatures.len()).map_while(|signer| members.get(&signer))
    {
        agreement.countersign(&signer.signing, cue.call.action, &mut proof);
    }
    proof
}
