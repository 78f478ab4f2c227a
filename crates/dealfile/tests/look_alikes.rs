//! Names that could be taken for each other.
#![cfg(test)]

use earnest_core::{DealError, Rules, check_look_alikes};
use earnest_dealfile::{DealFile, FileError, Options, Source};

/// The plain swap, with two of its names replaced.
fn renamed(old: [&str; 2], new: [&str; 2]) -> Result<DealFile, FileError> {
    let mut text = Source::example("two-party").unwrap().text().to_owned();
    for (old, new) in old.into_iter().zip(new) {
        text = text.replace(&format!("\"{old}\""), &format!("'{new}'"));
    }
    DealFile::parse(&Source::new("deal.toml", text.as_bytes())?, &Options::default())
}

#[test]
fn parties_and_chains_that_look_alike_are_refused() {
    for pair in [
        ["alice", "\u{430}lice"],
        ["Alice", "\u{430}lice"],
        ["BOB", "\u{412}\u{41e}\u{412}"],
        ["bill", "biII"],
        ["bob0", "bobO"],
        ["modern", "rnodern"],
        ["bob", "bob\u{fe0f}"],
        ["bob", "b\u{34f}ob"],
        ["bob", "bob\u{3164}"],
        ["bob", "bob\u{e0041}"],
        ["山口", "山ロ"],
    ] {
        for (old, line) in [(["alice", "bob"], 6), (["apricot", "banana"], 15)] {
            let error = renamed(old, pair).unwrap_err();
            assert!(error.cause.contains("look alike") && error.line == Some(line), "{pair:?}: {error}");
        }
    }
    assert!(renamed(["alice", "bob"], ["alice", "\u{430}lice"]).unwrap_err().cause.contains("\\u{430}lice"));
    assert!(renamed(["alice", "bob"], ["alice", "\u{3164}"]).unwrap_err().cause.contains("cannot be a name"));
}

#[test]
fn ordinary_names_keep_working() {
    for pair in [["bob1", "bob2"], ["Zoë", "Zoe"], ["山田", "山本"], ["I", "L"], ["L", "1"], ["Иван", "Ivan"]]
    {
        assert_eq!(renamed(["alice", "bob"], pair).unwrap().rules.deal().parties, pair);
    }
}

#[test]
fn a_token_may_not_pass_for_its_chains_coin() {
    let error = renamed(["APR", "BAN"], ["APR", "\u{412}ANANA"]).unwrap_err();
    assert!(error.cause.contains("look alike") && error.line == Some(16), "{error}");
    assert!(renamed(["APR", "BAN"], ["\u{412}ANANA", "BAN"]).is_ok());
}

#[test]
fn terms_that_are_signed_already_still_compile() {
    let plain = renamed(["alice", "bob"], ["alice", "bob"]).unwrap().rules.deal().clone();
    let (mut twins, mut token, mut slashes) = (plain.clone(), plain.clone(), plain);
    twins.parties[1] = "\u{430}lice".into();
    token.assets[1].symbol = "banana".into();
    for deal in [twins, token] {
        assert!(matches!(check_look_alikes(&deal), Err(DealError::LookAlikeNames { .. })));
        assert_eq!(Rules::new(deal).unwrap().last_step(), 6);
    }
    slashes.assets[0].symbol = "x/BAN".into();
    slashes.chains[1].name = "apricot/x".into();
    assert!(check_look_alikes(&slashes).is_err());
}
