//! One deal on chains and agents that are started for it and stopped after it.

use std::{os::unix::process::ExitStatusExt, sync::Arc, time::SystemTime};

use earnest_core::{
    Amount, Deviation, Funds, Party,
    report::{Moment, Report},
};
use earnest_dealfile::DealFile;
use earnest_link::{Chain, Ledger};
use earnest_service::{Dialler, Token, random};
use ed25519_dalek::SigningKey;
use futures::future::{select_all, try_join_all};
use serde_json::{Value, json};

use crate::{Daemon, Member, Network, RunError, Sandbox, Session, network::needs};

const SIGKILL: i32 = 9;

/// How a rehearsal's time passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Blocks come by the wall clock.
    Real,
    /// Blocks come as soon as every agent has acted, and idle time is skipped.
    Lockstep,
}

/// The processes for one deal: a node for each chain and an agent for each party, which owns exactly what
/// the deal can ask of it.
pub struct Stage<'a> {
    sandbox: &'a Sandbox,
    file: &'a DealFile,
    keys: Vec<String>,
    /// The nodes, in the deal's order.
    pub nodes: Vec<Daemon>,
    /// The agents, in the deal's order.
    pub agents: Vec<Daemon>,
}

fn genesis(file: &DealFile, index: usize, keys: &[String], start: SystemTime) -> Value {
    let (deal, chain) = (file.rules.deal(), &file.rules.deal().chains[index]);
    let tokens = || deal.assets.iter().filter(|asset| asset.chain == index && asset.symbol != chain.coin);
    let decimals = |symbol: &str| {
        tokens().find(|asset| asset.symbol == symbol).map_or(chain.decimals, |asset| asset.decimals)
    };
    let balances = keys.iter().enumerate().flat_map(|(party, key)| {
        let own = needs(file, party).into_iter().filter(|((chain, _), _)| *chain == index);
        own.map(move |((_, asset), amount)| json!({ "account": key, "asset": asset, "amount": amount.decimal(decimals(asset)) }))
    });
    json!({
        "name": chain.name,
        "start": humantime::format_rfc3339_millis(start).to_string(),
        "block_interval": format!("{}ms", file.block_intervals_ms[index]),
        "coin": { "symbol": chain.coin, "decimals": chain.decimals },
        "token": tokens().map(|asset| json!({ "symbol": asset.symbol, "decimals": asset.decimals })).collect::<Value>(),
        "balance": balances.collect::<Value>(),
    })
}

impl<'a> Stage<'a> {
    /// Starts the processes.
    pub async fn set(sandbox: &'a Sandbox, file: &'a DealFile, pace: Pace) -> Result<Self, RunError> {
        let deal = file.rules.deal();
        // Each key is made by a process of its own, so this one never holds it.
        let keys = try_join_all((0..deal.parties.len()).map(|party| async move {
            let mut keygen = sandbox
                .spawn("making a key", ["keygen", "--json", "--data", &format!("party-{party}")])
                .await?;
            keygen.exited().await;
            Ok::<_, RunError>(keygen.told("key").to_owned())
        }));
        let (keys, start) = (keys.await?, SystemTime::now());
        let nodes = try_join_all(deal.chains.iter().enumerate().map(|(index, chain)| {
            let (data, genesis) = (format!("chain-{index}"), genesis(file, index, &keys, start));
            async move {
                let path = format!("{data}.toml");
                sandbox.write_toml(&path, &genesis)?;
                let args = [
                    "chain-node",
                    "--supervised",
                    "--listen",
                    "127.0.0.1:0",
                    "--genesis",
                    &path,
                    "--data",
                    &data,
                ];
                let manual = (pace == Pace::Lockstep).then_some("--manual");
                sandbox.spawn(&format!("the node of {}", chain.name), args.into_iter().chain(manual)).await
            }
        }));
        let mut stage = Self { sandbox, file, nodes: nodes.await?, keys, agents: Vec::new() };
        stage.agents = try_join_all(
            (0..deal.parties.len()).map(|party| stage.start_agent(party, "127.0.0.1:0", "127.0.0.1:0")),
        )
        .await?;
        Ok(stage)
    }

    async fn start_agent(&self, party: Party, control: &str, peer: &str) -> Result<Daemon, RunError> {
        let (rules, path) = (&self.file.rules, format!("party-{party}.toml"));
        // The proposer must know every chain. The others follow only their own.
        let chains = if party == 0 { (0..self.nodes.len()).collect() } else { rules.chains_of(party) };
        let chains = chains.into_iter().map(|chain| {
            (rules.deal().chains[chain].name.clone(), json!({ "url": self.nodes[chain].told("url") }))
        });
        let config = json!({
            "name": rules.name(party),
            "data": format!("party-{party}"),
            "control": { "address": control },
            "listen": { "address": peer },
            "chain": Value::Object(chains.collect()),
        });
        self.sandbox.write_toml(&path, &config)?;
        let args = ["party-agent", "--supervised", "--allow-deviations", "--config", &path];
        self.sandbox.spawn(&format!("{}'s agent", rules.name(party)), args).await
    }

