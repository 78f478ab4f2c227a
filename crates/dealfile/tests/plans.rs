//! The figures that the planner must give.

use earnest_core::{Decimal, Scheme, plan::Plan};
use earnest_dealfile::{DealFile, FileError, Options, Source};

#[cfg(test)]
fn plan(text: &str, scheme: Option<Scheme>) -> Result<Plan, FileError> {
    let options = Options { scheme: scheme.map(Some), assume_prices: true, ..Options::default() };
    Ok(DealFile::parse(&Source::new("deal.toml", text.as_bytes())?, &options)?.rules.plan())
}

#[cfg(test)]
fn example(name: &str) -> String {
    Source::example(name).unwrap().text().into()
}

fn amounts(plan: &Plan, kind: &str) -> Vec<String> {
    plan.premiums.iter().filter(|line| line.kind == kind).map(|line| line.amount.to_string()).collect()
}

fn digraph(head: &str, edges: impl Iterator<Item = (usize, usize)>) -> String {
    let transfer =
        |(from, to)| format!("[[transfer]]\nfrom='p{from}'\nto='p{to}'\nchain='c'\nasset='A'\namount=1\n");
    format!("kind='multi-party'\npremium=1\n{head}\n{}", edges.map(transfer).collect::<String>())
}

fn complete(parties: usize) -> String {
    digraph("", (0..parties).flat_map(|a| (0..parties).map(move |b| (a, b))).filter(|(a, b)| a != b))
}

#[test]
fn the_plain_swap_takes_deposits_of_three_and_one() {
    let plan = plan(&example("two-party"), None).unwrap();
    assert_eq!((plan.steps, amounts(&plan, "swap")), (6, vec!["3".into(), "1".into()]));
    assert_eq!((plan.parties["alice"].online_through_step, plan.parties["bob"].online_through_step), (5, 6));
}

#[test]
fn three_rounds_bring_a_million_down_to_four_and_one() {
    let by_rounds = plan(&example("bootstrap"), None).unwrap();
    assert_eq!(amounts(&by_rounds, "swap"), ["4", "1", "300", "100", "20000", "10000"]);
    assert_eq!(by_rounds.steps, 14);
    let by_risk = plan(&example("bootstrap").replace("premium_rounds = 3", "max_risk = 4"), None).unwrap();
    assert_eq!(by_risk, by_rounds);
}

#[test]
fn a_lopsided_bootstrap_is_raised_to_its_floor() {
    let text = example("bootstrap")
        .replacen("1_000_000", "1", 1)
        .replace("1_000_000", "60000")
        .replace("= 3", "= 2");
    assert_eq!(amounts(&plan(&text, None).unwrap(), "swap")[2..], ["606.060607", "6.060607"]);
}

#[test]
fn two_cycles_has_the_figures_of_the_authors_model() {
    let plan = plan(&example("two-cycles"), None).unwrap();
    assert_eq!(amounts(&plan, "escrow"), ["14", "7", "7", "7"]);
    assert_eq!(amounts(&plan, "redemption"), ["2", "3", "3", "4"]);
    assert_eq!(plan.parties["alice"].premium_capital.to_string(), "21");
}

#[test]
fn the_broker_has_the_papers_premiums() {
    assert_eq!(amounts(&plan(&example("broker"), None).unwrap(), "escrow"), ["8", "8", "4", "4"]);
}

#[test]
fn a_leaders_deposit_on_complete_digraphs() {
    for (parties, paths, tree) in
        [(3, 10, 6), (4, 48, 12), (5, 260, 20), (6, 1630, 30), (8, 95_900, 56), (10, 8_877_690, 90)]
    {
        for (scheme, expected) in [(Scheme::Paths, paths), (Scheme::Tree, tree)] {
            let plan = plan(&complete(parties), Some(scheme)).unwrap();
            let leader = &plan.leaders[0];
            let own = plan
                .premiums
                .iter()
                .filter(|line| line.payer == *leader && line.key.as_ref() == Some(leader));
            assert_eq!(own.map(|line| line.amount.to_amount(0).unwrap().units()).sum::<u128>(), expected);
        }
    }
}

#[test]
fn too_many_paths_are_refused_and_auto_turns_to_tree() {
    assert!(plan(&complete(30), Some(Scheme::Paths)).unwrap_err().fix.contains("tree"));
    assert_eq!(plan(&complete(30), None).unwrap().scheme, Some(Scheme::Tree));
}

