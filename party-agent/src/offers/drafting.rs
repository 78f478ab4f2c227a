//! The proposer's first steps: binds a deal to keys, chains and a start, and gathers what only the others can give.

use std::{collections::BTreeMap, sync::Arc};

use earnest_core::{ChainBinding, Party, Rules, Terms, fold_name, secp};
use earnest_proto::{agent::v1 as api, draft_hash, fixed, peer::v1 as wire, seal_terms};

use super::{
    handshake,
    secrets::{self, keys_of},
    signing::{Intent, Origin, Signing, parse_bid},
    vet,
};
use crate::{
    config::parse_key,
    engine::{
        chains::ChainIndex,
        live_deal::{LiveDeal, Secrets},
        messages::{Effect, Errand, PeerCall, PeerFailure, PeerReply, Proposal, Ticket},
        state::AgentState,
    },
    refusal::Refusal,
};

/// In bytes. One on Bitcoin has 65.
const LONGEST_ACCOUNT: usize = 96;

/// What the others are being asked for. Each round needs the answers of the one before.
#[derive(Clone, Copy)]
enum Round {
    Challenges,
    Accounts,
    Hashlocks,
}

/// Terms that still lack something.
struct Draft {
    terms: Terms,
    me: Party,
    addresses: Vec<String>,
    play: Option<api::Play>,
    /// The proposer's random bytes, and the others' challenges.
    nonce_parts: Vec<[u8; 32]>,
    round: Round,
    /// Answers still to come.
    awaited: usize,
}

pub(crate) struct Drafting {
    drafts: BTreeMap<Ticket, Draft>,
    allow_deviations: bool,
}

/// The agent's place in a deal that it is to propose.
fn own_party(agent: &AgentState, rules: &Rules, me: &str) -> Result<Party, Refusal> {
    let (deal, name) = (rules.deal(), if me.is_empty() { &agent.config.name } else { me });
    deal.party(name).ok_or_else(|| {
        let parties = deal.parties.join(", ");
        Refusal::bad(format!("the deal has no party {name:?}; say with --as which of {parties} you are"))
    })
}

/// A party's key and address, from the request or else from the configuration.
fn contact(agent: &AgentState, name: &str, given: &[api::Contact]) -> Result<([u8; 32], String), Refusal> {
    let is_named = |other: &str| other == name || fold_name(other) == fold_name(name);
    if let Some(contact) = given.iter().find(|contact| is_named(&contact.name)) {
        let key = parse_key(&contact.key)
            .ok_or_else(|| Refusal::bad(format!("{name}'s key is not 64 hex digits")))?;
        let peer = agent.config.peers.values().find(|peer| peer.key == key && contact.address.is_empty());
        let address = peer.and_then(|peer| peer.address.clone()).unwrap_or_else(|| contact.address.clone());
        let nowhere = || {
            Refusal::bad(format!(
                "no address is given for {name}, and the configuration has none for that key"
            ))
        };
        return Some((key, address)).filter(|(_, address)| !address.is_empty()).ok_or_else(nowhere);
    }
    let peer = agent.config.peers.iter().find(|(known, _)| is_named(known));
    peer.and_then(|(_, peer)| Some((peer.key, peer.address.clone()?))).ok_or_else(|| {
        Refusal::bad(format!(
            "where is {name}? Give --party {name}=KEY@ADDRESS, or add [peer.{name}] to the configuration"
        ))
    })
}

/// How long the others have to accept a proposal that does not say.
const USUAL_NOTICE_MS: u64 = 600_000;

