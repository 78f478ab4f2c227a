//! What the program says of itself: `--help`, `example`, `completions` and `man`.

use std::{fmt::Write, io::IsTerminal, path::Path};

use clap::{ArgGroup, Command, builder::styling::Style};
use earnest_dealfile::{EXAMPLES, Source};

use crate::output::{Exit, Failure, list_text, note, print_raw, print_table, width};

const GROUPS: [(&str, &[&str]); 6] = [
    ("Try a deal", &["example", "plan", "run", "sweep", "quote"]),
    ("Prove it", &["check", "soak", "bench"]),
    ("Set up an agent", &["init", "keygen", "evm", "bitcoin", "party-agent"]),
    ("Trade", &["deal", "balance", "address", "send", "faucet"]),
    ("Look after it", &["status", "backup", "recover", "reload", "drain", "health"]),
    ("Other", &["chain-node", "coordinator", "completions", "man"]),
];

/// Each is shown by the command that it begins with. The program's own help has the first three.
const USES: [&str; 26] = [
    "plan two-party",
    "run two-party --deviate bob:halt@escrow",
    "check ring",
    "example two-party > swap.toml",
    "plan swap.toml --delta 12h",
    "run auction --sim --report auction.html",
    "sweep two-party",
    "quote btc-usdc --delta 12h --volatility 50%",
    "quote --spot 100 --duration 3d --volatility 40%",
    "check --all-digraphs 3",
    "soak two-cycles --deals 1000",
    "init",
    "deal propose swap.toml --delta 12h",
    "deal accept 3fa9c1",
    "deal watch 3fa9c1",
    "address bitcoin",
    "send apricot APR 10 --to bob",
    "faucet apricot APR 100",
    "backup ~/earnest-backup",
    "evm deploy --keystore alice.json --chain-id 1",
    "bitcoin keygen --wallet alice.wallet",
    "party-agent --config agent.toml",
    "chain-node --genesis apricot.toml --data apricot",
    "health 127.0.0.1:7400",
    "completions bash > ~/.local/share/bash-completion/completions/earnest",
    "man ~/.local/share/man/man1",
];

const HEADING: Style = Style::new().bold().underline();

fn with_examples<'a>(command: Command, uses: impl Iterator<Item = &'a str>) -> Command {
    let lines: String = uses.map(|words| format!("\n  earnest {words}")).collect();
    if lines.is_empty() {
        return command;
    }
    let rest = command.get_after_help().map_or(String::new(), |rest| format!("\n\n{rest}"));
    command.after_help(format!("{HEADING}Examples:{HEADING:#}{lines}{rest}"))
}

/// Adds the groups and the examples, which clap cannot derive.
pub(crate) fn explained(program: Command) -> Command {
    let mut listing = String::new();
    for (title, names) in GROUPS {
        let _ = writeln!(listing, "\n{HEADING}{title}:{HEADING:#}");
        for command in names.iter().filter_map(|name| program.find_subcommand(name)) {
            let about = command.get_about().map(ToString::to_string).unwrap_or_default();
            let _ = writeln!(listing, "  {:<13}{about}", command.get_name());
        }
    }
    let template = format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n{listing}\n{HEADING}Options:{HEADING:#}\n{{options}}{{after-help}}"
    );
    let program = program.help_template(template).term_width(width()).mut_subcommands(|command| {
        let name = command.get_name().to_owned();
        let command = match &name[..] {
            "sweep" => command.mut_arg("unhedged", |flag| flag.hide(true)),
            "evm" => command.mut_subcommands(|own| {
                let usage = format!("earnest evm {} [OPTIONS] --keystore <FILE> ...", own.get_name());
                if own.get_name() == "keygen" { own } else { own.override_usage(usage) }
            }),
            _ => command,
        };
        with_examples(command, USES.into_iter().filter(|words| words.split(' ').next() == Some(&name)))
    });
    with_examples(program, USES.into_iter().take(3))
}

pub(crate) fn example(name: Option<&str>) -> Result<Exit, Failure> {
    let about = |text: &str| text.lines().next().unwrap_or_default().trim_start_matches("# ").to_owned();
    match name.map(|name| Source::example(name).ok_or(name)) {
        None if std::io::stdout().is_terminal() => {
            print_table(
                ["example", "what it shows"],
                EXAMPLES.iter().map(|(name, text)| [(*name).into(), about(text)]),
            );
        }
        // Scripts loop over the names, so nothing else joins them on standard output.
        None => EXAMPLES.iter().for_each(|(name, text)| {
            print_raw(name);
            note(&format!("  {}", about(text)));
        }),
        Some(Ok(source)) => print_raw(source.text().trim_end()),
        Some(Err(name)) => {
            let names = list_text(EXAMPLES.iter().map(|(name, _)| name));
            return Err(Failure::input(format!("there is no example {name:?}; there are {names}")));
        }
    }
    Ok(Exit::Held)
}

/// A copy with only what `--help` shows, since clap's completions offer hidden commands and flags too.
fn without_hidden(command: &Command) -> Command {
    let flags = command.get_arguments().filter(|flag| !flag.is_hide_set());
    let commands = command.get_subcommands().filter(|own| !own.is_hide_set());
    Command::new(command.get_name().to_owned())
        .about(command.get_about().cloned().unwrap_or_default())
        .version(command.get_version().map(|_| env!("CARGO_PKG_VERSION")))
        .args(flags)
        .groups(command.get_groups().map(|group| ArgGroup::new(group.get_id())))
        .subcommands(commands.map(without_hidden))
}

pub(crate) fn completions(program: &Command, shell: clap_complete::Shell) -> Result<Exit, Failure> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut without_hidden(program), "earnest", &mut script);
    print_raw(String::from_utf8_lossy(&script).trim_end());
    Ok(Exit::Held)
}

pub(crate) fn man(program: Command, folder: Option<&Path>) -> Result<Exit, Failure> {
    let Some(folder) = folder else {
        let mut page = Vec::new();
        clap_mangen::Man::new(program).render(&mut page).map_err(Failure::unfinished)?;
        print_raw(String::from_utf8_lossy(&page).trim_end());
        return Ok(Exit::Held);
    };
    let written = std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(program, folder));
    written.map_err(earnest_service::ServiceError::at(folder))?;
    note(&format!("Wrote a page for each command into {}.", folder.display()));
    Ok(Exit::Held)
}
