//! The proposer's side: drafts the terms, gathers hashlocks, and carries signatures between the parties.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use earnest_core::{Agreement, ChainBinding, DealId, Party, Rules, Scheme, Terms, fold_name};
use earnest_dealfile::{DealFile, Options, Source};
use earnest_proto::{
    agent::v1::{self as api, Phase, propose_request},
    deal::v1::Signature,
    decode_deal, draft_hash, fixed,
    peer::v1::{self as wire, peer_service_client::PeerServiceClient},
    seal_terms,
};
use earnest_service::{Dialler, lock, random, status_text};
use futures::future::{join_all, try_join_all};
use tonic::{Response, Status, transport::Channel};

use crate::{
    Shared, book,
    config::parse_key,
    deal::Deal,
    error::{Refusal, tame},
};

pub(crate) type PeerClient = PeerServiceClient<Channel>;

/// Longer than a peer holds an offer open for its user.
const PEER_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// How offering a deal to one party ended.
enum Answer {
    Signed,
    Refused(String),
    /// The start came first, so nobody declined it.
    Lapsed,
    /// The deal is no longer one to offer.
    Moot,
}

impl Shared {
    fn peer(&self, address: &str) -> Result<PeerClient, Refusal> {
        let mut peers = lock(&self.peers);
        if let Some(client) = peers.get(address) {
            return Ok(client.clone());
        }
        let configured = self.config.peers.values().find(|peer| peer.address.as_deref() == Some(address));
        let dialler =
            Dialler::new(address, configured.and_then(|peer| peer.ca.as_deref())).map_err(Refusal::bad)?;
        if peers.len() >= 1024 {
            peers.clear();
        }
        let client = PeerServiceClient::new(dialler.channel()).max_decoding_message_size(64 << 10);
        Ok(peers.entry(address.into()).or_insert(client).clone())
    }

