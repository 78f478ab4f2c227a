//! The form that starts a deal, and the reading of what it sends.

use std::collections::HashMap;

use earnest_core::{Deviation, Rules};
use maud::{Markup, html};

/// The deviations that name a step.
const AT_A_STEP: [(&str, &str); 7] = [
    ("halt", "walks away before"),
    ("skip", "leaves out"),
    ("late", "is too late with"),
    ("eager", "is too early with"),
    ("forge", "forges"),
    ("stall", "waits to the last block with"),
    ("crash", "crashes and restarts after"),
];

const AS_SELLER: [(&str, &str); 2] =
    [("declare-loser", "names a losing bidder"), ("equivocate", "names two winners")];

/// A deal that the form offers.
#[derive(Clone, Debug)]
pub struct Example {
    name: String,
    about: String,
    roles: Vec<Role>,
}

/// What one party can be told to do.
#[derive(Clone, Debug)]
struct Role {
    party: String,
    /// Each step, and whether it exists with hedging off.
    steps: Vec<(String, bool)>,
    is_seller: bool,
}

impl Example {
    /// An example with a line `about` it, from its rules with hedging on and off.
    pub fn new(name: &str, about: &str, hedged: &Rules, unhedged: &Rules) -> Self {
        let role = |party| {
            let base = unhedged.steps(party);
            Role {
                party: hedged.name(party).into(),
                steps: hedged
                    .steps(party)
                    .iter()
                    .map(|step| (step.to_string(), base.contains(step)))
                    .collect(),
                is_seller: Deviation::parse(hedged, party, "equivocate").is_ok(),
            }
        };
        Self {
            name: name.into(),
            about: about.into(),
            roles: (0..hedged.deal().parties.len()).map(role).collect(),
        }
    }
}

/// The form. It posts to `/deals`.
#[derive(Clone, Copy, Debug)]
pub struct Form<'a> {
    /// What it offers.
    pub examples: &'a [Example],
    /// Sent back as the field `proof`. Other websites cannot read it, and so cannot send it.
    pub proof: &'a str,
    /// Whether it asks for the coordinator's token, as the field `token`.
    pub asks_for_token: bool,
}

/// What a visitor asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Order {
    /// The example's name.
    pub example: String,
    /// Whether hedging is off.
    pub unhedged: bool,
    /// Each as `PARTY:HOW`. They are not checked yet.
    pub deviations: Vec<String>,
}

impl Form<'_> {
    /// Reads the posted fields, unless they name no example on offer. `seed` is for random play.
    pub fn read(&self, fields: &HashMap<String, String>, seed: u64) -> Option<Order> {
        let name = fields.get("example")?;
        let (place, example) = self.examples.iter().enumerate().find(|(_, example)| example.name == *name)?;
        let deviation = |(index, role): (usize, &Role)| {
            let field =
                |name: &str| fields.get(&format!("{name}-{place}-{index}")).map_or("", String::as_str);
            let how = match field("how") {
                "" => return None,
                "random" => format!("random={seed}"),
                how if AT_A_STEP.iter().any(|(word, _)| *word == how) => format!("{how}@{}", field("step")),
                how => how.into(),
            };
            Some(format!("{}:{how}", role.party))
        };
        Some(Order {
            example: name.clone(),
            unhedged: !fields.contains_key("hedged"),
            deviations: example.roles.iter().enumerate().filter_map(deviation).collect(),
        })
    }

    pub(crate) fn draw(&self) -> Markup {
        if self.examples.is_empty() {
            return html! { p.quiet { "No bundled example fits the parties and chains that have answered so far." } };
        }
        html! {
            form method="post" action="/deals" {
                input type="hidden" name="proof" value=(self.proof);
                p.controls {
                    label { "Example " select name="example" {
                        @for example in self.examples { option value=(example.name) { (example.name) } }
                    } }
                    label { input type="checkbox" name="hedged" checked; " Hedge it with premiums" }
                }
                @for (place, example) in self.examples.iter().enumerate() {
                    fieldset data-example=(example.name) {
                        legend { b { (example.name) } ": " (example.about) }
                        @for (index, role) in example.roles.iter().enumerate() { (role.draw(&format!("{place}-{index}"))) }
                    }
                }
                p.controls {
                    @if self.asks_for_token {
                        label { "Token " input type="password" name="token" required autocomplete="current-password"; }
                    }
                    button { "Start the deal" }
                }
            }
        }
    }
}

impl Role {
    fn draw(&self, key: &str) -> Markup {
        html! {
            p.controls.role {
                label for={ "how-" (key) } { b { (self.party) } }
                select.how id={ "how-" (key) } name={ "how-" (key) } {
                    option value="" { "keeps to the rules" }
                    @for (how, text) in AT_A_STEP { option value=(how) data-at-step { (text) } }
                    @if self.is_seller { @for (how, text) in AS_SELLER { option value=(how) { (text) } } }
                    option value="random" { "plays at random" }
                }
                select.step name={ "step-" (key) } aria-label={ (self.party) "’s step" } {
                    @for (step, is_base) in &self.steps {
                        option value=(step) data-hedged-only[!is_base] { "its " (step) " step" }
                    }
                }
            }
        }
    }
}
