//! Typed access to TOML values, with errors that give the line, the cause and the fix.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::Keyword;
use super::quantity;
use super::text::{is_invisible, normalize_name, printable, suggest};
use crate::units::{Data, Rate, Time};

const MAX_NAME_CHARACTERS: usize = 128;
const RATES: RangeInclusive<Rate> = Rate(1e3)..=Rate(tcpslice_common::units::Bps::MAX.0 as f64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileError {
    pub line: Option<usize>,
    pub message: String,
}

impl FileError {
    pub fn whole(message: impl Into<String>) -> Self {
        Self { line: None, message: message.into() }
    }

    pub(super) fn at(source: &str, offset: usize, message: impl Into<String>) -> Self {
        let before = &source.as_bytes()[..offset.min(source.len())];
        Self { line: Some(before.split(|&byte| byte == b'\n').count()), message: message.into() }
    }
}

impl Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

impl std::error::Error for FileError {}

pub(super) type Result<T> = std::result::Result<T, FileError>;

/// A value, with what an error needs to point at it.
#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    source: &'a str,
    pub key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    pub whole: Value<'a>,
    entries: &'a DeTable<'a>,
}

impl<'a> Value<'a> {
    pub fn root(source: &'a str, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { source, key: "", value }
    }

    /// Its errors will begin with this key.
    pub fn named(self, key: &'a str) -> Self {
        Self { key, ..self }
    }

    pub fn error(self, message: impl Display) -> FileError {
        let message = match self.key {
            "" => message.to_string(),
            key => format!("{}: {message}", printable(key)),
        };
        FileError::at(self.source, self.value.span().start, message)
    }

    fn mismatch(self, wanted: &str) -> FileError {
        self.error(format!("expected {wanted}, found a TOML {}", self.value.get_ref().type_str()))
    }

