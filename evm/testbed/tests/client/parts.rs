//! Deals on the deals contract: batches, unconfirmed hashkeys, tickets, fees and recovery.

use std::sync::Arc;

use alloy_primitives::{Address, U256};
use earnest_core::{Action, Agreement, Amount, ContractId, Deal, Kind, Party, Scheme, Terms};
use earnest_dealfile::Options;
use earnest_evm::{EvmChain, Message, check_supported};
use earnest_evm_testbed::fixtures::{self, Token};
use earnest_evm_testbed::parts::{self, Backing};
use earnest_evm_testbed::{ETHER, Service};
use earnest_link::{
    Chain, ChainRules, Clues, Contract, NotSent, Outgoing, Receipts, Recovery, Stage as Paid, Sum, Wallet,
};
use serde_json::{Value, json};

use crate::recovery::{found, salvage};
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
            deadline_ms: self.agreement.clock().end_of(deadline),
            ..Outgoing::optional(self.contract(id), call, proof)
        }
    }

    /// Makes a call to the first contract, and mines it.
    async fn land(&self, party: Party, action: Action, signers: &[Party]) {
        assert_eq!(self.client(party).submit(&[self.outgoing(0, action, signers)]).await, Ok(vec![Ok(())]));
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
        balances[1].total == Amount::from(1)
    }

    async fn recover(&self, party: Party) -> String {
        salvage(&self.scene, &self.client(party), party, self.agreement.id()).await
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
        let refusals = alice.submit(&calls).await.unwrap();
        assert_eq!(
            Vec::from_iter(refusals.iter().map(Result::is_err)),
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
    let vote = |voter| Outgoing { is_disclosed: true, ..stage.outgoing(0, Action::Vote { voter }, &[voter]) };
    let (alice, bob) = (stage.client(ALICE), stage.client(BOB));
    for (client, voters) in [(&alice, [0, 1]), (&bob, [1, 2])] {
        assert_eq!(client.submit(&voters.map(vote)).await, Ok(vec![Ok(()), Ok(())]));
    }
    assert_eq!(stage.scene.mine(1).await, 2);
    assert_eq!(stage.accepted(0).await.len(), 3);
}

#[tokio::test]
async fn a_hashkey_is_told_of_at_once_and_can_be_presented_again_after_a_reorg() {
    let stage = Stage::new(example("ring"), false).await;
    let (bob, relay) = (stage.client(BOB), [stage.outgoing(0, KEY, &[0, 1])]);
    bob.track(&stage.contract(0).into());
    let mut updates = bob.updates(None).await.unwrap();
    stage.land(ALICE, KEY, &[0]).await;
    let update = stage.scene.look(&mut updates).await;
    assert_eq!((update.events.len(), &update.unconfirmed[0].proof), (0, &stage.outgoing(0, KEY, &[0]).proof));
    assert_eq!(bob.submit(&relay).await, Ok(vec![Err(NotSent::AlreadyDone)]));

    stage.scene.network.node.reorg(1).await.unwrap();
    assert_eq!(stage.scene.look(&mut updates).await.unconfirmed, []);
    assert_eq!(bob.submit(&relay).await, Ok(vec![Ok(())]));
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
    assert_eq!(alice.submit(&reveal).await, Ok(vec![Err(NotSent::TooLate)]));
    assert_eq!(proxy.count(&alloy_primitives::hex::encode(&reveal[0].proof.secret)), 0);

    let reveal = reveal.map(|call| Outgoing { is_disclosed: true, ..call });
    assert_eq!(alice.submit(&reveal).await, Ok(vec![Ok(())]));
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
    assert!(bob.pay(&to[..], "TIX", Sum::Exactly(2.into())).await.is_err());
    bob.pay(&to[..], "TIX", Sum::LessFee(1.into())).await.unwrap();
    stage.scene.mine(CONFIRMATIONS).await;
    assert_eq!(
        (bob.payments().await.unwrap().remove(0).stage, stage.has_ticket(ALICE).await),
        (Paid::Confirmed, true)
    );
}

#[tokio::test]
async fn a_ticket_that_cannot_move_is_approved_once_and_then_costs_no_more_gas() {
    let stage = Stage::new(ticket_ring(), true).await;
    let pause = Message::call(stage.tickets, &Token::pauseCall { is_paused: true });
    stage.scene.network.transact(pause).await.unwrap();
    stage.land(ALICE, ESCROW, &[]).await;
    let wei = stage.wei(ALICE).await;
    let refusals = stage.client(ALICE).submit(&[stage.outgoing(0, ESCROW, &[])]).await.unwrap();
    assert!(refusals[0].is_err());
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
            .starts_with("A contract still holds stakes, and pays them all out by 2027-")
    );

    stage.scene.network.node.mine_empty(100 * STEP_S).await.unwrap();
    assert_eq!(stage.recover(BOB).await, "", "terms that only name an account cost it no gas");
    pause(true).await;
    assert!(stage.recover(ALICE).await.contains("The contract still owes 1 TIX"));
    let owed = stage.client(ALICE).undelivered().await.unwrap();
    assert!(
        owed.len() == 1
            && owed[0].command.ends_with(&format!("{} --token {} --id 7", stage.deals, stage.tickets))
    );
    pause(false).await;
    assert_eq!(stage.recover(ALICE).await, "Sent a call to withdraw 1 TIX that had not been delivered.");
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
    assert!(
        found(&stage.client(BOB)).await.is_empty(),
        "only his bid, on the other chain, can show that he signed"
    );
    stage.recover(BOB).await;
    assert!(stage.has_ticket(BOB).await);
}