/// Each chain's identity and annexes, with a stand-in in every place where accounts are listed; and a
/// start that is `start_in_ms` or more away, on a block of the first chain.
fn bind(agent: &AgentState, rules: &Rules, start_in_ms: u64) -> Result<(Vec<ChainBinding>, u64), Refusal> {
    let deal = rules.deal();
    let chain_indexes: Vec<ChainIndex> =
        deal.chains.iter().map(|chain| agent.chains.named(&chain.name)).collect::<Result<_, _>>()?;
    let present_ms = agent.chains.present_ms(chain_indexes.iter().copied(), agent.now_ms);
    let (mut bindings, mut annexes) = (Vec::new(), Vec::new());
    for &chain_index in &chain_indexes {
        let (chain, info) = (&agent.chains[chain_index], agent.chains[chain_index].usable(present_ms)?);
        let needed = chain.rules.annexes(rules);
        annexes.extend(
            needed.map_err(|why| Refusal::Unfit { chain: chain.name.clone(), why: why.to_string() })?,
        );
        let listed = if info.accounts_are_keys { 0 } else { deal.parties.len() };
        bindings.push(ChainBinding { id: info.id.clone(), accounts: vec![info.account.clone(); listed] });
    }
    if annexes.iter().any(|id| id == secp::ANNEX) {
        annexes.retain(|id| id != secp::ANNEX);
        let accounts = vec![agent.secp_address.to_vec(); deal.parties.len()];
        bindings.push(ChainBinding { id: secp::ANNEX.to_vec(), accounts });
    }
    bindings.extend(annexes.into_iter().map(|id| ChainBinding { id, accounts: Vec::new() }));
    // On chains whose blocks are made by hand, the present waits for the others to sign.
    let stands_still = |&chain_index: &ChainIndex| {
        agent.chains[chain_index].usable(present_ms).is_ok_and(|info| info.manual)
    };
    let start_in_ms =
        if start_in_ms > 0 || chain_indexes.iter().all(stands_still) { start_in_ms } else { USUAL_NOTICE_MS };
    let start_ms = chain_indexes.first().and_then(|&chain_index| {
        let tip_ms = agent.chains[chain_index].head?.tip_ms;
        let wait_ms = present_ms.saturating_add(start_in_ms).saturating_sub(tip_ms);
        wait_ms.checked_next_multiple_of(agent.chains[chain_index].block_interval_ms())?.checked_add(tip_ms)
    });
    Ok((bindings, start_ms.ok_or(Refusal::StartTooFar)?))
}

impl Draft {
    fn new(agent: &AgentState, Proposal { rules, request, random }: Proposal) -> Result<Self, Refusal> {
        let (deal, me) = (rules.deal(), own_party(agent, &rules, &request.me)?);
        if let Some(stray) = request.contacts.iter().find(|contact| deal.party(&contact.name).is_none()) {
            let parties = deal.parties.join(", ");
            return Err(Refusal::bad(format!("the deal has no party {:?}; it has {parties}", stray.name)));
        }
        let contacts = deal.parties.iter().enumerate().map(|(party, name)| match party == me {
            true => Ok((agent.identity.public_key(), String::new())),
            false => contact(agent, name, &request.contacts),
        });
        let (keys, addresses): (Vec<_>, Vec<_>) = contacts.collect::<Result<_, _>>()?;
        let (chains, start_ms) = bind(agent, &rules, request.start_in_ms)?;
        let mut nonce_parts = vec![[0; 32]; keys.len()];
        nonce_parts[me] = random;
        let terms = Terms { rules, keys, chains, hashlocks: Vec::new(), start_ms, nonce: random };
        Ok(Self {
            terms,
            me,
            addresses,
            play: request.play,
            nonce_parts,
            round: Round::Challenges,
            awaited: 0,
        })
    }

    fn others(&self) -> impl Iterator<Item = Party> + use<> {
        let me = self.me;
        (0..self.addresses.len()).filter(move |&party| party != me)
    }

    fn call(&mut self, agent: &mut AgentState, ticket: Ticket, party: Party, call: PeerCall) {
        self.awaited += 1;
        agent.effects.push(Effect::Peer {
            errand: Errand::Draft(ticket, party),
            address: self.addresses[party].clone(),
            call,
        });
    }

    fn ask_for_challenges(&mut self, agent: &mut AgentState, ticket: Ticket) {
        for party in self.others() {
            let request = wire::GetChallengeRequest { agent: self.terms.keys[party].into() };
            self.call(agent, ticket, party, PeerCall::Challenge(request));
        }
    }

