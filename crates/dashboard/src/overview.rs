//! The network at a glance: its chains, its parties and its deals.

use earnest_core::report::Outcome;
use maud::{Markup, html};

use crate::{
    Form,
    deal::outcome_badge,
    page::{Home, Tone, badge, page},
    words,
};

/// What the front page shows.
#[derive(Clone, Debug, Default)]
pub struct Overview {
    /// The chains.
    pub chains: Vec<ChainRow>,
    /// The parties.
    pub parties: Vec<PartyRow>,
    /// A page of deals, the latest first.
    pub deals: Vec<DealRow>,
    /// The value of `?before=` that shows the deals before these, if there are any.
    pub older: Option<String>,
}

/// A chain.
#[derive(Clone, Debug, Default)]
pub struct ChainRow {
    /// Its name.
    pub name: String,
    /// The last height seen.
    pub height: u64,
    /// The time between its blocks, or 0 if it has never answered.
    pub block_interval_ms: u64,
    /// Why it cannot be followed now, if it cannot.
    pub problem: Option<String>,
}

/// A party.
#[derive(Clone, Debug, Default)]
pub struct PartyRow {
    /// Its name.
    pub name: String,
    /// What it holds, as amount and symbol.
    pub balances: Vec<(String, String)>,
    /// What is wrong with its agent, if anything is.
    pub problem: Option<String>,
}

/// A deal.
#[derive(Clone, Debug)]
pub struct DealRow {
    /// Its id. Its page is `/deals/ID`.
    pub id: String,
    /// What it is called.
    pub title: String,
    /// Its start, in milliseconds since 1970.
    pub start_ms: u64,
    /// Where it stands.
    pub stage: Stage,
    /// The verdict, why there is none, or who was told to deviate.
    pub text: String,
}

/// Where a deal stands.
#[derive(Clone, Copy, Debug)]
pub enum Stage {
    /// It is being played.
    Running,
    /// It was judged.
    Judged {
        /// How much went through.
        outcome: Outcome,
        /// Whether both guarantees held.
        held: bool,
    },
    /// It could not be judged.
    Failed,
}

impl DealRow {
    /// Whether every word of a filter is somewhere in what the list shows of it, in any case.
    pub fn matches(&self, filter: &str) -> bool {
        let state = match self.stage {
            Stage::Running => "running",
            Stage::Judged { held: false, .. } => "guarantee broken",
            Stage::Judged { .. } => "",
            Stage::Failed => "not judged",
        };
        let shown =
            [&self.id, &self.title, state, &self.text, &words::clock(self.start_ms)].join(" ").to_lowercase();
        filter.to_lowercase().split_whitespace().all(|word| shown.contains(word))
    }
}

/// The front page, with the deals that match a filter.
pub fn overview_page(overview: &Overview, form: &Form<'_>, filter: &str) -> String {
    let content = html! {
        h1 { "The network" }
        div #network .pair data-live {
            section #chains .card { h2 { "Chains" } (chains(&overview.chains)) }
            section #parties .card { h2 { "Parties" } (parties(&overview.parties)) }
        }
        section.card { h2 { "Start a deal" } (form.draw()) }
        section.card {
            h2 { "Deals" }
            form.controls role="search" action="/" {
                input type="search" name="filter" value=(filter) aria-label="Filter the deals"
                    size="28" placeholder="A name, an id, “aborted”…";
                input type="submit" value="Filter";
            }
            div #deals data-live { (deals(overview, filter)) }
        }
    };
    page(Home::Server, "The network", &content)
}

fn health(problem: Option<&str>) -> Markup {
    match problem {
        None => badge(Tone::Good, "up"),
        Some(problem) => html! { (badge(Tone::Bad, "down")) small { (problem) } },
    }
}

fn chains(chains: &[ChainRow]) -> Markup {
    html! {
        table {
            thead { tr { th { "Chain" } th.number { "Height" } th.number { "A block every" } th { "Node" } } }
            tbody {
                @for chain in chains {
                    tr {
                        th scope="row" { (chain.name) }
                        td.number.height { (chain.height) }
                        td.number { @if chain.block_interval_ms > 0 { (words::span(chain.block_interval_ms)) } }
                        td { (health(chain.problem.as_deref())) }
                    }
                }
            }
        }
    }
}

fn parties(parties: &[PartyRow]) -> Markup {
    html! {
        table {
            thead { tr { th { "Party" } th { "Balances" } th { "Agent" } } }
            tbody {
                @for party in parties {
                    tr {
                        th scope="row" { (party.name) }
                        td {
                            @if party.balances.is_empty() { span.quiet { "nothing yet" } }
                            @for (amount, symbol) in &party.balances { span.change { b { (words::grouped(amount)) } " " bdi { (symbol) } } " " }
                        }
                        td { (health(party.problem.as_deref())) }
                    }
                }
            }
        }
    }
}

fn deals(overview: &Overview, filter: &str) -> Markup {
    html! {
        @if overview.deals.is_empty() { p.quiet { @if filter.is_empty() { "None yet." } @else { "None matches." } } } @else {
            div.scroll {
                table.cards {
                    thead { tr { th { "Deal" } th { "State" } th { "What happened" } th { "Start (UTC)" } } }
                    tbody {
                        @for deal in &overview.deals {
                            tr {
                                th scope="row" {
                                    a href={ "/deals/" (deal.id) } { (deal.title) }
                                    small { (deal.id.get(..8).unwrap_or(&deal.id)) }
                                }
                                td {
                                    @match deal.stage {
                                        Stage::Running => (badge(Tone::Busy, "running")),
                                        Stage::Failed => (badge(Tone::Bad, "not judged")),
                                        Stage::Judged { outcome, held } => {
                                            (outcome_badge(outcome))
                                            @if !held { " " (badge(Tone::Bad, "guarantee broken")) }
                                        }
                                    }
                                }
                                td { (deal.text) }
                                td.quiet.nowrap { (words::clock(deal.start_ms)) }
                            }
                        }
                    }
                }
            }
        }
        @if let Some(older) = &overview.older {
            @let filter: String = filter.bytes().map(|byte| format!("%{byte:02x}")).collect();
            p { a href={ "/?before=" (older) @if !filter.is_empty() { "&filter=" (filter) } } { "Older deals" } }
        }
    }
}
