//! `earnest plan`.

use earnest_core::{
    duration_text,
    plan::{PartyPlan, Plan, Premium},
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
    let plan = args.deal.load()?.rules.plan();
    if args.json {
        print_json(&plan);
    } else {
        print(&plan);
    }
    Ok(Exit::Held)
}

fn print(plan: &Plan) {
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
    say!("Secrets are held by {}.{}\n", list_text(&plan.leaders), scheme.or(rounds).unwrap_or_default());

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
        print_table(["payer", "premium", "on", "chain", "units"], plan.premiums.iter().map(premium_row));
    }
    for (name, party) in &plan.parties {
        print_party(name, party);
    }
}

fn premium_row(premium: &Premium) -> [String; 5] {
    let kind = match (premium.level, &premium.key) {
        (Some(level), _) => format!("level {level}"),
        (_, Some(key)) => format!("redemption, {key}'s key"),
        _ => premium.kind.clone(),
    };
    let on = premium.to.as_ref().map_or("the bids".into(), |to| format!("{}→{to}", premium.from));
    [premium.payer.clone(), kind, on, premium.chain.clone(), premium.amount.to_string()]
}

fn print_party(name: &str, party: &PartyPlan) {
    let assets =
        party.offline_asset_loss.iter().map(|holding| format!(", and {holding}")).collect::<String>();
    say!("\n{name}");
    say!("  locks                     {}", list_text(&party.locks));
    say!(
        "  premium capital           {} ({})",
        party.premium_capital,
        list_text(&party.premium_capital_by_chain)
    );
    say!("  owed if others walk away  {}", party.owed_if_others_walk_away);
    say!("  most lost going offline   {} in premiums{assets}", party.offline_premium_loss);
    say!(
        "  must stay online          {} from the start (step {})",
        duration_text(party.online_ms),
        party.online_through_step
    );
    say!("  steps                     {}", list_text(&party.steps));
}
