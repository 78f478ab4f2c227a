//! What each mishap does, and what it excuses.

use earnest_core::{Action, Signers};
use earnest_models::{Failure as Fails, Outage, bitcoin::Estimator};
use earnest_party_agent::simulation::disk::{SimDisk, Survivors};

use crate::{
    chains::{Chain, GWEI, Model},
    judge::{Failure, Standard},
    mishaps::{Kind, Mishap},
    plan::{Conduct, HOUR, MINUTE, Means, Network, SECOND, SUBJECT, chance, pick},
    process::State,
    run::Run,
    story,
};

/// Ends a mishap.
pub type Undo = Box<dyn FnOnce(&mut Run) -> Result<(), Failure>>;

/// How long a mishap lasts and how it ends, unless it could not strike.
type Harm = Option<(u64, Undo)>;

const FOR_GOOD: u64 = u64::MAX;
/// A smaller deal's premium is not worth defending in a spike.
const LEAST_DOLLARS_IN_SPIKE: u64 = 25_000;

fn lasting(span_ms: u64, undo: impl FnOnce(&mut Run) + 'static) -> Harm {
    let undo = |run: &mut Run| {
        undo(run);
        Ok(())
    };
    Some((span_ms, Box::new(undo)))
}

fn momentary() -> Harm {
    lasting(0, |_| ())
}

impl Run {
    fn on_chain<T>(&self, chain: usize, work: impl FnOnce(&mut Chain) -> T) -> T {
        work(&mut self.world.get().chains[chain])
    }

    fn disk(&self) -> SimDisk {
        self.world.get().sites[SUBJECT].disk.clone()
    }

    fn delta_ms(&self) -> u64 {
        self.plan.deals.iter().map(|deal| deal.delta_ms).max().unwrap()
    }

    /// An absence that the statements allow, with all the others within any Δ. It is often nearly the longest.
    fn allowed_absence_ms(&mut self) -> u64 {
        let signed = self.affairs.iter().filter(|affair| affair.deal.delta_ms > MINUTE);
        let stated = signed.filter_map(|affair| affair.statement.as_ref()).map(|own| own.longest_absence_ms);
        let (total_ms, now_ms, delta_ms) = (stated.min().unwrap_or(MINUTE), self.now_ms(), self.delta_ms());
        let fits =
            |span_ms: &u64| span_ms + self.mishaps.absent_since(now_ms + span_ms - delta_ms) <= total_ms;
        let longest_ms = (1..=20).rev().map(|parts| total_ms / 20 * parts).find(fits).unwrap_or(0);
        let any_ms = self.rng.u64(..=longest_ms);
        pick(&mut self.rng, &[SECOND, any_ms, longest_ms / 20 * 19, longest_ms / 20 * 19])
    }

    pub fn strike(&mut self, mishap: &Mishap) -> Result<Harm, Failure> {
        let (chain, network) = (mishap.chain, self.plan.networks[mishap.chain]);
        let (absence_ms, delta_ms) = (self.allowed_absence_ms(), self.delta_ms());
        let some_ms = self.rng.u64(MINUTE..=delta_ms.max(MINUTE));
        Ok(match mishap.kind {
            Kind::Kill => self.kill(absence_ms),
            Kind::Sleep => self.sleep(absence_ms),
            Kind::Crash => self.light_fuse(),
            Kind::Restore | Kind::LostDatabase | Kind::FlippedBit => self.forget(mishap.kind, absence_ms),
            Kind::FullDisk => {
                self.terms.may_abort = true;
                self.disk().set_full(true);
                lasting(some_ms, |run| run.disk().set_full(false))
            }
            Kind::Outage => self.cut_off(chain, absence_ms),
            Kind::SlowLink => {
                let slow_ms = self.rng.u64(400..1500);
                let usual_ms =
                    std::mem::replace(&mut self.world.get().sites[SUBJECT].latency_ms[chain], slow_ms);
                lasting(some_ms, move |run| run.world.get().sites[SUBJECT].latency_ms[chain] = usual_ms)
            }
            Kind::BadEndpoint | Kind::LameEndpoint | Kind::LaterHead => self.spoil_endpoints(mishap),
            Kind::FailingMethod => {
                let span_ms = pick(&mut self.rng, &[some_ms, 9 * delta_ms, 9 * delta_ms]);
                self.spoil_node(mishap, if mishap.is_worst { 9 * delta_ms } else { span_ms })
            }
            Kind::Pruning => self.on_chain(chain, |chain| {
                let Model::Bitcoin(world) = &mut chain.model else { return None };
                // Core keeps 550 MB at the least. The manual asks for more blocks than a deal lasts.
                world.faults(chain.endpoints[SUBJECT][0]).keeps_blocks =
                    Some((12 * delta_ms / network.block_ms()) as u32);
                momentary()
            }),
            Kind::FeeSpike => self.spike(mishap),
            Kind::FeeDrift => self.drift(chain),
            Kind::SlowBlocks => self.stall(chain, network.inclusion_bound_ms() / 4),
            Kind::ShallowReorg => {
                let (depth, keeps) = (self.rng.u64(1..network.confirmations().min(12)), self.rng.bool());
                // A rival's call that was just in time may now be late, and its agent may not send it again.
                self.terms.may_abort |= !keeps;
                self.on_chain(chain, |chain| chain.reorg(depth, keeps));
                momentary()
            }
            Kind::DeepReorg if mishap.is_worst => self.reorg_confirmed_call(chain),
            Kind::DeepReorg => self.reorg_deeply(chain),
            Kind::TwinBlock => self.mine_twin(chain),
            Kind::Payment if self.plan.means != Means::Ample => None,
            Kind::Payment => {
                let holding = (chain, self.rng.usize(..network.assets().len()));
                let harm = self.stall(chain, network.inclusion_bound_ms() / 4);
                self.pay_across_restart(holding, self.plan.asset(holding).worth(500))?;
                harm
            }
            Kind::Brink => self.sleep_to_brink(chain),
            Kind::LongAbsence => {
                self.terms.lower_to(Standard::Offline);
                self.kill(delta_ms + 4 * some_ms)
            }
        })
    }

