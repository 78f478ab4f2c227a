//! Arguments that several commands share.

use std::{
    io::Read,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use earnest_core::{Scheme, limits};
use earnest_dealfile::{DealFile, MAX_FILE_BYTES, Options, Source};

use crate::output::{Failure, warn};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum SchemeArg {
    /// Premiums along every route between the parties
    Paths,
    /// Premiums along one tree, which is smaller when there are many transfers
    Tree,
    /// Whichever needs the least capital
    Auto,
}

/// What overrides a deal file.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Overrides {
    /// Play without premiums
    #[arg(long)]
    pub(crate) unhedged: bool,
    /// How a multi-party or brokered deal sizes its premiums
    #[arg(long, value_enum, ignore_case = true)]
    pub(crate) scheme: Option<SchemeArg>,
    /// Δ, the time from one deadline to the next, such as 2s or 12h
    #[arg(long, value_parser = millis)]
    pub(crate) delta: Option<u64>,
}

/// A deal file and what overrides it.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct DealArgs {
    /// A deal file, the name of an example, or - for standard input
    pub(crate) deal: PathBuf,
    #[command(flatten)]
    pub(crate) overrides: Overrides,
}

/// Reads a duration of at least a millisecond and at most a year.
pub(crate) fn millis(text: &str) -> Result<u64, String> {
    let duration = earnest_core::duration::parse(text).map_err(|error| format!("it {error}"))?;
    let millis =
        u64::try_from(duration.as_millis()).ok().filter(|millis| (1..=limits::DELTA_MS).contains(millis));
    millis.ok_or_else(|| "it must lie between 1ms and 365 days".into())
}

/// Standard input can be read only once, and some commands read their deal twice.
static PIPED: LazyLock<std::io::Result<Vec<u8>>> = LazyLock::new(|| {
    let mut bytes = Vec::new();
    std::io::stdin().take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
});

/// The file at this path or, if there is none, the bundled example of this name. `-` is standard input.
pub(crate) fn deal_source(path: &Path) -> Result<Source, Failure> {
    if path == Path::new("-") {
        return Ok(Source::new("stdin", PIPED.as_ref().map_err(Failure::input)?)?);
    }
    let name = path.to_str().filter(|_| path.extension().is_none() && !path.is_file());
    match name.map(|name| Source::example(name).ok_or(name)) {
        Some(Ok(bundled)) => Ok(bundled),
        Some(Err(name)) if !path.exists() => Err(Failure::input(format!(
            "{name:?} is neither a file nor an example; `earnest example` lists those"
        ))),
        _ => Ok(Source::read(path)?),
    }
}

/// Reads a deal, and passes its warnings on to the user.
pub(crate) fn read_deal(source: &Source, options: &Options) -> Result<DealFile, Failure> {
    let file = DealFile::parse(source, options)?;
    file.warnings.iter().for_each(|text| warn(text));
    warn_of_unused_scheme(&file, options);
    Ok(file)
}

fn warn_of_unused_scheme(file: &DealFile, options: &Options) {
    let deal = file.rules.deal();
    match (options.scheme, deal.outline().scheme) {
        (Some(_), None) => warn(&format!("--scheme does nothing for this {}", deal.outline().title)),
        (Some(_), _) if !deal.hedged => warn("--scheme does nothing for a deal with no premiums"),
        _ => {}
    }
}

impl Overrides {
    /// Warns of each that is given, where none has any effect.
    pub(crate) fn warn_of_all(&self, why: &str) {
        let given =
            [("unhedged", self.unhedged), ("scheme", self.scheme.is_some()), ("delta", self.delta.is_some())];
        given
            .iter()
            .filter(|(_, is_given)| *is_given)
            .for_each(|(flag, _)| warn(&format!("--{flag} does nothing {why}")));
    }

    pub(crate) fn options(&self) -> Options {
        let scheme = self.scheme.map(|scheme| match scheme {
            SchemeArg::Paths => Some(Scheme::Paths),
            SchemeArg::Tree => Some(Scheme::Tree),
            SchemeArg::Auto => None,
        });
        Options { unhedged: self.unhedged, scheme, delta_ms: self.delta, ..Options::default() }
    }
}

impl DealArgs {
    /// Reads the deal for a rehearsal.
    pub(crate) fn load(&self) -> Result<DealFile, Failure> {
        read_deal(&deal_source(&self.deal)?, &self.overrides.options())
    }

    /// The deal as a request to an agent, which reads it against its own chains.
    pub(crate) fn to_request(&self) -> Result<earnest_proto::agent::v1::DealFile, Failure> {
        let source = deal_source(&self.deal)?;
        // The agent may read a file that cannot be read without its chains.
        let options = self.overrides.options();
        DealFile::parse(&source, &options).iter().for_each(|file| warn_of_unused_scheme(file, &options));
        let scheme = self.overrides.scheme.and_then(|scheme| clap::ValueEnum::to_possible_value(&scheme));
        Ok(earnest_proto::agent::v1::DealFile {
            name: source.name().into(),
            content: source.text().into(),
            unhedged: self.overrides.unhedged,
            scheme: scheme.map(|scheme| scheme.get_name().into()).unwrap_or_default(),
            delta_ms: self.overrides.delta.unwrap_or(0),
        })
    }
}