#[test]
fn auto_is_no_worse_than_any_choice_that_a_user_could_make() {
    let edges = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 3), (1, 3), (2, 0), (0, 2), (3, 1)];
    let capital = |plan: Plan| plan.parties.values().map(|party| party.premium_capital).max();
    let mut by_hand: Vec<Decimal> = Vec::new();
    for (set, scheme) in (1..32).flat_map(|set| [(set, Scheme::Paths), (set, Scheme::Tree)]) {
        let leaders: Vec<String> =
            (0..5).filter(|party| set >> party & 1 == 1).map(|party| format!("p{party}")).collect();
        let text = digraph(&format!("leaders={leaders:?}"), edges.into_iter());
        by_hand.extend(plan(&text, Some(scheme)).ok().and_then(capital));
    }
    assert_eq!(capital(plan(&digraph("", edges.into_iter()), None).unwrap()), by_hand.into_iter().min());
}

#[test]
fn premiums_are_paid_in_each_chains_coin_at_the_stated_rate() {
    let text = example("two-party") + "[chain.banana]\ncoins_per_premium_unit = 2.5\ncoin = 'PEEL'\n";
    let plan = plan(&text, None).unwrap();
    assert_eq!(plan.parties["alice"].premium_capital_by_chain[0].to_string(), "7.5 PEEL on banana");
}

/// What each party deposits at the top level, and that level.
fn first_deposits(plan: &Plan) -> (Vec<String>, Option<usize>) {
    let total = |party: &String| {
        let own =
            plan.premiums.iter().filter(|line| line.payer == *party && line.level == plan.premium_rounds);
        own.fold(Decimal::ZERO, |sum, line| sum.plus(line.amount).unwrap_or_default()).to_string()
    };
    (plan.parties.keys().map(total).collect(), plan.premium_rounds)
}

#[test]
fn each_round_shrinks_a_rings_first_deposits() {
    for (setting, each, rounds) in [
        ("premium_rounds = 1", "90000", 1),
        ("premium_rounds = 2", "13200", 2),
        ("premium_rounds = 3", "1452", 3),
        ("max_risk = 90_000", "90000", 1),
        ("max_risk = 13_200", "13200", 2),
        ("max_risk = 13_199", "1452", 3),
    ] {
        let plan = plan(&example("ring-bootstrapped").replace("premium_rounds = 2", setting), None).unwrap();
        assert_eq!(first_deposits(&plan), (vec![each.to_owned(); 3], Some(rounds)), "{setting}");
        assert_eq!(plan.steps as usize, 4 * rounds + 4);
    }
}

#[test]
fn a_rings_largest_deposit_is_a_known_multiple_and_the_advised_percentage_works() {
    for (parties, multiple, advised) in
        [(3, 11, "9%"), (5, 21, "4.7%"), (8, 44, "2.2%"), (12, 78, "1.2%"), (20, 170, "0.58%")]
    {
        let ring = digraph("premium_rounds=2", (0..parties).map(|party| (party, (party + 1) % parties)));
        let at = |percent: &str| plan(&ring.replace("premium=1", &format!("premium='{percent}'")), None);
        assert!(at("10%").unwrap_err().fix.contains(advised), "{parties}");
        assert!(at(advised).is_ok(), "{parties}");
        // At 0.1% the largest level-1 deposit is n(n + 1) / 2 thousandths.
        let premium = Decimal::new((parties * (parties + 1) / 2) as i128, 6);
        let largest = at("0.1%")
            .unwrap()
            .premiums
            .iter()
            .filter(|line| line.level == Some(2))
            .map(|line| line.amount)
            .max();
        assert_eq!(largest, premium.times(Decimal::new(multiple, 0)), "{parties}");
    }
}

#[test]
fn a_sealed_bidder_locks_the_ceiling_and_risks_its_bid_and_its_premium() {
    let plan = plan(&example("sealed-auction"), None).unwrap();
    let bob = &plan.parties["bob"];
    assert_eq!(
        (plan.steps, amounts(&plan, "auction"), amounts(&plan, "opening").len()),
        (8, vec!["3".into()], 3)
    );
    assert_eq!(bob.steps, ["premium", "commit", "open", "challenge"]);
    assert_eq!(bob.locks[0].to_string(), "200 COIN on coins");
    assert!(bob.most_lost_online.is_empty());
    assert_eq!(bob.most_lost_offline["coins/COINS"], Decimal::ONE);
}
