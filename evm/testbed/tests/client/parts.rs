//! Deals on the deals contract: batches, glimpses, tickets, fees and recovery.

use std::sync::Arc;

use alloy_primitives::{Address, U256};
use earnest_core::{Action, Agreement, Amount, ContractId, Deal, Kind, Party, Scheme, Terms};
use earnest_dealfile::Options;
use earnest_evm::{EvmChain, Message, check_supported};
use earnest_evm_testbed::fixtures::{self, Token};
use earnest_evm_testbed::parts::{self, Backing};
use earnest_evm_testbed::{ETHER, Service};
use earnest_link::{Chain, Contract, Outgoing};
use futures::StreamExt;
use serde_json::{Value, json};

use crate::scene::{ALICE, BOB, CONFIRMATIONS, STEP_S, Scene};

const ESCROW: Action = Action::Transfer { transfer: 0 };
const KEY: Action = Action::Reveal { key: 0 };
const TICKET: u64 = 7;

/// An example's first chain is this one. Its third party never calls.
struct Stage {
    scene: Scene,
    deals: Address,
    tickets: Address,
    agreement: Arc<Agreement>,
}

fn example(name: &str) -> Deal {
    let deal = parts::example(name, &Options::default()).unwrap().rules.deal().clone();
    Deal { delta_ms: STEP_S * 1000, ..deal }
}

fn ring(change: impl FnOnce(&mut earnest_core::Digraph)) -> Deal {
    let mut deal = example("ring");
    let Kind::Digraph(digraph) = &mut deal.kind else { panic!() };
    change(digraph);
    deal
}

fn ticket_ring() -> Deal {
    Deal { hedged: false, ..ring(|ring| ring.transfers[0].amount = Amount::from(1)) }
}

impl Stage {
    async fn new(deal: Deal, is_ticket: bool) -> Self {
        let scene = Scene::new().await;
        let deals = scene.network.deploy_deals().await.unwrap();
        let created = scene.network.transact(Message::create(fixtures::ticket().unwrap())).await.unwrap();
        let (tickets, [alice, bob]) =
            (created.created.unwrap(), scene.wallets.each_ref().map(|own| own.address()));
        let mint = Token::mintCall { owner: alice, amount: U256::from(TICKET) };
        scene.network.transact(Message::call(tickets, &mint)).await.unwrap();

        let backing =
            |asset| if is_ticket && asset == 0 { Backing::Ticket(tickets, TICKET) } else { Backing::Coin };
        let identity = [&scene.config.chain_id.to_be_bytes()[..], &scene.config.contract[..]].concat();
        let start_ms = scene.network.node.head().await.unwrap().timestamp * 1000;
        let accounts = [alice, bob, Address::repeat_byte(3)];
        let agreement =
            parts::agree(parts::back(deal, backing), &identity, deals, &accounts, start_ms).unwrap();
        Self { scene, deals, tickets, agreement: agreement.into() }
    }

    fn client_with(&self, party: Party, mut changes: Value) -> EvmChain {
        changes["deals_contract"] = json!(self.deals);
        changes["nfts"] = json!({ "TIX": { "contract": self.tickets, "id": TICKET } });
        self.scene.client(party, changes)
    }

    fn client(&self, party: Party) -> EvmChain {
        self.client_with(party, json!({}))
    }

    fn contract(&self, id: ContractId) -> Contract {
        Contract { agreement: self.agreement.clone(), id }
    }

    fn outgoing(&self, id: ContractId, action: Action, signers: &[Party]) -> Outgoing {
        let (call, proof) = parts::call(&self.agreement, id, action, signers).unwrap();
        let deadline = self.agreement.rules.demand(id, action, &call.signers).unwrap().deadline;
        Outgoing {
            contract: self.contract(id),
            call,
            proof,
            deadline_ms: self.agreement.clock().end_of(deadline),
            is_open: false,
        }
    }

    /// Makes a call to the first contract, and mines it.
    async fn land(&self, party: Party, action: Action, signers: &[Party]) {
        assert_eq!(self.client(party).submit(&[self.outgoing(0, action, signers)]).await, Ok(vec![None]));
        assert_ne!(self.scene.mine(1).await, 0);
    }

