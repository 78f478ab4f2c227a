//! What a standalone agent does about reorgs, and about offers that would cost it gas for nothing.

use earnest_core::{Action, Agreement, Call, Proof, Signers};
use earnest_evm::EvmChain;
use earnest_evm_testbed::{Mishap, Proxy};
use earnest_link::{Chain, Contract, Outgoing};
use earnest_proto::agent::v1::{self as api, Phase};
use serde_json::json;

use crate::pair::{ALICE, APRICOT, BANANA, BOB, FUNDS, Pair};

/// The chains of an honest deal's calls: Alice's premium, Bob's, her escrow, his, her secret, his relay.
const CALLS: [usize; 6] = [BANANA, APRICOT, APRICOT, BANANA, BANANA, APRICOT];
const REVEAL: usize = 4;

fn one_on(chain: usize) -> [usize; 2] {
    [APRICOT, BANANA].map(|other| usize::from(other == chain))
}

async fn assert_completed(pair: &Pair, deal: &Agreement) {
    for party in [ALICE, BOB] {
        let summary = pair.reaches(party, deal, Phase::Finished).await;
        assert_eq!((summary.outcome.as_str(), summary.premium_net.as_str()), ("completed", "0"));
    }
    assert_eq!(pair.holdings(ALICE).await, [FUNDS - 100, FUNDS + 50]);
    assert_eq!(pair.holdings(BOB).await, [FUNDS + 100, FUNDS - 50]);
    assert_eq!(pair.pools(), [0, 0]);
}

async fn play_honestly(pair: &Pair, deal: &Agreement) {
    for (place, chain) in CALLS.into_iter().enumerate() {
        assert_eq!(pair.tick().await, one_on(chain), "call {place}");
        if place != REVEAL {
            assert_eq!(pair.tick().await, [0, 0]);
        }
    }
    assert_completed(pair, deal).await;
}

#[tokio::test]
async fn a_swap_completes_on_a_free_plan() {
    let pair = Pair::start(None).await;
    for proxy in pair.chains.iter().flat_map(|chain| &chain.proxies) {
        proxy.change(|service| (service.credits_per_second, service.log_range) = (Some(500), Some(5)));
        proxy.spoil("eth_call", Mishap::Refusal("header not found"));
        proxy.spoil("eth_sendRawTransaction", Mishap::LostAnswer);
    }
    let deal = pair.propose(ALICE).await;
    pair.accept(&deal).await.unwrap();
    play_honestly(&pair, &deal).await;
}

/// Prints the manual's figures for a whole swap.
#[tokio::test]
async fn a_swap_takes_few_requests() {
    let pair = Pair::start(None).await;
    // How often the head is asked for depends on how long the test takes.
    let counts = || {
        let of = |proxy: &Proxy| proxy.count("") - proxy.count(r#"["latest",false]"#);
        [ALICE, BOB].map(|party| pair.chains.iter().map(|chain| of(&chain.proxies[party])).sum::<usize>())
    };
    let before = counts();
    let deal = pair.propose(ALICE).await;
    pair.accept(&deal).await.unwrap();
    play_honestly(&pair, &deal).await;
    let requests = [ALICE, BOB].map(|party| counts()[party] - before[party]);
    println!("requests of each party, over both chains, apart from those for the head: {requests:?}");
    assert!(requests.iter().all(|count| (30..=130).contains(count)), "{requests:?}");
}

#[tokio::test]
async fn a_swap_completes_though_a_reorg_drops_every_call_once() {
    let pair = Pair::start(None).await;
    let deal = pair.propose(ALICE).await;
    pair.accept(&deal).await.unwrap();
    let reorg = async |chain: usize| {
        pair.chains[chain].network.node.reorg(1).await.unwrap();
        pair.sync().await;
    };

    for (place, &chain) in CALLS[..REVEAL].iter().enumerate() {
        assert_eq!(pair.tick().await, one_on(chain), "call {place} is mined");
        assert_eq!(pair.pools(), [0, 0], "nobody answers lock {place} before it is confirmed");
        reorg(chain).await;
        assert_eq!(pair.tick().await, one_on(chain), "call {place} is sent again, and no other");
        assert_eq!(pair.tick().await, [0, 0]);
    }

    assert_eq!(pair.tick().await, one_on(BANANA));
    assert_eq!(pair.pools(), one_on(APRICOT), "Bob uses the secret before it is confirmed");
    reorg(BANANA).await;
    assert_eq!(pair.tick().await, [1, 1]);
    reorg(APRICOT).await;
    assert_eq!(pair.tick().await, one_on(APRICOT));
    assert_eq!(pair.tick().await, [0, 0]);
    assert_completed(&pair, &deal).await;
}

#[tokio::test]
async fn an_offer_whose_contract_was_called_already_is_not_signed() {
    let pair = Pair::start(None).await;
    let deal = pair.propose(ALICE).await;
    pair.reaches(BOB, &deal, Phase::Offered).await;

    // Alice deposits her premium by hand, without waiting for Bob's signature.
    let (banana, action, contract) = (&pair.chains[BANANA], Action::Lock { level: 1 }, 1);
    let amount = deal.rules.demand(contract, action, &Signers::none()).unwrap().amount;
    let call = Call { action, amount, signers: Signers::none() };
    let settings = banana.config.settings().unwrap().with_keystore(banana.network.keystore("alice"));
    let call =
        Outgoing::optional(Contract { agreement: deal.clone().into(), id: contract }, call, Proof::default());
    assert_eq!(EvmChain::open("banana", settings).unwrap().submit(&[call]).await, Ok(vec![Ok(())]));
    assert_eq!(pair.tick().await, one_on(BANANA));

    let refusal = pair.accept(&deal).await.unwrap_err();
    assert!(refusal.contains("banana") && refusal.contains("called already"), "{refusal}");
    pair.tick().await;
    assert_eq!(pair.pools(), [0, 0]);
    let balances =
        pair.agent(BOB).get_balances(api::GetBalancesRequest {}).await.unwrap().into_inner().balances;
    let found: Vec<_> = balances.iter().map(|own| (own.amount.as_str(), own.reserved.as_str())).collect();
    assert_eq!(found, [("1000", "0"); 2]);
}

#[tokio::test]
async fn a_policy_signs_a_strangers_deal_only_if_the_stranger_deposits_first() {
    let listed = |chain, asset, price| json!({ "chain": chain, "asset": asset, "largest_amount": 100, "price": price });
    // At a price of 2 the swap would only break even, and the gas would be a loss.
    // At these prices Bob gains more than his fees.
    let assets = [listed("apricot", "APR", 1.01), listed("banana", "BAN", 2.0)];
    let policy = json!({ "least_premium": "0.5%", "longest_lock": "3d", "longest_free_option": "1d", "asset": assets });
    let pair = Pair::start(Some(policy)).await;

    let costly = pair.propose(BOB).await;
    let problem = pair.reaches(BOB, &costly, Phase::Offered).await.problem;
    assert!(problem.contains("would pay fees before a stranger has locked anything"), "{problem}");

    let deal = pair.propose(ALICE).await;
    pair.begin(&deal).await;
    play_honestly(&pair, &deal).await;
    pair.reaches(BOB, &costly, Phase::Offered).await;
}
