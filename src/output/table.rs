//! Aligned columns.

use comfy_table::{ColumnConstraint, ContentArrangement, Table, Width, presets};
use textwrap::core::display_width;

use super::terminal::{Tone, say, say_in, width};

const GAP: u16 = 2;

fn table<const N: usize>(header: [&str; N], rows: &[[String; N]]) -> Table {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, GAP)));
    table
}

/// The header's line, and then a line for each row.
pub(crate) fn table_lines<const N: usize>(header: [&str; N], rows: &[[String; N]]) -> Vec<String> {
    table(header, rows).trim_fmt().lines().map(Into::into).collect()
}

/// Prints a table whose cells wrap between words. If it is too wide even so, each row becomes a list.
pub(crate) fn print_table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    let rows = Vec::from_iter(rows);
    let mut table = table(header, &rows);
    if table.trim_fmt().lines().any(|line| display_width(line) > width()) {
        let least = |column: usize| {
            let cells = rows.iter().map(|row| row[column].as_str()).chain([header[column]]);
            let longest =
                cells.flat_map(|cell| cell.split([' ', '\n'])).map(display_width).max().unwrap_or(0);
            ColumnConstraint::LowerBoundary(Width::Fixed((longest.min(1000) as u16) + GAP))
        };
        table.set_content_arrangement(ContentArrangement::Dynamic).set_width(width().min(1000) as u16 + GAP);
        table.set_constraints((0..N).map(least));
    }
    let text = table.trim_fmt();
    if text.lines().all(|line| display_width(line) <= width()) {
        let (first, rest) = text.split_once('\n').unwrap_or((&text, ""));
        say_in(Tone::Heading, first);
        return rest.lines().for_each(|line| say!("{line}"));
    }
    let margin = header.iter().map(|name| display_width(name)).max().unwrap_or(0);
    for row in &rows {
        for (name, cell) in header.iter().zip(row) {
            say!("{name:margin$}  {}", cell.replace('\n', ", "));
        }
        say!("");
    }
}