    /// The run starts it again once the mishap is over.
    fn kill(&mut self, span_ms: u64) -> Harm {
        self.processes[SUBJECT] = None;
        lasting(span_ms, |_| ())
    }

    fn sleep(&mut self, span_ms: u64) -> Harm {
        let state = pick(&mut self.rng, &[State::Paused, State::Frozen]);
        self.set_state(SUBJECT, state);
        lasting(span_ms, |run| run.set_state(SUBJECT, State::Running))
    }

    fn light_fuse(&mut self) -> Harm {
        if self.rng.bool() {
            self.world.get().sites[SUBJECT].fuse = Some(self.rng.bool());
        } else {
            let survivors = pick(&mut self.rng, &[Survivors::None, Survivors::All, Survivors::Torn]);
            self.disk().light_fuse(self.rng.u32(..3), survivors);
        }
        momentary()
    }

    /// A deal that is forgotten is taken no further, so its premiums may be lost.
    fn forget(&mut self, kind: Kind, span_ms: u64) -> Harm {
        let harm = self.kill(span_ms);
        self.terms.has_forgotten = true;
        self.terms.lower_to(Standard::PremiumsOnly);
        let disk = match kind {
            Kind::Restore => SimDisk::holding(self.backups[self.rng.usize(..self.backups.len())].clone()),
            Kind::FlippedBit => {
                let mut image = self.disk().image();
                image.flip_bit(|count| self.rng.usize(..count));
                SimDisk::holding(image)
            }
            _ => SimDisk::new(),
        };
        self.world.get().sites[SUBJECT].disk = disk;
        harm
    }

    fn cut_off(&mut self, chain: usize, span_ms: u64) -> Harm {
        self.world.get().sites[SUBJECT].is_cut_off[chain] = true;
        let is_long = span_ms > self.plan.networks[chain].inclusion_bound_ms() * 3 / 2;
        let undo = move |run: &mut Run| {
            if is_long && run.faults().is_ok_and(|faults| faults.is_empty()) {
                return Err(Failure::Other("it was healthy although it could not reach a chain".into()));
            }
            run.world.get().sites[SUBJECT].is_cut_off[chain] = false;
            Ok(())
        };
        Some((span_ms, Box::new(undo)))
    }

