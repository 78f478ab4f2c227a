//! Files that must be refused with the line, the cause and the fix, and odd ones that must be read.

use earnest_dealfile::{DealFile, EXAMPLES, FileError, Options, Source};
use proptest::{prelude::*, test_runner::RngSeed};

fn read(bytes: &[u8]) -> Result<DealFile, FileError> {
    DealFile::parse(&Source::new("deal.toml", bytes)?, &Options::default())
}

fn example(name: &str) -> String {
    Source::example(name).map(|source| source.text().into()).unwrap_or_default()
}

#[test]
fn each_fault_is_named_with_its_line_and_its_fix() {
    for (name, old, new, line, cause, fix) in [
        ("two-party", "amount = 100", "amuont = 100", 9, "unknown key `amuont`", "`amount`"),
        ("two-party", "amount = 100", "amount = 0", 9, "is zero", "above zero"),
        ("two-party", "amount = 100", "amount = -5", 9, "is negative", "above zero"),
        ("two-party", "amount = 100", "amount = 1e40", 9, "too large", "smaller"),
        ("two-party", "amount = 100", "amount = nan", 9, "not a decimal number", "such as"),
        ("two-party", "amount = 100", "amount = 0.0000001", 9, "more than 6 decimals", "round it"),
        (
            "two-party",
            "to = \"bob\"",
            "to = \"alice\"",
            6,
            "alice cannot transfer to itself",
            "another party",
        ),
        ("two-party", "from = \"bob\"", "from = \"B ob\"", 13, "ambiguous", "spell them alike"),
        ("two-party", "from = \"bob\"", "from = \"b\\u001b[2J\"", 13, "cannot be a name", "control"),
        ("two-party", "two-party\"", "two-praty\"", 2, "no such value", "`two-party`"),
        ("two-party", "premium = 2", "", 12, "no premium", "add `premium`"),
        ("two-party", "premium = 2", "premium = 2\n[chain.bananas]", 19, "no chain \"bananas\"", "`banana`"),
        ("bootstrap", "\"1%\"", "\"30%\"", 3, "at most 25%", "1%"),
        (
            "bootstrap",
            "premium_rounds = 3",
            "max_risk = 0.0000001",
            4,
            "no number of premium rounds",
            "0.000002",
        ),
        ("ring", "to = \"alice\"", "to = \"bob\"", 8, "alice cannot be reached from bob", "add transfers"),
        ("ring", "scheme = \"paths\"", "max_risk = 4", 4, "leaves out bob", "leave `leaders` out"),
        ("ring", "leaders = ", "premium_rounds = 2 #", 4, "the scheme `paths`", "`tree`"),
        ("broker", "\"broker\"", "\"broker\"\npremium_rounds = 2", 3, "a brokered deal", "remove it"),
        ("ring-bootstrapped", "\"1%\"", "\"10%\"", 3, "at 10% the deposits would not shrink", "\"9%\""),
        ("ring-bootstrapped", "\"1%\"", "10_000", 3, "needs one percentage", "1%"),
        ("ring-bootstrapped", "rounds = 2", "rounds = 20", 4, "too small to shrink", "premium_rounds = 12"),
        (
            "ring-bootstrapped",
            "premium_rounds = 2",
            "max_risk = 0.0000001",
            4,
            "no number of premium rounds",
            "0.000022",
        ),
        ("sealed-auction", "sealed = true", "", 5, "for sealed bids only", "sealed = true"),
        ("sealed-auction", "second-price", "second-prize", 5, "no such value", "`second-price`"),
        ("sealed-auction", "ceiling = 200", "", 13, "has no `ceiling`", "add `ceiling`"),
        ("sealed-auction", "ceiling = 200", "ceiling = 49", 17, "below the reserve", "raise `ceiling`"),
        ("sealed-auction", "bid = 150", "bid = 201", 25, "above the ceiling", "bid less"),
        ("two-cycles", "[\"alice\"]", "[\"carol\"]", 4, "alice → bob → alice", "leader"),
        ("broker", "amount = 100", "amount = 102", 33, "alice trades 102 COIN", "trade less"),
        ("auction", "bid = ", "bid = 1e32 #", 22, "overflow", "smaller amounts"),
        ("two-party", "two-party\"", "two-party\"\npremium_rounds = 2", 3, "at most 25%", "1%"),
        ("two-party", "two-party\"", "two-party\"\ndelta = '1h 5M'", 3, "minutes or months", "12h"),
        ("auction", "name = \"carol\"", "name = \"alice\"", 21, "seller's", "own name"),
    ] {
        let error = read(example(name).replace(old, new).as_bytes()).unwrap_err();
        assert_eq!(error.line, Some(line), "{error}");
        assert!(error.cause.contains(cause) && error.fix.contains(fix), "{error}");
        assert!(!error.to_string().contains('\u{1b}'));
    }
}

#[test]
fn encodings_line_ends_and_letter_case_do_not_matter() {
    let text = example("two-party");
    let utf16 =
        |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    for bytes in [
        format!("\u{feff}{text}").into_bytes(),
        text.replace('\n', "\r\n").into_bytes(),
        utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        utf16(&text, u16::to_be_bytes),
        text.replace("two-party", "Two-Party")
            .replace("amount", "AMOUNT")
            .replace("= 100", "= \"100.0\"")
            .into_bytes(),
    ] {
        assert_eq!(read(&bytes).unwrap().rules.deal(), read(text.as_bytes()).unwrap().rules.deal());
    }
}

#[test]
fn names_may_be_in_any_script_and_composed_either_way() {
    let text =
        example("two-party").replace("alice", "花子").replacen("bob", "Zoe\u{308}", 1).replace("bob", "Zoë");
    assert_eq!(read(text.as_bytes()).unwrap().rules.deal().parties, ["花子", "Zoë"]);
}

#[test]
fn amounts_never_pass_through_a_float() {
    let file = read(example("two-party").replace("= 100", "= 9007199254740993.000001").as_bytes()).unwrap();
    assert_eq!(file.rules.deal().transfers()[0].amount.to_string(), "9007199254740993000001");
}

#[test]
fn limits_are_named() {
    assert!(read(&vec![b'#'; (1 << 20) + 1]).unwrap_err().cause.contains("1 MiB"));
    let bidders: String = (0..64).map(|n| format!("[[bidder]]\nname = 'b{n}'\n")).collect();
    assert!(read((example("auction") + &bidders).as_bytes()).unwrap_err().cause.contains("64 parties"));
    let transfers = "[[transfer]]\n".repeat(4097);
    assert!(read((example("ring") + &transfers).as_bytes()).unwrap_err().cause.contains("limit is 4096"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn damaged_files_are_read_or_refused_with_a_fix(
        which in 0..EXAMPLES.len(),
        edits in prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![any::<u8>(), 48..58u8]), 1..4),
    ) {
        let mut bytes = EXAMPLES[which].1.as_bytes().to_vec();
        for (place, byte) in edits {
            *place.get_mut(&mut bytes) = byte;
        }
        match read(&bytes) {
            Ok(file) => prop_assert!(file.rules.plan().steps > 0),
            Err(error) => prop_assert!(!error.fix.is_empty()),
        }
    }
}
