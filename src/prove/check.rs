//! `earnest check`.

use std::{
    collections::BTreeMap,
    num::NonZero,
    path::{Path, PathBuf},
    slice,
    time::{Duration, Instant},
};

use bytesize::ByteSize;
use earnest_checker::{Budget, Counterexample, Findings, Gap, Guarantee, Rehearsal, Shape, Verdict};
use earnest_core::{Decimal, Kind, Scheme, report::Report};
use earnest_dealfile::{DealFile, Source};
use indexmap::IndexMap;
use serde::Serialize;

use crate::{
    args::{Overrides, SchemeArg, deal_source, millis, read_deal},
    output::{Exit, Failure, Tone, list_text, print_json, print_table, say, say_in},
    rehearse::printer::Printer,
    rehearse::replay::Saved,
    rehearse::sim::{Progress, rehearsal},
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// A deal file, the name of an example, or - for standard input
    #[arg(required_unless_present = "all_digraphs")]
    deal: Option<PathBuf>,
    /// Check every swap among N parties, with every minimal set of leaders
    #[arg(long, value_name = "N", conflicts_with_all = ["deal", "delta"])]
    #[arg(value_parser = clap::value_parser!(u8).range(2..=Shape::MOST_PARTIES as i64))]
    all_digraphs: Option<u8>,
    /// Prove a swap for every choice of premiums, and not only for its own
    #[arg(long)]
    all_amounts: bool,
    #[command(flatten)]
    overrides: Overrides,
    /// Give up after this long
    #[arg(long, value_parser = millis, default_value = "10m")]
    time: u64,
    /// Give up if the sets of states need more than this
    #[arg(long, default_value = "4GiB")]
    memory: ByteSize,
    /// How many searches run at once [default: one for each core]
    #[arg(long)]
    threads: Option<NonZero<usize>>,
    /// Where to save a counterexample [default: NAME.counterexample.json]
    #[arg(long, value_name = "FILE.json", value_parser = json_path)]
    save: Option<PathBuf>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

fn json_path(text: &str) -> Result<PathBuf, &'static str> {
    Some(PathBuf::from(text))
        .filter(|path| Saved::is_named(path))
        .ok_or("it must end in .json, for `earnest run` to know it")
}

/// The JSON document.
#[derive(Serialize)]
struct Summary {
    verdict: Verdict,
    states: u128,
    guarantees: BTreeMap<Guarantee, Verdict>,
    /// Whether the verdict is on every choice of premiums.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    all_amounts: bool,
    #[serde(skip)]
    gap: Option<Gap>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    #[serde(flatten)]
    digraphs: Option<Counts>,
    #[serde(skip_serializing_if = "Option::is_none")]
    unit: Option<String>,
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    parties: IndexMap<String, Range>,
    #[serde(skip_serializing_if = "Option::is_none")]
    counterexample: Option<Shown>,
}

#[derive(Serialize)]
struct Counts {
    digraphs: usize,
    /// The digraphs that are verified with every minimal set of leaders.
    verified: usize,
    /// The pairs of a digraph and a set of leaders.
    swaps: usize,
}

/// What a party can net in premiums when it alone complies.
#[derive(Serialize)]
struct Range {
    least_premium_net: Decimal,
    most_premium_net: Decimal,
}

#[derive(Serialize)]
struct Shown {
    guarantee: Guarantee,
    victim: Option<String>,
    calls: usize,
    /// Where it was saved, if that succeeded.
    file: Option<String>,
    #[serde(flatten)]
    report: Report,
    #[serde(skip)]
    deal: DealFile,
}

impl Summary {
    fn of(findings: &[Findings]) -> Self {
        let mut guarantees = BTreeMap::new();
        for (&guarantee, &verdict) in findings.iter().flat_map(|found| &found.guarantees) {
            guarantees.entry(guarantee).and_modify(|worst| *worst = verdict.max(*worst)).or_insert(verdict);
        }
        let gap = findings.iter().find_map(|found| found.gap.clone());
        Self {
            verdict: findings.iter().map(Findings::verdict).max().unwrap_or(Verdict::Incomplete),
            states: findings.iter().map(|found| found.states).fold(0, u128::saturating_add),
            guarantees,
            all_amounts: false,
            reason: gap.as_ref().map(ToString::to_string),
            gap,
            digraphs: None,
            unit: None,
            parties: IndexMap::new(),
            counterexample: None,
        }
    }
}