    async fn accepted(&self, id: ContractId) -> Vec<Action> {
        self.scene.mine(CONFIRMATIONS).await;
        self.client(BOB)
            .calls(&[self.contract(id)])
            .await
            .unwrap()
            .iter()
            .map(|event| event.call.action)
            .collect()
    }

    async fn wei(&self, party: Party) -> u128 {
        self.scene.rpc.balance(self.scene.wallets[party].address()).await.unwrap().to()
    }

    async fn has_ticket(&self, party: Party) -> bool {
        let balances = self.client(party).balances(&self.scene.wallets[party].address()[..]).await.unwrap();
        balances[1] == Amount::from(1)
    }

    async fn recover(&self, party: Party) -> String {
        let (client, mut sentences) = (self.client(party), Vec::new());
        for remnant in client.remnants().await.unwrap().into_iter().filter(|remnant| remnant.holds_money) {
            sentences.extend(
                self.scene.network.node.mining(client.salvage(remnant.deal, &[])).await.unwrap().unwrap(),
            );
        }
        sentences.join("\n")
    }
}

#[tokio::test]
async fn calls_that_fall_due_together_share_a_transaction_whose_fee_counts_once() {
    let stage =
        Stage::new(ring(|ring| (ring.scheme, ring.leaders) = (Scheme::Tree, vec![0, 1])), false).await;
    let premium = |transfer, key| stage.outgoing(transfer, Action::RedemptionPremium { transfer, key }, &[]);
    let calls = [
        stage.outgoing(0, Action::EscrowPremium { transfer: 0 }, &[]),
        premium(2, 0),
        premium(0, 0),
        premium(2, 1),
    ];
    let alice = stage.client(ALICE);
    for _ in 0..2 {
        let refusals = alice.submit_timely(&calls).await.unwrap();
        assert_eq!(
            Vec::from_iter(refusals.iter().map(Option::is_some)),
            [false, false, true, false],
            "one is Bob's"
        );
    }
    assert_eq!(stage.scene.mine(1).await, 1);
    let height = stage.scene.network.node.head().await.unwrap().number;
    assert_eq!((stage.accepted(0).await.len(), stage.accepted(2).await.len()), (1, 2));

    let mut paid = [0, 1, 3].map(|place| calls[place].call.amount.units()).iter().sum::<u128>();
    for id in [0, 2] {
        paid += alice.fees_paid(&stage.contract(id), &[height]).await.unwrap().units();
    }
    assert_eq!(stage.wei(ALICE).await, 10 * ETHER - paid);
}

#[tokio::test]
async fn a_call_that_another_makes_first_does_not_undo_its_batch() {
    let stage = Stage::new(ring(|ring| ring.scheme = Scheme::Tree), false).await;
    let vote = |voter| stage.outgoing(0, Action::Vote { voter }, &[voter]);
    let (alice, bob) = (stage.client(ALICE), stage.client(BOB));
    for (client, voters) in [(&alice, [0, 1]), (&bob, [1, 2])] {
        assert_eq!(client.submit(&voters.map(vote)).await, Ok(vec![None, None]));
    }
    assert_eq!(stage.scene.mine(1).await, 2);
    assert_eq!(stage.accepted(0).await.len(), 3);
}

#[tokio::test]
async fn a_hashkey_is_glimpsed_at_once_and_can_be_presented_again_after_a_reorg() {
    let stage = Stage::new(example("ring"), false).await;
    let (bob, relay) = (stage.client(BOB), [stage.outgoing(0, KEY, &[0, 1])]);
    bob.watch(&stage.contract(0));
    let mut updates = bob.updates(None).await.unwrap();
    stage.land(ALICE, KEY, &[0]).await;
    while bob.glimpses().is_empty() {
        assert!(updates.next().await.unwrap().unwrap().events.is_empty());
    }
    assert_eq!(bob.glimpses()[0].proof, stage.outgoing(0, KEY, &[0]).proof);
    assert_eq!(bob.submit_timely(&relay).await, Ok(vec![Some("that has been done already".into())]));

    stage.scene.network.node.reorg(1).await.unwrap();
    while !bob.glimpses().is_empty() {
        updates.next().await.unwrap().unwrap();
    }
    assert_eq!(bob.submit_timely(&relay).await, Ok(vec![None]));
    stage.scene.mine(1).await;
    assert_eq!(stage.accepted(0).await, [KEY]);
}

