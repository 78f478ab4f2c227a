//! A copy of one deal, with what the agent knows of its parties and chains.

use std::{
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use earnest_core::{Deal, History, Party, Rules, fold_name};
use earnest_proto::agent::v1 as api;

use crate::engine::{
    chains::Timing,
    fees::{Charge, charges},
    live_deal::LiveDeal,
    state::AgentState,
};
use crate::offers::policy::worths::{PriceList, Worths};

/// Stands before and after a party's number, in place of its name. No name in a deal is shown as it came.
const MARK: char = '\u{e000}';

/// A chain time in UTC, with its milliseconds if it has any.
pub(crate) fn time_text(time_ms: u64) -> String {
    const YEAR_10000_MS: u64 = 253_402_300_800_000;
    let time = UNIX_EPOCH + Duration::from_millis(time_ms.min(YEAR_10000_MS - 1));
    let format = if time_ms.is_multiple_of(1000) {
        humantime::format_rfc3339_seconds
    } else {
        humantime::format_rfc3339_millis
    };
    format(time).to_string()
}

/// What one of the agent's chains asks of a deal.
#[derive(Clone, Copy, Default)]
pub(crate) struct Demands {
    pub(crate) least_delta_ms: u64,
    pub(crate) block_interval_ms: u64,
}

pub(crate) struct Snapshot {
    pub(crate) deal: LiveDeal,
    pub(crate) timings: Vec<Timing>,
    pub(crate) present_ms: u64,
    /// Why one of its chains cannot be used, if any cannot.
    pub(crate) chain_problem: Option<String>,
    /// For each of the deal's chains.
    pub(crate) demands: Vec<Demands>,
    pub(crate) charges: Vec<Charge>,
    /// For each party, the configuration's name for its key.
    pub(crate) known_as: Vec<Option<String>>,
    pub(super) prices: Option<PriceList>,
}

impl Snapshot {
    pub(crate) fn of(agent: &AgentState, deal: LiveDeal) -> Self {
        let (terms, present_ms) = (&deal.agreement, deal.present_ms(&agent.chains, agent.now_ms));
        let chains = deal
            .chain_indexes()
            .map(|chain_index| &agent.chains[chain_index])
            .filter(|_| !deal.phase.is_final());
        let problems =
            chains.filter_map(|chain| Some(format!("chain {}: {}", chain.name, chain.problem(present_ms)?)));
        let demands = |place: usize| {
            let own = &agent.chains[agent.chains.find(deal.chain_name(place))?];
            let info = own.info.as_ref()?;
            let (least_delta_ms, block_interval_ms) =
                (info.known.least_delta_ms, info.known.block_interval_ms);
            Some(Demands { least_delta_ms, block_interval_ms })
        };
        let known_as = |(party, key): (Party, &[u8; 32])| match party == deal.me {
            true => Some(agent.config.name.clone()),
            false => agent.config.peer_name(key).map(str::to_owned),
        };
        Self {
            timings: deal.timings(&agent.chains, agent.now_ms),
            chain_problem: problems.last(),
            demands: (0..terms.rules.deal().chains.len())
                .map(|place| demands(place).unwrap_or_default())
                .collect(),
            charges: charges(&deal, &agent.chains).collect(),
            known_as: terms.keys.iter().enumerate().map(known_as).collect(),
            prices: agent.config.policy.as_ref().map(|policy| PriceList::of(policy, &agent.chains, &deal)),
            present_ms,
            deal,
        }
    }

    /// The statement at the policy's prices, if there is a policy.
    pub(crate) fn worths(&self) -> Option<Worths> {
        Some(self.prices.as_ref()?.value(self.deal.agreement.rules.statement(self.deal.me, self.deal.bid)))
    }

    /// The deal's summary, in which a problem with its chains comes before its own.
    pub(crate) fn summary(&self) -> api::Summary {
        let summary = self.deal.summary();
        api::Summary { problem: self.problem().unwrap_or(summary.problem), ..summary }
    }

    /// Why what is shown of the deal may not be all, if it may not.
    fn problem(&self) -> Option<String> {
        let unread = self.deal.unread_chains();
        let partial = format!("the agent has not read {}, so this may not be all", unread.join(" and "));
        match &self.chain_problem {
            problem if unread.is_empty() => problem.clone(),
            Some(problem) => Some(format!("{partial}; {problem}")),
            None => Some(partial),
        }
    }

    /// The user's own name for a party. The proposer's name for a stranger proves nothing, and is marked so.
    pub(crate) fn name(&self, party: Party) -> String {
        let stranger = || format!("{} (stranger)", self.deal.agreement.rules.name(party));
        self.known_as.get(party).cloned().flatten().unwrap_or_else(stranger)
    }

    /// The same, but "you" for the user.
    pub(crate) fn label(&self, party: Party) -> String {
        match self.name(party) {
            _ if party == self.deal.me => "you".into(),
            name if fold_name(&name) == "you" => format!("your peer “{name}”"),
            name => name,
        }
    }

    pub(crate) fn has_signed(&self, party: Party) -> bool {
        self.deal.signatures[party].is_some() || self.deal.has_played()
    }

    pub(crate) fn parties(&self) -> Vec<api::Party> {
        let (deal, terms) = (&self.deal, &self.deal.agreement);
        let party = |party: Party| api::Party {
            name: terms.rules.name(party).into(),
            key: hex::encode(terms.keys[party]),
            is_you: party == deal.me,
            known_as: self.known_as[party].clone().unwrap_or_default(),
            label: self.label(party),
            signed: self.has_signed(party),
            has_offer: deal.reached.contains(party) || self.has_signed(party),
        };
        (0..terms.keys.len()).map(party).collect()
    }

    /// The deal's history with marks for names, so that [`Snapshot::in_own_names`] can fill in the user's own.
    pub(crate) fn marked_history(&self) -> History {
        let (history, deal) = (&self.deal.history, self.deal.agreement.rules.deal());
        let parties = (0..deal.parties.len()).map(|party| format!("{MARK}{party}{MARK}")).collect();
        // No rule depends on a name.
        let Ok(rules) = Rules::new(Deal { parties, ..deal.clone() }) else { return history.clone() };
        let mut marked = History::new(Arc::new(rules), history.clock().start_ms);
        for entry in history.entries().iter().cloned() {
            match entry.result {
                Ok(_) => marked
                    .accept(entry.contract, entry.stamp, entry.sender, entry.call, entry.proof)
                    .unwrap_or_default(),
                Err(reason) => marked.refuse(
                    entry.contract,
                    entry.stamp,
                    entry.sender,
                    entry.call,
                    reason.replace(MARK, ""),
                ),
            }
        }
        marked
    }

    pub(crate) fn in_own_names(&self, marked: &str) -> String {
        let piece = |(place, piece): (usize, &str)| match piece.parse() {
            Ok(party) if place % 2 == 1 => self.name(party),
            _ => piece.to_owned(),
        };
        marked.split(MARK).enumerate().map(piece).collect()
    }
}
