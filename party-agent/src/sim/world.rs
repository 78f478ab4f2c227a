//! One run: moves time on, strikes the mishaps, and does what an operator would.

use earnest_core::{Amount, sha256};
use earnest_link::{Standing, UnconfirmedCall, Update};
use earnest_proto::ContractAddress;
use ed25519_dalek::SigningKey;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};

use super::{
    chain::{BLOCK_MS, CHAINS, SimChain},
    deals::{DELTA_MS, NAMES},
    disk::{Image, SimDisk, Survivors},
    haggle::{Haggle, Intention},
    judge::{Conditions, Verdict, judge},
    mishaps::{Kind, Mishap, Plan},
    process::{Flaw, Link, Packet, Process, Surroundings},
    rival::Knowledge,
    soft,
    stream::Flow,
    trace::Trace,
};
use crate::{
    Config, Identity,
    engine::{
        chains::ChainIndex,
        messages::{Input, News, PeerFailure},
    },
    store::{database::Disk, tables},
};

const TICK_MS: u64 = 100;
/// Longer than any deal and any mishap together.
const LONGEST_RUN_MS: u64 = 1_000_000;

pub(super) struct World {
    rng: SmallRng,
    pub(super) trace: Trace,
    chains: Vec<SimChain>,
    /// How many of each chain's transactions the rivals have seen.
    seen: [usize; 2],
    haggle: Haggle,
    mishaps: Plan,
    sends: usize,
    conditions: Conditions,
    publishes_late_calls: bool,
    packets: Vec<Packet>,
    config: Config,
    identity: Identity,
    funds: u32,
    flaw: Option<Flaw>,
    disk: SimDisk,
    backups: Vec<Image>,
    backup_times_ms: Vec<u64>,
    /// `None` while the agent is down.
    process: Option<Process>,
}

impl World {
    pub(super) fn new(seed: u64, flaw: Option<Flaw>, trace: Trace) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let (is_mild, publishes_late_calls) = (rng.random_bool(0.5), rng.random_bool(0.4));
        let soft = match seed {
            soft::FIRST_SEED.. => *[[true, false], [false, true], [true, true]].choose(&mut rng).unwrap(),
            _ => [false; 2],
        };
        let has_soft_chain = soft.contains(&true);
        let publishes_late_calls = publishes_late_calls || has_soft_chain;
        let begins_ms: Vec<u64> =
            (0..rng.random_range(1..=2)).map(|_| rng.random_range(3..15) * BLOCK_MS).collect();
        let mut intentions: Vec<_> =
            begins_ms.iter().map(|&at_ms| Intention::random(&mut rng, at_ms, !is_mild, soft)).collect();
        let mishaps = Plan::new(&mut rng, is_mild, publishes_late_calls, has_soft_chain, &begins_ms);
        let conditions = Conditions {
            is_mild,
            has_forgotten: mishaps.has(Kind::forgets),
            had_full_disk: mishaps.has(|kind| kind == Kind::FullDisk),
        };
        if conditions.has_forgotten && rng.random_bool(0.5) {
            intentions[0].put_off_start();
        }
        // An agent that has forgotten a deal cannot know what it has promised to it.
        let funds = if !conditions.has_forgotten && rng.random_bool(0.3) { 220 } else { 1_000_000 };

