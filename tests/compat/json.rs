//! Whether a JSON document still says all that a saved one did.

use serde_json::{Value, json};

/// Keys whose values are sentences for people. Only their type is promised.
const PROSE: [&str; 8] =
    ["money", "next", "premium_reasons", "problem", "problems", "text", "warnings", "what"];
/// Keys that count the work of a search.
const EFFORT: [&str; 1] = ["states"];

/// Lists in which calls of one moment stand in the order in which they happened to arrive.
const UNORDERED: [&str; 2] = [".locks", ".timeline"];

fn is_free(key: &str, object: &Value) -> bool {
    let saved = &object[key];
    // Anyone may settle, so who does is a race.
    let is_race = key == "party" && object["action"] == "settle";
    // `check` and `soak` give a verdict of one word, which scripts read.
    let is_sentence = key == "verdict" && saved.as_str().is_some_and(|text| text.contains(' '));
    is_race || is_sentence || PROSE.contains(&key) || EFFORT.contains(&key)
}

/// The places where `today` departs from `saved`. It may have further keys.
pub(crate) fn departures(place: &str, saved: &Value, today: &Value) -> Vec<String> {
    match (saved, today) {
        (Value::Object(fields), Value::Object(today)) => {
            let of_key = |(key, old): (&String, &Value)| match today.get(key) {
                None => vec![format!("{place}.{key} is gone")],
                Some(new)
                    if is_free(key, saved) && std::mem::discriminant(old) == std::mem::discriminant(new) =>
                {
                    Vec::new()
                }
                Some(new) => departures(&format!("{place}.{key}"), old, new),
            };
            fields.iter().flat_map(of_key).collect()
        }
        (Value::Array(saved), Value::Array(today))
            if saved.len() == today.len() && UNORDERED.iter().any(|list| place.ends_with(list)) =>
        {
            let mut unmatched: Vec<&Value> = today.iter().collect();
            let is_gone = |old: &&Value| {
                let found = unmatched.iter().position(|new| departures("", old, new).is_empty());
                found.map(|index| unmatched.remove(index)).is_none()
            };
            saved.iter().filter(is_gone).map(|old| format!("{place} no longer has {old}")).collect()
        }
        (Value::Array(saved), Value::Array(today)) if saved.len() == today.len() => {
            let pairs = saved.iter().zip(today).enumerate();
            pairs.flat_map(|(index, (old, new))| departures(&format!("{place}[{index}]"), old, new)).collect()
        }
        _ if saved == today => Vec::new(),
        _ => vec![format!("{place} was {saved} and is {today}")],
    }
}

#[test]
fn only_new_keys_and_prose_may_differ() {
    let saved = json!({ "verdict": "held", "legs": [{ "amount": "1", "text": "so" }] });
    let count = |today| departures("", &saved, &today).len();
    assert_eq!(count(json!({ "verdict": "held", "legs": [{ "amount": "1", "text": "thus", "new": 1 }] })), 0);
    assert_eq!(count(json!({ "verdict": "broken", "legs": [{ "amount": 1, "text": null }] })), 3);
    assert_eq!(count(json!({ "legs": [] })), 2);
    let count =
        |today| departures("", &json!({ "timeline": [1, 1, 2] }), &json!({ "timeline": today })).len();
    assert_eq!([count([2, 1, 1]), count([2, 2, 1])], [0, 1]);
}
