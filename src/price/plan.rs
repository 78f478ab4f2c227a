//! `earnest plan`.

use earnest_core::{
    Outline, duration_text,
    plan::{PartyPlan, Plan, Premium},
    premium_text,
    statement::Summary,
};

use crate::{
    args::DealArgs,
    output::{Exit, Failure, list_text, print_json, print_table, say},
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
    for (index, (name, party)) in plan.parties.iter().enumerate() {
        print_party(name, party, &file.rules.statement(index, file.bids[index]).summary());
    }
    Ok(Exit::Held)
}

fn print(plan: &Plan, outline: &Outline) {
    let form = if plan.hedged { "Hedged" } else { "Unhedged" };
    let after = |step: u32| duration_text(plan.delta_ms.saturating_mul(step.into()));
    say!(
        "{form} {} deal: {} steps of Δ = {}, so at most {}.",
        plan.kind,
        plan.steps,
        after(1),
        after(plan.steps)
    );
    let scheme = plan.scheme.filter(|_| plan.hedged).map(|scheme| format!(" Scheme: {scheme}."));
    let rounds =
        plan.premium_rounds.filter(|&rounds| rounds > 1).map(|rounds| format!(" Premium rounds: {rounds}."));
    if plan.pay.is_some() {
        say!("It is a {} {}.", outline.title, outline.particulars);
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
    print_table(["step", "by", "what is due"], schedule);

    if plan.premiums.len() > MOST_PREMIUM_ROWS {
        say!("\nThere are {} premiums; --json lists them.", plan.premiums.len());
    } else if !plan.premiums.is_empty() {
        say!("");
        let rows = plan.premiums.iter().map(|premium| premium_row(premium, plan.unit.as_deref()));
        print_table(["payer", "premium", "on", "chain", "deposit", "counts as"], rows);
    }
}

fn premium_row(premium: &Premium, unit: Option<&str>) -> [String; 6] {
    let purpose =
        premium.key.as_ref().map_or(premium.kind.clone(), |key| format!("{}, {key}'s key", premium.kind));
    let kind = match premium.level {
        // These kinds are a party's whole deposit at their level.
        Some(level) if matches!(&premium.kind[..], "swap" | "bootstrap") => format!("level {level}"),
        Some(level) => format!("level {level} {purpose}"),
        None => purpose,
    };
    let on = premium.to.as_ref().map_or("the bids".into(), |to| format!("{}→{to}", premium.from));
    let coins = format!("{} {}", premium.coins, premium.coin);
    [premium.payer.clone(), kind, on, premium.chain.clone(), coins, premium_text(premium.amount, unit)]
}

fn print_party(name: &str, party: &PartyPlan, statement: &Summary) {
    say!("\n{name}");
    for line in statement.lines(Some(name)) {
        say!("  {line}");
    }
    say!("  locks             {}", list_text(&party.locks));
    say!("  premium capital   {}", list_text(&party.premium_capital_by_chain));
    say!(
        "  must stay online  {} from the start (step {})",
        duration_text(party.online_ms),
        party.online_through_step
    );
    say!("  steps             {}", list_text(&party.steps));
}