pub(crate) fn check(args: &Args) -> Result<Exit, Failure> {
    let started = Instant::now();
    let mut summary = match &args.deal {
        Some(path) => args.one_deal(&deal_source(path)?, args.all_amounts)?,
        None => args.every_digraph(args.all_digraphs.unwrap_or_default().into())?,
    };
    summary.all_amounts = args.all_amounts;
    if args.json {
        print_json(&summary);
    } else {
        print(&summary, started.elapsed());
    }
    Ok(match summary.verdict {
        Verdict::Verified => Exit::Held,
        Verdict::Violated => Exit::Broken,
        Verdict::Incomplete => Exit::Unfinished,
    })
}

impl Args {
    fn search(&self, deals: &[Rehearsal], all_amounts: bool) -> Vec<Findings> {
        let budget = Budget {
            time: Duration::from_millis(self.time),
            memory: usize::try_from(self.memory.as_u64()).unwrap_or(usize::MAX),
            threads: self.threads.unwrap_or(Budget::default().threads),
        };
        let progress = Progress::new("searches");
        let check = if all_amounts { earnest_checker::check_all_amounts } else { earnest_checker::check };
        check(deals, budget, &|done, all| progress.show(done as u64, all as u64))
    }

    fn one_deal(&self, source: &Source, all_amounts: bool) -> Result<Summary, Failure> {
        let file = read_deal(source, &self.overrides.options())?;
        let findings = self.search(slice::from_ref(&rehearsal(&file)), all_amounts);
        let mut summary = Summary::of(&findings);
        if let Some(found) = findings.iter().find(|found| found.premiums.is_some()) {
            summary.counterexample = self.show_swap(source.name(), &rehearsal(&file), found)?;
            return Ok(summary);
        }
        summary.unit = file.rules.unit_name().map(Into::into);
        for (party, standings) in findings.iter().flat_map(|found| found.standings.iter().enumerate()) {
            let nets = || standings.iter().map(|standing| standing.premium_net);
            if let Some((least_premium_net, most_premium_net)) = nets().min().zip(nets().max()) {
                summary
                    .parties
                    .insert(file.rules.name(party).into(), Range { least_premium_net, most_premium_net });
            }
        }
        let gravest = findings.into_iter().flat_map(|found| found.counterexamples).next();
        summary.counterexample = gravest.map(|found| self.show(source, file, found)).transpose()?;
        Ok(summary)
    }

    fn every_digraph(&self, parties: usize) -> Result<Summary, Failure> {
        let scheme = match self.overrides.scheme {
            None | Some(SchemeArg::Paths) => Scheme::Paths,
            Some(SchemeArg::Tree) => Scheme::Tree,
            Some(SchemeArg::Auto) => {
                return Err(Failure::input("--all-digraphs takes --scheme paths or --scheme tree"));
            }
        };
        let shapes =
            Shape::all(parties).into_iter().map(|shape| shape.swaps(scheme, !self.overrides.unhedged));
        let by_shape: Vec<Vec<Rehearsal>> = shapes.collect::<Result<_, _>>().map_err(Failure::unfinished)?;
        let swaps = by_shape.concat();
        let findings = self.search(&swaps, self.all_amounts);
        let mut verdicts = findings.iter().map(Findings::verdict);
        let worst = by_shape.iter().map(|swaps| verdicts.by_ref().take(swaps.len()).max());
        let verified = worst.filter(|&worst| worst == Some(Verdict::Verified)).count();
        let mut summary = Summary::of(&findings);
        summary.digraphs = Some(Counts { digraphs: by_shape.len(), verified, swaps: swaps.len() });
        let broken = swaps.iter().zip(&findings).find(|(_, found)| found.verdict() == Verdict::Violated);
        if let Some((swap, found)) = broken {
            summary.counterexample = self.show_swap("digraph.toml", swap, found)?;
        }
        Ok(summary)
    }

    /// A counterexample is saved with its deal file, so a broken swap that has none is checked again as one.
    fn show_swap(&self, name: &str, swap: &Rehearsal, found: &Findings) -> Result<Option<Shown>, Failure> {
        let repriced = found.premiums.as_ref().map(|premiums| swap.with_premiums(premiums));
        let repriced = repriced.transpose().map_err(Failure::unfinished)?;
        let source = Source::new(name, swap_file(repriced.as_ref().unwrap_or(swap)).as_bytes())?;
        Ok(self.one_deal(&source, false)?.counterexample)
    }