    fn chains(&self) -> Result<Vec<(String, Arc<dyn Chain>)>, RunError> {
        let key = SigningKey::from_bytes(&random()?);
        let chains = self.file.rules.deal().chains.iter().zip(&self.nodes).map(|(chain, node)| {
            let ledger = Ledger::observer(&chain.name, Dialler::new(node.told("url"), None)?, key.clone());
            Ok((chain.name.clone(), Arc::new(ledger) as Arc<dyn Chain>))
        });
        chains.collect()
    }

    /// Connects to the processes.
    pub async fn network(&self) -> Result<Network, RunError> {
        let members = self.agents.iter().enumerate().map(|(party, agent)| {
            let token = Token::read(&self.sandbox.path(&format!("party-{party}/control.token")))?;
            let client = Dialler::new(agent.told("control"), None)?.agent(&token);
            Ok(Member {
                name: self.file.rules.name(party).into(),
                client,
                peer_url: agent.told("peer").into(),
            })
        });
        Network::connect(self.chains()?, members.collect::<Result<_, RunError>>()?).await
    }

    /// Restarts an agent that crashes as it was told to, and returns when any other process dies.
    async fn supervise(&mut self, cast: &[Vec<Deviation>]) -> RunError {
        let mut may_crash: Vec<bool> =
            cast.iter().map(|ways| ways.iter().any(|way| matches!(way, Deviation::Crash(_)))).collect();
        loop {
            let (status, index, _) = select_all(
                self.agents.iter_mut().chain(&mut self.nodes).map(|daemon| Box::pin(daemon.exited())),
            )
            .await;
            let Some(agent) = self.agents.get(index) else {
                let chain = &self.file.rules.deal().chains[index - self.agents.len()];
                return self.sandbox.death_of(&format!("the node of {}", chain.name)).await;
            };
            if status.and_then(|status| status.signal()) != Some(SIGKILL)
                || !may_crash.get_mut(index).is_some_and(std::mem::take)
            {
                return self.sandbox.death_of(&format!("{}'s agent", self.file.rules.name(index))).await;
            }
            match self.start_agent(index, agent.address("control"), agent.address("peer")).await {
                Ok(restarted) => self.agents[index] = restarted,
                Err(error) => return error,
            }
        }
    }

    /// Requires that each party holds what it began with, plus and minus exactly what the report is built
    /// from, and that together they hold all that there is.
    async fn audit(&self, session: &Session) -> Result<(), RunError> {
        let rules = &self.file.rules;
        for (index, link) in session.links.iter().enumerate() {
            let mut gains = vec![0i128; link.info.known.assets.len()];
            for (party, key) in self.keys.iter().enumerate() {
                let account = hex::decode(key).map_err(RunError::daemon("making a key"))?;
                let balances = link.chain.balances(&account).await.map_err(RunError::chain(link.name()))?;
                let (funded, flows) = (needs(self.file, party), session.history().flows(party));
                for ((asset, balance), gain) in link.info.known.assets.iter().zip(balances).zip(&mut gains) {
                    let is_this = |&&(contract, funds, _): &&(usize, Funds, i128)| {
                        rules.sites()[contract].chain == index
                            && rules.currency(contract, funds).0 == asset.symbol
                    };
                    let flow =
                        flows.iter().filter(is_this).fold(0i128, |sum, flow| sum.saturating_add(flow.2));
                    let change = balance.signed()
                        - funded.get(&(index, asset.symbol.as_str())).copied().map_or(0, Amount::signed);
                    if change != flow {
                        let name = rules.name(party);
                        return Err(RunError::Inconsistent(format!(
                            "{name}'s {} changed by {change} units, not {flow}",
                            asset.symbol
                        )));
                    }
                    *gain = gain.saturating_add(change);
                }
            }
            if gains.iter().any(|&gain| gain != 0) {
                return Err(RunError::Inconsistent(format!("money on {} is not conserved", link.name())));
            }
        }
        Ok(())
    }
}

/// Plays one deal over real processes, telling each moment as it happens.
pub async fn rehearse(
    sandbox: &Sandbox,
    file: &DealFile,
    cast: &[Vec<Deviation>],
    pace: Pace,
    tell: impl FnMut(&Moment),
) -> Result<Report, RunError> {
    let mut stage = Stage::set(sandbox, file, pace).await?;
    let network = stage.network().await?;
    let play = async {
        let mut session = network.start(file, cast).await?;
        session.finish(tell).await.map(|judgement| (session, judgement))
    };
    let (session, judgement) = tokio::select! {
        played = play => played?,
        error = stage.supervise(cast) => return Err(error),
    };
    stage.audit(&session).await?;
    match judgement.missed.iter().map(|(_, miss)| miss).min_by_key(|miss| miss.deadline) {
        Some(miss) => Err(RunError::Overrun {
            chain: file.rules.chain_name(miss.contract).into(),
            deadline: miss.deadline,
        }),
        None => Ok(judgement.report),
    }
}