#[tokio::test]
async fn an_own_secret_near_its_deadline_leaves_only_if_it_is_out_on_another_chain() {
    let stage = Stage::new(example("ring"), false).await;
    let proxy = stage.scene.proxy(Service::default()).await;
    let (alice, reveal) =
        (stage.client_with(ALICE, json!({ "url": proxy.url() })), [stage.outgoing(0, KEY, &[0])]);
    stage.scene.approach(&reveal[0], 60).await;
    assert!(alice.submit_timely(&reveal).await.unwrap()[0].as_ref().unwrap().contains("too near"));
    assert_eq!(proxy.count(&alloy_primitives::hex::encode(&reveal[0].proof.secret)), 0);

    alice.note_disclosed(&stage.contract(2), KEY);
    assert_eq!(alice.submit_timely(&reveal).await, Ok(vec![None]));
    stage.scene.mine(1).await;
    assert_eq!(stage.accepted(0).await, [KEY]);
}

#[tokio::test]
async fn a_transfer_lands_with_or_without_its_premium() {
    for is_covered in [true, false] {
        let stage = Stage::new(example("ring"), false).await;
        if is_covered {
            stage.land(ALICE, Action::EscrowPremium { transfer: 0 }, &[]).await;
        }
        stage.land(ALICE, ESCROW, &[]).await;
        assert_eq!(stage.scene.rpc.balance(stage.deals).await.unwrap(), U256::from(100_000_000));
    }
}

#[tokio::test]
async fn a_ticket_is_approved_escrowed_redeemed_and_paid_on() {
    let stage = Stage::new(ticket_ring(), true).await;
    assert!(stage.has_ticket(ALICE).await);
    stage.land(ALICE, ESCROW, &[]).await;
    let height = stage.scene.network.node.head().await.unwrap().number;
    let fees = stage.client(ALICE).fees_paid(&stage.contract(0), &[height]).await.unwrap();
    assert_eq!(stage.wei(ALICE).await, 10 * ETHER - fees.units());
    stage.land(BOB, KEY, &[0]).await;
    assert!(stage.has_ticket(BOB).await);

    let (bob, to) = (stage.client(BOB), stage.scene.wallets[ALICE].address());
    assert!(bob.pay(&to[..], "TIX", Amount::from(2)).await.is_err());
    let payment = bob.pay(&to[..], "TIX", Amount::from(1)).await.unwrap();
    stage.scene.mine(CONFIRMATIONS).await;
    assert_eq!((bob.is_paid(&payment).await, stage.has_ticket(ALICE).await), (Ok(true), true));
}

#[tokio::test]
async fn a_ticket_that_cannot_move_is_approved_once_and_then_costs_no_more_gas() {
    let stage = Stage::new(ticket_ring(), true).await;
    let pause = Message::call(stage.tickets, &Token::pauseCall { is_paused: true });
    stage.scene.network.transact(pause).await.unwrap();
    stage.land(ALICE, ESCROW, &[]).await;
    let wei = stage.wei(ALICE).await;
    let refusals = stage.client(ALICE).submit(&[stage.outgoing(0, ESCROW, &[])]).await.unwrap();
    assert!(refusals[0].is_some());
    assert_eq!((stage.scene.mine(1).await, stage.wei(ALICE).await), (0, wei));
}

#[tokio::test]
async fn the_key_alone_settles_a_deal_and_collects_a_ticket_that_could_not_be_delivered() {
    let stage = Stage::new(ticket_ring(), true).await;
    let pause = async |is_paused| {
        stage
            .scene
            .network
            .transact(Message::call(stage.tickets, &Token::pauseCall { is_paused }))
            .await
            .unwrap()
    };
    stage.land(ALICE, ESCROW, &[]).await;
    assert!(
        stage
            .recover(ALICE)
            .await
            .starts_with("A contract still holds stakes, and pays them all out after 2027-")
    );
    assert_eq!(stage.recover(BOB).await, "", "terms that only name an account cost it no gas");

    stage.scene.network.node.mine_empty(100 * STEP_S).await.unwrap();
    pause(true).await;
    assert!(stage.recover(ALICE).await.contains("it held.\nThe contract still owes 1 TIX"));
    let owed = stage.client(ALICE).undelivered().await.unwrap();
    assert!(
        owed.len() == 1
            && owed[0].command.ends_with(&format!("{} --token {} --id 7", stage.deals, stage.tickets))
    );
    pause(false).await;
    assert_eq!(stage.recover(ALICE).await, "Withdrew 1 TIX that had not been delivered.");
    assert!(stage.has_ticket(ALICE).await);
}

