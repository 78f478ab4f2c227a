//! Text that fits the terminal, in colour where that is wanted.

use std::io::{BufWriter, Write};

use anstream::{AutoStream, ColorChoice};
use clap::builder::styling::{AnsiColor, Style};
use textwrap::{Options, WordSeparator, WordSplitter, core::display_width};

const USUAL_WIDTH: usize = 80;
const LEAST_WIDTH: usize = 40;

/// Like `println!`, but it wraps, and a reader that has gone, as `head` does, is no reason to panic.
macro_rules! say {
    ($($text:tt)*) => {
        $crate::output::say_in($crate::output::Tone::Plain, &format!($($text)*))
    };
}

pub(crate) use say;

/// What a line means to its reader.
#[derive(Clone, Copy)]
pub(crate) enum Tone {
    Plain,
    Heading,
    Good,
    Notable,
    Bad,
}

impl Tone {
    pub(crate) fn good_if(is_good: bool) -> Self {
        if is_good { Self::Good } else { Self::Bad }
    }

    fn style(self) -> Style {
        match self {
            Self::Plain => Style::new(),
            Self::Heading => Style::new().bold(),
            Self::Good => AnsiColor::Green.on_default(),
            Self::Notable => AnsiColor::Yellow.on_default(),
            Self::Bad => AnsiColor::Red.on_default(),
        }
    }
}

/// `COLUMNS` if that is set, and otherwise 80, or less on a narrower terminal.
pub(crate) fn width() -> usize {
    let stated = std::env::var("COLUMNS").ok().and_then(|columns| columns.parse().ok());
    let measured = || terminal_size::terminal_size().map(|(columns, _)| USUAL_WIDTH.min(columns.0.into()));
    stated.or_else(measured).unwrap_or(USUAL_WIDTH).max(LEAST_WIDTH)
}

/// Breaks long lines between words. The rest of a line goes under its last column, or else a little further in than
/// its beginning. No word is ever split, since it may be a key or a path.
fn wrapped(text: &str, width: usize) -> String {
    let wrap = |line: &str| {
        // A quotation from a file has a mark under the place at fault.
        let is_quoted = line.trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit()).starts_with('|');
        if display_width(line) <= width || is_quoted {
            return line.to_owned();
        }
        let margin = line.len() - line.trim_start().len();
        let columns = line
            .char_indices()
            .filter(|&(place, c)| place > margin && c != ' ' && line[..place].ends_with("  "));
        let last_column =
            columns.map(|(place, _)| display_width(&line[..place])).rfind(|&place| place <= width / 2);
        let indent = " ".repeat(last_column.unwrap_or(if margin > 0 { margin + 2 } else { 0 }));
        let options = Options::new(width).subsequent_indent(&indent).break_words(false);
        textwrap::fill(
            line,
            options.word_separator(WordSeparator::AsciiSpace).word_splitter(WordSplitter::NoHyphenation),
        )
    };
    text.split('\n').map(wrap).collect::<Vec<_>>().join("\n")
}

pub(crate) fn say_in(tone: Tone, text: &str) {
    let style = tone.style();
    let _ = writeln!(anstream::stdout(), "{style}{}{style:#}", wrapped(text, width()));
}

/// Prints what a program is to read, as it is.
pub(crate) fn print_raw(text: &str) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

/// Prints one JSON document.
pub(crate) fn print_json(value: &impl serde::Serialize) {
    let mut out = BufWriter::new(std::io::stdout().lock());
    let _ = serde_json::to_writer_pretty(&mut out, value).map(|()| writeln!(out));
}

/// Prints what is for people on stderr, which leaves the result on stdout clean.
pub(crate) fn note(text: &str) {
    let _ = writeln!(std::io::stderr(), "{}", wrapped(text, width()));
}

fn labelled(tone: Tone, label: &str, text: &str) -> String {
    let is_plain = AutoStream::choice(&std::io::stderr()) == ColorChoice::Never;
    let style = if is_plain { Style::new() } else { tone.style().bold() };
    wrapped(&format!("{label}: {text}"), width()).replacen(label, &format!("{style}{label}{style:#}"), 1)
}

pub(super) fn error_text(text: &str) -> String {
    labelled(Tone::Bad, "error", text)
}

pub(crate) fn warn(text: &str) {
    let _ = writeln!(std::io::stderr(), "{}", labelled(Tone::Notable, "warning", text));
}

#[cfg(test)]
mod tests {
    use super::wrapped;

    #[test]
    fn a_long_line_goes_on_under_its_last_column_and_no_word_is_split() {
        assert_eq!(wrapped("1s  red   one two three", 20), "1s  red   one two\n          three");
        assert_eq!(wrapped("  one two three-four five", 14), "  one two\n    three-four\n    five");
        assert_eq!(wrapped("key 0123456789abcdef\n", 10), "key\n0123456789abcdef\n");
        assert_eq!(wrapped("12 | amount = one two", 10), "12 | amount = one two");
    }
}