    fn spoil_endpoints(&mut self, &Mishap { kind, chain, is_worst, .. }: &Mishap) -> Harm {
        let (world, (_, sound)) = (self.world.clone(), self.plan.endpoints[chain]);
        let own = &mut world.get().chains[chain];
        let Model::Evm(model) = &mut own.model else { return None };
        for (_, &endpoint) in own.endpoints[SUBJECT].iter().enumerate().filter(|(place, _)| *place != sound) {
            let faults = model.faults(endpoint);
            match self.rng.u32(..10) {
                _ if kind == Kind::LameEndpoint => faults.lacks.push("eth_getLogs".into()),
                _ if kind == Kind::LaterHead => faults.claims_ahead = 8,
                _ if is_worst => faults.swallows = true,
                0 => faults.outages.push(Outage::total(Fails::Status(502))),
                1 => faults.outages.push(Outage::total(Fails::Silent)),
                2 | 3 => faults.lacks.push(
                    pick(&mut self.rng, &["eth_getLogs", "eth_getLogs", "eth_call", "eth_estimateGas"])
                        .into(),
                ),
                4 => faults.lag_blocks = pick(&mut self.rng, &[3, 100, 100_000]),
                5 => faults.claims_ahead = pick(&mut self.rng, &[3, 100, 100_000]),
                6 => faults.fee_percent = pick(&mut self.rng, &[1, 5000]),
                7 => faults.withholds_logs = true,
                8 => faults.swallows = true,
                _ => {
                    faults.outages.push(Outage { method: None, per_mille: 300, failure: Fails::Status(429) })
                }
            }
            story::note("endpoint", format_args!("{endpoint}: {faults:?}"));
        }
        if kind == Kind::LaterHead {
            let fork = move |chain: &mut Chain| {
                let Model::Evm(model) = &mut chain.model else { return };
                for &endpoint in &chain.endpoints[SUBJECT] {
                    let (height, faults) = (model.height(), model.faults(endpoint));
                    faults.stuck_at = (faults.claims_ahead > 0).then_some(height);
                }
            };
            return lasting(own.network.inclusion_bound_ms() / 2, move |run| run.on_chain(chain, fork));
        }
        let sound = own.endpoints[SUBJECT][sound];
        own.outages(sound).push(Outage::total(Fails::Status(502)));
        lasting(13 * SECOND, move |run| run.on_chain(chain, |chain| chain.outages(sound).clear()))
    }

    fn spoil_node(&mut self, &Mishap { chain, is_worst, .. }: &Mishap, span_ms: u64) -> Harm {
        let world = self.world.clone();
        let own = &mut world.get().chains[chain];
        let (Model::Bitcoin(model), node) = (&mut own.model, own.endpoints[SUBJECT][0]) else { return None };
        let (faults, broken) = (model.faults(node), Fails::Error(-1, "it cannot answer that now".into()));
        match self.rng.u32(..6) {
            _ if is_worst => faults.outages.push(Outage::of("gettxspendingprevout", broken)),
            0 => faults.index_building = true,
            1 => faults.estimator = pick(&mut self.rng, &[Estimator::Empty, Estimator::Lagging(6)]),
            2 => faults.outages.push(Outage { method: None, per_mille: 50, failure: broken }),
            _ => {
                let methods =
                    ["gettxspendingprevout", "gettxspendingprevout", "estimatesmartfee", "getmempoolinfo"];
                faults.outages.push(Outage::of(pick(&mut self.rng, &methods), broken));
            }
        }
        story::note("node", format_args!("{faults:?}"));
        // With no estimate it has only a guess to bid by.
        self.terms.is_calm &= faults.estimator == Estimator::Current
            && faults.outages.iter().all(|own| own.method.as_deref() != Some("estimatesmartfee"));
        lasting(span_ms, move |run| {
            run.on_chain(chain, |chain| {
                if let Model::Bitcoin(model) = &mut chain.model {
                    let faults = model.faults(node);
                    (faults.index_building, faults.estimator, faults.outages) = Default::default();
                }
            })
        })
    }

    fn drift(&mut self, chain: usize) -> Harm {
        if self.mishaps.is_under_way(|other| other.kind == Kind::FeeSpike && other.chain == chain) {
            return None;
        }
        self.on_chain(chain, |chain| chain.set_rate(chain.usual_rate * 3 / 2, false));
        lasting(FOR_GOOD, |_| ())
    }

