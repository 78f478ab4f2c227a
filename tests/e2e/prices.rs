//! Prices, the unit's name, and volatilities of pairs, as the commands show them.

use serde_json::json;

use crate::cli::{earnest, example, on_deal, play};

fn printed(line: &str) -> String {
    let ran = earnest(&line.split(' ').collect::<Vec<_>>());
    assert_eq!(ran.code, 0, "{line}: {}", ran.stderr);
    ran.stdout
}

#[test]
fn every_command_refuses_a_percentage_that_lacks_a_price() {
    let ring = example("ring");
    for (command, words) in [
        ("plan", ""),
        ("run", "--sim"),
        ("check", ""),
        ("sweep", ""),
        ("soak", "--deals 1"),
        ("quote", "--volatility 40%"),
    ] {
        on_deal(command, &ring[..ring.find("[price]").unwrap()], words)
            .fails(2, "not given: APR, BAN, CHE, APRICOT, BANANA, CHERRY");
        assert!(!on_deal(command, &example("btc-usdc"), words).stderr.contains("warning"), "{command}");
    }
}

#[test]
fn the_flagship_example_runs_as_on_bitcoin_and_pays_for_its_option() {
    let plan = on_deal("plan", &example("btc-usdc"), "").json();
    assert_eq!((&plan["steps"], &plan["delta_ms"]), (&json!(7), &json!(12 * 3_600_000)));
    let quoted = on_deal("quote", &example("btc-usdc"), "--volatility BTC/USDC=55%").json();
    let number = |value: &serde_json::Value| value.as_str().unwrap().parse::<f64>().unwrap();
    for transfer in quoted["transfers"].as_array().unwrap() {
        assert!(number(&transfer["premium"]) <= number(&plan["premiums"][1]["amount"]), "{transfer}");
    }
}

#[test]
fn premiums_are_printed_with_their_unit_or_in_coins() {
    for (line, words) in [
        ("plan btc-usdc", " ETH  2412.5 USD"),
        (
            "run btc-usdc --sim --deviate bob:halt@escrow",
            "bob paid 1206.25 USD in premiums, alice got 1206.25 USD",
        ),
        ("run two-party --sim --deviate alice:halt@redeem", "alice paid 2 units in premiums"),
        ("run two-party --sim --deviate alice:halt@redeem", "+3 BANANA on banana"),
        ("sweep two-party", "bob gets 3 BANANA"),
        ("check btc-usdc", "+1206.25 USD"),
        ("quote btc-usdc --volatility 40%", "48,250 USD"),
    ] {
        let text = printed(line);
        assert!(text.contains(words), "{line}\n{text}");
    }
}

#[test]
fn real_processes_pay_what_the_statement_says() {
    let plan = on_deal("plan", &example("btc-usdc"), "").json();
    let lost = plan["parties"]["bob"]["most_lost_online"]["bitcoin/BTC"].as_str().unwrap();
    let (_, report) = play(&example("btc-usdc"), "alice:halt@redeem");
    let coins = json!({ "bitcoin/BTC": format!("-{lost}"), "ethereum/ETH": plan["premiums"][0]["coins"] });
    assert_eq!((&report["parties"]["bob"]["premium_coins"], &report["unit"]), (&coins, &json!("USD")));
}

#[test]
fn quote_prices_an_exchange_by_the_pairs_volatility() {
    let quoted = |words: &str| on_deal("quote", &example("two-party"), &format!("--delta 12h {words}"));
    let transfers = |words| quoted(words).json()["transfers"].clone();
    // 30² + 80² − 2 · 0.5 · 30 · 80 = 70², and 30² + 50² + 2 · 0.5 · 30 · 50 = 70².
    for words in [
        "--volatility ban/apr=70%",
        "--volatility APR=30%,BAN=80% --correlation 0.5",
        "--volatility APR=30%,BAN=50% --correlation -0.5",
        "--volatility APR=70%,BAN=0% --correlation APR/BAN=0",
    ] {
        assert_eq!(transfers(words), transfers("--volatility 70%"), "{words}");
    }
    for (words, refusal) in [
        ("--volatility APR/CHE=70%", "no pair of assets"),
        ("--volatility 70% --correlation 80", "from -1 to 1"),
        ("--volatility APR=30%,BAN=-1% --correlation 0", "zero or more"),
        ("--volatility APR=30% --correlation 0", "BAN=40%"),
    ] {
        quoted(words).fails(2, refusal);
    }
    let option = |words| printed(&format!("quote --spot 50 --duration 3d --volatility {words}"));
    assert_eq!([option("30%,80% --correlation 0.5"), option("A/B=70%")], [option("70%"), option("70%")]);
}
