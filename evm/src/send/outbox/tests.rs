use super::*;
use crate::send::fees::{Bid, GWEI, Market};

const ETHER: u128 = 10_u128.pow(18);
const GAS: u64 = 50_000;
const ROUND_MS: u64 = 12_000;

fn outbox() -> Outbox {
    let policy = Policy {
        round_ms: ROUND_MS,
        inclusion_bound_ms: 600_000,
        confirming: (2, 0),
        filler_gas: 21_000,
        ..Policy::default()
    };
    Outbox::default().resumed(policy)
}

/// At the head of this round, with a tip of a tenth of a gwei.
fn quote(round: u64, base_gwei: u128) -> Quote {
    let market = Market {
        base_fee: Some(base_gwei * GWEI),
        highest_base_fee: base_gwei * GWEI,
        tip: GWEI / 10,
        highest_tip: 0,
    };
    Quote {
        height: round,
        time_ms: round * ROUND_MS,
        earliest_ms: round * ROUND_MS,
        market,
        balance: 10 * ETHER,
    }
}

fn claim(saves: u128, rounds: u64) -> Order {
    let (message, due_ms) = (Message::pay(Address::repeat_byte(1), U256::ZERO), Some(rounds * ROUND_MS));
    let plain = Order::plain(message, Purpose::Call, Gas::around(GAS, 70_000));
    Order { due_ms, deadline_ms: due_ms, saves, deals: vec![B256::ZERO], ..plain }
}

/// Runs rounds in which nothing is mined, and returns the first nonce's bids. A pool with geth's rule takes each.
fn bids(outbox: &mut Outbox, quotes: impl Iterator<Item = Quote>) -> Vec<Bid> {
    let mut bids: Vec<Bid> = Vec::new();
    for quote in quotes {
        outbox.next_round(&quote).into_iter().for_each(|nonce| outbox.note_pooled(nonce, &quote));
        let bid = outbox.by_nonce[&0].bid;
        if let Some(last) = bids.last().filter(|last| **last != bid) {
            assert!(
                bid.max * 10 >= last.max * 11 && bid.producers_part() * 10 >= last.producers_part() * 11,
                "{last:?} {bid:?}"
            );
        }
        bids.push(bid);
    }
    bids
}

#[test]
fn a_claim_starts_at_the_going_rate_and_ends_at_half_of_what_it_saves_or_at_what_is_free() {
    for (set_aside, most) in
        [(0, ETHER / 2 / u128::from(GAS)), (99 * ETHER / 10, ETHER / 10 / u128::from(GAS + GAS / 16))]
    {
        let mut outbox = outbox();
        outbox.admit(vec![Order { set_aside, ..claim(ETHER, 600) }], &quote(0, 2), false).unwrap();
        let bids = bids(&mut outbox, (0..599).map(|round| quote(round, 2)));
        assert_eq!((bids[0].tip, bids[598].max, bids[598].tip), (Some(GWEI / 10), most, Some(most)));
        assert!(bids[5].producers_part() < GWEI / 2 && bids[450].producers_part() < most / 4, "{bids:?}");
        assert_eq!(outbox.underfunded().len(), usize::from(set_aside > 0));
    }
}

#[test]
fn a_claim_with_days_to_spare_soon_leaves_a_false_low_tip_but_follows_no_false_high_one() {
    for (highest_tip, tips) in [(GWEI, GWEI * 2 / 3..2 * GWEI), (5000 * GWEI, 2 * GWEI..4 * GWEI)] {
        let market = Market { tip: GWEI / 1000, highest_tip, ..quote(0, 2).market };
        let mut outbox = outbox();
        outbox.admit(vec![claim(ETHER, 50_000)], &Quote { market, ..quote(0, 2) }, false).unwrap();
        let bids = bids(&mut outbox, (0..30).map(|round| Quote { market, ..quote(round, 2) }));
        assert!(bids[0].tip == Some(GWEI / 1000) && tips.contains(&bids[29].producers_part()), "{bids:?}");
    }
}

#[test]
fn neither_a_long_sleep_nor_a_false_tip_nor_a_passing_spike_makes_a_claim_overpay() {
    let false_tip =
        |round| Quote { market: Market { tip: 5000 * GWEI, ..quote(round, 2).market }, ..quote(round, 2) };
    let spike = (0..9).map(|round| quote(round, if (1..8).contains(&round) { 50_000 } else { 2 }));
    for quotes in [vec![quote(0, 2), quote(597, 2)], vec![false_tip(0), false_tip(1)], spike.collect()] {
        let mut outbox = outbox();
        outbox.admit(vec![claim(ETHER, 600)], &quotes[0], false).unwrap();
        let bids = bids(&mut outbox, quotes.into_iter());
        assert!(bids.iter().all(|bid| bid.producers_part() < 8 * GWEI), "{bids:?}");
    }
}

