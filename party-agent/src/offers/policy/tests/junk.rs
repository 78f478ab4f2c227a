//! The bounds on strangers that take too long, or too many keys, to show with processes.

use earnest_core::{Amount, Party};
use earnest_dealfile::{Options, Source};
use earnest_proto::agent::v1::Phase;

use super::{deals, desk};
use crate::{
    engine::{chains::ChainIndex, funds, live_deal::LiveDeal, state::AgentState},
    offers::{
        share, unbacked,
        waiting::{TOO_MANY, Waiting},
    },
};

const CHAINS: [[&str; 3]; 3] =
    [["apricot", "APRICOT", "APR"], ["banana", "BANANA", "BAN"], ["cherry", "CHERRY", "CHE"]];

fn agent(keys: &str, knows_zero: bool, fee: u64) -> AgentState {
    let policy = format!("least_premium = '1%'\nlongest_lock = '3d'\nasset = []\n{keys}");
    desk::agent(desk::config(&policy, knows_zero), &CHAINS, fee)
}

fn offer(agent: &AgentState, example: &str, me: Party, start_ms: u64) -> LiveDeal {
    let file = deals::parse(Source::example(example).unwrap().text(), &Options::default());
    desk::offer(agent, file.rules, me, start_ms)
}

#[test]
fn a_stranger_is_one_even_in_a_deal_that_a_peer_proposes() {
    let (plain, agent) = (agent("", true, 1), agent("kinds_for_strangers = ['multi-party']", true, 1));
    let text = Source::example("ring").unwrap().text().to_owned();
    let tree = Options { scheme: Some(Some(earnest_core::Scheme::Tree)), ..Options::default() };
    let ring = desk::offer(&agent, deals::parse(&text, &tree).rules, 1, 0);
    assert!(!agent.is_stranger(&ring.agreement.keys[ring.proposer]));
    assert!(desk::judge(&plain, &ring).unwrap_err().contains("not one of the kinds_for_strangers"));
    assert!(desk::judge(&agent, &ring).unwrap_err().contains("fees before a stranger"));
}

#[test]
fn a_waiting_offer_keeps_its_place_for_its_turn_and_no_longer() {
    let (mut agent, mut waiting) = (agent("", false, 0), Waiting::default());
    agent.config.max_live_deals = 3;
    let [first, second] = [1, 2].map(|start_ms| offer(&agent, "two-party", 1, start_ms));
    let id = first.agreement.id();
    assert_eq!(waiting.seat(&agent, (&first, false), |_| false), Ok(None));
    agent.deals.insert(id, Box::new(first));
    agent.now_ms = 29_999;
    assert_eq!(waiting.seat(&agent, (&second, false), |_| false), Err(TOO_MANY));
    agent.now_ms = 30_000;
    assert_eq!(waiting.seat(&agent, (&second, false), |_| true), Err(TOO_MANY), "its user is accepting it");
    assert_eq!(waiting.seat(&agent, (&second, false), |_| false), Ok(Some(id)));
}

#[test]
fn deals_that_cannot_be_revoked_get_half_of_a_balance_or_a_cap() {
    // Each takes 100 APR and 3 BANANA, and only the coin has a price.
    for (keys, apr, places) in [("", 600, 3), ("", 599, 2), ("", 100, 1), ("largest_exposure = 12", 600, 2)] {
        let mut agent = agent(keys, false, 0);
        for (chain_index, symbol, whole) in [(0, "APR", apr), (1, "BANANA", 1000)] {
            agent.chains[ChainIndex(chain_index)]
                .purse
                .end_reading([(symbol, Amount::from(whole * 1_000_000).into())].into_iter());
        }
        for start_ms in 0..5 {
            let deal = LiveDeal { is_unattended: true, ..offer(&agent, "two-party", 0, start_ms) };
            if unbacked::find_place(&mut agent, &deal).is_ok() {
                let id = deal.agreement.id();
                agent.deals.insert(id, Box::new(deal));
                agent.await_deposit(id);
            }
        }
        assert_eq!(agent.awaiting_deposit.len(), places, "{keys} {apr}");
        let revocable = offer(&agent, "two-party", 1, 0);
        assert_eq!(unbacked::find_place(&mut agent, &revocable), Ok(()));
    }
}

#[test]
fn a_signature_is_taken_back_only_for_an_offer_that_then_fits() {
    // Of what the agent locks, only a premium of 1 APRICOT has a price. The second offer has one of 3 BANANA.
    for (cap, is_revoked) in [(3, true), (2, false)] {
        let mut agent = agent(&format!("largest_exposure = {cap}"), false, 0);
        let old = LiveDeal { is_unattended: true, phase: Phase::Signed, ..offer(&agent, "two-party", 1, 0) };
        let id = old.agreement.id();
        agent.deals.insert(id, Box::new(old));
        agent.count_exposure(id);
        agent.await_deposit(id);
        agent.now_ms = 60_000;
        let new = offer(&agent, "two-party", 0, 1);
        assert_eq!(unbacked::make_room_under_caps(&mut agent, &new).is_none(), is_revoked);
        assert_eq!(agent.awaiting_deposit.is_empty(), is_revoked);
    }
}

/// Signs swaps with party 0 for as long as the agent would, and lets each be backed by a deposit.
fn backed_deals(agent: &mut AgentState, ban: u64) -> usize {
    for (chain_index, symbol, whole) in [(0, "APRICOT", 1_000_000), (1, "BAN", ban)] {
        agent.chains[ChainIndex(chain_index)]
            .purse
            .end_reading([(symbol, Amount::from(whole * 1_000_000).into())].into_iter());
    }
    let signs = |start_ms: &u64| {
        let deal = LiveDeal { is_unattended: true, ..offer(agent, "two-party", 1, *start_ms) };
        let id = deal.agreement.id();
        if agent.has_stranger(&deal) && unbacked::find_place(agent, &deal).is_err() {
            return false;
        }
        let (has_time, load) = (share::has_time(agent, &deal), agent.load_of(&deal));
        agent.deals.insert(id, Box::new(deal));
        agent.count_exposure(id);
        agent.workload.add(load);
        has_time
            && unbacked::make_way_for(agent, id).is_ok()
            && funds::reserve(agent.deals.get_mut(&id).unwrap(), &mut agent.chains).is_ok()
    };
    (0..40).take_while(signs).count()
}

#[test]
fn deposits_buy_strangers_no_more_than_their_share() {
    // Each deal takes 50 BAN, and 1 call in 0.9 s.
    let plenty = 1_000_000;
    for (keys, places, calls, ban, of_strangers, of_a_peer) in [
        ("", 30, 2000, plenty, 10, 40),
        ("", 1000, 12, plenty, 5, 10),
        ("", 1000, 2000, 500, 5, 10),
        ("", 1000, 2000, 50, 1, 1),
        ("largest_exposure_per_peer = 1_000_000", 1000, 2000, 500, 10, 10),
    ] {
        for (is_peer, expected) in [(false, of_strangers), (true, of_a_peer)] {
            let mut agent = agent(keys, is_peer, 0);
            (agent.config.max_live_deals, agent.config.max_calls_per_second) = (places, calls);
            agent
                .chains
                .indexes()
                .for_each(|chain_index| agent.chains[chain_index].habits.batch_size = 10_000);
            assert_eq!(backed_deals(&mut agent, ban), expected, "{keys} {places} {calls} {ban} {is_peer}");
        }
    }
}