/// A ring of whole coins in which Alice and Bob have escrowed, and Bob has lost the deal.
async fn escrowed_ring() -> Stage {
    let whole = |ring: &mut earnest_core::Digraph| {
        ring.transfers.iter_mut().for_each(|own| own.amount = Amount::new(ETHER).unwrap())
    };
    let stage = Stage::new(Deal { hedged: false, ..ring(whole) }, false).await;
    stage.land(ALICE, ESCROW, &[]).await;
    stage.client(BOB).submit(&[stage.outgoing(1, Action::Transfer { transfer: 1 }, &[])]).await.unwrap();
    stage.scene.mine(1).await;
    stage
}

#[tokio::test]
async fn the_keys_alone_carry_a_hashkey_on() {
    let stage = escrowed_ring().await;
    stage.client(ALICE).submit(&[stage.outgoing(1, KEY, &[0, 2])]).await.unwrap();
    stage.scene.mine(1).await;
    assert_eq!(stage.scene.cents(BOB).await, 900);
    assert!(stage.recover(BOB).await.starts_with("Sent a call to carry on a hashkey."));
    assert_eq!(stage.scene.cents(BOB).await, 1000);
}

#[tokio::test]
async fn true_signatures_on_a_made_up_part_draw_no_countersignature() {
    let stage = escrowed_ring().await;
    // The same deal's id, and a hashlock whose secret is not the deal's.
    let mut terms = Terms::clone(&stage.agreement);
    terms.hashlocks[0] = earnest_core::sha256(&[7; 32]);
    let made_up = Arc::new(Agreement::new(terms, stage.agreement.encoded().to_vec()).unwrap());
    let mut calls = [stage.outgoing(0, ESCROW, &[]), stage.outgoing(1, KEY, &[0, 2])];
    calls[1].proof.secret = vec![7; 32];
    for mut call in calls {
        call.contract.agreement = made_up.clone();
        assert_eq!(stage.client(ALICE).submit(&[call]).await, Ok(vec![Ok(())]));
        stage.scene.mine(1).await;
    }
    let proxy = stage.scene.proxy(Service::default()).await;
    let bob = stage.client_with(BOB, json!({ "url": proxy.url() }));
    let told = bob.salvage(stage.agreement.id(), &Clues::default(), &parts::identity(BOB)).await.unwrap();
    assert_eq!(
        (told.clues.hearsay.len(), proxy.count("eth_estimateGas"), proxy.count("eth_send")),
        (1, 0, 0)
    );
}

#[tokio::test]
async fn the_keys_alone_carry_votes_to_all_the_partys_contracts() {
    let stage = Stage::new(ring(|ring| ring.scheme = Scheme::Tree), false).await;
    let premiums = [
        stage.outgoing(0, Action::RedemptionPremium { transfer: 0, key: 0 }, &[]),
        stage.outgoing(1, Action::EscrowPremium { transfer: 1 }, &[]),
    ];
    stage.client(BOB).submit(&premiums).await.unwrap();
    stage.scene.mine(1).await;
    stage.land(ALICE, Action::Vote { voter: 0 }, &[0]).await;
    stage.recover(BOB).await;
    assert_eq!(stage.accepted(1).await[1..], [Action::Vote { voter: 0 }]);
}

/// A payee can be cheap in an estimate and burn its gas in a block.
#[tokio::test]
async fn a_settlement_allows_for_every_payout_to_be_burnt() {
    const BURNT_PAYOUT_GAS: u64 = 57_000;
    for is_recovery in [false, true] {
        let stage = Stage::new(Deal { hedged: false, ..example("auction") }, false).await;
        let (bob, node) = (stage.client(BOB), &stage.scene.network.node);
        assert_eq!(
            bob.submit(&[stage.outgoing(1, Action::Bid { bidder: BOB }, &[])]).await,
            Ok(vec![Ok(())])
        );
        stage.scene.mine(1).await;
        let height = node.head().await.unwrap().number;
        node.mine_empty(100 * STEP_S).await.unwrap();
        match is_recovery {
            true => drop(
                bob.salvage(stage.agreement.id(), &Clues::default(), &parts::identity(BOB)).await.unwrap(),
            ),
            false => drop(bob.submit(&[stage.outgoing(1, Action::Settle, &[])]).await.unwrap()),
        }
        let limit = node.pool().unwrap()[0].gas_limit();
        stage.scene.mine(1).await;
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
