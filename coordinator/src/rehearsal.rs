//! One deal on chains and agents that are started for it and stopped after it.

use std::{collections::HashMap, os::unix::process::ExitStatusExt, sync::Arc, time::SystemTime};

use earnest_core::{
    Amount, Deviation, Funds, Party,
    report::{Moment, Report},
};
use earnest_dealfile::DealFile;
use earnest_link::{Chain, Ledger};
use earnest_service::{Dialler, random};
use ed25519_dalek::SigningKey;
use futures::future::{select_all, try_join_all};
use serde_json::{Value, json};

use crate::{Coalition, Daemon, Network, Outside, RunError, Sandbox, Session, network::needs};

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
struct Stage<'a> {
    sandbox: &'a Sandbox,
    file: &'a DealFile,
    keys: Vec<String>,
    outside: &'a [Outside],
    /// The chains that have a node, by their place in the deal.
    started: Vec<usize>,
    /// Their nodes, in the deal's order.
    nodes: Vec<Daemon>,
    /// The agents, in the deal's order.
    agents: Vec<Daemon>,
}

fn folder(party: Party) -> String {
    format!("party-{party}")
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
    async fn set(
        sandbox: &'a Sandbox,
        file: &'a DealFile,
        pace: Pace,
        outside: &'a [Outside],
    ) -> Result<Self, RunError> {
        let deal = file.rules.deal();
        let is_ours = |&chain: &usize| outside.iter().all(|other| other.name != deal.chains[chain].name);
        let started: Vec<usize> = (0..deal.chains.len()).filter(is_ours).collect();
        let keys = (0..deal.parties.len()).map(async |party| sandbox.make_key(&folder(party)).await);
        let (keys, start) = (try_join_all(keys).await?, SystemTime::now());
        let nodes = try_join_all(started.iter().map(async |&index| {
            sandbox.start_node(&format!("chain-{index}"), &genesis(file, index, &keys, start), pace).await
        }));
        let mut stage =
            Self { sandbox, file, nodes: nodes.await?, keys, outside, started, agents: Vec::new() };
        stage.agents = try_join_all((0..deal.parties.len()).map(|party| stage.start_agent(party))).await?;
        Ok(stage)
    }

    async fn start_agent(&self, party: Party) -> Result<Daemon, RunError> {
        let rules = &self.file.rules;
        // The proposer must know every chain. The others follow only their own.
        let followed = rules.chains_of(party);
        let nodes =
            self.started.iter().zip(&self.nodes).filter(|(chain, _)| party == 0 || followed.contains(chain));
        let chains = nodes
            .map(|(&chain, node)| {
                (rules.deal().chains[chain].name.clone(), json!({ "url": node.told("url") }))
            })
            .chain(
                self.outside
                    .iter()
                    .filter_map(|chain| Some((chain.name.clone(), chain.tables.get(party)?.clone()))),
            );
        let config = json!({ "name": rules.name(party), "chain": Value::Object(chains.collect()) });
        self.sandbox.start_agent(&folder(party), &config, self.agents.get(party), &[]).await
    }

    fn chains(&self) -> Result<Vec<earnest_link::NamedChain>, RunError> {
        let key = SigningKey::from_bytes(&random()?);
        let chains = self.started.iter().zip(&self.nodes).map(|(&chain, node)| {
            let chain = &self.file.rules.deal().chains[chain];
            let ledger = Ledger::observer(&chain.name, Dialler::new(node.told("url"), None)?, key.clone());
            Ok((chain.name.clone(), Arc::new(ledger) as Arc<dyn Chain>))
        });
        chains
            .chain(self.outside.iter().map(|chain| Ok((chain.name.clone(), chain.observer.clone()))))
            .collect()
    }

    /// Connects to the processes.
    async fn network(&self) -> Result<Network, RunError> {
        let member = |(party, agent)| self.sandbox.member(self.file.rules.name(party), &folder(party), agent);
        let members = self.agents.iter().enumerate().map(member);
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
            if index >= self.agents.len() {
                let chain = &self.file.rules.deal().chains[self.started[index - self.agents.len()]];
                return self.sandbox.death_of(&format!("the node of {}", chain.name)).await;
            }
            if status.and_then(|status| status.signal()) != Some(SIGKILL)
                || !may_crash.get_mut(index).is_some_and(std::mem::take)
            {
                return self.sandbox.death_of(&format!("{}'s agent", self.file.rules.name(index))).await;
            }
            match self.start_agent(index).await {
                Ok(restarted) => self.agents[index] = restarted,
                Err(error) => return error,
            }
        }
    }

    /// Requires that each party holds what it began with, plus and minus exactly what the report is built
    /// from, and that together they hold all that there is. A chain's fees, within its reserve, are apart.
    async fn audit(
        &self,
        session: &Session,
        openings: &HashMap<&str, Vec<Vec<Amount>>>,
    ) -> Result<(), RunError> {
        let rules = &self.file.rules;
        for (index, link) in session.links.iter().enumerate() {
            let mut gains = vec![0i128; link.info.known.assets.len()];
            for party in 0..self.keys.len() {
                let opening = openings.get(link.name()).and_then(|openings| openings.get(party));
                let account = session.agreement().account(index, party);
                let balances = link.chain.balances(account).await.map_err(RunError::chain(link.name()))?;
                let (funded, flows) = (needs(self.file, party), session.history().flows(party));
                let holdings = link.info.known.assets.iter().zip(balances).zip(&mut gains);
                for (place, ((asset, balance), gain)) in holdings.enumerate() {
                    let is_this = |&&(contract, funds, _): &&(usize, Funds, i128)| {
                        rules.sites()[contract].chain == index
                            && rules.currency(contract, funds).0 == asset.symbol
                    };
                    let flow =
                        flows.iter().filter(is_this).fold(0i128, |sum, flow| sum.saturating_add(flow.2));
                    let before = opening
                        .map_or(funded.get(&(index, asset.symbol.as_str())), |opening| opening.get(place));
                    let change = balance.total.signed() - before.copied().map_or(0, Amount::signed);
                    let most_fees =
                        if place == 0 { link.most_fees(session.agreement(), index, party) } else { 0 };
                    if !(flow.saturating_sub(most_fees)..=flow).contains(&change) {
                        let name = rules.name(party);
                        return Err(RunError::Inconsistent(format!(
                            "{name}'s {} changed by {change} units, not {flow}",
                            asset.symbol
                        )));
                    }
                    *gain = gain.saturating_add(flow);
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
/// `outside` has those of its chains that run already.
pub async fn rehearse(
    sandbox: &Sandbox,
    file: &DealFile,
    cast: &[Vec<Deviation>],
    pace: Pace,
    outside: &[Outside],
    tell: impl FnMut(&Moment),
) -> Result<Report, RunError> {
    stage_and_play(sandbox, file, cast, pace, outside, None, tell).await
}

/// Plays one deal over real processes in lockstep, with a script in place of all but the compliant parties.
pub async fn rehearse_against(
    sandbox: &Sandbox,
    file: &DealFile,
    coalition: &Coalition<'_>,
    tell: impl FnMut(&Moment),
) -> Result<Report, RunError> {
    stage_and_play(sandbox, file, &coalition.cast(&file.rules), Pace::Lockstep, &[], Some(coalition), tell)
        .await
}

async fn stage_and_play(
    sandbox: &Sandbox,
    file: &DealFile,
    cast: &[Vec<Deviation>],
    pace: Pace,
    outside: &[Outside],
    coalition: Option<&Coalition<'_>>,
    mut tell: impl FnMut(&Moment),
) -> Result<Report, RunError> {
    let mut stage = Stage::set(sandbox, file, pace, outside).await?;
    let urls: Vec<String> = stage.nodes.iter().map(|node| node.told("url").into()).collect();
    let (network, mut openings) = (stage.network().await?, HashMap::new());
    let play = async {
        for chain in outside {
            openings.insert(chain.name.as_str(), chain.balances(network.members()).await?);
        }
        let mut session = network.start(file, cast).await?;
        if let Some(coalition) = coalition {
            let folders: Vec<_> = (0..cast.len()).map(|party| sandbox.path(&folder(party))).collect();
            coalition.perform(&mut session, &folders, &urls, &mut tell).await?;
        }
        session.finish(tell).await.map(|judgement| (session, judgement))
    };
    let (session, judgement) = tokio::select! {
        played = play => played?,
        error = stage.supervise(cast) => return Err(error),
    };
    stage.audit(&session, &openings).await?;
    match judgement.missed.iter().map(|(_, miss)| miss).min_by_key(|miss| miss.deadline) {
        Some(miss) => Err(RunError::Overrun {
            chain: file.rules.chain_name(miss.contract).into(),
            deadline: miss.deadline,
        }),
        None => Ok(judgement.report),
    }
}
