//! Each rule at its edge, with the agent as Bob in the two-party example.

use earnest_core::{Decimal, Kind, Rules};
use earnest_dealfile::{Options, Source};

use super::{
    deals,
    desk::{self, config},
};
use crate::{
    engine::{chains::ChainIndex, live_deal::LiveDeal, state::AgentState},
    offers::policy::{caps, review},
};

const CHAINS: [[&str; 3]; 2] = [["apricot", "APRICOT", "APR"], ["banana", "BANANA", "BAN"]];
const HOUR_MS: u64 = 3_600_000;

fn listed(chain: &str, asset: &str, price: &str) -> String {
    let price = if price.is_empty() { String::new() } else { format!("price = '{price}'") };
    format!("[[policy.asset]]\nchain = '{chain}'\nasset = '{asset}'\nlargest_amount = 1000\n{price}\n")
}

/// Bob gives 50 BAN, which are worth 100, for 100 APR at this price.
fn policy(keys: &str, apr_price: &str) -> String {
    let assets = listed("apricot", "APR", apr_price) + &listed("banana", "BAN", "2");
    format!("least_premium = '1%'\nlongest_lock = '3d'\n{keys}\n{assets}")
}

fn swap(agent: &AgentState, changes: &[(&str, &str)], start_ms: u64) -> LiveDeal {
    let example = Source::example("two-party").unwrap().text().to_owned();
    let text = changes.iter().fold(example, |text, (old, new)| text.replacen(old, new, 1));
    let file =
        deals::parse(&text, &Options { delta_ms: Some(4000), assume_prices: true, ..Options::default() });
    desk::offer(agent, file.rules, 1, start_ms)
}

fn verdict(policy: &str, fee: u64, changes: &[(&str, &str)], start_ms: u64) -> String {
    let agent = desk::agent(config(policy, true), &CHAINS, fee);
    desk::judge(&agent, &swap(&agent, changes, start_ms)).err().unwrap_or("signed".into())
}

#[test]
fn each_limit_signs_up_to_its_edge_and_no_further() {
    let edges = [
        ("spread = '1%'", "spread = '1.0001%'", "the spread is 1.0001"),
        ("least_delta = '4s'", "least_delta = '4001ms'", "least_delta"),
        ("longest_free_option = '13s'", "longest_free_option = '12999ms'", "free option for 13"),
        ("largest_premium = '2%'", "largest_premium = '1.99%'", "could forfeit 2 APRICOT"),
        ("largest_premium_capital = 2", "largest_premium_capital = '1.99'", "more than 1.99 in premiums"),
    ];
    let changes = [("premium = 1 ", "premium = 2 ")];
    for (within, beyond, words) in edges {
        assert_eq!(verdict(&policy(within, "1.01"), 0, &changes, 1000), "signed", "{within}");
        let why = verdict(&policy(beyond, "1.01"), 0, &changes, 1000);
        assert!(why.contains(words), "{beyond}: {why}");
    }
}

#[test]
fn the_defaults_allow_an_hour_one_round_and_a_tenth() {
    let plain = policy("", "1");
    assert_eq!(verdict(&plain, 0, &[("premium = 1 ", "premium = 10 ")], HOUR_MS), "signed");
    assert!(verdict(&plain, 0, &[("premium = 1 ", "premium = 10.01 ")], 0).contains("largest_premium"));
    assert!(verdict(&plain, 0, &[], HOUR_MS + 1).contains("within an hour"));
    let rounds = [
        ("kind =", "premium = '2%'\npremium_rounds = 2\nkind ="),
        ("premium = 1 ", ""),
        ("premium = 2\n", ""),
    ];
    assert!(verdict(&plain, 0, &rounds, 0).contains("one premium round"));
    assert_eq!(verdict(&policy("longest_free_option = '1m'", "1"), 0, &rounds, 0), "signed");
}

#[test]
fn fees_count_so_dust_waits() {
    // Bob can have six calls, here of 0.1 each.
    assert_eq!(verdict(&policy("", "1.006"), 100_000, &[], 0), "signed");
    assert!(verdict(&policy("", "1.005"), 100_000, &[], 0).contains("gains 0.5, and fees may cost 0.6"));
    assert!(verdict(&policy("", "2"), 400_000, &[], 0).contains("is worth 2, and fees may cost 2.4"));
}

#[test]
fn what_cannot_be_valued_waits_even_from_a_peer() {
    assert_eq!(
        verdict(&policy("peers = ['zero']", ""), 0, &[], 0),
        "the policy has no price for APR on apricot"
    );
    // An asset with no price does not keep the others from being valued.
    let spare = policy("peers = ['zero']", "1") + &listed("banana", "BANANA", "");
    assert!(verdict(&spare, 0, &[("amount = 100", "amount = 1")], 0).contains("it loses 99"));
}

