//! `unit` and `[price]`, and the files that cannot do without them.
#![cfg(test)]

use earnest_core::Decimal;
use earnest_dealfile::{DealFile, FileError, KnownAsset, KnownChain, Options, Source};
use fastrand::Rng;

fn read_with(text: &str, options: &Options) -> Result<DealFile, FileError> {
    DealFile::parse(&Source::new("deal.toml", text.as_bytes())?, options)
}

fn read(text: &str) -> DealFile {
    read_with(text, &Options::default()).unwrap_or_else(|error| panic!("{error}\n{text}"))
}

/// The bitcoin example comes with a premium of 1%, for round figures.
fn example(name: &str) -> String {
    Source::example(name).unwrap().text().replace("\"2.5%\"", "\"1%\"").replace("delta = \"12h\"\n", "")
}

/// The bitcoin example without its unit and prices.
fn unpriced() -> String {
    let text = example("btc-usdc");
    format!("{}{}", &text[..text.find("unit =").unwrap()], &text[text.find("[[transfer]]").unwrap()..])
}

fn deposits(file: &DealFile) -> Vec<String> {
    let premiums = file.rules.plan().premiums.into_iter();
    premiums.map(|line| format!("{} {} for {}", line.coins, line.coin, line.amount)).collect()
}

#[test]
fn one_percent_of_half_a_bitcoin_is_paid_in_each_chains_coin() {
    let file = read(&example("btc-usdc"));
    assert_eq!(deposits(&file), ["0.2797101715 ETH for 965", "0.00500063 BTC for 482.5"]);
    assert_eq!(file.values, [Decimal::new(48_250, 0); 2]);
    assert_eq!((file.rules.plan().unit.as_deref(), file.warnings.len()), (Some("USD"), 0));
}

#[test]
fn the_units_name_and_prices_of_one_leave_the_terms_alone() {
    let prices = "[price]\nAPR = 1\nBAN = 1\nAPRICOT = 1\nBANANA = 1\n";
    let priced = read(&format!("unit = 'EUR'\n{}{prices}", example("two-party")));
    assert_eq!(priced.rules.deal(), read(&example("two-party")).rules.deal());
}

#[test]
fn what_is_stated_in_place_comes_before_a_price() {
    let text = example("btc-usdc").replace("amount = 0.5", "amount = 0.5\nvalue = 1000")
        + "coins_per_premium_unit = 0.001";
    assert_eq!(deposits(&read(&text))[0], "0.4925 ETH for 492.5");
}

#[test]
fn a_symbol_may_have_its_own_price_on_one_chain() {
    let text = example("btc-usdc").replace("USDC = 1", "usdc = 1\n'ethereum/USDC' = '0.5'");
    let file = read(&text);
    assert_eq!(file.values[1], Decimal::new(24_125, 0));
    assert_eq!(file.warnings, ["[price] lists \"usdc\", which the deal does not use"]);
}

#[test]
fn an_auctions_percentage_is_of_the_reserves_worth() {
    let prices = "[price]\nTIX = 90\nTICKETS = 7\nCOIN = 4\nCOINS = 0.5\n";
    let file = read(&(example("auction").replace("premium = 1", "premium = '1%'") + prices));
    assert_eq!(deposits(&file), ["8 COINS for 4"]);
}

/// Real chains, each with its symbols and the hours of the Δ that it advises.
fn on(chains: [(&str, &[&str], u64); 2]) -> Options {
    let chain = |(name, symbols, hours): (&str, &[&str], u64)| {
        let asset = |symbol: &&str| KnownAsset { symbol: (*symbol).into(), decimals: 8, id: Vec::new() };
        let (assets, advised_delta_ms) = (symbols.iter().map(asset).collect(), Some(hours * 3_600_000));
        KnownChain { name: name.into(), block_interval_ms: 1, least_delta_ms: 3, advised_delta_ms, assets }
    };
    Options { network: Some(chains.map(chain).into()), ..Options::default() }
}

#[test]
fn on_real_chains_plain_premiums_need_prices_and_delta_is_the_longest_advised() {
    let options = on([("apricot", &["ETH", "APR"], 2), ("banana", &["POL", "BAN"], 12)]);
    let error = read_with(&example("two-party"), &options).unwrap_err();
    assert!(error.cause.ends_with("not given: ETH, POL"), "{error}");
    let priced = example("two-party") + "[price]\nETH = 3000\nPOL = 0.5\nAPR = 1\n";
    assert_eq!(read_with(&priced, &options).unwrap().rules.deal().delta_ms, 12 * 3_600_000);
    assert_eq!(
        read_with(&format!("delta = '1h'\n{priced}"), &options).unwrap().rules.deal().delta_ms,
        3_600_000
    );
}

#[test]
fn the_coin_that_needs_a_price_is_the_real_chains() {
    let options = on([("bitcoin", &["BTC"], 12), ("ethereum", &["POL", "USDC"], 2)]);
    let error = read_with(&example("btc-usdc").replace("decimals = 18", ""), &options).unwrap_err();
    assert!(error.cause.contains("no price for POL"), "{error}");
}