        let identity = Identity::from_seed(rng.random());
        let keys: Vec<SigningKey> = NAMES.iter().map(|_| SigningKey::from_bytes(&rng.random())).collect();
        let rivals = keys.iter().map(|key| (key.verifying_key().to_bytes(), 1_000_000));
        let accounts: Vec<_> = [(identity.public_key(), funds)].into_iter().chain(rivals).collect();
        Self {
            chains: [0, 1].map(|place| SimChain::new(CHAINS[place], &accounts, soft[place])).into(),
            seen: [0; 2],
            haggle: Haggle::new(Knowledge { keys, secrets: Default::default() }, intentions),
            packets: Vec::new(),
            config: toml::from_str("name = 'agent'\ndata = 'none'").unwrap(),
            disk: SimDisk::new(),
            backups: Vec::new(),
            backup_times_ms: (0..3)
                .filter(|_| mishaps.has(|kind| kind == Kind::Restore))
                .map(|_| rng.random_range(1..30) * BLOCK_MS)
                .collect(),
            process: None,
            rng,
            trace,
            mishaps,
            sends: 0,
            conditions,
            publishes_late_calls,
            identity,
            funds,
            flaw,
        }
    }

    pub(super) fn run(&mut self) -> Result<(), Verdict> {
        let (is_mild, publishes) = (self.conditions.is_mild, self.publishes_late_calls);
        self.trace.note(
            if is_mild { "mild run" } else { "harsh run" },
            format_args!("late calls published: {publishes}"),
        );
        let mut quiet_since_ms = 0;
        for now_ms in (0..LONGEST_RUN_MS).step_by(TICK_MS as usize) {
            self.tick(now_ms);
            // A sleep's streams trickle for as long again.
            let healed_ms = self
                .mishaps
                .timed
                .iter()
                .map(|mishap| mishap.until_ms + mishap.length_ms())
                .max()
                .unwrap_or(0)
                + DELTA_MS;
            let is_idle = self.process.as_ref().is_some_and(|process| process.machine.agent.deals.is_empty());
            if !is_idle || now_ms < healed_ms || !self.haggle.intentions.is_empty() {
                quiet_since_ms = now_ms;
            } else if now_ms > quiet_since_ms + 4 * BLOCK_MS {
                break;
            }
        }
        let funds = Amount::from(u64::from(self.funds) * 1_000_000);
        let verdict = judge(
            &self.process.as_ref().unwrap().machine,
            &self.haggle.affairs,
            &self.chains,
            funds,
            self.conditions,
        );
        self.kill(Survivors::None);
        verdict
    }

    fn is_on(&self, is_it: impl Fn(&Mishap) -> bool) -> bool {
        self.mishaps
            .timed
            .iter()
            .any(|mishap| (mishap.from_ms..mishap.until_ms).contains(&self.trace.now_ms) && is_it(mishap))
    }

    fn tick(&mut self, now_ms: u64) {
        self.trace.now_ms = now_ms;
        for mishap in
            self.mishaps.timed.iter().filter(|mishap| mishap.from_ms == now_ms).copied().collect::<Vec<_>>()
        {
            self.strike(mishap);
        }
        self.tend_chains(now_ms);
        self.disk.set_full(self.is_on(|mishap| mishap.kind == Kind::FullDisk));
        let is_down =
            self.is_on(|mishap| matches!(mishap.kind, Kind::Kill | Kind::TornWrite) || mishap.kind.forgets());
        if self.process.is_none() && !is_down {
            self.start();
        }
        if !self.is_on(|mishap| mishap.kind == Kind::Sleep) {
            self.run_agent(now_ms);
        }
    }

    fn strike(&mut self, mishap: Mishap) {
        self.trace.note(mishap.kind.name(), format_args!("{mishap:?}"));
        let chains = self
            .chains
            .iter_mut()
            .enumerate()
            .filter(|(place, _)| mishap.strikes(*place))
            .map(|(_, chain)| chain);
        match mishap.kind {
            Kind::Kill => self.kill(Survivors::All),
            Kind::TornWrite if self.process.is_some() => {
                self.disk.light_fuse(self.rng.random_range(0..2), mishap.survivors)
            }
            Kind::Restore | Kind::LoseDatabase => {
                self.kill(Survivors::All);
                let backup = self.backups.choose(&mut self.rng).filter(|_| mishap.kind == Kind::Restore);
                self.disk = backup.cloned().map_or_else(SimDisk::new, SimDisk::holding);
            }
            Kind::NodeRestart => chains.for_each(SimChain::kill),
            Kind::TornBlock => chains
                .filter(|chain| chain.node.is_some())
                .for_each(|chain| chain.disk.light_fuse(self.rng.random_range(0..2), mishap.survivors)),
            _ => {}
        }
    }

    fn kill(&mut self, survivors: Survivors) {
        self.disk.cut_power(survivors);
        self.process = None;
    }

    fn start(&mut self) {
        self.trace.note("start", format_args!(""));
        self.process = Some(Process::start(
            &self.config,
            &self.identity,
            &self.disk,
            self.rng.random(),
            self.flaw,
            &self.chains,
        ));
        self.haggle.offer_again(&mut self.rng, &mut self.trace);
    }

    fn tend_chains(&mut self, now_ms: u64) {
        for place in 0..self.chains.len() {
            let is_down = self.is_on(|mishap| {
                matches!(mishap.kind, Kind::NodeRestart | Kind::TornBlock) && mishap.strikes(place)
            });
            let lags = self.is_on(|mishap| mishap.kind == Kind::LaggingNode && mishap.strikes(place));
            let chain = &mut self.chains[place];
            if !is_down {
                chain.start(now_ms);
            }
            if now_ms.is_multiple_of(BLOCK_MS) {
                chain.advance(now_ms);
            }
            // A lagging node still gets on, at a third of the pace.
            let creep = u64::from(now_ms.is_multiple_of(3 * BLOCK_MS));
            chain.lagging_at =
                lags.then(|| chain.lagging_at.map_or(u64::MAX, |height| height + creep).min(chain.height()));
        }
        if now_ms.is_multiple_of(BLOCK_MS) {
            (0..self.chains.len()).for_each(|place| self.cancel_overdue(place));
        }
        for packet in self.packets.extract_if(.., |packet| packet.arrives_ms <= now_ms) {
            let _lost_if_the_node_is_down = self.chains[packet.chain].submit(packet.transactions, now_ms);
        }
        if now_ms.is_multiple_of(BLOCK_MS) {
            self.show_rivals();
            let is_replacing = [0, 1].map(|place| {
                self.is_on(|mishap| mishap.kind == Kind::ReplacedBlocks && mishap.strikes(place))
            });
            let mut shown = Vec::new();
            for affair in self.haggle.affairs.iter_mut().filter(|affair| affair.rivals.is_playing) {
                shown.extend(affair.rivals.play(
                    &self.haggle.known,
                    &self.chains,
                    is_replacing,
                    &mut self.rng,
                    &mut self.trace,
                ));
            }
            shown.into_iter().for_each(|(place, glimpse)| self.show_unconfirmed(place, glimpse));
        }
    }

    fn hears(&self, place: usize) -> bool {
        self.link(place).flow == Flow::Free && !self.is_on(|mishap| mishap.kind == Kind::Sleep)
    }

    /// Does what a soft chain's client does at each block.
    fn cancel_overdue(&mut self, place: usize) {
        let chain = &self.chains[place];
        let is_tended = chain.is_soft && chain.node.is_some() && self.hears(place);
        let Some(process) = self.process.as_mut().filter(|_| is_tended) else { return };
        let voided = soft::cancel_overdue(
            &process.watched[place],
            chain,
            &mut self.packets,
            &mut self.rng,
            &mut self.trace,
        );
        let standing = Some(Standing { voided, ..Standing::default() });
        process
            .tell(Input::Chain(ChainIndex(place), News::Update(Update { standing, ..Update::default() })), 0);
    }

    /// Tells the agent of a call in a block that will be replaced, if it is there to hear of it.
    fn show_unconfirmed(&mut self, place: usize, glimpse: UnconfirmedCall) {
        let hears = self.hears(place);
        let Some(process) = self.process.as_mut().filter(|_| hears) else { return };
        self.trace.note(
            "glimpse",
            format_args!("{:.6} {:?} on {}", glimpse.deal, glimpse.call.action, glimpse.contract),
        );
        let overheard =
            glimpse.proof.secret.first_chunk().map(|secret| (glimpse.deal, *secret)).into_iter().collect();
        let unconfirmed = Vec::from_iter(Some(glimpse).filter(|seen| !seen.call.signers.is_empty()));
        process.tell(
            Input::Chain(
                ChainIndex(place),
                News::Update(Update { overheard, unconfirmed, ..Update::default() }),
            ),
            0,
        );
    }

    fn show_rivals(&mut self) {
        for (chain, seen) in self.chains.iter().zip(&mut self.seen) {
            for receipt in chain.included[std::mem::replace(seen, chain.included.len())..]
                .iter()
                .map(|each| &each.receipt)
            {
                let (address, call) = (
                    ContractAddress::from_bytes(&receipt.address).unwrap(),
                    receipt.call.clone().unwrap_or_default(),
                );
                let kind = if receipt.rejection == 0 { "accepted call" } else { "refused call" };
                self.trace.note(
                    kind,
                    format_args!(
                        "{:.6} {:?} {} on {} {}",
                        address.deal,
                        call.action(),
                        call.index + call.key,
                        address.contract,
                        receipt.reason
                    ),
                );
                self.haggle
                    .known
                    .secrets
                    .extend(<[u8; 32]>::try_from(call.secret).map(|secret| (sha256(&secret), secret)));
                let affair = self
                    .haggle
                    .affairs
                    .iter_mut()
                    .find(|affair| affair.rivals.agreement.id() == address.deal);
                affair.into_iter().for_each(|affair| affair.rivals.see(receipt));
            }
        }
    }

    fn link(&self, place: usize) -> Link {
        let is_on = |kind| self.is_on(|mishap| mishap.kind == kind && mishap.strikes(place));
        let has_woken = |mishap: &Mishap| {
            mishap.kind == Kind::Sleep
                && !self.conditions.is_mild
                && (mishap.until_ms..mishap.until_ms + mishap.length_ms()).contains(&self.trace.now_ms)
        };
        let flow = match () {
            () if is_on(Kind::StalledStream) => Flow::Stalled,
            () if is_on(Kind::MissingHeader) => Flow::Breaking,
            () if is_on(Kind::RateLimit) || self.mishaps.timed.iter().any(has_woken) => Flow::Trickling,
            () => Flow::Free,
        };
        let left_ms = |kind: Kind| {
            let is_it = |mishap: &&Mishap| {
                mishap.kind == kind
                    && mishap.strikes(place)
                    && (mishap.from_ms..mishap.until_ms).contains(&self.trace.now_ms)
            };
            self.mishaps.timed.iter().find(is_it).map_or(0, |mishap| mishap.until_ms - self.trace.now_ms)
        };
        Link {
            flow,
            loses_sends: is_on(Kind::LostSends),
            tells_no_time: is_on(Kind::NoTime),
            limits_rate: is_on(Kind::RateLimit),
            refuses_fees: is_on(Kind::Underpriced),
            delay_ms: left_ms(Kind::LateSends),
            stranding_ms: left_ms(Kind::FeeSpike),
            is_reorganised: is_on(Kind::DeepReorg),
        }
    }

    fn run_agent(&mut self, now_ms: u64) {
        let links = [0, 1].map(|place| self.link(place));
        let Some(process) = &mut self.process else { return };
        process.clock_ms += TICK_MS;
        if now_ms % BLOCK_MS == BLOCK_MS / 2 {
            self.haggle.step(process, &self.chains, &mut self.rng, &mut self.trace);
        }
        if self.backup_times_ms.contains(&now_ms) {
            let copy = SimDisk::new();
            let copied = process.writer.reader().read(|read| tables::copy(read, &copy.open()?));
            self.backups.extend(copied.map(|()| copy.image()));
        }
        let power_cuts = self.disk.power_cuts();
        // The disk's thread takes its time, and pauses between tries when it fails.
        if self.rng.random_bool(if process.writer.trouble().is_some() { 0.05 } else { 0.7 }) {
            process.flush();
        }
        if self.disk.power_cuts() > power_cuts {
            self.trace.note("power cut", format_args!(""));
            return self.process = None;
        }
        let (mut peer_calls, mut sent) = (Vec::new(), Vec::new());
        process.run(&mut Surroundings {
            now_ms,
            chains: &self.chains,
            links: &links,
            publishes_late_calls: self.publishes_late_calls,
            packets: &mut self.packets,
            sent: &mut sent,
            peer_calls: &mut peer_calls,
            rng: &mut self.rng,
            trace: &mut self.trace,
        });
        for call in &sent {
            self.sends += 1;
            self.mishaps.saw_send(&mut self.rng, call, self.sends, now_ms);
        }
        for (errand, call) in peer_calls {
            let reply = self.haggle.answer(errand, call, &mut self.rng, &mut self.trace);
            let reply = if self.rng.random_bool(0.05) {
                Err(PeerFailure("the answer was lost".into()))
            } else {
                Ok(reply)
            };
            process.tell(Input::Peer(errand, reply), 0);
        }
    }
}
