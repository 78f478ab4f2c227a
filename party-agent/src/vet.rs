//! What terms must pass before the agent signs them.

use std::time::Instant;

use earnest_core::{DealId, Funds, duration_text};
use earnest_link::ChainInfo;
use earnest_proto::{agent::v1::Phase, draft_hash};
use tokio::sync::SemaphorePermit;

use crate::{
    Shared,
    book::{self, Book},
    deal::{Attachment, Deal},
    error::Refusal,
};

const LATEST_START_MS: u64 = 30 * 24 * 3_600_000;

impl Shared {
    /// Puts a deal in the book. `synced` says that no call to its contracts can have been missed.
    /// Otherwise it gets its first look when a chain has told those calls.
    pub(crate) fn add(&self, book: &mut Book, mut deal: Deal, synced: bool) -> Result<(), Refusal> {
        self.attach(&mut deal, synced)?;
        if deal.signatures[deal.me].is_some() {
            self.follow_contracts(&deal);
        }
        let id = deal.agreement.id();
        book.deals.insert(id, Box::new(deal));
        if synced {
            book.touch(id);
        }
        Ok(())
    }

    /// Asks the chains for a deal's events. This waits until the agent signs, since it can cost them a search.
    pub(crate) fn follow_contracts(&self, deal: &Deal) {
        for slot in deal.attachments.iter().map(|attachment| attachment.slot) {
            deal.contracts_on(slot).for_each(|contract| self.links[slot].chain.watch(&contract));
        }
    }

    /// Refuses an offer whose contracts were called before the agent signed. No compliant party does that,
    /// and looking for a call from long ago would keep the chain from telling of the live deals.
    pub(crate) async fn check_untouched(&self, id: DealId) -> Result<(), Refusal> {
        let mut contracts = Vec::new();
        if let Some(deal) = self.book().deals.get(&id).filter(|deal| deal.phase == Phase::Offered) {
            for slot in deal.attachments.iter().map(|attachment| attachment.slot) {
                contracts.extend(deal.contracts_on(slot).map(|contract| (&self.links[slot], contract)));
            }
        }
        for (link, contract) in contracts {
            let chain = || link.name.clone();
            match link.chain.is_untouched(&contract).await {
                Ok(true) => {}
                Ok(false) => {
                    return Err(Refusal::Unfit {
                        chain: chain(),
                        why: "their contract has been called already".into(),
                    });
                }
                Err(error) => {
                    return Err(Refusal::ChainUnavailable { chain: chain(), why: error.to_string() });
                }
            }
        }
        Ok(())
    }

    pub(crate) fn attach(&self, deal: &mut Deal, synced: bool) -> Result<(), Refusal> {
        if deal.attachments.is_empty() {
            let attach = |chain: usize| {
                let name = &deal.agreement.rules.deal().chains[chain].name;
                let slot = self.slot(name).ok_or_else(|| Refusal::UnknownChain(name.clone()))?;
                Ok(Attachment { chain, slot, synced, timer: None })
            };
            deal.attachments =
                deal.agreement.rules.chains_of(deal.me).into_iter().map(attach).collect::<Result<_, _>>()?;
        }
        Ok(())
    }

    /// Refuses any new deal while it could endanger the live ones.
    pub(crate) fn check_capacity(&self, book: &Book) -> Result<(), Refusal> {
        if let Some(why) = self.store.trouble() {
            Err(Refusal::Disk(why))
        } else if book.deals.len() > self.config.max_live_deals {
            Err(Refusal::Overloaded("it has as many live deals as max_live_deals allows"))
        } else if book.unsent + book.queued() > self.config.max_backlog {
            Err(Refusal::Overloaded("its live deals have a backlog"))
        } else {
            Ok(())
        }
    }

    /// A place among the new deals that are being read, drafted or signed. It is asked for before any
    /// costly work, so that turning a deal away costs the live ones next to nothing.
    pub(crate) fn admit(&self) -> Result<SemaphorePermit<'_>, Refusal> {
        self.check_capacity(&self.book())?;
        self.new_deals.try_acquire().map_err(|_| Refusal::Overloaded("too many new deals have come at once"))
    }

    /// A chain's description, if the agent relies on it when the time is `present_ms`.
    pub(crate) fn usable<'a>(
        &self,
        book: &'a Book,
        slot: usize,
        present_ms: u64,
    ) -> Result<&'a ChainInfo, Refusal> {
        let chain = &book.chains[slot];
        let why = chain
            .problem(present_ms)
            .or_else(|| (chain.fetching > 0).then(|| "the agent is catching up".into()));
        match (why, &chain.info) {
            (None, Some(info)) => Ok(info),
            (why, _) => Err(Refusal::ChainUnavailable {
                chain: self.links[slot].name.clone(),
                why: why.unwrap_or_default(),
            }),
        }
    }

    /// Checks the terms against the agent's own chains. The other chains cannot touch its guarantees.
    pub(crate) fn vet(&self, book: &Book, deal: &Deal) -> Result<(), Refusal> {
        let (terms, rules) = (&deal.agreement, &deal.agreement.rules);
        let present_ms = book::present_ms(deal, &book.chains, Instant::now());
        for &Attachment { chain, slot, .. } in &deal.attachments {
            let (info, name) = (self.usable(book, slot, present_ms)?, || self.links[slot].name.clone());
            let unfit = |why: String| Refusal::Unfit { chain: name(), why };
            if terms.chains[chain].id != info.id {
                return Err(Refusal::OtherChain(name()));
            }
            if terms.account(chain, deal.me) != info.account
                || terms.chains[chain].accounts.is_empty() != info.accounts_are_keys
            {
                return Err(unfit("they do not name this agent's account".into()));
            }
            if rules.deal().delta_ms < info.known.least_delta_ms {
                return Err(Refusal::DeltaTooShort {
                    chain: name(),
                    least: duration_text(info.known.least_delta_ms),
                });
            }
            for contract in deal.contracts_on(slot) {
                let (asset, (coin, decimals)) = (
                    &rules.deal().assets[rules.sites()[contract.id].asset],
                    rules.currency(contract.id, Funds::Premium),
                );
                let has_coin = info
                    .known
                    .assets
                    .first()
                    .is_some_and(|own| own.symbol == coin && own.decimals == decimals);
                let mut known = info.known.assets.iter();
                if !has_coin
                    || !known.any(|own| {
                        (&own.symbol, own.decimals, &own.id) == (&asset.symbol, asset.decimals, &asset.id)
                    })
                {
                    return Err(unfit(format!(
                        "it has no {} or no {coin} as the terms describe them",
                        asset.symbol
                    )));
                }
            }
            self.links[slot].chain.supports(terms, chain).map_err(|error| unfit(error.to_string()))?;
        }
        match terms.start_ms.checked_sub(present_ms) {
            None => Err(Refusal::StartInPast),
            Some(wait_ms) if wait_ms > LATEST_START_MS => Err(Refusal::StartTooFar),
            Some(_) => Ok(()),
        }
    }

    /// Checks that the agent holds the secret of every hashlock that the deal takes to be its own.
    pub(crate) fn check_hashlocks(&self, deal: &Deal) -> Result<(), Refusal> {
        let owners = deal.agreement.rules.key_owners();
        if !owners.contains(&deal.me) {
            return Ok(());
        }
        let draft = draft_hash(&deal.agreement);
        let mut own = (0..owners.len()).filter(|&key| owners[key] == deal.me);
        if own.all(|key| deal.agreement.hashlocks[key] == self.identity.hashlock(&draft, key)) {
            Ok(())
        } else {
            Err(Refusal::ForeignHashlock)
        }
    }
}
