//! What the pages say of deals that the simulator has played.

#![cfg(test)]

use std::collections::HashMap;

use earnest_checker::Rehearsal;
use earnest_core::{Deviation, report::Report};
use earnest_dashboard::{Example, Form, Progress, deal_page, report_file};
use earnest_dealfile::{DealFile, Options, Source};

fn read(source: &Source, unhedged: bool) -> DealFile {
    DealFile::parse(source, &Options { unhedged, ..Options::default() }).unwrap()
}

fn example(name: &str) -> Source {
    Source::example(name).unwrap()
}

fn play(source: &Source, unhedged: bool, deviations: &[&str]) -> Report {
    let file = read(source, unhedged);
    let cast = Deviation::parse_all(&file.rules, deviations).unwrap();
    Rehearsal { rules: file.rules, bids: file.bids, block_intervals_ms: file.block_intervals_ms }
        .report(&cast)
}

/// The text of the section with this id.
fn section(page: &str, id: &str) -> String {
    let inside = page.split(&format!("id=\"{id}\"")).nth(1).unwrap().split("</section>").next().unwrap();
    inside.split('<').map(|piece| piece.split_once('>').unwrap().1).collect()
}

#[test]
fn a_walk_away_names_the_culprit_the_victim_and_the_payment() {
    let page = report_file("swap", &play(&example("two-party"), false, &["bob:halt@escrow"]));
    assert_eq!(section(&page, "walked"), "Who walked away?bob walked away before its escrow step.");
    assert!(section(&page, "stuck").contains("alice’s 100 APR sat locked for "));
    assert_eq!(section(&page, "paid"), "Who paid whom?bob paid 1 APRICOT to alice.");
    assert!(section(&page, "timeline").contains("no escrow by deadline 4"));
}

#[test]
fn a_deposit_that_partly_comes_back_is_not_called_lost() {
    let report = play(&example("auction"), false, &["alice:halt@declare", "carol:halt@bid"]);
    let timeline = section(&report_file("auction", &report), "timeline");
    assert!(
        timeline.contains("✕ 1 COINS to bob, the rest returned") && !timeline.contains("lost to"),
        "{timeline}"
    );
}

#[test]
fn without_hedging_the_victim_is_not_paid() {
    let page = report_file("swap", &play(&example("two-party"), true, &["bob:halt@escrow"]));
    assert!(section(&page, "verdict").contains("✕ not hedged"));
    assert!(section(&page, "paid").contains("walking away cost nothing"));
}

#[test]
fn an_honest_deal_blames_nobody() {
    for (name, _) in earnest_dealfile::EXAMPLES {
        let page = report_file(name, &play(&example(name), false, &[]));
        for id in ["walked", "stuck", "paid"] {
            assert!(section(&page, id).contains("?Nobody"), "{name}: {}", section(&page, id));
        }
        assert!(!page.contains("NaN") && !page.contains("class=\"deviation\""), "{name}");
    }
}

#[test]
fn each_sort_of_deviation_has_its_moment() {
    let cases = [
        ("auction", "alice:declare-loser", "names a loser"),
        ("auction", "alice:equivocate", "names two winners"),
        ("two-party", "bob:forge@escrow", "escrow refused"),
        ("two-party", "bob:late@escrow", "no escrow by deadline 4"),
        ("two-party", "bob:eager@escrow", "escrow sent early"),
        ("ring", "carol:skip@redeem", "no redemption by deadline"),
        ("sealed-auction", "dave:halt@open", "no opening by deadline 4"),
        ("ring-bootstrapped", "bob:halt@vote-2", "no vote-2 by deadline"),
    ];
    for (name, deviation, mark) in cases {
        let page = report_file(name, &play(&example(name), false, &[deviation]));
        assert!(section(&page, "timeline").contains(mark), "{deviation}");
    }
}

#[test]
fn bars_lie_within_the_picture_and_are_wider_the_longer_they_were_locked() {
    for deviations in [&[][..], &["alice:halt@redeem"]] {
        let page = report_file("swap", &play(&example("two-party"), false, deviations));
        let number = |row: &str, name: &str| -> f64 {
            row.split(&format!("{name}:")).nth(1).unwrap().split('%').next().unwrap().parse().unwrap()
        };
        let rows = page.split("class=\"row lock\"").skip(1);
        let bars: Vec<_> = rows.map(|row| (number(row, "left"), number(row, "width"))).collect();
        assert!(bars[0].0 == 0.0 && bars.iter().all(|&(left, width)| left + width <= 100.01), "{bars:?}");
        // Alice's asset is locked before Bob's and released after it.
        assert!(bars[1].1 > bars[3].1, "{bars:?}");
    }
}

#[test]
fn a_running_deal_blames_nobody_before_the_deadline_has_passed() {
    let report = play(&example("two-party"), false, &["bob:halt@escrow"]);
    let deadline = 4 * report.delta_ms as i64;
    let walked = |now_ms| section(&deal_page("swap", "id", 0, &report, Progress::At(now_ms)), "walked");
    assert!(walked(deadline).contains("Nobody so far"));
    assert!(walked(deadline + 1).contains("bob walked away"));
}

#[test]
fn names_stay_text_and_the_file_refers_to_no_other() {
    let name = "<img src=x onerror=alert(1)>";
    let text = example("two-party").text().replace("bob", name).replace("BAN", "</svg><script>");
    let source = Source::new("deal.toml", text.as_bytes()).unwrap();
    let page = report_file("</title><script>", &play(&source, false, &[&format!("{name}:halt@redeem")]));
    assert!(page.contains("&lt;img src=x onerror=alert(1)&gt;"));
    for markup in ["<img", "<script", "http:", "https:", "@import"] {
        assert!(!page.contains(markup), "{markup}");
    }
}

#[test]
fn the_form_reads_only_the_chosen_example() {
    let offer =
        |name| Example::new(name, "", &read(&example(name), false).rules, &read(&example(name), true).rules);
    let examples = [offer("two-party"), offer("auction")];
    let form = Form { examples: &examples, proof: "", asks_for_token: false };
    let mut fields: HashMap<String, String> = HashMap::from(
        [
            ("example", "auction"),
            ("how-0-1", "halt"),
            ("how-1-0", "equivocate"),
            ("step-1-0", "escrow"),
            ("how-1-1", "random"),
            ("how-1-2", "skip"),
            ("step-1-2", "bid"),
        ]
        .map(|(name, value)| (name.into(), value.into())),
    );
    let order = form.read(&fields, 7).unwrap();
    assert_eq!(order.deviations, ["alice:equivocate", "bob:random=7", "carol:skip@bid"]);
    assert!(order.unhedged);
    fields.insert("example".into(), "ring".into());
    assert_eq!(form.read(&fields, 7), None);
}

#[test]
fn a_payoff_is_shown_in_the_unit_and_in_coins() {
    let page = report_file("swap", &play(&example("btc-usdc"), false, &["bob:halt@escrow"]));
    let payoffs = section(&page, "payoffs");
    assert!(payoffs.contains("+1206.25 USD+0.01250061 bitcoin/BTC 1206.25 USD"), "{payoffs}");
    assert!(page.contains("got 1206.25 USD"));
}
