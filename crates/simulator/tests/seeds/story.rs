//! What happened in the run that this thread is playing, the agents' logs included.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt::{Arguments, Debug, Write},
    hash::{DefaultHasher, Hash, Hasher},
    sync::Once,
};

use tracing::{Event, Metadata, Subscriber, field::Field, span, subscriber::Interest};

#[derive(Default)]
pub struct Story {
    /// How often each kind of event happened.
    pub counts: BTreeMap<&'static str, u64>,
    /// The events, if they are being kept.
    pub lines: Option<Vec<String>>,
    /// Of every request and its time, if events are being kept.
    pub digest: u64,
    /// The first panic in any task.
    pub panic: Option<String>,
    elapsed_ms: u64,
    party: usize,
}

thread_local! {
    static STORY: RefCell<Option<Story>> = const { RefCell::new(None) };
}

fn with(work: impl FnOnce(&mut Story)) {
    STORY.with(|story| story.try_borrow_mut().ok().and_then(|mut story| story.as_mut().map(work)));
}

/// Plays a run, and returns its story too.
pub fn record<T>(keeps_lines: bool, play: impl FnOnce() -> T) -> (T, Story) {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        // With one for each thread, a thread that has none could switch a log line off for all.
        tracing::subscriber::set_global_default(Logs).unwrap();
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| match STORY.with_borrow(Option::is_some) {
            // The agent catches the database's panics, and takes them for damage.
            true if panic.location().is_some_and(|place| place.file().contains("redb")) => {}
            true => with(|story| _ = story.panic.get_or_insert_with(|| panic.to_string())),
            false => usual(panic),
        }));
    });
    STORY.set(Some(Story { lines: keeps_lines.then(Vec::new), ..Story::default() }));
    let result = play();
    (result, STORY.take().unwrap())
}

pub fn set_time(elapsed_ms: u64) {
    with(|story| story.elapsed_ms = elapsed_ms);
}

/// Says whose process is about to run.
pub fn set_party(party: usize) {
    with(|story| story.party = party);
}

pub fn note(kind: &'static str, details: Arguments<'_>) {
    with(|story| {
        *story.counts.entry(kind).or_default() += 1;
        let seconds = story.elapsed_ms / 1000;
        let time = || format!("{:3}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
        story.lines.iter_mut().for_each(|lines| lines.push(format!("{}  {kind}: {details}", time())));
    });
}

pub fn note_request(body: &[u8]) {
    with(|story| {
        *story.counts.entry("request").or_default() += 1;
        if story.lines.is_some() {
            let mut hasher = DefaultHasher::new();
            (story.digest, story.elapsed_ms, story.party, body).hash(&mut hasher);
            story.digest = hasher.finish();
        }
    });
}

struct Logs;

impl Subscriber for Logs {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        let is_own = metadata.is_event() && metadata.target().starts_with("earnest");
        if is_own { Interest::sometimes() } else { Interest::never() }
    }

    fn enabled(&self, _: &Metadata<'_>) -> bool {
        STORY.with_borrow(|story| story.as_ref().is_some_and(|story| story.lines.is_some()))
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        with(|story| text = format!("agent {}", story.party));
        event.record(&mut |field: &Field, value: &dyn Debug| {
            _ = match field.name() {
                "message" => write!(text, ": {value:?}"),
                "deal" => write!(text, " deal={:.6}", format!("{value:?}")),
                name => write!(text, " {name}={value:?}"),
            }
        });
        note("log", format_args!("{text}"));
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}
