//! The history of deals, on disk.
//!
//! Deals are numbered in the order in which they started. A deal's terms are kept while it runs, so that a
//! restarted coordinator can read the rest from the chains, and give way to its report when it ends.

use std::path::Path;

use earnest_core::report::{Guarantees, Outcome, Report};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize};

use super::DaemonError;

const CACHE_BYTES: usize = 16 << 20;
const RECORDS: TableDefinition<'_, u64, &str> = TableDefinition::new("records");
const NUMBERS: TableDefinition<'_, &str, u64> = TableDefinition::new("numbers");
const RUNNING: TableDefinition<'_, u64, &[u8]> = TableDefinition::new("running");
const REPORTS: TableDefinition<'_, u64, &str> = TableDefinition::new("reports");
/// For each stop of the tour, the deal that played it.
const TOUR: TableDefinition<'_, u64, u64> = TableDefinition::new("tour");

/// A deal in brief.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) number: u64,
    pub(super) id: String,
    pub(super) title: String,
    pub(super) start_ms: u64,
    /// Each as `PARTY:HOW`.
    pub(super) deviations: Vec<String>,
    /// For each party, what it bids, in base units.
    pub(super) bids: Vec<Option<String>>,
    /// The premium unit's name, which signed terms do not have.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) unit: Option<String>,
    pub(super) ending: Option<Ending>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Ending {
    Judged { outcome: Outcome, guarantees: Guarantees, verdict: String },
    Failed(String),
}

impl Record {
    pub(super) fn log_ending(&self) {
        let (deal, title) = (&self.id, &self.title);
        match &self.ending {
            Some(Ending::Judged { verdict, .. }) => tracing::info!(%deal, "{title}. {verdict}"),
            Some(Ending::Failed(reason)) => tracing::error!(%deal, "{title} cannot be judged: {reason}"),
            None => {}
        }
    }
}

/// A plain enum's value, as reports spell it.
pub(super) fn word(value: impl Serialize) -> String {
    serde_json::to_value(value).ok().and_then(|value| value.as_str().map(String::from)).unwrap_or_default()
}

pub(super) struct Store(Database);

macro_rules! storage_errors {
    ($($error:ident),*) => {$(
        impl From<redb::$error> for DaemonError {
            fn from(error: redb::$error) -> Self {
                Self::Storage(Box::new(error.into()))
            }
        }
    )*};
}

storage_errors!(Error, CommitError, StorageError, TableError, TransactionError);

impl Store {
    pub(super) fn open(path: &Path) -> Result<Self, DaemonError> {
        let database = earnest_service::open_database(path, CACHE_BYTES)?;
        let write = database.begin_write()?;
        write.open_table(RECORDS)?;
        write.open_table(NUMBERS)?;
        write.open_table(RUNNING)?;
        write.open_table(REPORTS)?;
        write.open_table(TOUR)?;
        write.commit()?;
        Ok(Self(database))
    }

    /// Numbers and stores a deal that has started.
    pub(super) fn begin(
        &self,
        mut record: Record,
        terms: &[u8],
        tour_stop: Option<u64>,
    ) -> Result<Record, DaemonError> {
        let write = self.0.begin_write()?;
        record.number = write.open_table(RECORDS)?.last()?.map_or(0, |(number, _)| number.value()) + 1;
        write.open_table(RECORDS)?.insert(record.number, serde_json::to_string(&record)?.as_str())?;
        write.open_table(NUMBERS)?.insert(record.id.as_str(), record.number)?;
        write.open_table(RUNNING)?.insert(record.number, terms)?;
        if let Some(stop) = tour_stop {
            write.open_table(TOUR)?.insert(stop, record.number)?;
        }
        write.commit()?;
        Ok(record)
    }

    /// Stores how a deal ended.
    pub(super) fn end(&self, record: &Record, report: Option<&Report>) -> Result<(), DaemonError> {
        let write = self.0.begin_write()?;
        write.open_table(RECORDS)?.insert(record.number, serde_json::to_string(record)?.as_str())?;
        write.open_table(RUNNING)?.remove(record.number)?;
        if let Some(report) = report {
            write.open_table(REPORTS)?.insert(record.number, serde_json::to_string(report)?.as_str())?;
        }
        Ok(write.commit()?)
    }

    fn record(&self, number: u64) -> Result<Record, DaemonError> {
        let records = self.0.begin_read()?.open_table(RECORDS)?;
        let text = records.get(number)?;
        Ok(serde_json::from_str(text.as_ref().map_or("", |text| text.value()))?)
    }