    /// A table whose keys are the user's own names.
    pub fn open_table(self) -> Result<Table<'a>> {
        let entries = self.value.get_ref().as_table().ok_or_else(|| self.mismatch("a table"))?;
        Ok(Table { whole: self, entries })
    }

    pub fn table(self, keys: &[&str]) -> Result<Table<'a>> {
        let table = self.open_table()?;
        match table.entries.keys().find(|key| !keys.contains(&key.get_ref().as_ref())) {
            None => Ok(table),
            Some(key) => {
                let fix = match super::keys::FILE.contains(&key.get_ref().as_ref()) {
                    true => "it belongs at the top of the file, before any [table]".to_owned(),
                    false => suggest(key.get_ref(), keys.iter().copied()),
                };
                let message = format!("unknown key `{}`; {fix}", printable(key.get_ref()));
                Err(FileError::at(self.source, key.span().start, message))
            }
        }
    }

    /// The items of a list; a single value counts as a list of one.
    pub fn items(self) -> impl ExactSizeIterator<Item = Self> {
        let list = self.value.get_ref().as_array().map(|array| &array[..]);
        let items = list.unwrap_or(std::slice::from_ref(self.value));
        items.iter().map(move |value| Self { value, ..self })
    }

    pub fn is_text(self) -> bool {
        self.value.get_ref().is_str()
    }

    pub fn text(self) -> Result<&'a str> {
        self.value.get_ref().as_str().ok_or_else(|| self.mismatch("text in quotes"))
    }

    pub fn name(self) -> Result<String> {
        self.checked_name(self.text()?)
    }

    pub fn checked_name(self, name: &str) -> Result<String> {
        let name = normalize_name(name);
        if name.is_empty() || name.chars().count() > MAX_NAME_CHARACTERS {
            return Err(self.error(format!("a name needs 1 to {MAX_NAME_CHARACTERS} characters")));
        }
        if name.chars().any(is_invisible) {
            return Err(
                self.error(format!("the name `{}` has a control character", printable(&name)))
            );
        }
        Ok(name)
    }

    pub fn keyword<K: Keyword>(self) -> Result<K> {
        K::from_word(self.text()?).map_err(|message| self.error(message))
    }

    pub fn flag(self) -> Result<bool> {
        self.value.get_ref().as_bool().ok_or_else(|| self.mismatch("true or false"))
    }

    pub fn number(self, range: RangeInclusive<f64>) -> Result<f64> {
        let number = match self.value.get_ref() {
            DeValue::Integer(n) => {
                i128::from_str_radix(n.as_str(), n.radix()).ok().map(|n| n as f64)
            }
            DeValue::Float(n) => n.as_str().parse().ok(),
            DeValue::String(text) if text.contains(',') => {
                return Err(self.error("write a decimal point, not a comma, and no quotes"));
            }
            _ => return Err(self.mismatch("a number without quotes")),
        };
        self.within(number.unwrap_or(f64::INFINITY), range)
    }

    pub fn integer(self, range: RangeInclusive<u32>) -> Result<u32> {
        let number = self.number(f64::from(*range.start())..=f64::from(*range.end()))?;
        if number.fract() != 0.0 {
            return Err(self.error(format!("{number} is not a whole number")));
        }
        Ok(number as u32)
    }

    pub fn rate(self) -> Result<Rate> {
        self.quantity(quantity::rate, "100mbit", RATES)
    }

    /// The least and the most, which are equal for a single rate.
    pub fn rate_range(self) -> Result<[Rate; 2]> {
        let Some(range) =
            self.text().ok().filter(|text| text.contains("..") || quantity::rate(text).is_err())
        else {
            return Ok([self.rate()?; 2]);
        };
        let [least, most] = quantity::rate_range(range).map_err(|message| self.error(message))?;
        Ok([self.within(least, RATES)?, self.within(most, RATES)?])
    }

    /// One item for both directions of a link, or a pair: from its first end to the second, and
    /// back. In a pair, `"none"` leaves a direction out.
    pub fn each_way<T: Clone>(
        self,
        example: &str,
        read: impl Fn(Self) -> Result<T>,
    ) -> Result<[Option<T>; 2]> {
        let of_pair = |item: Self| match item.text() {
            Ok(text) if text.trim().eq_ignore_ascii_case("none") => Ok(None),
            _ => read(item).map(Some),
        };
        match self.items().collect::<Vec<_>>()[..] {
            [both] => read(both).map(|it| [Some(it.clone()), Some(it)]),
            [there, back] => Ok([of_pair(there)?, of_pair(back)?]),
            _ => Err(self.error(format!(
                "give one {}, or a pair like {example}: from the first end to the second, then back",
                self.key
            ))),
        }
    }

    pub fn time(self, range: RangeInclusive<Time>) -> Result<Time> {
        self.quantity(quantity::time, "1ms", range)
    }

    pub fn data(self, range: RangeInclusive<Data>) -> Result<Data> {
        self.quantity(quantity::data, "1518B", range)
    }

    fn quantity<T: PartialOrd + Display>(
        self,
        parse: fn(&str) -> std::result::Result<T, String>,
        example: &str,
        range: RangeInclusive<T>,
    ) -> Result<T> {
        let wanted =
            || self.mismatch(&format!("a number with a unit, in quotes, like \"{example}\""));
        let text = self.value.get_ref().as_str().ok_or_else(wanted)?;
        self.within(parse(text).map_err(|message| self.error(message))?, range)
    }

    fn within<T: PartialOrd + Display>(self, value: T, range: RangeInclusive<T>) -> Result<T> {
        if range.contains(&value) {
            return Ok(value);
        }
        let written = printable(self.source.get(self.value.span()).unwrap_or_default());
        Err(self.error(format!(
            "{written} is out of range; use {} to {}",
            range.start(),
            range.end()
        )))
    }
}

impl<'a> Table<'a> {
    pub fn entries(self) -> impl Iterator<Item = Value<'a>> {
        self.entries.iter().map(move |(key, value)| Value {
            key: key.get_ref(),
            value,
            ..self.whole
        })
    }

    pub fn get(self, key: &str) -> Option<Value<'a>> {
        self.entries().find(|entry| entry.key == key)
    }

    pub fn require(self, key: &str) -> Result<Value<'a>> {
        self.get(key).ok_or_else(|| self.whole.error(format!("the key `{key}` is missing; add it")))
    }

    pub fn optional<T>(
        self,
        key: &str,
        read: impl FnOnce(Value<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// The items of a list that may be absent, and may not be longer than `most`.
    pub fn list(self, key: &str, most: usize) -> Result<Vec<Value<'a>>> {
        let Some(list) = self.get(key) else { return Ok(Vec::new()) };
        if list.items().len() > most {
            return Err(list.error(format!("too many entries; the limit is {most}")));
        }
        Ok(list.items().collect())
    }
}
