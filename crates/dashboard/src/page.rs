//! What every page has around its content.

use maud::{DOCTYPE, Markup, PreEscaped, html};

const STYLE: &str = include_str!("../assets/style.css");

/// The script that keeps served pages fresh and tidies the form. Every page also works without it.
pub const SCRIPT: &str = include_str!("../assets/dashboard.js");

/// Where served pages look for [`SCRIPT`].
pub const SCRIPT_PATH: &str = "/dashboard.js";

/// Where a page will be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Home {
    /// On the coordinator, beside other pages.
    Server,
    /// In a file that stands alone.
    File,
}

pub(crate) fn page(home: Home, title: &str, content: &Markup) -> String {
    let document = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Earnest" }
                link rel="icon" href="data:,";
                style { (PreEscaped(STYLE)) }
                @if home == Home::Server { script src=(SCRIPT_PATH) defer {} }
            }
            body {
                header {
                    @if home == Home::Server {
                        a.brand href="/" { "Earnest" }
                        span #offline .badge.bad hidden { "✕ the coordinator does not answer" }
                    } @else {
                        span.brand { "Earnest" }
                    }
                    span.quiet { "Hedged cross-chain deals: whoever walks away pays." }
                }
                main { (content) }
            }
        }
    };
    document.into_string()
}

/// A page that says why a request was refused.
pub fn message_page(title: &str, text: &str) -> String {
    let content = html! {
        h1 { (title) }
        pre.card role="alert" { (text) }
        p { a href="/" { "Back to the network" } }
    };
    page(Home::Server, title, &content)
}

/// How a thing stands. Each tone has a mark of its own, so that colour is never the only sign.
#[derive(Clone, Copy)]
pub(crate) enum Tone {
    Good,
    Warn,
    Bad,
    Busy,
}

pub(crate) fn badge(tone: Tone, text: &str) -> Markup {
    let (class, mark) = match tone {
        Tone::Good => ("good", "✓"),
        Tone::Warn => ("warn", "▲"),
        Tone::Bad => ("bad", "✕"),
        Tone::Busy => ("busy", "●"),
    };
    html! { span.badge.(class) { (mark) " " (text) } }
}