    /// Puts the agent's own account for the nonce in every place where accounts are listed.
    fn name_own_accounts(&mut self, agent: &AgentState) -> Result<(), Refusal> {
        for (chain, binding) in self.terms.rules.deal().chains.iter().zip(&mut self.terms.chains) {
            if !binding.accounts.is_empty() {
                let chain_index = agent.chains.named(&chain.name)?;
                binding.accounts.fill(agent.chains[chain_index].rules.account_in(&self.terms.nonce));
            }
        }
        Ok(())
    }

    fn ask_for_accounts(&mut self, agent: &mut AgentState, ticket: Ticket) -> Result<(), Refusal> {
        (self.round, self.terms.nonce) = (Round::Accounts, secrets::nonce_of(&self.nonce_parts));
        self.name_own_accounts(agent)?;
        if self.terms.chains.iter().any(|binding| !binding.accounts.is_empty()) {
            for party in self.others() {
                let (key, challenge) = (self.terms.keys[party], self.nonce_parts[party]);
                let request = handshake::identify_request(&agent.identity, key, challenge, self.terms.nonce);
                self.call(agent, ticket, party, PeerCall::Identify(request));
            }
        }
        Ok(())
    }

    fn ask_for_hashlocks(&mut self, agent: &mut AgentState, ticket: Ticket) -> Result<(), Refusal> {
        self.round = Round::Hashlocks;
        self.terms.check_draft().map_err(Refusal::bad)?;
        let draft = draft_hash(&self.terms);
        self.terms.hashlocks = vec![[0; 32]; self.terms.rules.key_owners().len()];
        self.put_hashlocks(
            self.me,
            &secrets::hashlocks(&agent.identity, draft, Secrets::FromDraft, keys_of(&self.terms, self.me)),
        )?;
        for party in self.others() {
            let keys: Vec<u32> = keys_of(&self.terms, party).map(|key| key as u32).collect();
            if !keys.is_empty() {
                let key = self.terms.keys[party].into();
                let request = wire::GetHashlocksRequest { draft_hash: draft.to_vec(), keys, agent: key };
                self.call(agent, ticket, party, PeerCall::Hashlocks(request));
            }
        }
        Ok(())
    }

    fn put_hashlocks(&mut self, party: Party, given: &[impl AsRef<[u8]>]) -> Result<(), Refusal> {
        for (place, key) in keys_of(&self.terms, party).collect::<Vec<_>>().into_iter().enumerate() {
            let bytes = given.get(place).map_or(&[][..], AsRef::as_ref);
            self.terms.hashlocks[key] = fixed(bytes, "hashlock from a peer").map_err(Refusal::bad)?;
        }
        Ok(())
    }

    fn take(&mut self, party: Party, reply: Result<PeerReply, PeerFailure>) -> Result<(), Refusal> {
        let rules = self.terms.rules.clone();
        let unavailable = |why| Refusal::PeerUnavailable { name: rules.name(party).into(), why };
        self.awaited -= 1;
        match reply.map_err(|PeerFailure(why)| unavailable(why))? {
            PeerReply::Identity(found) => {
                let bindings = self.terms.chains.iter_mut().enumerate();
                for (place, binding) in bindings.filter(|(_, binding)| !binding.accounts.is_empty()) {
                    let lack = || match rules.deal().chains.get(place) {
                        Some(chain) => format!("it has no account on {}", chain.name),
                        None => "it names no secp256k1 key, which this deal needs".into(),
                    };
                    let own = found
                        .accounts
                        .iter()
                        .find(|own| own.chain_id == binding.id && own.account.len() <= LONGEST_ACCOUNT);
                    // A party needs no account on a chain where it has no contract, and its key stands in for one.
                    let is_needed =
                        place >= rules.deal().chains.len() || rules.chains_of(party).contains(&place);
                    let stand_in =
                        self.terms.keys[party].get(..binding.accounts[party].len()).filter(|_| !is_needed);
                    let account = own.map(|own| &own.account[..]).or(stand_in);
                    binding.accounts[party] = account.ok_or_else(|| unavailable(lack()))?.to_vec();
                }
            }
            PeerReply::Challenge(given) => {
                self.nonce_parts[party] =
                    fixed(&given.challenge, "challenge from a peer").map_err(Refusal::bad)?;
            }
            PeerReply::Hashlocks(given) => self.put_hashlocks(party, &given.hashlocks)?,
            PeerReply::Offer(_) => {}
        }
        Ok(())
    }
}

