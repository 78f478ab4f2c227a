//! Typed access to a TOML table, with a place in the file for every complaint.

use std::ops::Range;

use earnest_core::{Amount, Decimal, NumberError, check_name};
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};
use unicode_normalization::UnicodeNormalization;

use crate::source::Fault;

/// A premium as a file states it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Premium {
    Units(Decimal),
    /// A fraction of the transfer's value.
    Rate(Decimal),
}

/// One key and its value.
#[derive(Clone, Copy)]
pub(crate) struct Field<'a> {
    pub(crate) key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

pub(crate) struct Table<'a> {
    /// How messages refer to it.
    what: &'a str,
    pub(crate) span: Range<usize>,
    entries: &'a DeTable<'a>,
}

/// Keys and keywords match in any case, and with `-`, `_` or a space between their words.
pub(crate) fn same_word(one: &str, other: &str) -> bool {
    let plain = |c: char| if matches!(c, '_' | ' ') { '-' } else { c.to_ascii_lowercase() };
    one.trim().chars().map(plain).eq(other.chars().map(plain))
}

/// Suggests the nearest of the valid words, or lists them all.
pub(crate) fn suggest(word: &str, valid: &[&str]) -> String {
    let word: String = word.to_lowercase().chars().take(64).collect();
    let distances =
        valid.iter().map(|known| (strsim::damerau_levenshtein(&word, &known.to_lowercase()), known));
    match distances.min() {
        Some((distance, nearest)) if distance <= 2 && distance < word.len() => {
            format!("did you mean `{nearest}`?")
        }
        _ => format!("use one of: {}", valid.join(", ")),
    }
}

impl<'a> Table<'a> {
    pub(crate) fn root(document: &'a Spanned<DeTable<'a>>) -> Self {
        Self { what: "the deal", span: 0..0, entries: document.get_ref() }
    }

    /// Refuses any key but these, and any of these given twice.
    pub(crate) fn allow(&self, known: &[&str]) -> Result<(), Fault> {
        let mut keys: Vec<_> = self.entries.keys().collect();
        keys.sort_by_key(|key| key.span().start);
        for (place, key) in keys.iter().enumerate() {
            let name: &str = key.get_ref();
            let Some(known) = known.iter().find(|known| same_word(name, known)) else {
                let cause =
                    format!("unknown key `{}` in {}", name.chars().take(64).collect::<String>(), self.what);
                return Err(Fault::new(key.span(), cause, suggest(name, known)));
            };
            if keys[..place].iter().any(|earlier| same_word(earlier.get_ref(), known)) {
                return Err(Fault::new(
                    key.span(),
                    format!("`{known}` is given twice"),
                    "spell it one way throughout",
                ));
            }
        }
        Ok(())
    }

