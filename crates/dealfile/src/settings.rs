//! Reads genesis and configuration files with serde, as leniently and as exactly as deal files are read.

use std::{fmt, ops::Range};

use serde::de::{
    self, DeserializeSeed, Deserializer, IntoDeserializer, MapAccess, SeqAccess, Visitor,
    value::StrDeserializer,
};
use toml::{
    Spanned,
    de::{DeString, DeValue},
};

use crate::{
    fault::Fault,
    fields::{same_word, suggest},
};

/// A refusal, placed at the innermost value that was being read.
#[derive(Debug)]
pub(crate) struct Refusal(pub(crate) Fault);

impl Refusal {
    fn new(cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self(Fault { span: None, cause: cause.into(), fix: fix.into() })
    }

    fn at(span: Range<usize>) -> impl FnOnce(Self) -> Self {
        |Self(fault)| Self(Fault { span: fault.span.or(Some(span)), ..fault })
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0.cause)
    }
}

impl std::error::Error for Refusal {}

impl de::Error for Refusal {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self::new(cause.to_string(), "correct this line")
    }

    fn unknown_field(field: &str, known: &'static [&'static str]) -> Self {
        Self::new(format!("unknown field `{field}`"), suggest(field, known))
    }

    fn missing_field(field: &'static str) -> Self {
        Self::new(format!("missing field `{field}`"), format!("add `{field}`"))
    }

    fn duplicate_field(field: &'static str) -> Self {
        Self::new(format!("`{field}` is given twice"), "spell it one way throughout")
    }
}

/// The known word that this one stands for, or else itself.
fn spelt<'a>(word: &'a str, known: &[&'a str]) -> StrDeserializer<'a, Refusal> {
    let exact = known.iter().find(|known| **known == word);
    let found = exact.or_else(|| known.iter().find(|known| same_word(word, known)));
    found.copied().unwrap_or(word).into_deserializer()
}

/// One value of the file.
#[derive(Clone, Copy)]
pub(crate) struct Setting<'a>(pub(crate) &'a Spanned<DeValue<'a>>);

impl Setting<'_> {
    pub(crate) fn read<'de, S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Refusal> {
        seed.deserialize(self).map_err(Refusal::at(self.0.span()))
    }

    fn whole<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        let number = match self.0.get_ref() {
            DeValue::String(text) => text.parse::<earnest_core::Decimal>().ok(),
            DeValue::Float(text) => text.as_str().parse().ok(),
            _ => None,
        };
        match number.and_then(|number| u64::try_from(number.to_amount(0).ok()?.units()).ok()) {
            Some(whole) => visitor.visit_u64(whole),
            None => self.deserialize_any(visitor),
        }
    }
}

macro_rules! whole_numbers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
            self.whole(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Setting<'_> {
    type Error = Refusal;

    /// A fraction, a time, and a number too long for TOML are given as they were written, so nothing is rounded.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        match self.0.get_ref() {
            DeValue::String(text) => visitor.visit_str(text),
            DeValue::Integer(whole) => match i128::from_str_radix(whole.as_str(), whole.radix()) {
                Ok(whole) => match i64::try_from(whole) {
                    Ok(short) => visitor.visit_i64(short),
                    Err(_) => visitor.visit_string(whole.to_string()),
                },
                Err(_) => Err(Refusal::new("the number is too large", "use a smaller one")),
            },
            DeValue::Float(fraction) => visitor.visit_str(fraction.as_str()),
            DeValue::Boolean(flag) => visitor.visit_bool(*flag),
            DeValue::Datetime(time) => visitor.visit_string(time.to_string()),
            DeValue::Array(items) => visitor.visit_seq(Items(items.iter())),
            DeValue::Table(table) => {
                visitor.visit_map(Entries { rest: table.iter(), known: &[], value: None })
            }
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        known: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Refusal> {
        match self.0.get_ref() {
            DeValue::Table(table) => visitor.visit_map(Entries { rest: table.iter(), known, value: None }),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        known: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Refusal> {
        match self.0.get_ref() {
            DeValue::String(word) => visitor.visit_enum(spelt(word, known)),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        match self.0.get_ref().as_str().and_then(|word| word.trim().to_lowercase().parse().ok()) {
            Some(flag) => visitor.visit_bool(flag),
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Refusal> {
        visitor.visit_newtype_struct(self)
    }

    whole_numbers!(deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 i128 u128 f32 f64 char str string bytes byte_buf unit unit_struct seq tuple tuple_struct map
        identifier ignored_any
    }
}

struct Items<I>(I);

impl<'a, 'de, I: Iterator<Item = &'a Spanned<DeValue<'a>>>> SeqAccess<'de> for Items<I> {
    type Error = Refusal;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Refusal> {
        self.0.next().map(|item| Setting(item).read(seed)).transpose()
    }
}

struct Entries<'a, I> {
    rest: I,
    /// A struct's fields. The keys of any other table are names, and stay as they were written.
    known: &'static [&'static str],
    value: Option<Setting<'a>>,
}

impl<'a, 'de, I> MapAccess<'de> for Entries<'a, I>
where
    I: Iterator<Item = (&'a Spanned<DeString<'a>>, &'a Spanned<DeValue<'a>>)>,
{
    type Error = Refusal;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Refusal> {
        let Some((key, value)) = self.rest.next() else { return Ok(None) };
        self.value = Some(Setting(value));
        seed.deserialize(spelt(key.get_ref(), self.known)).map(Some).map_err(Refusal::at(key.span()))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Refusal> {
        self.value.take().ok_or_else(|| de::Error::custom("a value has no key"))?.read(seed)
    }
}
