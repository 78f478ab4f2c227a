//! `earnest deal list`: each deal's result in coins, as a table, JSON or CSV.

use std::io::Write;

use earnest_proto::agent::v1::{self as api, Phase};
use indexmap::IndexMap;

use super::client::Agent;
use crate::output::{
    Failure, Tone, amount_text, list_text, print_json, say, say_in, table_lines, time_text, warn,
};

#[derive(Clone, Copy)]
pub(crate) enum Format {
    Table,
    Json,
    Csv,
}

/// Decimal strings by `chain/ASSET`. A fee that the chain could not tell is null.
pub(crate) type Amounts = IndexMap<String, Option<String>>;

pub(crate) fn amounts<'a>(holdings: impl IntoIterator<Item = &'a api::Holding>) -> Amounts {
    let keyed = |own: &api::Holding| {
        (format!("{}/{}", own.chain, own.asset), Some(own.amount.clone()).filter(|amount| !amount.is_empty()))
    };
    holdings.into_iter().map(keyed).collect()
}

/// What has come of a deal, in JSON.
#[derive(serde::Serialize)]
pub(crate) struct Results<'a> {
    counterparties: Vec<&'a api::Party>,
    net_assets: Amounts,
    net_premiums: Amounts,
    fees: Amounts,
}

fn counterparties(entry: &api::Entry) -> Vec<&api::Party> {
    entry.parties.iter().filter(|party| !party.is_you).collect()
}

impl<'a> Results<'a> {
    pub(crate) fn of(entry: &'a api::Entry) -> Self {
        Self {
            counterparties: counterparties(entry),
            net_assets: amounts(&entry.net_assets),
            net_premiums: amounts(&entry.net_premiums),
            fees: amounts(&entry.fees),
        }
    }
}

fn signed_text(holding: &api::Holding) -> String {
    match holding.amount.as_str() {
        "" => format!("an unknown amount of {}", holding.asset),
        amount if amount.starts_with('-') => format!("{} {}", amount_text(amount), holding.asset),
        amount => format!("+{} {}", amount_text(amount), holding.asset),
    }
}

/// Such as `+100 APR, -50 BAN, -1 APRICOT in premiums`, unless nothing changed.
pub(crate) fn result_text(entry: &api::Entry) -> Option<String> {
    let types = [(&entry.net_assets, ""), (&entry.net_premiums, " in premiums"), (&entry.fees, " in fees")];
    let on_chain =
        |holding: &api::Holding, what| format!("{} on {}{what}", signed_text(holding), holding.chain);
    let each = types.iter().flat_map(|&(holdings, what)| holdings.iter().map(move |own| on_chain(own, what)));
    types.iter().any(|(holdings, _)| !holdings.is_empty()).then(|| list_text(each))
}

fn others_text(entry: &api::Entry) -> String {
    counterparties(entry).iter().map(|party| &party.label[..]).collect::<Vec<_>>().join(", ")
}

/// How many deals the table shows, unless it is told.
const LATEST: usize = 20;

pub(crate) async fn list(
    mut agent: Agent,
    live_only: bool,
    limit: Option<usize>,
    format: Format,
) -> Result<(), Failure> {
    // Scripts and spreadsheets get the whole history, and no live deal is ever left out unasked.
    let is_cut = limit.is_none() && !live_only && matches!(format, Format::Table);
    let limit = limit.unwrap_or(if is_cut { LATEST } else { usize::MAX });
    let (mut entries, mut page_token) = (Vec::new(), String::new());
    while entries.len() < limit {
        let page_size = (limit - entries.len()).min(1000) as u32;
        let page = Some(api::ListDealsRequest { page_size, page_token, live_only });
        let page = agent.trader.list_history(api::ListHistoryRequest { page }).await?.into_inner();
        entries.extend(page.entries);
        page_token = page.next_page_token;
        if page_token.is_empty() {
            break;
        }
    }
    if let Format::Csv = format {
        let live =
            entries.iter().filter_map(|entry| entry.summary.as_ref()).filter(|own| !own.phase().is_final());
        live.filter(|own| !own.problem.is_empty())
            .for_each(|own| warn(&format!("deal {:.12}: {}", own.id, own.problem)));
    }
    match format {
        Format::Table => {
            print(&entries);
            if is_cut && !page_token.is_empty() {
                say!(
                    "\nThese are the latest {LATEST}. --limit shows more, and --live all that have not ended."
                );
            }
        }
        Format::Json => {
            #[derive(serde::Serialize)]
            struct Listed<'a> {
                #[serde(flatten)]
                summary: &'a Option<api::Summary>,
                #[serde(flatten)]
                results: Results<'a>,
            }
            let deals: Vec<_> = entries
                .iter()
                .map(|entry| Listed { summary: &entry.summary, results: Results::of(entry) })
                .collect();
            print_json(&IndexMap::<_, _>::from([("deals", deals)]));
        }
        Format::Csv => match write_csv(std::io::stdout().lock(), &entries) {
            Err(error) if !matches!(error.kind(), csv::ErrorKind::Io(error) if error.kind() == std::io::ErrorKind::BrokenPipe) =>
            {
                return Err(Failure::unfinished(format!("the history could not be written: {error}")));
            }
            _ => {}
        },
    }
    Ok(())
}

