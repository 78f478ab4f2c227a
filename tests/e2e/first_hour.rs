//! What a newcomer reads on a terminal.

use std::{
    io::Write,
    process::{Command, Stdio},
};

use crate::cli::{PROGRAM, earnest, example};

/// All that a command prints with these variables and this input, as a pipe gets it.
fn printed(words: &str, variables: &[(&str, &str)], input: &str) -> String {
    let (folder, mut command) = (tempfile::tempdir().unwrap(), Command::new(PROGRAM));
    command.args(words.split(' ')).env_clear().envs(variables.iter().copied()).current_dir(folder.path());
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

/// The commands that the completions offer.
fn commands() -> Vec<String> {
    let script = earnest(&["completions", "fish"]).stdout;
    let offered = script.lines().filter(|line| line.contains("needs_command"));
    let names = offered.filter_map(|line| line.split("-a \"").nth(1)?.split('"').next());
    names.filter(|name| *name != "help").map(Into::into).collect()
}

#[test]
fn everything_fits_eighty_columns() {
    let mut lines = Vec::from_iter(commands().iter().map(|name| format!("{name} --help")));
    for (name, _) in earnest_dealfile::EXAMPLES {
        lines.extend(
            ["plan", "sweep", "run --sim --deviate alice:halt@escrow"].map(|words| format!("{words} {name}")),
        );
    }
    let others =
        ["--help", "example", "example barter", "check two-party --unhedged", "check ring", "soak --deals 9"];
    lines.extend(others.into_iter().chain(["quote btc-usdc --volatility 50% --delta 6h"]).map(Into::into));
    for words in lines {
        let text = printed(&words, &[], "");
        assert!(
            text.lines().count() > 1 && text.lines().all(|line| line.chars().count() <= 80),
            "{words}:\n{text}"
        );
    }
}

#[test]
fn the_help_lists_every_command_and_no_test_switch() {
    let (help, commands) = (earnest(&["--help"]).stdout, commands());
    assert!(commands.len() > 20);
    for name in commands {
        assert!(help.contains(&format!("\n  {name} ")), "{name}");
        let own = earnest(&[&name, "--help"]).stdout;
        assert!(
            ["--crash-at", "--supervised", "--manual"].iter().all(|switch| !own.contains(switch)),
            "{own}"
        );
    }
}

#[test]
fn every_shell_completes_the_flags_and_no_test_switch() {
    for shell in ["bash", "elvish", "fish", "powershell", "zsh"] {
        let script = earnest(&["completions", shell]).stdout;
        assert!(["all-digraphs", "propose", "version"].iter().all(|word| script.contains(word)), "{shell}");
        assert!(["crash-at", "supervised", "janitor"].iter().all(|word| !script.contains(word)), "{shell}");
    }
}

#[test]
fn the_readme_shows_what_its_commands_print() {
    let consoles = include_str!("../../README.md").split("```console\n$ cargo run -- ").skip(1);
    let shown: Vec<_> =
        consoles.map(|block| block.split("```").next().unwrap().split_once('\n').unwrap()).collect();
    assert_eq!(shown.len(), 2);
    for (words, output) in shown {
        let words = words.replace("examples/", "").replace(".toml", "");
        let pace = if words.starts_with("run") { " --clock lockstep" } else { "" };
        assert_eq!(printed(&format!("{words}{pace}"), &[], ""), output);
    }
}

#[test]
fn colour_can_be_forced_and_no_color_wins() {
    for words in ["run btc-usdc --sim", "plan nothing"] {
        let is_coloured = |variables| printed(words, variables, "").contains('\u{1b}');
        assert!(is_coloured(&[("CLICOLOR_FORCE", "1")]));
        assert!(!is_coloured(&[]) && !is_coloured(&[("CLICOLOR_FORCE", "1"), ("NO_COLOR", "1")]));
    }
}

#[test]
fn a_deal_can_come_from_standard_input() {
    for command in ["plan", "run --sim", "sweep"] {
        let piped = printed(&format!("{command} -"), &[], &example("btc-usdc"));
        assert_eq!(piped, printed(&format!("{command} btc-usdc"), &[], ""));
    }
}

#[test]
fn a_flag_that_does_nothing_draws_a_warning() {
    for (words, flag) in [
        ("plan btc-usdc --scheme tree", "--scheme"),
        ("plan ring --scheme tree --unhedged", "--scheme"),
        ("sweep btc-usdc --unhedged", "--unhedged"),
        ("quote --spot 1 --duration 1d --volatility 9% --delta 1h", "--delta"),
    ] {
        assert!(printed(words, &[], "").contains(&format!("warning: {flag} does nothing")), "{words}");
    }
    assert!(!printed("plan ring --scheme tree", &[], "").contains("does nothing"));
}

#[test]
fn each_command_gets_a_manual_page() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(earnest(&["man", folder.path().to_str().unwrap()]).code, 0);
    for name in commands().into_iter().chain(["deal-propose".into()]) {
        assert!(
            std::fs::read_to_string(folder.path().join(format!("earnest-{name}.1"))).unwrap().contains(".TH")
        );
    }
}
