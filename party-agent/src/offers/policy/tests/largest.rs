//! The largest offers that the limits allow. No due call waits for longer than the machine works on one.

use std::sync::Arc;

use earnest_core::{
    Amount, Asset, Chain, ChainBinding, Deal, Decimal, Digraph, Kind, Rules, Scheme, Terms, Transfer, limits,
    sha256, sign_terms,
};
use earnest_link::Head;
use earnest_proto::{deal::v1::Signature, draft_hash, peer::v1::OfferRequest, seal_terms};

use super::desk;
use crate::{
    Identity,
    engine::{
        live_deal::Secrets,
        messages::{Effect, Offer, Ticket},
        state::AgentState,
    },
    offers::{inbox::Inbox, secrets, signing::Signing, vet},
};

/// A ring in which all lead. The agent, party 0, also gets `spare` transfers of dust, or with `is_spread` party 2
/// gets them, each on a chain of its own.
fn ring(parties: usize, spare: usize, is_spread: bool) -> Deal {
    let chain =
        |name: String, coin: String| Chain { name, coin, decimals: 6, coins_per_premium_unit: Decimal::ONE };
    let asset = |chain, symbol: String| Asset { chain, symbol, decimals: 6, id: Vec::new() };
    let (mut chains, mut assets) = (vec![chain("c".into(), "C".into())], vec![asset(0, "T".into())]);
    let transfer = |from, to, asset, units: u64| Transfer {
        from,
        to,
        asset,
        amount: Amount::from(units),
        premium: Decimal::new(units.into(), 8).max(Decimal::new(1, 6)),
        round: 0,
    };
    let mut transfers: Vec<_> =
        (0..parties).map(|from| transfer(from, (from + 1) % parties, 0, 1_000_000u64)).collect();
    for number in 1..=spare {
        if is_spread {
            chains.push(chain(format!("é{number}"), format!("É{number}")));
            assets.push(asset(number, format!("Ü{number}")));
        }
        transfers.push(if is_spread { transfer(1, 2, number, 1) } else { transfer(1, 0, 0, 1) });
    }
    let kind = Kind::Digraph(Digraph {
        transfers,
        brokered: false,
        scheme: Scheme::Tree,
        leaders: (0..parties).collect(),
    });
    let parties = (0..parties).map(|party| format!("p{party}")).collect();
    Deal { hedged: true, delta_ms: 1000, parties, chains, assets, kind }
}

fn agent() -> AgentState {
    let policy = "least_premium = '0%'\nlargest_premium = '1000000%'\nlongest_lock = '3d'\n\
                  kinds_for_strangers = ['multi-party']\n\
                  asset = [{ chain = 'c', asset = 'T', largest_amount = 1, price = 1 }]";
    let mut agent = desk::agent(desk::config(policy, false), &[["c", "C", "T"]], 0);
    let chain = &mut agent.chains.0[0];
    chain.info.iter_mut().for_each(|info| info.id = vec![0; 8]);
    chain.advance(Head::default(), 0);
    chain.purse.begin_reading(0);
    chain.purse.end_reading(["C", "T"].map(|symbol| (symbol, Amount::from(u64::MAX).into())).into_iter());
    agent
}

fn offer(agent: &AgentState, deal: Deal) -> Offer {
    let (stranger, nonce_parts) = (Identity::from_seed([1; 32]), vec![vec![9; 32]]);
    let binding = |id: usize| ChainBinding { id: id.to_be_bytes().into(), accounts: Vec::new() };
    let parties = || 0..deal.parties.len() as u8;
    let mut terms = Terms {
        keys: parties().map(|seed| Identity::from_seed([seed; 32]).public_key()).collect(),
        chains: (0..deal.chains.len()).map(binding).collect(),
        hashlocks: parties().map(|key| [key; 32]).collect(),
        start_ms: 0,
        nonce: secrets::nonce_of(&nonce_parts),
        rules: Arc::new(Rules::new(deal).unwrap()),
    };
    terms.hashlocks[0] = secrets::hashlocks(&agent.identity, draft_hash(&terms), Secrets::FromDraft, 0..1)[0];
    let terms = seal_terms(terms).unwrap();
    let request = OfferRequest {
        terms: terms.encoded().into(),
        proposer: stranger.public_key().into(),
        signatures: vec![Signature {
            party: 1,
            signature: sign_terms(stranger.signing_key(), terms.id()).into(),
        }],
        nonce_parts,
        handovers: Vec::new(),
    };
    Offer { id: earnest_core::DealId(sha256(&request.terms)), request }
}

/// The processor time that this thread has had. Other work on the machine does not add to it.
fn worked_ms() -> u64 {
    let stat = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap();
    stat.split(' ').next().unwrap().parse::<u64>().unwrap() / 1_000_000
}

#[test]
fn the_largest_offers_cost_the_machine_little() {
    let most = limits::TRANSFERS - limits::PARTIES;
    for (deal, is_signed) in [
        (ring(64, most, false), false),
        (ring(64, most, true), false),
        (ring(64, 400, false), false),
        (ring(64, 0, false), true),
        (ring(8, 500, false), true),
    ] {
        let (mut agent, mut inbox, mut signing) = (agent(), Inbox::new([9; 32]), Signing::default());
        let (offer, ticket) = (offer(&agent, deal), Ticket(1));
        let (id, terms) = (offer.id, vet::read_terms(&offer.request.terms));
        let began_ms = worked_ms();
        inbox.receive(&mut agent, &mut signing, (ticket, offer), Ok(())).unwrap();
        assert!(matches!(agent.effects[..], [Effect::ReadTerms(..)]));
        inbox.terms_read(&mut agent, &mut signing, ticket, terms).unwrap();
        inbox.looked_up(&mut agent, &signing, ticket, Ok(false)).unwrap();
        signing.heard_prepared(&mut agent, id, Ok(Vec::new()));
        let spent_ms = worked_ms() - began_ms;
        let deal = agent.deal(id).unwrap();
        assert_eq!(deal.writing.is_some(), is_signed, "{}", deal.problem);
        // In a debug build each takes a quarter of this at most, and more than all of it if any step is quadratic.
        assert!(spent_ms < 100, "{spent_ms} ms for {} bytes", deal.agreement.encoded().len());
    }
}
