//! The two kinds of model behind one face: their set-up, their markets, and the money on them.

use bitcoin::{ScriptBuf, WPubkeyHash, consensus::deserialize, hashes::Hash};
use earnest_evm::{Address, U256};
use earnest_models::{
    Outage, Reply,
    bitcoin::{self as btc, Reach},
    evm::{self, Contract, Token},
};
use fastrand::Rng;

use crate::{
    keys,
    plan::{HOUR, Means, Network, Plan, SUBJECT, chance, pick},
};

pub const GWEI: u128 = 1_000_000_000;
/// The selector of a token's `approve`.
pub const APPROVE: [u8; 4] = [0x09, 0x5e, 0xa7, 0xb3];

pub enum Model {
    Bitcoin(Box<btc::World>),
    Evm(Box<evm::World>),
}

/// Does the same to either kind of model.
macro_rules! either {
    ($model:expr, $world:ident => $work:expr) => {
        match $model {
            Model::Bitcoin($world) => $work,
            Model::Evm($world) => $work,
        }
    };
}

pub struct Chain {
    pub network: Network,
    pub model: Model,
    /// Each party's nodes or endpoints.
    pub endpoints: Vec<Vec<usize>>,
    /// For two-party swaps, for other deals, and for swaps against Bitcoin.
    pub contracts: Vec<Address>,
    /// By asset. The coin has none.
    pub tokens: Vec<Option<Address>>,
    /// It has the symbol of the first token.
    pub counterfeit: Address,
    /// The least that a calm market asks, in satoshis for a virtual byte or in wei for a unit of gas.
    pub usual_rate: u128,
    /// The most that the market has been let ask.
    pub highest_rate: u128,
}

/// A mined transaction that a party paid for.
pub struct Spending {
    pub fee: u128,
    /// The fee for each unit, less any L1 fee.
    pub rate: u128,
    /// What it put into a contract, by asset. On Bitcoin that may include the other party's premium.
    pub locked: Vec<(usize, u128)>,
    pub is_approval: bool,
}

/// Whom the user's payment of this number goes to.
fn payee_bytes(payment: usize) -> [u8; 20] {
    [0x10 + payment as u8; 20]
}

fn payee_script(payment: usize) -> ScriptBuf {
    ScriptBuf::new_p2wpkh(&WPubkeyHash::from_byte_array(payee_bytes(payment)))
}

impl Chain {
    pub fn new(rng: &mut Rng, plan: &Plan, place: usize, now_ms: u64) -> Self {
        let (network, seed) = (plan.networks[place], rng.u64(..));
        let usual_rate = match network {
            Network::Bitcoin => pick(rng, &[2, 10]),
            Network::Ethereum { .. } => 2 * GWEI,
            Network::Rollup => GWEI / 1000,
            Network::Fast => GWEI,
        };
        let model = match network {
            Network::Bitcoin => Model::Bitcoin(Box::new(btc::World::new(btc::Config {
                network: bitcoin::Network::Bitcoin,
                longest_gap_ms: HOUR,
                empty_per_mille: pick(rng, &[0, 200]),
                fee_rate: usual_rate as u64,
                version: pick(rng, &[280_100, 310_000]),
                seed,
                now_ms,
                ..Default::default()
            }))),
            _ => Model::Evm(Box::new(evm::World::new(evm::Config {
                chain_id: place as u64 + 1,
                block_ms: network.block_ms(),
                base_fee: usual_rate,
                tip: usual_rate / 20,
                most_blocks_missed: pick(rng, &[0, 3]),
                wander_ms: HOUR / 4,
                l1_fee_per_byte: if network == Network::Rollup { 1000 * GWEI } else { 0 },
                seed,
                now_ms,
                ..Default::default()
            }))),
        };
        let (endpoints, contracts, tokens, counterfeit) = Default::default();
        let mut chain =
            Self { network, model, endpoints, contracts, tokens, counterfeit, usual_rate, highest_rate: 0 };
        chain.deploy();
        for party in 0..plan.parties() {
            let count = if party == SUBJECT { plan.endpoints[place].0 } else { 1 };
            let mut add = || match &mut chain.model {
                Model::Bitcoin(world) => world.add_node(),
                Model::Evm(world) => world.add_endpoint(),
            };
            let own = (0..count).map(|_| add()).collect();
            chain.endpoints.push(own);
            chain.fund(plan, party);
        }
        either!(&mut chain.model, world => world.mine(network.confirmations() as _));
        // The policy is to sign a small offer at the usual rates, and may well refuse it at higher ones.
        let is_marginal = plan.has_policy && plan.deals[0].dollars < 10_000;
        chain.set_rate(usual_rate, chance(rng, 50) && !is_marginal);
        chain
    }

