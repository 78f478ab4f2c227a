//! Running chains and agents, and how a deal is started among them.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use earnest_core::{Agreement, Amount, DealError, Deviation, Funds, Party, Rules, fold_name};
use earnest_dealfile::DealFile;
use earnest_link::{Chain, KnownChain};
use earnest_proto::{
    agent::v1::{self as api, Phase},
    encode_deal, open_terms,
};
use futures::future::try_join_all;
use tonic::Code;

use crate::{
    Member, RunError, Session,
    member::{PATIENCE, POLL},
    session::{Link, Streams},
};

/// Running chains and agents.
#[derive(Clone)]
pub struct Network {
    links: Vec<Link>,
    members: Vec<Member>,
    notice_ms: u64,
}

/// What a party needs for a deal, by the chain's place in the deal and by symbol, in base units.
pub(crate) fn needs(file: &DealFile, party: Party) -> BTreeMap<(usize, &str), Amount> {
    let mut needs = BTreeMap::new();
    for (contract, action, amount) in file.rules.stakes(party, file.bids[party]) {
        let (symbol, _) = file.rules.currency(contract, action.funds().unwrap_or(Funds::Premium));
        let total: &mut Amount = needs.entry((file.rules.sites()[contract].chain, symbol)).or_default();
        *total = total.checked_add(amount).unwrap_or(Amount::MAX);
    }
    needs
}

/// A party's bid, unless it is absent or out of range.
pub(crate) fn bid_of(file: &DealFile, party: Party) -> Option<Amount> {
    file.rules.deal().bidding()?.bid_of(party, file.bids.get(party).copied().flatten())
}

fn play(file: &DealFile, cast: &[Vec<Deviation>], party: Party) -> api::Play {
    let bid = bid_of(file, party)
        .map(|bid| bid.decimal(file.rules.currency(file.rules.legs()[party].contract, Funds::Asset).1));
    api::Play {
        bid: bid.map(|bid| bid.to_string()).unwrap_or_default(),
        deviations: cast
            .get(party)
            .into_iter()
            .flatten()
            .map(|deviation| deviation.text(&file.rules))
            .collect(),
    }
}

impl Network {
    /// Connects to the chains, whose clients must hear of every contract.
    pub async fn connect(
        chains: Vec<(String, Arc<dyn Chain>)>,
        members: Vec<Member>,
    ) -> Result<Self, RunError> {
        let links = try_join_all(chains.into_iter().map(|(name, chain)| async move {
            Ok::<_, RunError>(Link { info: chain.connect().await.map_err(RunError::chain(&name))?, chain })
        }));
        Ok(Self { links: links.await?, members, notice_ms: 0 })
    }

    /// Gives the parties at least this long to sign each deal.
    #[must_use]
    pub fn with_notice(self, notice_ms: u64) -> Self {
        Self { notice_ms, ..self }
    }

    /// The chains, for reading a deal file against them.
    pub fn known_chains(&self) -> Vec<KnownChain> {
        self.links.iter().map(|link| link.info.known.clone()).collect()
    }

    /// The same rules, with soft deadlines also on each chain that has them here.
    pub(crate) fn soften(&self, rules: Arc<Rules>) -> Result<Arc<Rules>, DealError> {
        let (deal, stated) = (rules.deal(), rules.deal().soft_chains());
        let is_soft = |&chain: &usize| {
            let mut named = self.links.iter().filter(|link| link.name() == deal.chains[chain].name);
            stated.contains(chain) || named.any(|link| link.chain.habits().has_soft_deadlines)
        };
        match (0..deal.chains.len()).filter(is_soft).collect() {
            soft if soft == stated => Ok(rules),
            soft => rules.with_soft_chains(soft).map(Arc::new),
        }
    }

    /// The agents.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The deal's chains and its parties' agents, in the deal's order.
    fn cast_for(&self, deal: &earnest_core::Deal) -> Result<(Vec<Link>, Vec<Member>), RunError> {
        let missing = |what, name: &str| RunError::Missing { what, name: name.into() };
        let link = |name: &str| {
            self.links.iter().find(|link| link.name() == name).ok_or_else(|| missing("chain", name))
        };
        let member = |name: &String| {
            self.members
                .iter()
                .find(|member| fold_name(&member.name) == fold_name(name))
                .ok_or_else(|| missing("party", name))
        };
        let links = deal.chains.iter().map(|chain| link(&chain.name).cloned()).collect::<Result<_, _>>()?;
        Ok((links, deal.parties.iter().map(|name| member(name).cloned()).collect::<Result<_, _>>()?))
    }