    /// Makes one call to a peer. A connection that goes silent is dropped, so the next call makes another.
    async fn ask<T, F>(
        &self,
        name: &str,
        address: &str,
        call: impl FnOnce(PeerClient) -> F,
    ) -> Result<T, Refusal>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let why = match tokio::time::timeout(PEER_TIMEOUT, call(self.peer(address)?)).await {
            Ok(Ok(response)) => return Ok(response.into_inner()),
            Ok(Err(status)) => tame(&status_text(&status)),
            Err(_) => {
                lock(&self.peers).remove(address);
                "it does not answer".into()
            }
        };
        Err(Refusal::PeerUnavailable { name: name.into(), why })
    }

    fn read_deal(&self, source: Option<propose_request::Source>) -> Result<Arc<Rules>, Refusal> {
        let file = match source.ok_or_else(|| Refusal::bad("the request holds no deal"))? {
            propose_request::Source::Deal(deal) => return decode_deal(deal).map_err(Refusal::bad),
            propose_request::Source::File(file) => file,
        };
        let scheme = match file.scheme.as_str() {
            "" => None,
            "auto" => Some(None),
            "paths" => Some(Some(Scheme::Paths)),
            "tree" => Some(Some(Scheme::Tree)),
            other => return Err(Refusal::bad(format!("there is no scheme {other:?}"))),
        };
        let network =
            self.book().chains.iter().filter_map(|chain| Some(chain.info.as_ref()?.known.clone())).collect();
        let delta_ms = (file.delta_ms > 0).then_some(file.delta_ms);
        let options = Options {
            unhedged: file.unhedged,
            scheme,
            delta_ms,
            network: Some(network),
            ..Options::default()
        };
        let source = Source::new(&file.name, &file.content).map_err(Refusal::bad)?;
        Ok(DealFile::parse(&source, &options).map_err(Refusal::bad)?.rules)
    }

    /// A party's key and address, from the request or else from the configuration.
    fn contact(&self, name: &str, given: &[api::Contact]) -> Result<([u8; 32], String), Refusal> {
        let is_named = |other: &str| other == name || fold_name(other) == fold_name(name);
        if let Some(contact) = given.iter().find(|contact| is_named(&contact.name)) {
            let key = parse_key(&contact.key)
                .ok_or_else(|| Refusal::bad(format!("{name}'s key is not 64 hex digits")))?;
            return Ok((key, contact.address.clone()));
        }
        let peer = self.config.peers.iter().find(|(known, _)| is_named(known));
        peer.and_then(|(_, peer)| Some((peer.key, peer.address.clone()?))).ok_or_else(|| {
            Refusal::bad(format!(
                "where is {name}? Give --party {name}=KEY@ADDRESS, or add [peer.{name}] to the configuration"
            ))
        })
    }

    /// Each chain's identity, with this agent's account in every place where accounts are listed; and a
    /// start that is `start_in_ms` or more away, on a block of the first chain.
    fn bind(&self, rules: &Rules, start_in_ms: u64) -> Result<(Vec<ChainBinding>, u64), Refusal> {
        let (book, now, deal) = (self.book(), Instant::now(), rules.deal());
        let slots = deal
            .chains
            .iter()
            .map(|chain| self.slot(&chain.name).ok_or_else(|| Refusal::UnknownChain(chain.name.clone())));
        let slots: Vec<usize> = slots.collect::<Result<_, _>>()?;
        let present_ms = slots.iter().map(|&slot| book.chains[slot].present_ms(now)).max().unwrap_or(0);
        let (mut bindings, mut start_ms) = (Vec::new(), None);
        for slot in slots {
            let info = self.usable(&book, slot, present_ms)?;
            let accounts = if info.accounts_are_keys {
                Vec::new()
            } else {
                vec![info.account.clone(); deal.parties.len()]
            };
            bindings.push(ChainBinding { id: info.id.clone(), accounts });
            let tip_ms = book.chains[slot].head.map_or(0, |head| head.tip_ms);
            let wait_ms = present_ms.saturating_add(start_in_ms).saturating_sub(tip_ms);
            start_ms = start_ms.or(wait_ms
                .checked_next_multiple_of(info.known.block_interval_ms)
                .and_then(|ms| ms.checked_add(tip_ms)));
        }
        Ok((bindings, start_ms.ok_or(Refusal::StartTooFar)?))
    }

    async fn fill_accounts(&self, terms: &mut Terms, me: Party, addresses: &[String]) -> Result<(), Refusal> {
        if terms.chains.iter().all(|binding| binding.accounts.is_empty()) {
            return Ok(());
        }
        for party in (0..addresses.len()).filter(|&party| party != me) {
            let name = terms.rules.name(party);
            let found = self
                .ask(name, &addresses[party], |mut peer| async move {
                    peer.identify(wire::IdentifyRequest {}).await
                })
                .await?;
            for (binding, chain) in terms
                .chains
                .iter_mut()
                .zip(&terms.rules.deal().chains)
                .filter(|(b, _)| !b.accounts.is_empty())
            {
                let account =
                    found.accounts.iter().find(|own| own.chain_id == binding.id && own.account.len() <= 64);
                let lacking = || Refusal::PeerUnavailable {
                    name: name.into(),
                    why: format!("it has no account on {}", chain.name),
                };
                binding.accounts[party] = account.ok_or_else(lacking)?.account.clone();
            }
        }
        Ok(())
    }

    async fn gather_hashlocks(
        &self,
        terms: &Terms,
        me: Party,
        addresses: &[String],
    ) -> Result<Vec<[u8; 32]>, Refusal> {
        let (draft, owners) = (draft_hash(terms), terms.rules.key_owners());
        let keys_of = |party: Party| (0..owners.len()).filter(move |&key| owners[key] == party);
        let others = (0..addresses.len()).filter(|&party| party != me && owners.contains(&party));
        let answers = try_join_all(others.map(|party| async move {
            let request = wire::GetHashlocksRequest {
                draft_hash: draft.to_vec(),
                keys: keys_of(party).map(|key| key as u32).collect(),
            };
            let call = |mut peer: PeerClient| async move { peer.get_hashlocks(request).await };
            Ok::<_, Refusal>((
                party,
                self.ask(terms.rules.name(party), &addresses[party], call).await?.hashlocks,
            ))
        }));
        let mut hashlocks = vec![[0; 32]; owners.len()];
        keys_of(me).for_each(|key| hashlocks[key] = self.identity.hashlock(&draft, key));
        for (party, given) in answers.await? {
            for (place, key) in keys_of(party).enumerate() {
                hashlocks[key] = fixed(given.get(place).map_or(&[], Vec::as_slice), "hashlock from a peer")
                    .map_err(Refusal::bad)?;
            }
        }
        Ok(hashlocks)
    }

    /// Drafts a deal, signs it, and starts to offer it.
    pub(crate) async fn propose(
        self: Arc<Self>,
        request: api::ProposeRequest,
    ) -> Result<Arc<Agreement>, Refusal> {
        let _place = self.admit()?;
        let rules = self.read_deal(request.source)?;
        let (deal, name) =
            (rules.deal(), if request.me.is_empty() { &self.config.name } else { &request.me });
        let unnamed = || {
            Refusal::bad(format!(
                "the deal has no party {name:?}; say with --as which of {} you are",
                deal.parties.join(", ")
            ))
        };
        let me = deal.party(name).ok_or_else(unnamed)?;
        if let Some(stray) = request.contacts.iter().find(|contact| deal.party(&contact.name).is_none()) {
            let parties = deal.parties.join(", ");
            return Err(Refusal::bad(format!("the deal has no party {:?}; it has {parties}", stray.name)));
        }
        let own = || Ok((self.identity.public_key(), String::new()));
        let contacts = deal
            .parties
            .iter()
            .enumerate()
            .map(|(party, name)| if party == me { own() } else { self.contact(name, &request.contacts) });
        let (keys, addresses): (Vec<_>, Vec<_>) = contacts.collect::<Result<_, _>>()?;
        addresses
            .iter()
            .enumerate()
            .filter(|(party, _)| *party != me)
            .try_for_each(|(_, address)| self.peer(address).map(drop))?;

        let (chains, start_ms) = self.bind(&rules, request.start_in_ms)?;
        let nonce = random().map_err(Refusal::bad)?;
        let mut terms = Terms { rules, keys, chains, hashlocks: Vec::new(), start_ms, nonce };
        self.fill_accounts(&mut terms, me, &addresses).await?;
        terms.check_draft().map_err(Refusal::bad)?;
        terms.hashlocks = self.gather_hashlocks(&terms, me, &addresses).await?;
        let agreement = Arc::new(seal_terms(terms).map_err(Refusal::bad)?);

        let (id, intent) = (agreement.id(), self.intent(&agreement, me, request.play)?);
        let mut deal = Deal::new(agreement.clone(), me, me);
        deal.addresses = addresses;
        self.add(&mut self.book(), deal, true)?;
        self.clone().sign(id, intent).await.inspect_err(|_| self.discard_unsigned(id))?;
        tokio::spawn(self.clone().offer_to_all(id));
        Ok(agreement)
    }

    /// Gathers every party's signature, and then gives every party all of them.
    pub(crate) async fn offer_to_all(self: Arc<Self>, id: DealId) {
        let Some((terms, me)) = self.book().deals.get(&id).map(|deal| (deal.agreement.clone(), deal.me))
        else {
            return;
        };
        let (agent, others) = (&self, || (0..terms.keys.len()).filter(move |&party| party != me));
        let gathered = try_join_all(others().map(|party| async move {
            match agent.offer_to(id, party).await {
                Answer::Signed => Ok(()),
                other => Err((party, other)),
            }
        }));
        if let Err((party, answer)) = gathered.await {
            let name = terms.rules.name(party);
            let (phase, problem) = match answer {
                Answer::Refused(why) => (Phase::Rejected, format!("{name} refused: {why}")),
                Answer::Lapsed => (Phase::Expired, format!("{name} did not sign by the start")),
                Answer::Signed | Answer::Moot => return,
            };
            return self.give_up(id, phase, problem).await;
        }
        while self.clone().activate(id).await.is_err_and(|refusal| refusal.is_passing()) {
            tokio::time::sleep(LONGEST_PAUSE / 10).await;
        }
        // With two parties, the other had both signatures when it signed.
        if terms.keys.len() > 2 {
            join_all(others().map(|party| self.offer_to(id, party))).await;
        }
    }

    /// Ends an offer on a peer's word, but only once the chains show that it was never played. An agent that
    /// was restored from a backup may have had every signature before, and locked money.
    async fn give_up(&self, id: DealId, phase: Phase, problem: String) {
        let is_decided = |book: &mut book::Book| {
            let Some(deal) = book.deals.get_mut(&id).filter(|deal| !deal.phase.is_final()) else {
                return true;
            };
            if deal.phase != Phase::Signed || deal.has_played() {
                deal.problem.clear();
                return true;
            }
            deal.problem.clone_from(&problem);
            let is_synced = deal.is_synced();
            if is_synced {
                book.set_phase(id, phase);
                self.work.notify_one();
            }
            is_synced
        };
        // If the agent stops first, its next start makes the offer again.
        let _ = self.until(is_decided).await;
    }

    /// The offer as it now stands, unless the time for it is over.
    fn current_offer(
        &self,
        id: DealId,
        party: Party,
    ) -> Option<(Arc<Agreement>, String, wire::OfferRequest)> {
        let book = self.book();
        let deal = book.deals.get(&id).filter(|deal| matches!(deal.phase, Phase::Signed | Phase::Active))?;
        if book::present_ms(deal, &book.chains, Instant::now()) > deal.expiry_ms() {
            return None;
        }
        let signers =
            [deal.me].into_iter().chain((0..deal.signatures.len()).filter(|&other| other != deal.me));
        let signatures = signers.filter_map(|party| {
            Some(Signature { party: party as u32, signature: deal.signatures[party]?.to_vec() })
        });
        let (terms, proposer) = (deal.agreement.encoded().to_vec(), self.identity.public_key().to_vec());
        Some((
            deal.agreement.clone(),
            deal.addresses.get(party)?.clone(),
            wire::OfferRequest { terms, proposer, signatures: signatures.collect() },
        ))
    }

    async fn offer_to(&self, id: DealId, party: Party) -> Answer {
        let mut pause = Duration::from_millis(20);
        while let Some((terms, address, offer)) = self.current_offer(id, party) {
            self.faults.point();
            let answer = self
                .ask(terms.rules.name(party), &address, |mut peer| async move { peer.offer(offer).await })
                .await;
            self.faults.point();
            {
                let mut book = self.book();
                let Ok(deal) = book.deal(id) else { break };
                match answer {
                    Ok(answer) if answer.lapsed => return Answer::Lapsed,
                    Ok(answer) if !answer.refusal.is_empty() => {
                        return Answer::Refused(tame(&answer.refusal));
                    }
                    Ok(answer) if answer.signature.is_empty() => deal.problem.clear(),
                    Ok(answer) => {
                        deal.add_signatures(&[Signature {
                            party: party as u32,
                            signature: answer.signature,
                        }]);
                        deal.problem.clear();
                        deal.tell_watchers();
                        let forged = || Answer::Refused("the agent at its address has another key".into());
                        return deal.signatures[party].map_or_else(forged, |_| Answer::Signed);
                    }
                    Err(refusal) => deal.problem = refusal.to_string(),
                }
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
        Answer::Moot
    }
}