/// The deal that a proposal would be if it were made now, less what only the other parties can give.
pub(crate) fn preview(agent: &AgentState, proposal: Proposal) -> Result<LiveDeal, Refusal> {
    let mut draft = Draft::new(agent, proposal)?;
    draft.name_own_accounts(agent)?;
    let Draft { mut terms, me, play, .. } = draft;
    for binding in &mut terms.chains {
        let others = binding.accounts.iter_mut().enumerate().filter(|(party, _)| *party != me);
        others.for_each(|(party, account)| account.fill(party as u8 + 1));
    }
    terms.hashlocks = (0..terms.rules.key_owners().len()).map(|key| [key as u8; 32]).collect();
    let mut deal = LiveDeal::new(Arc::new(seal_terms(terms).map_err(Refusal::bad)?), me, me);
    let bid = play.map(|play| play.bid).filter(|bid| !bid.is_empty());
    deal.bid = bid.map(|bid| parse_bid(&deal, &bid)).transpose()?;
    vet::link(agent, &mut deal)?;
    Ok(deal)
}

impl Drafting {
    pub(crate) fn new(allow_deviations: bool) -> Self {
        Self { drafts: BTreeMap::new(), allow_deviations }
    }

    pub(crate) fn under_way(&self) -> usize {
        self.drafts.len()
    }

    pub(crate) fn begin(
        &mut self,
        agent: &mut AgentState,
        signing: &mut Signing,
        ticket: Ticket,
        proposal: Proposal,
    ) -> Result<(), Refusal> {
        let mut draft = Draft::new(agent, proposal)?;
        draft.ask_for_challenges(agent, ticket);
        self.go_on(agent, signing, ticket, draft)
    }

    pub(crate) fn heard(
        &mut self,
        agent: &mut AgentState,
        signing: &mut Signing,
        (ticket, party): (Ticket, Party),
        reply: Result<PeerReply, PeerFailure>,
    ) -> Result<(), Refusal> {
        // Another party's answer may have ended the draft.
        let Some(mut draft) = self.drafts.remove(&ticket) else { return Ok(()) };
        draft.take(party, reply)?;
        self.go_on(agent, signing, ticket, draft)
    }

    fn go_on(
        &mut self,
        agent: &mut AgentState,
        signing: &mut Signing,
        ticket: Ticket,
        mut draft: Draft,
    ) -> Result<(), Refusal> {
        while draft.awaited == 0 {
            match draft.round {
                Round::Challenges => draft.ask_for_accounts(agent, ticket)?,
                Round::Accounts => draft.ask_for_hashlocks(agent, ticket)?,
                Round::Hashlocks => break,
            }
        }
        if draft.awaited > 0 {
            self.drafts.insert(ticket, draft);
            return Ok(());
        }
        let agreement = Arc::new(seal_terms(draft.terms).map_err(Refusal::bad)?);
        let (id, mut deal) = (agreement.id(), LiveDeal::new(agreement, draft.me, draft.me));
        let intent = Intent::read(&deal, draft.play, self.allow_deviations)?;
        deal.addresses = draft.addresses;
        deal.nonce_parts = draft.nonce_parts;
        vet::link(agent, &mut deal)?;
        agent.deals.insert(id, Box::new(deal));
        signing.sign(agent, id, intent, Origin::Proposal(ticket));
        Ok(())
    }
}