    pub(crate) fn get(&self, key: &'a str) -> Option<Field<'a>> {
        self.entries
            .iter()
            .find(|(name, _)| same_word(name.get_ref(), key))
            .map(|(_, value)| Field { key, value })
    }

    pub(crate) fn need(&self, key: &'a str) -> Result<Field<'a>, Fault> {
        let missing = || format!("{} has no `{key}`", self.what);
        self.get(key).ok_or_else(|| Fault::new(self.span.clone(), missing(), format!("add `{key}`")))
    }

    /// The value of a key, read by `read`, if the key is there.
    pub(crate) fn maybe<T>(
        &self,
        key: &'a str,
        read: impl FnOnce(Field<'a>) -> Result<T, Fault>,
    ) -> Result<Option<T>, Fault> {
        self.get(key).map(read).transpose()
    }
}

impl<'a> Field<'a> {
    pub(crate) fn span(self) -> Range<usize> {
        self.value.span()
    }

    pub(crate) fn fault(self, cause: impl std::fmt::Display, fix: impl Into<String>) -> Fault {
        Fault::new(self.span(), format!("`{}` {cause}", self.key), fix)
    }

    fn text(self) -> Result<&'a str, Fault> {
        self.value.get_ref().as_str().ok_or_else(|| self.fault("must be text", "put it in double quotes"))
    }

    pub(crate) fn name(self) -> Result<String, Fault> {
        let name: String = self.text()?.nfc().collect();
        check_name(&name).map_err(|error| Fault::new(self.span(), error.to_string(), error.fix()))?;
        Ok(name)
    }

    pub(crate) fn keyword(self, valid: &[&'static str]) -> Result<&'static str, Fault> {
        let word = self.text()?;
        let found = valid.iter().find(|known| same_word(word, known));
        found.copied().ok_or_else(|| self.fault("has no such value", suggest(word, valid)))
    }

    pub(crate) fn flag(self) -> Result<bool, Fault> {
        match self.value.get_ref() {
            DeValue::Boolean(flag) => Ok(*flag),
            DeValue::String(_) => Ok(self.keyword(&["true", "false"])? == "true"),
            _ => Err(self.fault("must be true or false", "write true or false")),
        }
    }

    fn number_fault(self, error: NumberError) -> Fault {
        let fix = match error {
            NumberError::TooPrecise(_) => "round it, or give the asset more decimals under [asset.NAME]",
            NumberError::TooLarge => "use a smaller number: its base units must be below 2^127",
            _ => "write a number above zero, such as 100 or 0.25",
        };
        self.fault(error, fix)
    }

    fn number(self) -> Result<Decimal, Fault> {
        let number = match self.value.get_ref() {
            DeValue::Integer(whole) => i128::from_str_radix(whole.as_str(), whole.radix())
                .map(|digits| Decimal::new(digits, 0))
                .map_err(|_| NumberError::TooLarge),
            DeValue::Float(decimal) => decimal.as_str().parse(),
            DeValue::String(text) => text.parse(),
            _ => Err(NumberError::Malformed),
        };
        number.map_err(|error| self.number_fault(error))
    }

    fn above_zero(self, number: Decimal) -> Result<Decimal, Fault> {
        match number.cmp(&Decimal::ZERO) {
            std::cmp::Ordering::Greater => Ok(number),
            std::cmp::Ordering::Equal => Err(self.fault("is zero", "write a number above zero")),
            std::cmp::Ordering::Less => Err(self.number_fault(NumberError::Negative)),
        }
    }

    pub(crate) fn positive(self) -> Result<Decimal, Fault> {
        self.above_zero(self.number()?)
    }

    pub(crate) fn amount(self, decimals: u8) -> Result<Amount, Fault> {
        self.positive()?.to_amount(decimals).map_err(|error| self.number_fault(error))
    }

    pub(crate) fn whole(self, least: u32, most: u32) -> Result<u32, Fault> {
        let whole =
            self.number().ok().and_then(|number| u32::try_from(number.to_amount(0).ok()?.units()).ok());
        (whole.filter(|whole| (least..=most).contains(whole))).ok_or_else(|| {
            self.fault("is out of range", format!("write a whole number from {least} to {most}"))
        })
    }

    pub(crate) fn premium(self) -> Result<Premium, Fault> {
        let Some(percentage) = self.value.get_ref().as_str().and_then(|text| text.trim().strip_suffix('%'))
        else {
            return self.positive().map(Premium::Units);
        };
        let rate = percentage.parse().and_then(Decimal::percent).map_err(|error| self.number_fault(error))?;
        self.above_zero(rate).map(Premium::Rate)
    }

    pub(crate) fn duration_ms(self) -> Result<u64, Fault> {
        const FIX: &str = "write it as \"500ms\", \"30s\", \"5m\" or \"12h\"";
        let text = self.value.get_ref().as_str().ok_or_else(|| self.fault("is not a duration", FIX))?;
        let duration =
            earnest_core::duration::parse(text).map_err(|error| self.fault(error.to_string(), FIX))?;
        let millis =
            u64::try_from(duration.as_millis()).ok().filter(|_| duration.subsec_nanos() % 1_000_000 == 0);
        millis
            .filter(|millis| (1..=earnest_core::limits::DELTA_MS).contains(millis))
            .ok_or_else(|| self.fault("must be whole milliseconds, from 1ms to 365 days", FIX))
    }

    pub(crate) fn items(self) -> Result<Vec<Field<'a>>, Fault> {
        match self.value.get_ref() {
            DeValue::Array(items) => Ok(items.iter().map(|value| Field { key: self.key, value }).collect()),
            DeValue::Table(_) => {
                Err(self.fault("must be a list", format!("head each one with [[{}]]", self.key)))
            }
            _ => Err(self.fault("must be a list", "put it in square brackets")),
        }
    }

    pub(crate) fn table(self, what: &'a str, known: &[&str]) -> Result<Table<'a>, Fault> {
        let table = Table { what, span: self.span(), entries: self.entries()? };
        table.allow(known)?;
        Ok(table)
    }

    fn entries(self) -> Result<&'a DeTable<'a>, Fault> {
        let fix = || format!("write it as a table, such as [{}]", self.key);
        self.value.get_ref().as_table().ok_or_else(|| self.fault("must be a table", fix()))
    }

    /// The keys and values of a table whose keys are the author's own.
    pub(crate) fn members(self) -> Result<Vec<Field<'a>>, Fault> {
        let members = self.entries()?.iter().map(|(key, value)| Field { key: key.get_ref(), value });
        let mut members: Vec<Field<'a>> = members.collect();
        members.sort_by_key(|member| member.span().start);
        Ok(members)
    }

    /// The tables of `[key.NAME]`, each with its name.
    pub(crate) fn named(self, what: &'a str, known: &[&str]) -> Result<Vec<(String, Table<'a>)>, Fault> {
        let entries = self.entries()?.iter();
        entries
            .map(|(name, value)| {
                Ok((name.get_ref().nfc().collect(), Field { value, ..self }.table(what, known)?))
            })
            .collect()
    }
}
