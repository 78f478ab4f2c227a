//! A statement as plain data, and in words.

use super::holding::Holding;
use crate::{Decimal, money::risk::Role};

/// A statement in decimals, which can be rebuilt from numbers that came over the wire: start from the
/// default and set the fields. A holding with no amount is a bid that is still to be chosen.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    /// What completion means for the party.
    pub role: Role,
    /// The signed changes if the deal completes.
    pub if_completed: Vec<Holding>,
    /// The furthest that each balance can fall otherwise, if the party complies.
    pub most_lost_online: Vec<Holding>,
    /// The same if it may also go offline.
    pub most_lost_offline: Vec<Holding>,
    /// If it locks its assets in vain, it is at worst paid one of these, or a mix of them.
    pub in_vain_paid_one_of: Vec<Holding>,
    /// What it forfeits in that worst case.
    pub in_vain_forfeits: Vec<Holding>,
}

/// Who a sentence is about: a named party, or the reader.
#[derive(Clone, Copy)]
struct Person<'a>(Option<&'a str>);

impl Person<'_> {
    /// `you get`, or `bob gets`.
    fn does(self, verb: &str) -> String {
        self.0.map_or_else(|| format!("you {verb}"), |name| format!("{name} {verb}s"))
    }

    /// The verb alone, for a second clause about the same person.
    fn also(self, verb: &str) -> String {
        format!("{verb}{}", if self.0.is_some() { "s" } else { "" })
    }

    fn listed<'h>(self, holdings: impl IntoIterator<Item = &'h Holding>, joint: &str) -> String {
        let text = |holding: &Holding| match holding.amount {
            Some(_) => format!("{holding:#}"),
            None => format!("whatever {} in {} on {}", self.does("bid"), holding.asset, holding.chain),
        };
        let mut items: Vec<String> = holdings.into_iter().map(text).collect();
        match items.pop() {
            Some(last) if items.is_empty() => last,
            Some(last) => format!("{} {joint} {last}", items.join(", ")),
            None => "nothing".into(),
        }
    }

    fn loses(self, holdings: &[Holding]) -> String {
        let at_most = if holdings.is_empty() { "" } else { "at most " };
        format!("{} {at_most}{}", self.does("lose"), self.listed(holdings, "and"))
    }
}

impl Summary {
    /// The statement in sentences, one to a line: about the party of this name, or with `None` about "you".
    pub fn lines(&self, name: Option<&str>) -> Vec<String> {
        let person = Person(name);
        let online = person.loses(&self.most_lost_online);
        let offline = person.loses(&self.most_lost_offline);
        let mut lines = vec![
            self.completion(person),
            format!("Otherwise, by staying online, {online}."),
            format!("By going offline, {offline}."),
        ];
        lines.extend(self.compensation(person));
        lines
    }

    fn completion(&self, person: Person<'_>) -> String {
        let is_gain = |holding: &&Holding| holding.amount > Some(Decimal::ZERO);
        let (gets, gives): (Vec<&Holding>, Vec<&Holding>) = self.if_completed.iter().partition(is_gain);
        let unsigned =
            |given: &Holding| Holding { amount: given.amount.map(Decimal::negated), ..given.clone() };
        let gives: Vec<Holding> = gives.into_iter().map(unsigned).collect();
        let (condition, at_least) = match self.role {
            Role::Trader => ("the deal completes".into(), ""),
            Role::Seller => ("the lot is sold".into(), "at least "),
            Role::Bidder | Role::SecondPriceBidder if self.if_completed.is_empty() => {
                ("the lot is sold".into(), "")
            }
            Role::Bidder | Role::SecondPriceBidder => (person.does("win"), ""),
        };
        let at_most = if self.role == Role::SecondPriceBidder && !gives.is_empty() { "at most " } else { "" };
        format!(
            "If {condition}, {} {at_most}{}, and {} {at_least}{}.",
            person.does("give"),
            person.listed(&gives, "and"),
            person.also("get"),
            person.listed(gets, "and")
        )
    }

    fn compensation(&self, person: Person<'_>) -> Option<String> {
        if self.in_vain_paid_one_of.is_empty() {
            return None;
        }
        let condition = match self.role {
            Role::Bidder | Role::SecondPriceBidder => format!("{} and the auction fails", person.does("bid")),
            Role::Trader | Role::Seller => format!("others walk away after {}", person.does("escrow")),
        };
        let mix = if self.in_vain_paid_one_of.len() > 1 { " (or part of each)" } else { "" };
        let paid = person.listed(&self.in_vain_paid_one_of, "or") + mix;
        let forfeits = match self.in_vain_forfeits.as_slice() {
            [] => String::new(),
            forfeits => format!(", and {} {}", person.also("forfeit"), person.listed(forfeits, "and")),
        };
        Some(format!("If {condition}, at worst {} {paid}{forfeits}.", person.does("collect")))
    }
}
