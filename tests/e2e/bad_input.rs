//! Wrong files and flags, and the commands that start nothing.

use crate::cli::{earnest, example, on_deal};

#[test]
fn a_wrong_file_gets_its_line_its_cause_and_its_fix() {
    for command in ["run", "plan"] {
        let ran = on_deal(command, &example("two-party").replace("amount = 50", "amonut = 50"), "");
        for words in ["line 17", "unknown key `amonut`", "did you mean `amount`?"] {
            ran.fails(2, words);
        }
        assert_eq!(ran.stdout, "");
    }
    earnest(&["run", "no-such-file.toml"]).fails(2, "no-such-file.toml");
    earnest(&["example", "nonesuch"]).fails(2, "two-party, bootstrap");
}

#[test]
fn a_flag_that_could_mislead_or_destroy_is_refused() {
    for (command, words, refusal) in [
        ("run", "--sim --report deal.toml", "it exists and is no report"),
        ("run", "--sim --report nowhere/out.html", "a folder that exists"),
        ("plan", "--delta 10M", "minutes or months"),
        ("plan", "--delta 1ms", "deal.toml: a Δ of 1ms is too short"),
        ("quote", "--volatility 40", "write 40% or 4000%"),
    ] {
        on_deal(command, &example("two-party"), words).fails(2, refusal);
    }
    earnest(&["plan", "two-partyy"]).fails(2, "neither a file nor an example");
}

#[test]
fn a_wrong_deviation_lists_the_right_ones() {
    for (words, valid) in [
        ("carol:halt@escrow", "the parties are alice, bob"),
        ("bob:halt@bid", "its steps are premium, escrow, redeem"),
        ("bob:sulk@escrow", "halt@STEP, skip@STEP"),
        ("alice:equivocate", "only the seller of an auction"),
        ("bob:random=x", "not a whole number"),
    ] {
        on_deal("run", &example("two-party"), words).fails(2, valid);
    }
}

#[test]
fn plan_gives_each_party_its_capital_and_steps() {
    let plan = on_deal("plan", &example("two-cycles"), "").json();
    assert_eq!(plan["parties"]["alice"]["premium_capital"], "21");
    assert_eq!(plan["parties"]["alice"]["steps"][0], "escrow-premium");
    assert!(
        earnest(&["plan", "two-party"]).stdout.contains("at most 50 BAN on banana and 1 APRICOT on apricot")
    );
}

#[test]
fn quote_prices_an_option_and_a_deal() {
    let option =
        "quote --json --spot 50 --strike 50 --rate 10% --volatility 40% --duration 3650h --steps 100 --put";
    assert_eq!(earnest(&option.split(' ').collect::<Vec<_>>()).json()["premium"], "4.278059");

    // At the money and at no interest, the price is near 0.3989 · σ · √T of the value.
    let quoted = on_deal("quote", &example("two-party"), "--delta 12h --volatility APR=40%,BAN=80%").json();
    for (transfer, (value, volatility, days)) in
        [(100.0, 0.4, 3.0f64), (50.0, 0.8, 2.5)].into_iter().enumerate()
    {
        let premium: f64 = quoted["transfers"][transfer]["premium"].as_str().unwrap().parse().unwrap();
        assert!(
            (premium / (0.3989 * volatility * (days / 365.0).sqrt() * value) - 1.0).abs() < 0.002,
            "{premium}"
        );
    }
    on_deal("quote", &example("two-party"), "--volatility APR=40%").fails(2, "BAN=40%");
}