    fn deploy(&mut self) {
        self.tokens = vec![None];
        let Model::Evm(world) = &mut self.model else { return };
        self.contracts =
            [Contract::Swap, Contract::Deals, Contract::BitcoinSwap].map(|it| world.deploy(it)).into();
        let tokens = &self.network.assets()[1..];
        self.tokens
            .extend(tokens.iter().map(|own| Some(world.token(Token::Plain, own.symbol, own.decimals))));
        self.counterfeit = world.token(Token::Plain, tokens[0].symbol, tokens[0].decimals);
    }

    fn fund(&mut self, plan: &Plan, party: usize) {
        let (keys, assets) = (keys::of(party), self.network.assets());
        let is_scarce = party == SUBJECT && plan.means == Means::Scarce;
        let dollars = plan.deals[0].dollars * if is_scarce { 3 } else { 16 } / 2;
        match &mut self.model {
            Model::Bitcoin(world) => {
                let percents: &[u64] =
                    if is_scarce { &[75, 15, 10] } else { &[42, 14, 14, 14, 4, 4, 2, 2, 2, 2] };
                for (script, percent) in keys.scripts.iter().zip(percents) {
                    world.fund(script.clone(), assets[0].worth(dollars * percent / 100) as u64);
                }
            }
            Model::Evm(world) => {
                world.fund(keys.account, assets[0].worth(400_000));
                for (token, asset) in self.tokens.iter().zip(assets).skip(1) {
                    world.mint(token.unwrap(), keys.account, asset.worth(dollars));
                }
                if plan.deal_of(party).is_some_and(|deal| deal.conduct == crate::plan::Conduct::Counterfeit) {
                    world.mint(self.counterfeit, keys.account, assets[1].worth(dollars));
                }
            }
        }
    }

    /// Holds the market at a rate, or lets it move from there to half as much again.
    pub fn set_rate(&mut self, rate: u128, wanders: bool) {
        let high = if wanders { rate * 3 / 2 } else { rate };
        self.highest_rate = self.highest_rate.max(high);
        match &mut self.model {
            Model::Bitcoin(world) => world.set_fee_rate(rate as u64),
            Model::Evm(world) => world.set_base_fee(rate),
        }
        if wanders {
            either!(&mut self.model, world => world.wander(rate as _, high as _));
        }
    }

    pub fn advance(&mut self, now_ms: u64) {
        either!(&mut self.model, world => world.advance(now_ms));
    }

    pub fn handle(&mut self, endpoint: usize, request: &[u8]) -> Option<Reply> {
        either!(&mut self.model, world => world.handle(endpoint, request))
    }

    pub fn outages(&mut self, endpoint: usize) -> &mut Vec<Outage> {
        either!(&mut self.model, world => &mut world.faults(endpoint).outages)
    }

    pub fn stall(&mut self, until_ms: u64) {
        either!(&mut self.model, world => world.stall(until_ms));
    }

    pub fn reorg(&mut self, depth: u64, keep: bool) {
        either!(&mut self.model, world => world.reorg(depth as _, keep));
    }

    pub fn next_block_ms(&self) -> u64 {
        either!(&self.model, world => world.next_block_ms())
    }