/// A state whose first chain is a real one, which advises a Δ of 4 s or more.
fn with_real_chain(policy: &str, advised_delta_ms: u64) -> AgentState {
    let mut agent = desk::agent(config(policy, true), &CHAINS, 0);
    let info = agent.chains[ChainIndex(0)].info.as_mut().unwrap();
    (info.accounts_are_keys, info.known.advised_delta_ms) = (false, Some(advised_delta_ms));
    agent
}

#[test]
fn a_real_chain_needs_a_price_for_its_coin_and_the_delta_that_it_advises() {
    let verdict = |policy: &str, advised_ms| {
        let agent = with_real_chain(policy, advised_ms);
        desk::judge(&agent, &swap(&agent, &[], 0)).err().unwrap_or("signed".into())
    };
    assert_eq!(verdict(&policy("", "1"), 4000), "the policy has no price for APRICOT on apricot");
    let agent = with_real_chain(&policy("", "1"), 4000);
    assert!(
        review::faults(agent.config.policy.as_ref().unwrap(), &agent.chains)[0]
            .contains("no price for APRICOT")
    );
    let priced = |keys| policy(keys, "1") + &listed("apricot", "APRICOT", "1");
    assert_eq!(verdict(&priced(""), 4000), "signed");
    assert!(verdict(&priced(""), 4001).contains("least_delta is 4.001"));
    assert_eq!(verdict(&priced("least_delta = '4s'"), 4001), "signed");
}

#[test]
fn a_stranger_gets_an_hour_until_it_is_bound_and_no_dust() {
    let verdict = |policy: &str, changes: &[(&str, &str)], start_ms| {
        let agent = desk::agent(config(policy, false), &CHAINS, 0);
        desk::judge(&agent, &swap(&agent, changes, start_ms)).err().unwrap_or("signed".into())
    };
    let plain = policy("", "1");
    let soft = [("\n[[transfer]]", "[chain.apricot]\nsoft_deadlines = true\n[[transfer]]")];
    for (changes, free_ms) in [(&[][..], 12_000), (&soft, 16_000)] {
        assert_eq!(verdict(&plain, changes, HOUR_MS - free_ms), "signed");
        assert!(verdict(&plain, changes, HOUR_MS - free_ms + 1).contains("a stranger gets an hour"));
    }
    assert_eq!(verdict(&plain, &[("amount = 50", "amount = 10")], 0), "signed");
    let dust = [("amount = 50", "amount = 9.999999")];
    assert!(verdict(&plain, &dust, 0).contains("less than the least_amount of 10 BAN"));
    assert_eq!(verdict(&(plain + "least_amount = 9"), &dust, 0), "signed");
}

#[test]
fn a_listed_coin_is_priced_whatever_rate_the_deal_uses() {
    let dear = policy("largest_premium = '100%'", "1") + &listed("apricot", "APRICOT", "100");
    assert!(verdict(&dear, 0, &[], 0).contains("walk away, at the policy's prices it loses 97"));
    let at_that_price = [("\n[[transfer]]", "[chain.apricot]\ncoins_per_premium_unit = 0.01\n[[transfer]]")];
    assert_eq!(verdict(&dear, 0, &at_that_price, 0), "signed");
}

#[test]
fn amounts_too_large_to_price_wait() {
    assert!(verdict(&policy("", "1e30"), 0, &[("amount = 100", "amount = '1e30'")], 0).contains("overflow"));
}

#[test]
fn a_policy_that_contradicts_itself_is_refused() {
    let cases = [
        (policy("largest_premium = '0.5%'", "1"), "least_premium is above"),
        (policy("least_delta = '13h'", "1"), "exceed longest_lock"),
        (policy("least_delta = '1h'\nlongest_free_option = '59m'", "1"), "exceeds longest_free_option"),
        (policy("largest_exposure = 5\nlargest_exposure_per_peer = 6", "1"), "is above its largest_exposure"),
        (policy("largest_exposure = -1", "1"), "below zero"),
        (policy("coins_per_premium_unit.banana = 0", "1"), "on banana is not above zero"),
        (policy("", "1") + "least_amount = 1001", "least_amount of BAN"),
        (policy("", "1") + &listed("banana", "BAN", "3"), "BAN on banana twice"),
    ];
    for (policy, words) in cases {
        let error = config(&policy, true).check().unwrap_err().to_string();
        assert!(error.contains(words), "{words}: {error}");
    }
}