    /// The one deal whose id begins so.
    pub(super) fn find(&self, beginning: &str) -> Result<Record, DaemonError> {
        let beginning = beginning.to_ascii_lowercase();
        let mut found = Vec::new();
        for entry in self.0.begin_read()?.open_table(NUMBERS)?.range(beginning.as_str()..)?.take(2) {
            let (id, number) = entry?;
            found.extend(id.value().starts_with(&beginning).then(|| number.value()));
        }
        match found[..] {
            [number] if !beginning.is_empty() => self.record(number),
            [] => Err(DaemonError::NoSuchDeal),
            _ => Err(DaemonError::BadRequest("give more of the deal's id".into())),
        }
    }

    /// Up to `size` deals before the one that `token` names, the latest first, and the token of the rest.
    pub(super) fn page(
        &self,
        token: &str,
        size: usize,
    ) -> Result<(Vec<Record>, Option<String>), DaemonError> {
        self.page_of(token, size, |_| true)
    }

    /// The same among the deals that are wanted. A page ends early if they are rare, so that none takes long.
    pub(super) fn page_of(
        &self,
        token: &str,
        size: usize,
        is_wanted: impl Fn(&Record) -> bool,
    ) -> Result<(Vec<Record>, Option<String>), DaemonError> {
        const MOST_PASSED_OVER: usize = 5000;
        let before = if token.is_empty() { Ok(u64::MAX) } else { token.parse() };
        let before = before.map_err(|_| DaemonError::BadRequest("that is no page of deals".into()))?;
        let (mut records, mut last) = (Vec::new(), 0);
        for entry in
            self.0.begin_read()?.open_table(RECORDS)?.range(..before)?.rev().take(size + MOST_PASSED_OVER)
        {
            let record: Record = serde_json::from_str(entry?.1.value())?;
            last = record.number;
            records.extend(is_wanted(&record).then_some(record));
            if records.len() >= size {
                break;
            }
        }
        Ok((records, (last > 1).then(|| last.to_string())))
    }

    /// The deals that have not ended, each with its terms.
    pub(super) fn running(&self) -> Result<Vec<(Record, Vec<u8>)>, DaemonError> {
        let mut running = Vec::new();
        for entry in self.0.begin_read()?.open_table(RUNNING)?.iter()? {
            let (number, terms) = entry?;
            running.push((self.record(number.value())?, terms.value().to_vec()));
        }
        Ok(running)
    }

    /// A deal's report, or why it has none.
    pub(super) fn report(&self, record: &Record) -> Result<Report, DaemonError> {
        match (self.0.begin_read()?.open_table(REPORTS)?.get(record.number)?, &record.ending) {
            (_, Some(Ending::Failed(reason))) => Err(DaemonError::NotJudged(reason.clone())),
            (Some(text), Some(_)) => Ok(serde_json::from_str(text.value())?),
            _ => Err(DaemonError::StillRunning),
        }
    }

    /// The deal that played a stop of the tour, if one has.
    pub(super) fn tour_stop(&self, stop: u64) -> Result<Option<Record>, DaemonError> {
        let number = self.0.begin_read()?.open_table(TOUR)?.get(stop)?.map(|number| number.value());
        number.map(|number| self.record(number)).transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn store_with(path: &Path, ids: &[&str]) -> Store {
        let store = Store::open(path).unwrap();
        for id in ids {
            store.begin(Record { id: (*id).into(), ..Record::default() }, id.as_bytes(), None).unwrap();
        }
        store
    }

    #[test]
    fn a_deal_is_found_by_any_beginning_that_is_its_alone() {
        let folder = tempfile::tempdir().unwrap();
        let store = store_with(&folder.path().join("history"), &["ab12", "ab34", "cd56"]);
        assert_eq!(store.find("AB3").unwrap().id, "ab34");
        assert!(matches!(store.find("ab"), Err(DaemonError::BadRequest(_))));
        assert!(matches!(store.find("b"), Err(DaemonError::NoSuchDeal)));
    }

    #[test]
    fn pages_go_back_in_time_and_end() {
        let folder = tempfile::tempdir().unwrap();
        let store = store_with(&folder.path().join("history"), &["a", "b", "c"]);
        let (latest, token) = store.page("", 2).unwrap();
        let (earliest, end) = store.page(&token.unwrap(), 2).unwrap();
        assert_eq!(
            latest.iter().chain(&earliest).map(|record| &record.id).collect::<Vec<_>>(),
            ["c", "b", "a"]
        );
        assert_eq!(end, None);
    }

    #[test]
    fn only_deals_that_have_not_ended_are_taken_up_after_a_restart() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("history");
        let store = store_with(&path, &["a", "b"]);
        let failed = Record { ending: Some(Ending::Failed("why".into())), ..store.find("a").unwrap() };
        store.end(&failed, None).unwrap();
        drop(store);
        let store = Store::open(&path).unwrap();
        assert_eq!(store.running().unwrap(), [(store.find("b").unwrap(), b"b".to_vec())]);
        assert!(
            matches!(store.report(&store.find("a").unwrap()), Err(DaemonError::NotJudged(why)) if why == "why")
        );
    }
}
