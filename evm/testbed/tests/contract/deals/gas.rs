//! The deals contract's gas tables in `docs/evm-contracts.md`, measured.

use earnest_core::{
    Action, Amount, ContractId, ContractView, Deal, Deviation, Funds, Kind, Party, Player, Scheme, Set,
    State, View,
};
use earnest_dealfile::Options;
use earnest_evm_testbed::fixtures::{self, Quirk, set_quirks};
use earnest_evm_testbed::parts::{self, Backing};

use super::table::{House, TICKET, Table, account, example, with_one_ticket};
use crate::gas::{DOCS, grouped};
use crate::machine::CAROL;

/// One transaction, or an approval.
struct Spent {
    party: Party,
    contract: ContractId,
    gas: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Manner {
    /// A party's calls to one chain that are wanted together go in a batch.
    Friendly,
    /// This party gets no batch and makes every call that it shares with others. All else burns gas when paid.
    Against(Party),
}

/// Plays a deal to its end, with a block in the middle of each step and one at its end.
fn play(mut table: Table, bids: &[Option<Amount>], cast: Vec<Vec<Deviation>>, manner: Manner) -> Vec<Spent> {
    let rules = table.agreement.rules.clone();
    let mut players: Vec<Player> = cast.into_iter().map(Player::new).collect();
    let mut states = vec![State::default(); rules.sites().len()];
    let mut order: Vec<Party> = (0..players.len()).collect();
    if let Manner::Against(victim) = manner {
        order.rotate_left(victim);
        order[1..].iter().for_each(|&other| table.house.machine.make_hostile(account(other)));
    }
    let mut spent = Vec::new();
    for (step, closing) in (1..=rules.last_step() + 1).flat_map(|step| [(step, false), (step, true)]) {
        table.go_to(step);
        let seen = states.clone();
        let sights: Vec<_> = seen
            .iter()
            .map(|state| ContractView { state, closed: step - 1, lands_by: Some(step), closing })
            .collect();
        for &party in &order {
            let disclosed = players[party].memory.disclosed;
            let view =
                View { me: party, sights: &sights, disclosed, overheard: Set::default(), bid: bids[party] };
            let mut calls = Vec::new();
            for duty in players[party].moves(&rules, &view).into_iter().map(|chosen| chosen.duty) {
                // An agent sends no call that would be refused.
                if rules
                    .apply(duty.contract, &mut states[duty.contract], step, Some(party), &duty.call)
                    .is_ok()
                {
                    let proof = parts::prove(&table.agreement, &duty.call, bids[party].unwrap_or_default());
                    calls.push((duty.contract, duty.call, proof));
                }
            }
            let chain = |contract: ContractId| rules.sites()[contract].chain;
            calls.sort_by_key(|(contract, ..)| chain(*contract));
            let pulls = |action: Action| action.funds() == Some(Funds::Asset);
            for batch in calls.chunk_by(|a, b| manner == Manner::Friendly && chain(a.0) == chain(b.0)) {
                let contract = batch[0].0;
                if manner != Manner::Friendly {
                    let quirks = if pulls(batch[0].1.action) { &[][..] } else { &[Quirk::BurnsGas] };
                    table.house.machine.call(CAROL, table.house.token, &set_quirks(quirks)).unwrap();
                }
                let mut total = batch[0].1.clone();
                let mut pulled = batch.iter().filter(|own| pulls(own.1.action)).peekable();
                total.action = pulled.peek().map_or(Action::Settle, |own| own.1.action);
                total.amount = Amount::checked_sum(pulled.map(|own| own.1.amount)).unwrap();
                let approval = table.approve(party, contract, &total);
                spent.extend((approval > 0).then_some(Spent { party, contract, gas: approval }));
                let message =
                    table.message(&Vec::from_iter(batch.iter().map(|(id, call, proof)| (*id, call, proof))));
                let netted = table.netted(contract, &batch[0].1).filter(|_| batch.len() == 1);
                let accepted =
                    table.house.machine.send(account(party), netted.unwrap_or(message.unwrap())).unwrap();
                let logged = accepted
                    .logs
                    .iter()
                    .filter(|log| log.address == table.house.deals && log.topics().len() == 2);
                assert_eq!(logged.count(), batch.len());
                spent.push(Spent { party, contract, gas: accepted.gas });
            }
        }
    }
    spent
}

/// Each deal, with the example whose bids it has.
fn deals() -> Vec<(&'static str, &'static str, Deal)> {
    let mut tree = example("ring");
    if let Kind::Digraph(digraph) = &mut tree.kind {
        digraph.scheme = Scheme::Tree;
    }
    let named = |title, name| (title, name, example(name));
    vec![
        named("Ring of 3, `paths`", "ring"),
        ("Ring of 3, `tree`", "ring", tree),
        named("Two cycles, `paths`", "two-cycles"),
        named("Brokered, `paths`", "broker"),
        named("Auction, 2 bidders", "auction"),
        named("Sealed auction, 3 bidders", "sealed-auction"),
    ]
}

fn bids(name: &str) -> Vec<Option<Amount>> {
    parts::example(name, &Options::default()).unwrap().bids
}

/// The gas that an honest deal takes on each of its chains.
fn honest(name: &str, deal: &Deal, backing: impl Fn(usize) -> Backing) -> Vec<u64> {
    let table = Table::new(House::new(), deal.clone(), backing);
    let (rules, mut by_chain) = (table.agreement.rules.clone(), vec![0; deal.chains.len()]);
    for Spent { contract, gas, .. } in
        play(table, &bids(name), vec![Vec::new(); deal.parties.len()], Manner::Friendly)
    {
        by_chain[rules.sites()[contract].chain] += gas;
    }
    by_chain
}

#[test]
fn every_native_leg_of_an_honest_ring_takes_at_most_220_000_gas() {
    // Zero bytes are cheaper in calldata, so these amounts have 18 decimals and no round figure.
    let mut uneven = example("ring");
    uneven.chains.iter_mut().for_each(|chain| chain.decimals = 18);
    if let Kind::Digraph(digraph) = &mut uneven.kind {
        for transfer in &mut digraph.transfers {
            transfer.amount = Amount::new(123_456_789_123_456_789_123).unwrap();
            transfer.premium = earnest_core::Decimal::new(1_234_567_891_234_567_891, 18);
        }
    }
    for deal in [example("ring"), uneven] {
        let legs = honest("ring", &deal, |_| Backing::Coin);
        assert!(legs.len() == 3 && legs.iter().all(|gas| (120_000..=220_000).contains(gas)), "{legs:?}");
    }
}

#[test]
fn the_published_table_of_honest_deals_is_what_is_measured() {
    let House { token, tickets, .. } = House::new();
    let each = |by_chain: Vec<u64>| Vec::from_iter(by_chain.into_iter().map(grouped)).join(" + ");
    let mut table = String::new();
    for (title, name, deal) in deals() {
        let [coin, token] =
            [Backing::Coin, Backing::Token(token)].map(|backing| each(honest(name, &deal, |_| backing)));
        table += &format!("| {title} | {coin} | {token} |\n");
    }
    let ticket = |asset| if asset == 0 { Backing::Ticket(tickets, TICKET) } else { Backing::Coin };
    let [leg, lot] =
        ["ring", "auction"].map(|name| grouped(honest(name, &with_one_ticket(example(name)), ticket)[0]));
    let nft = format!("An ERC-721 token takes {leg} gas as the ring's first leg, and {lot} as a lot.");
    println!("{table}\n{nft}");
    assert!(DOCS.contains(&table) && DOCS.contains(&nft), "docs/evm-contracts.md is out of date");
}

/// The others all stall, or each halts or stalls at one of its steps while the rest comply.
fn casts(table: &Table, victim: Party) -> Vec<Vec<Vec<Deviation>>> {
    let rules = &table.agreement.rules;
    let parties = 0..rules.deal().parties.len();
    let cast = |ways: &dyn Fn(Party) -> Vec<Deviation>| {
        parties.clone().map(|party| if party == victim { Vec::new() } else { ways(party) }).collect()
    };
    let mut casts = vec![
        cast(&|_| Vec::new()),
        cast(&|party| rules.steps(party).into_iter().map(Deviation::Stall).collect()),
    ];
    casts.extend(
        rules
            .deal()
            .bidding()
            .map(|_| cast(&|party| Vec::from_iter((party == 0).then_some(Deviation::Equivocate)))),
    );
    for other in parties.clone().filter(|&other| other != victim) {
        for step in rules.steps(other) {
            casts.push(cast(&|party| Vec::from_iter((party == other).then_some(Deviation::Halt(step)))));
        }
    }
    casts
}

#[test]
fn no_deviator_takes_a_party_past_the_gas_that_it_set_aside() {
    let house = House::with_token(fixtures::odd_token().unwrap());
    let mut published = String::new();
    for (title, name, deal) in deals() {
        published += &format!("| {title} |");
        for backing in [Backing::Coin, Backing::Token(house.token)] {
            let (table, mut worst) = (Table::new(house.clone(), deal.clone(), |_| backing), (0, 0));
            for victim in 0..deal.parties.len() {
                let contracts = table.agreement.rules.contracts_of(victim);
                let set_aside = |contract: ContractId| {
                    table.parts[contract].work(&table.agreement, contract, victim).most
                };
                for cast in casts(&table, victim) {
                    let spent = play(table.clone(), &bids(name), cast, Manner::Against(victim));
                    let on = |contract| -> u64 {
                        spent
                            .iter()
                            .filter(|own| (own.party, own.contract) == (victim, contract))
                            .map(|own| own.gas)
                            .sum()
                    };
                    assert!(contracts.iter().all(|&contract| on(contract) <= set_aside(contract)), "{title}");
                    let total = |of: &dyn Fn(ContractId) -> u64| {
                        contracts.iter().map(|&contract| of(contract)).sum::<u64>()
                    };
                    worst = worst.max((total(&on), total(&set_aside)));
                }
            }
            published += &format!(" {} | {} |", grouped(worst.0), grouped(worst.1));
        }
        published += "\n";
    }
    println!("{published}");
    assert!(DOCS.contains(&published), "docs/evm-contracts.md is out of date");
}
