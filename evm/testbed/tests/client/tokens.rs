//! Tokens that are refused before anything is signed.

use alloy_primitives::hex;
use earnest_core::{Amount, Deal, Kind};
use earnest_dealfile::Options;
use earnest_evm::Message;
use earnest_evm_testbed::Service;
use earnest_evm_testbed::parts::{self, Backing};
use earnest_link::{Chain, Contract};
use serde_json::{Value, json};

use crate::scene::{ALICE, BOB, Scene};

/// ethrex cannot run code in an account's place, so this answers as the probe does. `contract/probe.rs` runs it.
fn probe<const FEE: u64>(_: &str, params: &Value, result: &mut Value) {
    if params[2][params[0]["to"].as_str().unwrap_or_default()]["code"].is_string() {
        *result = json!(format!("{:#066x}{:064x}", 100, 100 - FEE));
    }
}

#[tokio::test]
async fn a_token_that_takes_a_fee_is_refused_by_its_recipient_too() {
    let scene = Scene::with_token(&[]).await;
    for (lie, is_refused) in
        [(None, false), (Some(probe::<0> as fn(&_, &_, &mut _)), false), (Some(probe::<1>), true)]
    {
        let proxy = scene.proxy(Service { lie, ..Service::default() }).await;
        for party in [ALICE, BOB] {
            let prepared =
                scene.client(party, json!({ "url": proxy.url() })).prepare(&scene.contract()).await;
            assert_eq!(
                prepared.map_err(|why| why.to_string().contains("takes a fee")).err(),
                is_refused.then_some(true)
            );
        }
    }
}

#[tokio::test]
async fn a_token_that_expires_and_can_be_issued_again_is_refused() {
    let scene = Scene::new().await;
    let deals = scene.network.deploy_deals().await.unwrap();
    // It answers every call with the number 1.
    let expiring = hex!("69600160005260206000f3600052600a6016f3").into();
    for (code, is_refused) in [(earnest_evm_testbed::fixtures::ticket().unwrap(), false), (expiring, true)] {
        let token = scene.network.transact(Message::create(code)).await.unwrap().created.unwrap();
        let mut deal: Deal = parts::example("auction", &Options::default()).unwrap().rules.deal().clone();
        let Kind::Auction(auction) = &mut deal.kind else { panic!() };
        auction.lot_amount = Amount::from(1);
        let deal =
            parts::back(deal, |asset| if asset == 0 { Backing::Ticket(token, 7) } else { Backing::Coin });
        let agreement = parts::agree(
            deal,
            &[7],
            deals,
            &[scene.wallets[ALICE].address(), scene.wallets[BOB].address(), token],
            0,
        );
        let prepared =
            scene.fresh(BOB).prepare(&Contract { agreement: agreement.unwrap().into(), id: 0 }).await;
        assert_eq!(
            prepared.map_err(|why| why.to_string().contains("issued again")).err(),
            is_refused.then_some(true)
        );
    }
}