#[test]
fn an_endpoint_that_tells_too_low_a_base_fee_does_not_price_a_claim_out() {
    let (mut outbox, true_one) = (outbox(), quote(0, 100));
    outbox
        .admit(
            vec![claim(ETHER, 600)],
            &Quote { market: Market { base_fee: Some(7), ..true_one.market }, ..true_one },
            false,
        )
        .unwrap();
    assert_eq!(outbox.by_nonce[&0].bid, Bid { max: 200 * GWEI + GWEI / 10, tip: Some(GWEI / 10) });
}

#[test]
fn what_is_optional_stays_under_max_fee_gwei_unless_a_claim_waits_behind_it() {
    let mut outbox = outbox();
    outbox.policy.max_fee = Some(10 * GWEI);
    assert!(matches!(outbox.admit(vec![claim(0, 600)], &quote(0, 11), false), Err(Error::FeeTooHigh)));
    outbox.admit(vec![claim(0, 600)], &quote(0, 2), false).unwrap();
    assert!(bids(&mut outbox, (0..9).map(|round| quote(round, 300))).iter().all(|bid| bid.max <= 10 * GWEI));
    outbox.admit(vec![claim(ETHER, 600)], &quote(9, 300), false).unwrap();
    assert!(bids(&mut outbox, [quote(10, 300)].into_iter())[0].max > 300 * GWEI);
}

#[test]
fn a_chain_without_a_base_fee_gets_the_going_price_and_then_more() {
    let legacy = |round| Quote {
        market: Market { base_fee: None, highest_base_fee: 0, tip: 5 * GWEI, highest_tip: 0 },
        ..quote(round, 0)
    };
    let mut outbox = outbox();
    outbox.admit(vec![claim(ETHER, 60)], &legacy(0), false).unwrap();
    let bids = bids(&mut outbox, (0..59).map(legacy));
    assert_eq!([bids[0], bids[58]], [5 * GWEI, 10_000 * GWEI].map(|max| Bid { max, tip: None }));
}

#[test]
fn a_rollups_fee_for_data_comes_out_of_what_gas_may_take() {
    let order = Order { l1_fee: 10 * ETHER - 1000, ..claim(100 * ETHER, 60) };
    assert!(matches!(outbox().admit(vec![order], &quote(0, 2), true), Err(Error::ShortOfCoin { .. })));
}

#[test]
fn no_endpoints_count_moves_the_nonce_past_what_was_sent_unless_all_agree() {
    let mut outbox = outbox();
    outbox.note_mined(&[3, 5], (0, 0));
    assert_eq!(outbox.admit(vec![claim(0, 60)], &quote(0, 2), false).unwrap(), [5]);
    for (counts, mined_nonce) in [([5, 900], 5), ([0, 6], 6), ([5, 6], 6), ([8, 2], 8), ([4, 4], 4)] {
        outbox.note_mined(&counts, (1, 0));
        assert_eq!(outbox.mined_nonce, mined_nonce, "{counts:?}");
    }
}

#[test]
fn a_claim_is_pursued_under_the_true_nonce_whichever_endpoint_tells_it() {
    for (confirmed_nonce, counts) in [(None, [5, 1000]), (None, [0, 5]), (Some(5), [5, 9])] {
        let mut outbox = Outbox { confirmed_nonce, ..outbox() };
        outbox.note_mined(&counts, (0, 0));
        outbox.admit(vec![claim(ETHER, 60)], &quote(0, 2), false).unwrap();
        for round in 1..9 {
            outbox.note_mined(&counts, (round, round * ROUND_MS));
            assert_eq!(outbox.next_round(&quote(round, 2)), counts);
        }
    }
}

#[test]
fn a_claim_that_one_endpoint_calls_mined_is_still_raised() {
    let mut outbox = outbox();
    outbox.admit(vec![claim(ETHER, 60)], &quote(0, 2), false).unwrap();
    (1..9).for_each(|round| outbox.note_mined(&[0, 1], (round, round * ROUND_MS)));
    assert!(bids(&mut outbox, [quote(9, 300)].into_iter())[0].max > 300 * GWEI);
}

#[test]
fn a_secret_is_kept_back_unless_the_dearest_base_fee_can_be_paid() {
    let market = Market { highest_base_fee: 20_000 * GWEI, ..quote(0, 2).market };
    assert!(outbox().admit(vec![claim(ETHER, 60)], &Quote { market, ..quote(0, 2) }, true).is_err());
}

#[test]
fn a_pending_claim_gets_money_that_is_freed_and_gas_that_a_node_asks_for() {
    let mut outbox = outbox();
    outbox
        .admit(vec![Order { set_aside: 10 * ETHER - ETHER / 1000, ..claim(ETHER, 60) }], &quote(0, 2), false)
        .unwrap();
    assert!(outbox.pursues(|_| true, (ETHER, 0)));
    assert!(bids(&mut outbox, [quote(1, 300)].into_iter())[0].max > 300 * GWEI);
    let before = outbox.by_nonce[&0].gas_limit;
    assert_eq!(outbox.note_refused(0, "intrinsic gas too low", &quote(1, 300)), Refused::Again);
    assert_eq!(outbox.by_nonce[&0].gas_limit, 2 * before);
}
