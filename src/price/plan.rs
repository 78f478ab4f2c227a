//! `earnest plan`.

use earnest_core::{
    Outline, duration_text,
    plan::{PartyPlan, Plan, Premium},
    premium_text,
    statement::{Holding, Summary},
};

use crate::{
    args::DealArgs,
    output::{Exit, Failure, Tone, list_text, print_json, print_table, say, say_in},
};

/// More premiums than this are left to `--json`.
const MOST_PREMIUM_ROWS: usize = 60;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    deal: DealArgs,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub(crate) fn plan(args: &Args) -> Result<Exit, Failure> {
    let file = args.deal.load()?;
    let plan = file.rules.plan_with_bids(&file.bids);
    if args.json {
        print_json(&plan);
        return Ok(Exit::Held);
    }
    print(&plan, &file.rules.deal().outline());
    for chain in file.rules.deal().soft_chains().iter().map(|chain| &file.rules.deal().chains[chain].name) {
        say!("\nDeadlines on {chain} are soft: a late call counts until the other party's timeout is mined.");
    }
    for (index, (name, party)) in plan.parties.iter().enumerate() {
        print_party(name, party, &file.rules.statement(index, file.bids[index]).summary());
    }
    Ok(Exit::Held)
}

fn print(plan: &Plan, outline: &Outline) {
    let form = if plan.hedged { "Hedged" } else { "Unhedged" };
    let after = |step: u32| duration_text(plan.delta_ms.saturating_mul(step.into()));
    say!(
        "{form} {}: {} deadlines, Δ = {} apart, so at most {}.",
        outline.title,
        plan.steps,
        after(1),
        after(plan.steps)
    );
    let scheme = plan.scheme.filter(|_| plan.hedged).map(|scheme| format!(" Scheme: {scheme}."));
    let rounds =
        plan.premium_rounds.filter(|&rounds| rounds > 1).map(|rounds| format!(" Premium rounds: {rounds}."));
    if plan.pay.is_some() {
        say!("It is one {}.", outline.particulars);
    }
    say!(
        "Secrets are held by {}.{}\n",
        list_text(&plan.leaders),
        scheme.into_iter().chain(rounds).collect::<String>()
    );

    let schedule = plan.schedule.iter().map(|phase| {
        let steps = match (phase.first_step, phase.last_step) {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        };
        [steps, after(phase.last_step), phase.what.clone()]
    });
    print_table(["deadline", "after", "what is due"], schedule);

    if plan.premiums.len() > MOST_PREMIUM_ROWS {
        say!("\nThere are {} premiums; --json lists them.", plan.premiums.len());
    } else if !plan.premiums.is_empty() {
        say!("");
        let rows = plan.premiums.iter().map(|premium| premium_row(premium, plan));
        print_table(["payer", "premium", "on", "chain", "deposit", "worth"], rows);
    }
}

fn premium_row(premium: &Premium, plan: &Plan) -> [String; 6] {
    let unit = plan.unit.as_deref();
    let purpose =
        premium.key.as_ref().map_or(premium.kind.clone(), |key| format!("{}, {key}'s secret", premium.kind));
    let kind = match premium.level {
        Some(_) if premium.kind == "swap" && plan.premium_rounds == Some(1) => "for the escrow".into(),
        // These kinds are a party's whole deposit at their level.
        Some(level) if matches!(&premium.kind[..], "swap" | "bootstrap") => format!("level {level}"),
        Some(level) => format!("level {level} {purpose}"),
        None => purpose,
    };
    let on = premium.to.as_ref().map_or("the bids".into(), |to| format!("{}→{to}", premium.from));
    let coins = format!("{:#} {}", premium.coins, premium.coin);
    [premium.payer.clone(), kind, on, premium.chain.clone(), coins, premium_text(premium.amount, unit)]
}

fn print_party(name: &str, party: &PartyPlan, statement: &Summary) {
    let listed = |holdings: &[Holding]| list_text(holdings.iter().map(|holding| format!("{holding:#}")));
    say_in(Tone::Heading, &format!("\n{name}"));
    for line in statement.lines(Some(name)) {
        say!("  {line}");
    }
    say!("  locks             {}", listed(&party.locks));
    say!("  deposits          {}", listed(&party.premium_capital_by_chain));
    say!(
        "  must stay online  {} from the start, until deadline {}",
        duration_text(party.online_ms),
        party.online_through_step
    );
    say!("  its steps         {}", list_text(&party.steps));
}