#[tokio::test]
async fn the_key_alone_collects_a_lot_that_it_has_won() {
    let mut deal = example("auction");
    let Kind::Auction(auction) = &mut deal.kind else { panic!() };
    auction.lot_amount = Amount::from(1);
    let stage = Stage::new(deal, true).await;
    stage.land(ALICE, ESCROW, &[]).await;
    stage.land(ALICE, KEY, &[0]).await;
    stage.scene.network.node.mine_empty(100 * STEP_S).await.unwrap();
    let remnants = stage.client(BOB).remnants().await.unwrap();
    assert!(!remnants[0].has_played, "only his bid, on the other chain, can show that he signed");
    stage.recover(BOB).await;
    assert!(stage.has_ticket(BOB).await);
}

/// A payee can be cheap in an estimate and burn its gas in a block.
#[tokio::test]
async fn a_settlement_allows_for_every_payout_to_be_burnt() {
    const BURNT_PAYOUT_GAS: u64 = 57_000;
    for is_recovery in [false, true] {
        let stage = Stage::new(Deal { hedged: false, ..example("auction") }, false).await;
        let (bob, node) = (stage.client(BOB), &stage.scene.network.node);
        assert_eq!(bob.submit(&[stage.outgoing(1, Action::Bid { bidder: BOB }, &[])]).await, Ok(vec![None]));
        stage.scene.mine(1).await;
        let height = node.head().await.unwrap().number;
        node.mine_empty(100 * STEP_S).await.unwrap();
        let settle = async {
            match is_recovery {
                true => drop(bob.salvage(stage.agreement.id(), &[]).await.unwrap()),
                false => drop(bob.submit(&[stage.outgoing(1, Action::Settle, &[])]).await.unwrap()),
            }
        };
        let limit = async {
            while node.pool().unwrap().is_empty() {
                tokio::time::sleep(std::time::Duration::from_millis(10)).await;
            }
            let limit = node.pool().unwrap()[0].gas_limit();
            stage.scene.mine(1).await;
            limit
        };
        let ((), limit) = tokio::join!(settle, limit);
        assert!(limit > node.gas_since(height).await.unwrap() + 3 * BURNT_PAYOUT_GAS, "{limit}");
        assert_eq!(stage.scene.rpc.balance(stage.deals).await.unwrap(), U256::ZERO);
    }
}

#[tokio::test]
async fn terms_that_the_contract_cannot_hold_are_refused_by_name() {
    let stage = Stage::new(example("ring"), false).await;
    let (alice, terms): (_, &Terms) = (stage.client(ALICE), &stage.agreement);
    assert_eq!(alice.supports(terms, 0), Ok(()));
    let refusal = |change: &dyn Fn(&mut Terms)| {
        let mut changed = terms.clone();
        change(&mut changed);
        alice.supports(&changed, 0).unwrap_err().to_string()
    };
    assert!(refusal(&|terms| terms.chains.truncate(3)).contains("no secp256k1 keys"));
    assert!(refusal(&|terms| terms.chains[4].id[40] ^= 1).contains("this agent's `deals_contract` is"));
    assert!(
        refusal(&|terms| terms.chains[5].id = [&terms.chains[0].id[..], &[9; 20]].concat())
            .contains("the deals contract")
    );
    assert!(refusal(&|terms| terms.chains[3].accounts[1] = vec![0; 20]).contains("bob"));
    let with =
        |deal: Deal, backing| Arc::new(earnest_core::Rules::new(parts::back(deal, |_| backing)).unwrap());
    let ticket = Backing::Ticket(stage.tickets, TICKET);
    assert!(refusal(&|terms| terms.rules = with(example("ring"), ticket)).contains("amount of 1"));
    assert!(refusal(&|terms| terms.rules = with(example("two-party"), ticket)).contains("multi-party"));
    let bootstrapped = with(example("ring-bootstrapped"), Backing::Coin);
    assert!(
        check_supported(&bootstrapped).unwrap_err().to_string().contains("a bootstrapped multi-party swap")
    );
}