#[test]
fn each_fault_in_the_prices_is_named_with_its_line() {
    for (old, new, line, cause) in [
        ("ETH = 3_450\n", "", 6, "no price for ETH, the coin in which premiums are paid on ethereum"),
        ("BTC = 96_500\nETH = 3_450\nUSDC = 1", "ETH = 3_450", 6, "no price for BTC"),
        ("3_450", "0", 8, "`ETH` is zero"),
        ("3_450", "-3", 8, "`ETH` is negative"),
        ("3_450", "'3,450'", 8, "`ETH` is not a decimal number"),
        ("USDC = 1", "USDC = 1\nusdc = 2", 10, "`usdc` has two prices"),
        ("USDC = 1", "USDC.e = 1", 9, "`USDC` has a table for a price"),
        ("\"USD\"", "\"ETH\"", 8, "`ETH` is the unit, so its price is 1"),
        ("\"USD\"", "\" \"", 4, "cannot be a name"),
        ("\"USD\"", "1", 4, "`unit` must be text"),
        ("USDC = 1", "USDC = 1e38", 23, "`amount` is worth too much"),
    ] {
        let error = read_with(&example("btc-usdc").replace(old, new), &Options::default()).unwrap_err();
        assert!(error.line == Some(line) && error.cause.contains(cause), "{error}");
    }
}

#[test]
fn a_percentage_that_needs_a_missing_price_is_refused_by_name() {
    let valued = unpriced().replace("amount", "value = 48250\namount");
    let ring = example("ring");
    for (text, missing) in [
        (unpriced(), Some("ETH")),
        (format!("unit = 'USD'\n{}", unpriced()), Some("BTC, USDC, ETH")),
        (valued.clone(), Some("BTC, ETH")),
        (ring[..ring.find("[price]").unwrap()].into(), Some("APR, BAN, CHE, APRICOT, BANANA, CHERRY")),
        (example("auction").replace("premium = 1", "premium = '1%'"), Some("COIN, COINS")),
        (valued.replace("decimals", "coins_per_premium_unit = 1\ndecimals"), None),
        (format!("hedged = false\n{}", unpriced()), None),
    ] {
        let error = read_with(&text, &Options::default()).err();
        assert_eq!(error.as_ref().map(|error| error.cause.split(": ").last().unwrap()), missing, "{text}");
    }
}

#[test]
fn a_swaps_own_rate_stands_in_for_one_price() {
    let whole = deposits(&read(&example("btc-usdc")));
    for line in ["BTC = 96_500\n", "USDC = 1\n"] {
        assert_eq!(deposits(&read(&example("btc-usdc").replace(line, ""))), whole);
    }
    let coins = read(&unpriced().replace("\"USDC\"", "\"ETH\"").replace("48_250", "14"));
    let plan = coins.rules.plan();
    for (line, due) in plan.premiums.iter().zip([0.28, 0.005]) {
        assert!((due..due * 1.001).contains(&line.coins.approximate()), "{}", line.coins);
    }
    assert_eq!(plan.unit.as_deref(), Some("ETH"));
}

#[test]
fn no_example_warns() {
    for (name, text) in earnest_dealfile::EXAMPLES {
        assert_eq!(read(text).warnings, [""; 0], "{name}");
    }
}

#[test]
fn a_coin_too_coarse_for_the_premium_is_warned_of() {
    let file = read(&example("btc-usdc").replace("decimals = 8", "decimals = 2"));
    assert_eq!(deposits(&file)[1].split(" for").next(), Some("0.01 BTC"));
    assert!(file.warnings[0].contains("premiums are raised by up to 100."), "{:?}", file.warnings);
}

#[test]
fn bootstrapping_still_reaches_a_small_first_deposit() {
    let plan = read(
        &example("btc-usdc").replace("soft_deadlines = true", "").replace("unit =", "max_risk = 2\nunit ="),
    )
    .rules
    .plan();
    assert!(plan.premiums[0].amount <= Decimal::new(2, 0));
    let main = plan.premiums.last().unwrap().coins.approximate();
    assert!((0.005..0.00505).contains(&main), "{main}");
}

/// At any prices, each deposit is worth what was asked or a hair more: the square root of a base coin's
/// share of the premium is about the best that any rates can promise.
#[test]
fn no_premium_falls_short_at_any_prices() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..300 {
        let mut number = |most_scale| Decimal::new(rng.i128(1..100_000), rng.u8(..=most_scale));
        let (prices, amounts) = ([number(6), number(6)], [number(2), number(2)]);
        let (token_price, decimals) = (number(4), [(); 2].map(|()| [6, 8, 9, 18][rng.usize(..4)]));
        let text = example("btc-usdc")
            .replace("BTC = 96_500", &format!("BTC = {}", prices[0]))
            .replace("ETH = 3_450", &format!("ETH = {}", prices[1]))
            .replace("USDC = 1", &format!("USDC = {token_price}"))
            .replace("amount = 0.5", &format!("amount = {}", amounts[0]))
            .replace("amount = 48_250", &format!("amount = {}", amounts[1]))
            .replace("\"BTC\"\ndecimals = 8", &format!("'BTC'\ndecimals = {}", decimals[0]))
            .replace("\"ETH\"\ndecimals = 18", &format!("'ETH'\ndecimals = {}", decimals[1]));
        let percent = |amount: Decimal, price| amount.times(price).unwrap().percent().unwrap();
        let asked = [percent(amounts[0], prices[0]), percent(amounts[1], token_price)];
        let base_coin = |chain: usize| prices[chain].approximate() / 10f64.powi(decimals[chain]);
        let coarseness = base_coin(0).max(base_coin(1)) / asked[0].min(asked[1]).approximate();
        let hair = 3.0 * (coarseness.sqrt() + coarseness) + 2e-6;
        let plan = read(&text).rules.plan();
        for (line, chain, due) in [(0, 1, asked[0].plus(asked[1]).unwrap()), (1, 0, asked[0])] {
            let worth = plan.premiums[line].coins.times(prices[chain]).unwrap();
            assert!(worth >= due, "{worth} for {due}\n{text}");
            assert!(worth.approximate() <= due.approximate() * (1.0 + hair), "{worth} for {due}\n{text}");
        }
    }
}