#[test]
fn what_only_a_node_can_show_is_a_fault() {
    let faults = |policy: &str| {
        let agent = desk::agent(config(policy, false), &CHAINS, 0);
        review::faults(agent.config.policy.as_ref().unwrap(), &agent.chains).join("\n")
    };
    let coin = listed("apricot", "APRICOT", "3");
    assert_eq!(faults(&(policy("", "1") + &coin)), "");
    assert_eq!(faults(&(policy("coins_per_premium_unit.apricot = '0.3334'", "1") + &coin)), "");
    let twice = policy("coins_per_premium_unit.apricot = 1", "1") + &coin;
    assert!(faults(&twice).contains("contradicts itself"));
    assert!(verdict(&twice, 0, &[], 0).contains("contradicts itself"));
    assert!(
        faults(&(policy("", "1") + &listed("banana", "BNA", "1"))).contains("BNA on banana, which has only")
    );
    assert!(faults(&policy("longest_free_option = '999ms'", "1")).contains("can sign nothing on apricot"));
}

#[test]
fn the_caps_follow_new_prices_and_new_peers() {
    // Each deal locks 50 BAN and 1 APRICOT, which are worth 101.
    let capped = policy("largest_exposure = 303\nlargest_exposure_per_peer = 202", "1");
    let mut agent = desk::agent(config(&capped, false), &CHAINS, 0);
    let excess = |agent: &AgentState| caps::excess(agent, &swap(agent, &[], 0)).unwrap_or_default();
    let mut ids = Vec::new();
    for start_ms in [1, 2] {
        assert_eq!(excess(&agent), "");
        let deal = swap(&agent, &[], start_ms);
        ids.push(deal.agreement.id());
        agent.deals.insert(deal.agreement.id(), Box::new(deal));
        agent.count_exposure(*ids.last().unwrap());
    }
    assert!(excess(&agent).contains("with strangers"));
    agent.config = config(&capped, true);
    review::adopt(&mut agent);
    assert!(excess(&agent).contains("with zero"));
    agent.release(ids[0]);
    assert_eq!(excess(&agent), "");
    agent.config = config(&capped.replace("price = '2'", "price = '4'"), true);
    assert!(excess(&agent).contains("largest_exposure of 303"));
    agent.release(ids[1]);
    assert!(agent.exposure.all.iter().chain(agent.exposure.with(None).iter()).all(|held| held.units == 0));
}

#[test]
fn names_in_a_policy_may_be_in_any_letter_case() {
    let text = policy("peers = ['Zero']\ncoins_per_premium_unit.BANANA = 1", "1");
    let text = text.replace("'apricot'", "'Apricot'").replace("'APR'", "'apr'");
    let mut agent = desk::agent(config(&text, true), &CHAINS, 0);
    agent.config.check_with(["apricot", "banana"].into_iter()).unwrap();
    review::check(&agent.config, &agent.chains).unwrap();
    review::adopt(&mut agent);
    assert_eq!(desk::judge(&agent, &swap(&agent, &[], 0)), Ok(()));
    assert!(config(&(text + &listed("apricot", "APR", "3")), true).check().is_err());
}

#[test]
fn premiums_that_are_locked_in_vain_must_earn_the_least_premium_too() {
    let agent = desk::agent(config(&policy("longest_free_option = '1h'", "1"), true), &CHAINS, 0);
    for (thousandths, is_signed) in [(10, true), (9, false)] {
        let mut terms = swap(&agent, &[], 0).agreement.rules.deal().clone();
        let Kind::TwoParty(stacked) = &mut terms.kind else { panic!("it is a two-party swap") };
        (stacked.rounds, stacked.rate) = (2, Some(Decimal::new(thousandths, 3)));
        let verdict = desk::judge(&agent, &desk::offer(&agent, Rules::new(terms).unwrap().into(), 1, 0));
        assert_eq!(verdict.is_ok(), is_signed, "{verdict:?}");
    }
}

#[test]
fn strangers_get_half_of_the_cap_on_all_deals() {
    // Each deal locks what is worth 101.
    for (cap, is_peer, expected) in [(404, false, 2), (403, false, 1), (101, false, 1), (404, true, 4)] {
        let mut agent =
            desk::agent(config(&policy(&format!("largest_exposure = {cap}"), "1"), is_peer), &CHAINS, 0);
        for start_ms in 0..5 {
            let deal = swap(&agent, &[], start_ms);
            if caps::excess(&agent, &deal).is_none() {
                let id = deal.agreement.id();
                agent.deals.insert(id, Box::new(deal));
                agent.count_exposure(id);
            }
        }
        assert_eq!(agent.deals.len(), expected, "{cap} {is_peer}");
    }
}
