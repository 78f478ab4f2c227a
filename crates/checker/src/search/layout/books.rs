//! The ways in which an auction's bids can stand together.
//!
//! The rules read all bids at once. Most ways of giving each a value are no state at all, since equal bids
//! take the places 0, 1, 2 and so on, so the rules are run on a list of those that are.

use std::{cmp::Reverse, collections::BTreeSet};

use earnest_core::{Amount, Set};

use super::variable::{ABSENT, Variable};
use crate::search::{Gap, diagram::Mask};

const MOST_BOOKS: usize = 100_000;

/// A bid's amount and its place among equal ones. The better bid is the smaller.
type Rank = (Reverse<Amount>, usize);

/// The rivals, in the order in which their bids must rank. It neither rises nor falls, so that rules
/// which break a tie by a bidder's number still show it.
fn rivals_by_rank(bids: &[&Variable], interchangeable: Set) -> Vec<usize> {
    let is_rival =
        |&place: &usize| bids[place].action.bidder().is_some_and(|bidder| interchangeable.contains(bidder));
    let rising = (0..bids.len()).step_by(2);
    let falling = (1..bids.len()).step_by(2).rev();
    rising.chain(falling).filter(is_rival).collect()
}

/// Each book, as the values that it allows each of these variables. Of the books that differ only in
/// the names of the `interchangeable` bidders, just one is listed.
pub(super) fn books(bids: &[&Variable], interchangeable: Set) -> Result<Vec<Vec<Mask>>, Gap> {
    let rivals = rivals_by_rank(bids, interchangeable);
    let empty: Vec<Option<Rank>> = vec![None; bids.len()];
    let mut found = BTreeSet::from([empty.clone()]);
    let mut open = vec![empty];
    while let Some(book) = open.pop() {
        for (bidder, variable) in bids.iter().enumerate().filter(|(bidder, _)| book[*bidder].is_none()) {
            for amount in variable.offers.iter().map(|offer| Reverse(offer.call.amount)) {
                let mut next = book.clone();
                next[bidder] = Some((amount, book.iter().flatten().filter(|rank| rank.0 == amount).count()));
                if rivals.iter().filter_map(|&rival| next[rival]).is_sorted() && found.insert(next.clone()) {
                    open.push(next);
                }
            }
        }
        if found.len() > MOST_BOOKS {
            return Err(Gap::TooLarge);
        }
    }
    let mask = |(rank, variable): (Option<Rank>, &&Variable)| {
        rank.map_or(ABSENT, |rank| {
            variable.matching(|value| (Reverse(value.fact.call.amount), value.place) == rank)
        })
    };
    Ok(found.into_iter().map(|book| book.into_iter().zip(bids).map(mask).collect()).collect())
}