    fn spike(&mut self, &Mishap { chain, is_worst, .. }: &Mishap) -> Harm {
        let is_small = self.plan.deals.iter().any(|deal| deal.dollars < LEAST_DOLLARS_IN_SPIKE);
        if self.plan.means == Means::Drained && !is_small {
            // What was set aside cannot pay for a claim now. Nothing more may be locked, and for the rest it must ask.
            let is_sending = self.world.get().chains.iter().any(|chain| chain.waiting() > 0);
            self.terms.is_excused_if_unhealthy |=
                is_sending || self.affairs.iter().any(|affair| self.has_escrowed(affair));
            self.terms.lower_to(Standard::PremiumsOnly);
        }
        let rate = match self.plan.networks[chain] {
            _ if is_small => return None,
            Network::Bitcoin => self.rng.u128(210..300),
            _ => self.rng.u128(110..130) * GWEI,
        };
        (self.terms.is_calm, self.terms.may_abort) = (false, true);
        self.on_chain(chain, |chain| chain.set_rate(rate, false));
        let span_ms = if is_worst { 16 } else { pick(&mut self.rng, &[1, 3, 6, 16]) } * self.delta_ms() / 2;
        lasting(span_ms, move |run| run.on_chain(chain, |chain| chain.set_rate(chain.usual_rate, false)))
    }

    fn stall(&mut self, chain: usize, span_ms: u64) -> Harm {
        let until_ms = self.now_ms() + span_ms;
        self.on_chain(chain, |chain| chain.stall(until_ms));
        lasting(span_ms, |_| ())
    }

    /// All that it undoes is mined again. That would come too late for a call of the last moment, and a confirmed lock
    /// that is gone for good is beyond what is promised.
    fn reorg_deeply(&mut self, chain: usize) -> Harm {
        let network = self.plan.networks[chain];
        let may_be_late = self.plan.deals.iter().any(|deal| matches!(deal.conduct, Conduct::Lurks(..)));
        let depth = network.confirmations() + self.rng.u64(1..4);
        let undoes_nothing = self.on_chain(chain, |chain| chain.blocks_since_busy() > depth);
        if network == (Network::Ethereum { waits_for_finality: true }) || (may_be_late && !undoes_nothing) {
            return None;
        }
        self.terms.may_abort |= !undoes_nothing;
        self.on_chain(chain, |chain| chain.reorg(depth, true));
        momentary()
    }

    /// Waits until the chain's last transaction is confirmed, and then has it mined again in another block.
    fn reorg_confirmed_call(&mut self, chain: usize) -> Harm {
        let depth = self.plan.networks[chain].confirmations() + 3;
        while self.on_chain(chain, |chain| chain.blocks_since_busy()) < depth {
            self.slice();
        }
        self.terms.may_abort = true;
        self.on_chain(chain, |chain| chain.reorg(chain.blocks_since_busy() + 1, true));
        momentary()
    }

    /// The agents see each block from then on, so one of their confirmed heads falls between the twins.
    fn mine_twin(&mut self, chain: usize) -> Harm {
        let (network, affair) = (self.plan.networks[chain], &mut self.affairs[0]);
        let (lurking, clock) = (affair.lurking.as_mut()?, affair.agreement.clock());
        let due_ms = (1..).map(|step| clock.end_of(step)).find(|due_ms| *due_ms >= lurking.until_ms)?;
        lurking.until_ms = FOR_GOOD;
        while self.on_chain(chain, |chain| chain.next_block_ms()) <= due_ms {
            self.slice();
        }
        self.affairs[0].lurking.as_mut()?.until_ms = 0;
        self.release_kept_calls();
        self.on_chain(chain, |chain| {
            if let Model::Evm(world) = &mut chain.model {
                world.mine(1);
            }
        });
        let until_ms = self.now_ms() + 2 * network.confirmations() * network.block_ms();
        while self.now_ms() < until_ms {
            self.slice();
        }
        momentary()
    }

    /// No statement covers so long a sleep. But no secret has left yet, and one that might land late must never leave.
    fn sleep_to_brink(&mut self, chain: usize) -> Harm {
        let (affair, bound_ms) = (&self.affairs[0], self.plan.networks[chain].inclusion_bound_ms());
        let reveal = affair.agreement.rules.demand(1, Action::Reveal { key: 0 }, &Signers::none()).unwrap();
        let due_ms = affair.agreement.clock().end_of(reveal.deadline);
        let span_ms = (due_ms - self.rng.u64(..bound_ms / 2)).checked_sub(self.now_ms())?;
        if self.world.get().unspoken.is_empty() {
            return None;
        }
        self.terms.lower_to(Standard::PremiumsOnly);
        let (_, undo) = if chance(&mut self.rng, 30) { self.kill(span_ms) } else { self.sleep(span_ms) }?;
        let undo = move |run: &mut Run| {
            let until_ms = run.now_ms() + (bound_ms * 3 / 4).min(HOUR);
            run.on_chain(chain, |chain| chain.stall(until_ms));
            undo(run)
        };
        Some((span_ms, Box::new(undo)))
    }
}