    /// Has each agent draw from the faucets whatever it lacks for the deal, and waits for that to arrive.
    pub async fn fund(&self, file: &DealFile) -> Result<(), RunError> {
        let (_, members) = self.cast_for(file.rules.deal())?;
        let drawn = try_join_all(members.iter().enumerate().map(|(party, member)| async move {
            for draw in lacking(file, party, member).await? {
                member.client.clone().draw(draw).await.map_err(RunError::agent(&member.name))?;
            }
            Ok::<_, RunError>(())
        }));
        tokio::time::timeout(PATIENCE, drawn).await.map_err(|_| RunError::TimedOut("the faucet"))??;
        wait_for_funds(file, &members, PATIENCE, "the faucet").await
    }

    /// Has the first party propose the deal and the others accept it, each with its deviations.
    pub async fn start(&self, file: &DealFile, cast: &[Vec<Deviation>]) -> Result<Session, RunError> {
        let (links, members) = self.cast_for(file.rules.deal())?;
        let chains: Vec<(String, u64)> = links.iter().map(|link| (link.name().into(), 0)).collect();
        let streams = Streams::open(&links);
        try_join_all(members.iter().map(|member| member.sync(&chains))).await?;
        let contacts = try_join_all(members.iter().map(|member| async {
            let key = member.status().await?.key;
            Ok::<_, RunError>(api::Contact {
                name: member.name.clone(),
                key,
                address: member.peer_url.clone(),
            })
        }));
        let mut request = api::ProposeRequest {
            source: Some(api::propose_request::Source::AnyDeal(encode_deal(file.rules.deal()))),
            me: file.rules.name(0).into(),
            contacts: contacts.await?,
            start_in_ms: 0,
            play: Some(play(file, cast, 0)),
        };
        // The start is as near as will do, since steps count from it. If it proves too near, it is moved out.
        let is_manual = links.iter().all(|link| link.info.manual);
        let leap_ms = links.iter().map(|link| link.chain.habits().least_notice_ms).max();
        let least_ms = leap_ms.unwrap_or(0).min(file.rules.deal().delta_ms / 2).max(self.notice_ms);
        // A lapsed offer holds its funds for up to a step, so where steps are long it pays to allow more at once.
        let least_ms = least_ms.max((file.rules.deal().delta_ms / 8).min(20_000));
        for attempt in 0..3 {
            request.start_in_ms =
                if is_manual { 0 } else { least_ms + ((50 + 50 * members.len() as u64) << (3 * attempt)) };
            match agree(file, cast, &members, &request).await {
                Ok(agreement) => {
                    let agreement = with_rules(agreement, file.rules.clone());
                    let bids = (0..members.len()).map(|party| bid_of(file, party)).collect();
                    return Ok(Session::new(agreement, links, members, streams, cast.to_vec(), bids));
                }
                Err(RunError::Lapsed) if !is_manual => {
                    wait_for_funds(file, &members, 2 * PATIENCE, "a lapsed offer to expire").await?;
                }
                Err(error) => return Err(error),
            }
        }
        Err(RunError::Lapsed)
    }

    /// Takes up a deal that was started earlier. `bids` has each party's bid, where it has one.
    pub fn resume(
        &self,
        agreement: Agreement,
        cast: Vec<Vec<Deviation>>,
        bids: Vec<Option<Amount>>,
    ) -> Result<Session, RunError> {
        let (links, members) = self.cast_for(agreement.rules.deal())?;
        // On a chain that was made anew the contracts are empty, and every party would seem to have walked away.
        if let Some((link, bound)) =
            links.iter().zip(&agreement.chains).find(|(link, bound)| link.info.id != bound.id)
        {
            let (expected, found) = (hex::encode(&bound.id), hex::encode(&link.info.id));
            return Err(RunError::chain(link.name())(earnest_link::ChainError::OtherChain {
                expected,
                found,
            }));
        }
        let streams = Streams::open(&links);
        Ok(Session::new(agreement, links, members, streams, cast, bids))
    }
}