    /// How many empty blocks there are on top of the last that holds a transaction.
    pub fn blocks_since_busy(&self) -> u64 {
        match &self.model {
            Model::Bitcoin(world) => (world.height() - world.last_busy_height()).into(),
            Model::Evm(world) => world.height() - world.last_busy_height(),
        }
    }

    /// How many transactions wait for a block.
    pub fn waiting(&self) -> usize {
        match &self.model {
            Model::Bitcoin(world) => world.pool(Reach::Miners).count(),
            Model::Evm(world) => world.pool().count(),
        }
    }

    /// Hands a signed transaction to whoever makes the blocks. On Bitcoin the other nodes may hear of it too.
    pub fn slip_in(&mut self, raw: &[u8], is_public: bool) -> bool {
        match &mut self.model {
            Model::Bitcoin(world) => {
                let reach = if is_public { Reach::Everyone } else { Reach::Miners };
                world.submit(&deserialize(raw).unwrap(), reach).is_ok()
            }
            Model::Evm(world) => world.submit_raw(raw).is_ok(),
        }
    }

    pub fn balance(&self, party: usize, asset: usize) -> u128 {
        let keys = keys::of(party);
        match &self.model {
            Model::Bitcoin(world) => keys.scripts.iter().map(|own| u128::from(world.balance(own))).sum(),
            Model::Evm(world) => world.balance(keys.account, self.tokens[asset]),
        }
    }

    pub fn payee(&self, payment: usize) -> String {
        match self.network {
            Network::Bitcoin => {
                bitcoin::Address::from_script(&payee_script(payment), bitcoin::Network::Bitcoin)
                    .unwrap()
                    .to_string()
            }
            _ => Address::from(payee_bytes(payment)).to_string(),
        }
    }

    /// What that payee has.
    pub fn paid(&self, payment: usize, asset: usize) -> u128 {
        match &self.model {
            Model::Bitcoin(world) => world.balance(&payee_script(payment)).into(),
            Model::Evm(world) => world.balance(payee_bytes(payment).into(), self.tokens[asset]),
        }
    }

    pub fn spendings(&self, party: usize) -> Vec<Spending> {
        let keys = keys::of(party);
        match &self.model {
            Model::Bitcoin(world) => {
                let is_own = |output: &bitcoin::TxOut| keys.scripts.contains(&output.script_pubkey);
                let touches =
                    |mined: &btc::Mined<'_>| mined.spent.iter().chain(&mined.transaction.output).any(is_own);
                let spending = |mined: btc::Mined<'_>| {
                    let locks =
                        mined.transaction.output.iter().filter(|output| output.script_pubkey.is_p2wsh());
                    Spending {
                        fee: mined.fee.into(),
                        rate: (mined.fee / mined.vsize).into(),
                        locked: locks.map(|output| (0, output.value.to_sat().into())).collect(),
                        is_approval: false,
                    }
                };
                world
                    .mined()
                    .filter(|mined| !mined.spent.is_empty() && touches(mined))
                    .map(spending)
                    .collect()
            }
            Model::Evm(world) => {
                let own = world.mined().filter(|mined| mined.from == keys.account);
                own.map(|mined| {
                    let transfers = mined.logs.iter().filter_map(|log| {
                        let asset = self.tokens.iter().position(|token| *token == Some(log.address))?;
                        let is_outgoing = log.topics().get(1) == Some(&keys.account.into_word());
                        is_outgoing.then(|| (asset, U256::from_be_slice(&log.data.data).saturating_to()))
                    });
                    let is_approval = mined.input.starts_with(&APPROVE);
                    let locked = transfers
                        .chain([(0, mined.value.saturating_to())])
                        .filter(|_| mined.succeeded && !is_approval);
                    Spending { fee: mined.fee, rate: mined.price, locked: locked.collect(), is_approval }
                })
                .collect()
            }
        }
    }
}
