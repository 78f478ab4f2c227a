//! The commands that show and move the agent's money outside any deal.

use std::{
    io::{IsTerminal, Write},
    time::Duration,
};

use earnest_core::{Decimal, fold_name};
use earnest_proto::agent::v1 as api;
use qrcode::{QrCode, render::unicode::Dense1x2};

use super::{
    client::{Connection, confirm},
    owed::Owed,
};
use crate::output::{Exit, Failure, amount_text, note, print_json, print_table, say};

pub(crate) async fn balance(connection: Connection) -> Result<Exit, Failure> {
    let mut agent = connection.open().await?;
    let found = agent.api.get_balances(api::GetBalancesRequest {}).await?.into_inner();
    let owed = Owed::ask(&mut agent).await;
    if connection.json {
        owed.print_json_with(&found);
    } else {
        let mut notes = Vec::new();
        for own in found.balances.iter().filter(|own| own.unconfirmed != "0") {
            let amount = amount_text(&own.unconfirmed);
            notes.push(format!(
                "{amount} {} on {} is not confirmed yet, so no deal can use it.",
                own.asset, own.chain
            ));
        }
        for api::UnconfirmedPayment { chain, asset, amount, to, transaction, stage } in &found.payments {
            let amount = amount_text(amount);
            notes.push(format!(
                "A payment of {amount} {asset} on {chain} to {to} is {stage}, in transaction {transaction}"
            ));
        }
        let rows = found
            .balances
            .into_iter()
            .map(|own| [own.chain, own.asset, amount_text(&own.amount), amount_text(&own.reserved)]);
        print_table(["chain", "asset", "balance", "set aside"], rows);
        notes.iter().for_each(|note| say!("\n{note}"));
        owed.print();
    }
    if found.problems.is_empty() {
        Ok(Exit::Held)
    } else {
        Err(Failure::unfinished(found.problems.join("; ")))
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct AddressArgs {
    /// The chain
    chain: String,
    #[command(flatten)]
    connection: Connection,
}

/// Black on white whatever the terminal's colours, since some wallets read no other.
fn print_qr_code(text: &str) {
    let Ok(code) = QrCode::new(text) else { return };
    let drawn = code.render::<Dense1x2>().build();
    let _ = drawn.lines().try_for_each(|line| writeln!(anstream::stdout(), "\x1b[30;107m{line}\x1b[0m"));
}

pub(crate) async fn address(args: AddressArgs) -> Result<Exit, Failure> {
    let request = api::GetAddressRequest { chain: args.chain };
    let found = args.connection.open().await?.trader.get_address(request).await?.into_inner();
    if args.connection.json {
        print_json(&found)
    } else {
        say!("{}", found.address);
        if std::io::stdout().is_terminal() {
            print_qr_code(&found.address);
        }
    }
    Ok(Exit::Held)
}

#[derive(Debug, clap::Args)]
pub(crate) struct FaucetArgs {
    /// The chain
    chain: String,
    /// The coin or token
    asset: String,
    /// How much
    #[arg(allow_negative_numbers = true)]
    amount: String,
    #[command(flatten)]
    connection: Connection,
}

pub(crate) async fn faucet(args: FaucetArgs) -> Result<Exit, Failure> {
    let mut agent = args.connection.open().await?.api;
    let asking = agent.clone();
    let read = async || {
        let found = asking.clone().get_balances(api::GetBalancesRequest {}).await?.into_inner();
        let is_it = |own: &api::Balance| {
            fold_name(&own.chain) == fold_name(&args.chain) && fold_name(&own.asset) == fold_name(&args.asset)
        };
        Ok::<_, Failure>(found.balances.into_iter().find(is_it).ok_or(found.problems.join("; ")))
    };
    if args.amount.parse::<Decimal>() == Ok(Decimal::ZERO) {
        return Err(Failure::input("the amount is zero"));
    }
    let before = read().await?;
    agent
        .draw(api::DrawRequest {
            chain: args.chain.clone(),
            asset: args.asset.clone(),
            amount: args.amount.clone(),
        })
        .await?;
    for _ in 0..600 {
        let now = read().await?.map_err(|why| {
            Failure::unfinished(format!(
                "the draw was sent, and its chain cannot tell whether it came: {why}"
            ))
        })?;
        if before.as_ref().is_ok_and(|before| before.amount != now.amount) {
            if args.connection.json {
                print_json(&now)
            } else {
                say!("You have {} {} on {}.", amount_text(&now.amount), now.asset, now.chain)
            }
            return Ok(Exit::Held);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Err(Failure::unfinished("the draw was sent, and no block has brought it within a minute"))
}

#[derive(Debug, clap::Args)]
pub(crate) struct SendArgs {
    /// The chain
    chain: String,
    /// The coin or token
    asset: String,
    /// How much, or `all` for all that no deal has set aside, less the fee
    #[arg(allow_negative_numbers = true)]
    amount: String,
    /// The account to pay, or on a development chain the name of a peer
    #[arg(long, value_name = "ACCOUNT")]
    to: String,
    /// Pay although the same payment still waits for a block
    #[arg(long)]
    again: bool,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    connection: Connection,
}

fn payment_text(payment: &api::SendResponse) -> String {
    let api::Holding { chain, asset, amount } = payment.holding.clone().unwrap_or_default();
    let owner = if payment.known_as.is_empty() { "no peer of yours" } else { &payment.known_as };
    format!("{} {asset} on {chain} to {} ({owner})", amount_text(&amount), payment.account)
}

pub(crate) async fn send(args: SendArgs) -> Result<Exit, Failure> {
    if args.connection.json && !args.yes {
        return Err(Failure::input("with --json nobody can be asked, so nothing was sent; add --yes"));
    }
    let mut agent = args.connection.open().await?.trader;
    let less_fee = if args.amount.trim().eq_ignore_ascii_case("all") { ", less any fee" } else { "" };
    let holding = Some(api::Holding { chain: args.chain, asset: args.asset, amount: args.amount });
    let mut request = api::SendRequest { holding, to: args.to, dry_run: true, again: args.again };
    if !args.yes {
        let payment = agent.send(request.clone()).await?.into_inner();
        confirm(
            &format!("Send {}{less_fee}? It cannot be taken back.", payment_text(&payment)),
            "nothing was sent",
        )?;
        // A peer's name could come to mean another key before the answer.
        if !payment.known_as.is_empty() {
            request.to = payment.account;
        }
    }
    note(
        "Asking your agent to pay. Once it has sent the payment, stopping this command does not take it back.",
    );
    let payment = agent.send(api::SendRequest { dry_run: false, ..request }).await.map_err(|status| {
        // The agent's own refusals all come with details, and say what became of the payment.
        if status.details().is_empty() {
            let why = earnest_service::status_text(&status);
            Failure::unfinished(format!(
                "{why}; it may have been sent, so look at `earnest balance` before sending again"
            ))
        } else {
            status.into()
        }
    })?;
    let payment = payment.into_inner();
    if args.connection.json {
        let api::Holding { chain, asset, amount } = payment.holding.clone().unwrap_or_default();
        print_json(&serde_json::json!({
            "chain": chain, "asset": asset, "amount": amount, "to": payment.account,
            "transaction": payment.transaction, "confirmed": payment.confirmed, "stage": payment.stage,
        }));
    } else if payment.confirmed {
        say!("Paid {}, in transaction {}", payment_text(&payment), payment.transaction);
    } else if payment.stage == "mined" {
        say!("Sent {}, in transaction {}", payment_text(&payment), payment.transaction);
        say!("A block holds it, and it awaits its confirmations.");
    } else {
        say!("Sent {}, for now in transaction {}", payment_text(&payment), payment.transaction);
        say!("No block holds it yet, and a higher fee would change that id. `earnest balance` follows it.");
    }
    Ok(Exit::Held)
}
