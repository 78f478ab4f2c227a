//! The deal's figures as tables, which also stand in for the pictures.

use earnest_core::{
    Decimal, Status, premium_change_text,
    report::{MomentKind, Report, TransferReport},
};
use maud::{Markup, html};

use super::{Progress, axis, conduct::Conduct};

pub(super) fn recipient(transfer: &TransferReport) -> &str {
    transfer.to.as_deref().unwrap_or("no winner")
}

pub(super) fn class(status: Status) -> &'static str {
    match status {
        Status::Redeemed => "redeemed",
        Status::Refunded => "refunded",
        Status::Locked => "open",
        Status::NeverMade => "unmade",
    }
}

pub(super) fn goods(transfer: &TransferReport) -> String {
    match transfer.amount {
        Some(amount) => format!("{amount:#} {}", transfer.asset),
        None => format!("a bid in {}", transfer.asset),
    }
}

pub(super) fn fate(status: Status, progress: Progress) -> &'static str {
    match (status, progress) {
        (Status::Redeemed, _) => "✓ delivered",
        (Status::Refunded, _) => "↩ returned",
        (Status::Locked, _) => "● locked",
        (Status::NeverMade, Progress::Ended) => "○ never sent",
        (Status::NeverMade, Progress::At(_)) => "○ not sent yet",
    }
}

/// The text of a change. What a party pays out is red only if it `is_worse_off` on the whole.
fn toned(amount: Decimal, text: &str, is_worse_off: bool) -> Markup {
    let text = text.strip_prefix('-').map_or(text.into(), |unsigned| format!("−{unsigned}"));
    html! { b.good[amount > Decimal::ZERO].bad[is_worse_off && amount < Decimal::ZERO] { (text) } }
}

fn change(balance: &str, amount: Decimal, is_worse_off: bool) -> Markup {
    html! { span.change { (toned(amount, &format!("{amount:+#}"), is_worse_off)) " " bdi { (balance) } } " " }
}

pub(super) fn payoffs(report: &Report, conducts: &[Conduct<'_>], progress: Progress) -> Markup {
    html! {
        div.scroll {
            table.cards {
                thead { tr { th { "Party" } th { "Assets" } th.number { "Premiums, net" } th.number { "Owed" } } }
                tbody {
                    @for Conduct { name, party, at_fault, label, story, .. } in conducts {
                        tr {
                            th scope="row" {
                                bdi { (name) }
                                small.bad[*at_fault] {
                                    @if *at_fault { "▲ " (label) } @else { (story.as_deref().unwrap_or(label)) }
                                }
                            }
                            td data-label="Assets" {
                                @if party.assets.is_empty() { span.quiet { "unchanged" } }
                                @for (asset, amount) in &party.assets { (change(asset, *amount, !party.safe)) }
                                @if !party.safe && progress == Progress::Ended { small.bad { "✕ paid without being paid" } }
                            }
                            td.number data-label="Premiums, net" {
                                (toned(party.premium_net, &premium_change_text(party.premium_net, report.unit.as_deref()), true))
                                @for (coin, amount) in &party.premium_coins { small { (change(coin, *amount, party.premium_net < Decimal::ZERO)) } }
                            }
                            td.number.nowrap data-label="Owed" { @if party.compliant { (report.premium_text(party.premium_owed)) } @else { "–" } }
                        }
                    }
                }
            }
        }
        p.quiet.note {
            "“Owed” is the least that a party which keeps to the rules should net for assets locked in vain."
            @if report.unhedged { " With hedging off, nobody deposits a premium to pay it from." }
        }
    }
}

pub(super) fn transfers(report: &Report, progress: Progress) -> Markup {
    let rows = html! {
        @for transfer in &report.transfers {
            tr {
                td { (transfer.from) } td { (recipient(transfer)) } td { (goods(transfer)) } td { (transfer.chain) }
                td.(class(transfer.status)) { (fate(transfer.status, progress)) }
            }
        }
    };
    let title = format!("Transfers ({})", report.transfers.len());
    folded("transfers", &title, &["From", "To", "What", "Chain", "Fate"], &rows)
}

pub(super) fn moments(report: &Report) -> Markup {
    let origin_ms = axis::origin_ms(report);
    let rows = html! {
        @for moment in &report.timeline {
            tr {
                td.nowrap { (axis::time_text(origin_ms, moment.at_ms)) } td { (moment.chain) } td { (moment.height) }
                td.bad[moment.kind == MomentKind::Rejected] { (moment.text) }
            }
        }
    };
    let title = format!("Events on the chains ({})", report.timeline.len());
    folded("events", &title, &["Time", "Chain", "Block", "What happened"], &rows)
}

fn folded(id: &str, title: &str, columns: &[&str], rows: &Markup) -> Markup {
    html! {
        details.card id=(id) {
            summary { (title) }
            div.scroll { table { thead { tr { @for column in columns { th { (column) } } } } tbody { (rows) } } }
        }
    }
}
