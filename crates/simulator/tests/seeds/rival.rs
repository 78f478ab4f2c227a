//! What rivals do beyond their agents' deviations: keep a call back until the last moment, and use a secret that
//! they have seen in a request.

use std::sync::Arc;

use earnest_core::{Action, Agreement, Amount, Call, Proof, Signers};
use earnest_link::{Contract, Outgoing};
use earnest_proto::{agent::v1 as api, draft_hash};

use crate::{
    keys,
    plan::{Conduct, Deal, HOUR, Network, SECOND, SUBJECT, chance, pick},
    process::State,
    run::Run,
    story,
};

/// A rival that has a call ready, and does nothing until it lets that go.
#[derive(Clone, Copy)]
pub struct Lurking {
    pub party: usize,
    pub until_ms: u64,
}

impl Run {
    pub fn prime_rival(&mut self, deal: &Deal, party: usize) {
        let site = &mut self.world.get().sites[party];
        match deal.conduct {
            Conduct::Lurks(place, call) if deal.parties[place] == party => site.keeps_call = Some(call),
            Conduct::WrongAccount => {
                let (gets_on, _) = deal.gives[1 - deal.subject].0;
                let chain = if self.plan.networks[gets_on] == Network::Bitcoin { 0 } else { gets_on };
                site.misnames_on = Some((chain as u64 + 1).to_be_bytes().into());
            }
            _ => {}
        }
    }

    /// The subject's secret in a swap, if the rival would use it. From now on, it sees every request that holds it.
    pub fn listen_for_secret(&mut self, deal: &Deal, agreement: &Agreement) -> Option<[u8; 32]> {
        if !deal.is_led_by_subject() || matches!(deal.conduct, Conduct::Deviates(..)) {
            return None;
        }
        let secret = *keys::of(SUBJECT).identity.secret(&draft_hash(agreement), 0);
        assert_eq!(earnest_core::sha256(&secret), agreement.hashlocks[0]);
        self.world.get().unspoken.push(hex::encode(secret));
        Some(secret)
    }

    /// Returns whether any rival did something.
    pub fn rivals_act(&mut self) -> bool {
        (0..self.affairs.len()).fold(false, |acted, number| {
            acted | self.lie_low(number) | self.press_siege(number) | self.steal(number)
        })
    }

    fn steal(&mut self, number: usize) -> bool {
        let affair = &mut self.affairs[number];
        let is_out = |secret: &mut [u8; 32]| !self.world.get().unspoken.contains(&hex::encode(secret));
        let Some(process) = self.processes[affair.deal.parties[1]].as_ref() else { return false };
        let Some(secret) = affair.secret.take_if(is_out) else { return false };
        story::note("theft", format_args!("the rival has seen the secret of {:.6}", affair.agreement.id()));
        let ((chain, _), _) = affair.deal.gives[0];
        let call = Call { action: Action::Reveal { key: 0 }, amount: Amount::ZERO, signers: Signers::none() };
        let (contract, proof) = (
            Contract { agreement: affair.agreement.clone(), id: 0 },
            Proof { secret: secret.into(), ..Proof::default() },
        );
        let saves = Amount::new(self.plan.asset((chain, 0)).worth(affair.deal.dollars)).unwrap();
        let claim = Outgoing {
            is_open: true,
            is_disclosed: true,
            saves,
            ..Outgoing::optional(contract, call, proof)
        };
        let client = Arc::clone(&process.clients[chain].1);
        process.runtime.spawn(async move { client.submit(&[claim]).await });
        true
    }

    /// Stops a rival that has just signed the call that it keeps back, and chooses when that is to go.
    fn lie_low(&mut self, number: usize) -> bool {
        let affair = &self.affairs[number];
        let Conduct::Lurks(place, _) = affair.deal.conduct else { return false };
        let (party, delta_ms) = (affair.deal.parties[place], affair.deal.delta_ms);
        let kept_on = self.world.get().sites[party].kept.as_ref().map(|kept| kept.chain);
        let Some(chain) = kept_on.filter(|_| affair.lurking.is_none()) else { return false };
        let request = api::GetDealRequest { id: affair.agreement.id().to_string() };
        let found = self.ask(party, |mut port| async move { port.agent.get_deal(request).await });
        let due_ms = found.ok().and_then(|found| found.details).map_or(0, |details| details.next_by_ms);
        let until_ms = match self.plan.networks[chain] {
            Network::Bitcoin if chance(&mut self.rng, 40) => due_ms + self.rng.u64(..2 * HOUR),
            // By the end of this the subject could no longer answer, so its timeout must have won.
            Network::Bitcoin => due_ms + pick(&mut self.rng, &[1, 2, 5, 5]) * delta_ms / 2,
            // Here the last block in time is the second with the deadline's timestamp.
            Network::Fast => {
                (due_ms / SECOND * SECOND).saturating_sub(pick(&mut self.rng, &[0, 0, 0, SECOND]))
            }
            network => due_ms.saturating_sub(network.block_ms() + self.rng.u64(..network.block_ms())),
        };
        let until_ms = self.besiege(number).unwrap_or(until_ms).max(self.now_ms());
        story::note("lurking", format_args!("agent {party}, for {} s", (until_ms - self.now_ms()) / SECOND));
        self.set_state(party, State::Paused);
        self.affairs[number].lurking = Some(Lurking { party, until_ms });
        true
    }

    pub fn next_release_ms(&self) -> Option<u64> {
        self.affairs.iter().filter_map(|affair| affair.lurking).map(|lurking| lurking.until_ms).min()
    }

    pub fn release_kept_calls(&mut self) {
        for number in 0..self.affairs.len() {
            let now_ms = self.now_ms();
            let Some(Lurking { party, .. }) =
                self.affairs[number].lurking.take_if(|it| it.until_ms <= now_ms)
            else {
                continue;
            };
            let kept = self.world.get().sites[party].kept.take();
            self.stir();
            let Some(kept) = kept else {
                self.set_state(party, State::Running);
                continue;
            };
            self.world.get().sites[party].keeps_call = None;
            let is_taken = self.world.get().chains[kept.chain].slip_in(&kept.raw, self.rng.bool());
            story::note("last moment", format_args!("agent {party} lets its call go; taken: {is_taken}"));
            // Its agent would only get in the way of that call.
            self.affairs[number].lurking = Some(Lurking { party, until_ms: now_ms + 36 * SECOND });
            if self.plan.networks[kept.chain] == Network::Fast {
                self.leapless_until_ms = now_ms + 10 * SECOND;
            }
        }
    }
}