/// Signed terms do not name the premium unit, so rules that do stand in for their equals.
pub(crate) fn with_rules(agreement: Agreement, rules: Arc<Rules>) -> Agreement {
    if agreement.rules.deal() != rules.deal() {
        return agreement;
    }
    let terms = earnest_core::Terms { rules, ..(*agreement).clone() };
    Agreement::new(terms, agreement.encoded().to_vec()).unwrap_or(agreement)
}

/// Waits until every party has the deal's money free. `source` says where that is to come from.
async fn wait_for_funds(
    file: &DealFile,
    members: &[Member],
    limit: Duration,
    source: &'static str,
) -> Result<(), RunError> {
    let freed = try_join_all(members.iter().enumerate().map(|(party, member)| async move {
        while !lacking(file, party, member).await?.is_empty() {
            tokio::time::sleep(5 * POLL).await;
        }
        Ok::<_, RunError>(())
    }));
    tokio::time::timeout(limit, freed).await.map_err(|_| RunError::TimedOut(source))?.map(drop)
}

/// The draws that would give a party what it needs.
async fn lacking(file: &DealFile, party: Party, member: &Member) -> Result<Vec<api::DrawRequest>, RunError> {
    let held = member
        .call(|mut client| async move { client.get_balances(api::GetBalancesRequest {}).await })
        .await?;
    let (deal, number) =
        (file.rules.deal(), |text: &str| text.parse::<earnest_core::Decimal>().unwrap_or_default());
    let draws = needs(file, party).into_iter().filter_map(|((index, symbol), units)| {
        let chain = &deal.chains[index];
        let asset = deal.assets.iter().find(|asset| asset.chain == index && asset.symbol == symbol);
        let needed = units.decimal(asset.map_or(chain.decimals, |asset| asset.decimals));
        let balance =
            held.balances.iter().find(|balance| balance.chain == chain.name && balance.asset == symbol);
        let free =
            balance.and_then(|balance| number(&balance.amount).plus(number(&balance.reserved).negated()));
        let short = needed
            .plus(free.unwrap_or_default().negated())
            .filter(|short| *short > earnest_core::Decimal::ZERO)?;
        Some(api::DrawRequest { chain: chain.name.clone(), asset: symbol.into(), amount: short.to_string() })
    });
    Ok(draws.collect())
}

async fn agree(
    file: &DealFile,
    cast: &[Vec<Deviation>],
    members: &[Member],
    request: &api::ProposeRequest,
) -> Result<Agreement, RunError> {
    let proposer = &members[0];
    let signing = |error| match error {
        RunError::Agent { status, .. } if status.code() == Code::OutOfRange => RunError::Lapsed,
        other => other,
    };
    let proposed = proposer.call(|mut client| async move { client.propose(request.clone()).await }).await;
    let proposed = proposed.map_err(signing)?;
    let agreement = open_terms(&proposed.terms).map_err(|error| RunError::NotAgreed(error.to_string()))?;
    let id = &agreement.id().to_string();
    let ended = |summary: api::Summary| match summary.phase() {
        Phase::Expired => RunError::Lapsed,
        _ => RunError::NotAgreed(summary.problem),
    };
    let all_active = try_join_all(members.iter().enumerate().map(|(party, member)| async move {
        loop {
            match member.summary(id).await?.map(|summary| (summary.phase(), summary)) {
                Some((Phase::Active | Phase::Finished, _)) => return Ok(()),
                Some((Phase::Offered, _)) => {
                    let accept = || api::AcceptRequest {
                        id: id.clone(),
                        play: Some(play(file, cast, party)),
                        despite_prices: false,
                    };
                    let accepted =
                        member.call(|mut client| async move { client.accept(accept()).await }).await;
                    // The offer may lapse between the two calls.
                    if accepted.is_err()
                        && member.summary(id).await?.is_none_or(|now| now.phase() == Phase::Expired)
                    {
                        return Err(RunError::Lapsed);
                    }
                    accepted.map_err(signing)?;
                }
                None | Some((Phase::Signed, _)) => tokio::time::sleep(POLL).await,
                Some((_, summary)) => return Err(ended(summary)),
            }
        }
    }));
    tokio::time::timeout(PATIENCE, all_active)
        .await
        .map_err(|_| RunError::TimedOut("the parties to sign"))??;
    Ok(agreement)
}