fn state_text(summary: &api::Summary) -> String {
    match summary.phase() {
        Phase::Finished => summary.outcome.clone(),
        Phase::Signed => "signed by you".into(),
        phase => phase.word(),
    }
}

/// A line for each deal, with its result and any problem under it.
fn print(entries: &[api::Entry]) {
    let row = |entry: &api::Entry| {
        let summary = entry.summary.clone().unwrap_or_default();
        let (id, state) = (format!("{:.12}", summary.id), state_text(&summary));
        [id, time_text(summary.start_ms), summary.kind, state, others_text(entry)]
    };
    let lines =
        table_lines(["id", "start", "kind", "state", "with"], &Vec::from_iter(entries.iter().map(row)));
    lines.iter().take(1).for_each(|header| say_in(Tone::Heading, header));
    for (line, entry) in lines.iter().skip(1).zip(entries) {
        say!("{line}");
        let summary = entry.summary.clone().unwrap_or_default();
        // Until a deal ends, what it has locked would read as lost.
        let result = result_text(entry).filter(|_| summary.phase().is_final());
        result
            .into_iter()
            .chain(Some(summary.problem).filter(|text| !text.is_empty()))
            .for_each(|text| say!("  {text}"));
    }
}

/// A name as a spreadsheet keeps it. One that does not begin with a letter could be run as a formula or read as a
/// number, and so could a few that do, such as `TRUE` and `MAR1`. An apostrophe marks those as text.
fn as_text(name: &str) -> String {
    let lower = name.to_lowercase();
    let months = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
    let is_date = months.iter().any(|month| lower.starts_with(month))
        && lower.ends_with(|last: char| last.is_ascii_digit());
    let is_plain = name.chars().next().is_none_or(char::is_alphabetic)
        && !is_date
        && lower != "true"
        && lower != "false";
    // A spreadsheet that splits at semicolons would begin a new cell there, whatever the quotes say.
    let name = name.replace(';', ";'");
    if is_plain { name } else { format!("'{name}") }
}

fn write_csv(out: impl Write, entries: &[api::Entry]) -> Result<(), csv::Error> {
    let mut rows: Vec<_> = entries
        .iter()
        .rev()
        .flat_map(|entry| entry.changes.iter().map(move |change| (entry, change)))
        .collect();
    rows.sort_by_key(|(_, change)| change.time_ms);
    let mut csv = csv::Writer::from_writer(out);
    csv.write_record(["time", "deal", "kind", "state", "with", "chain", "asset", "amount", "type", "event"])?;
    for (entry, change) in rows {
        let (summary, holding) =
            (entry.summary.clone().unwrap_or_default(), change.holding.clone().unwrap_or_default());
        csv.write_record([
            &time_text(change.time_ms),
            &summary.id,
            &summary.kind,
            &state_text(&summary),
            &as_text(&others_text(entry)),
            &as_text(&holding.chain),
            &as_text(&holding.asset),
            &holding.amount,
            &change.r#type,
            &change.event,
        ])?;
    }
    Ok(csv.flush()?)
}

#[cfg(test)]
mod tests {
    use super::as_text;

    #[test]
    fn no_name_becomes_a_formula_a_number_or_a_date() {
        for name in ["=1+1", "+cmd", "-2", "@SUM(A1)", " =1", "007", "1e5", "TRUE", "MAR1", "sept 2", "＝1"]
        {
            assert_eq!(as_text(name), format!("'{name}"));
        }
        for name in ["bob", "Zoë", "山田", "APR", "marco", ""] {
            assert_eq!(as_text(name), name);
        }
        assert_eq!(as_text("a;=1+1"), "a;'=1+1");
    }
}