    fn show(&self, source: &Source, deal: DealFile, found: Counterexample) -> Result<Shown, Failure> {
        let rehearsal = rehearsal(&deal);
        let report = found.judged(&rehearsal).map_err(Failure::unfinished)?;
        let (guarantee, calls) = (found.guarantee, found.calls.len());
        let victim = found.victim.map(|party| deal.rules.name(party).to_owned());
        let name = Path::new(source.name()).file_stem().unwrap_or_default().to_string_lossy();
        let path = self.save.clone().unwrap_or_else(|| format!("{name}.counterexample.json").into());
        // The verdict stands, and so does its exit status, even where nothing can be written.
        let saved = Saved::new(source, &deal, found).write(&path).map_err(Failure::report);
        Ok(Shown {
            guarantee,
            victim,
            calls,
            file: saved.ok().map(|()| path.display().to_string()),
            report,
            deal,
        })
    }
}

/// A swap's digraph, scheme, leaders and premiums as a deal file.
fn swap_file(swap: &Rehearsal) -> String {
    let (rules, deal) = (&swap.rules, swap.rules.deal());
    // TOML reads a JSON string as JSON does.
    let quoted = |party: usize| serde_json::Value::from(rules.name(party)).to_string();
    let mut text = format!("kind = \"{}\"\n", deal.kind_name());
    if let Kind::Digraph(digraph) = &deal.kind {
        let leaders = list_text(digraph.leaders.iter().map(|&leader| quoted(leader)));
        text += &format!("scheme = \"{}\"\nleaders = [{leaders}]\n", digraph.scheme);
    }
    if let Kind::Bootstrapped(swap) = &deal.kind {
        text += &format!("premium_rounds = {}\n", swap.rounds);
    }
    for transfer in deal.transfers() {
        text += &format!("\n[[transfer]]\nfrom = {}\nto = {}\n", quoted(transfer.from), quoted(transfer.to));
        text += &format!("chain = \"main\"\nasset = \"TOK\"\namount = 100\npremium = {}\n", transfer.premium);
    }
    text
}

fn meaning(guarantee: Guarantee) -> &'static str {
    match guarantee {
        Guarantee::Safe => "whoever complies never pays without being paid",
        Guarantee::Hedged => "whoever complies is paid for what it locks in vain",
        Guarantee::Live => "if all comply, the deal completes",
    }
}

fn print(summary: &Summary, took: Duration) {
    if let Some(shown) = &summary.counterexample {
        let who =
            shown.victim.as_ref().map_or("all comply".into(), |victim| format!("only {victim} complies"));
        if summary.all_amounts {
            let premiums = shown.deal.rules.deal().transfers().iter().map(|one| one.premium.to_string());
            say!("The transfers' premiums are {}.", list_text(premiums));
        }
        say!("A shortest play that breaks \"{}\", in which {who}:\n", shown.guarantee);
        let printer = Printer::new(&shown.deal, false);
        printer.conclude(&printer.told(shown.report.clone()));
        shown.file.iter().for_each(|file| say!("To replay it over real processes: earnest run {file}"));
        say!("");
    } else if !summary.parties.is_empty() {
        let row = |(name, range): (&String, &Range)| {
            let text = |net| earnest_core::premium_change_text(net, summary.unit.as_deref());
            [name.clone(), text(range.least_premium_net), text(range.most_premium_net)]
        };
        print_table(
            ["if only this party complies", "it nets at least", "and at most"],
            summary.parties.iter().map(row),
        );
        say!("");
    }
    for (guarantee, verdict) in &summary.guarantees {
        say_in(
            Tone::good_if(*verdict == Verdict::Verified),
            &format!("{guarantee:<8}{:<12}{}", verdict.to_string(), meaning(*guarantee)),
        );
    }
    let scope = summary.digraphs.as_ref().map_or(String::new(), |counts| {
        format!("{} of {} digraphs verified ({} swaps), ", counts.verified, counts.digraphs, counts.swaps)
    });
    let states = match summary.states {
        few @ ..10_000_000 => format!("{:#}", Decimal::new(few as i128, 0)),
        many => format!("{:.1e}", many as f64),
    };
    let is_for_all = summary.all_amounts && summary.verdict == Verdict::Verified;
    let amounts = if is_for_all { " for all premiums" } else { "" };
    say!("\n{}{amounts}: {scope}{states} states in {:.2} s", summary.verdict, took.as_secs_f64());
    if let Some(gap) = &summary.gap {
        let advice = match gap {
            Gap::Time | Gap::Memory => " See --time and --memory, or sample with `earnest soak`.",
            Gap::TooLarge => " Sample it with `earnest soak`.",
            Gap::OutOfReach(_) => " Leave out --all-amounts to check it with its own premiums.",
            _ => "",
        };
        say!("Not every play was covered: {gap}.{advice}");
    }
}
