//! Typed values out of a TOML file, each with the line that it came from.

use std::{collections::BTreeMap, ops::Range, path::Path};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{ConfigError, error::Origin};

/// A parsed file in which every key is known.
pub struct Reader<'a> {
    path: &'a Path,
    pub text: &'a str,
    /// By `section.key`.
    values: BTreeMap<String, Spanned<DeValue<'a>>>,
    pub origin: Origin,
}

/// A value whose type is yet to be checked. An error is the cause, in words.
#[derive(Clone, Copy)]
pub struct Value<'a>(&'a DeValue<'a>);

impl<'a> Reader<'a> {
    /// Parses `text`, and refuses any key that is not among `known`.
    pub fn parse(path: &'a Path, text: &'a str, known: &[&str]) -> Result<Self, ConfigError> {
        let mut reader = Self { path, text, values: BTreeMap::new(), origin: Origin::new(path) };
        let root = DeTable::parse(text).map_err(|error| reader.syntax_error(&error))?;
        for (section, table) in root.into_inner() {
            let (span, section) = (section.span(), section.into_inner());
            let DeValue::Table(table) = table.into_inner() else {
                return Err(reader.error(&section, span, unknown_key(&section, known)));
            };
            if !known.iter().any(|key| split(key).0 == section) {
                let hint = nearest(&section, known.iter().map(|key| split(key).0));
                let cause = format!("unknown section; the nearest known one is [{hint}]");
                return Err(reader.error(&section, span, cause));
            }
            for (name, value) in table {
                let key = format!("{section}.{}", name.get_ref());
                if !known.contains(&key.as_str()) {
                    return Err(reader.error(&key, name.span(), unknown_key(&key, known)));
                }
                reader.origin.note(&key, &key, Some(reader.line(name.span())));
                reader.values.insert(key, value);
            }
        }
        Ok(reader)
    }

    /// Whether the file sets `key`.
    pub fn has(&self, key: &str) -> bool {
        self.values.contains_key(key)
    }

    /// Whether the file sets anything under `[section]`.
    pub fn has_section(&self, section: &str) -> bool {
        self.values.keys().any(|key| split(key).0 == section)
    }

    /// The value of `key`, if the file sets it.
    pub fn get<T>(
        &self,
        key: &str,
        read: impl Fn(Value<'_>) -> Result<T, String>,
    ) -> Result<Option<T>, ConfigError> {
        self.values.get(key).map(|value| self.read(key, value, read)).transpose()
    }

    /// The texts that `key` lists, each put through `read`. One text is a list of one.
    pub fn list<T>(
        &self,
        key: &str,
        read: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Vec<T>, ConfigError> {
        let item = |value| self.read(key, value, |value| read(value.text()?));
        match self.values.get(key) {
            None => Ok(Vec::new()),
            Some(value) => match value.get_ref() {
                DeValue::Array(items) => items.iter().map(item).collect(),
                _ => Ok(vec![item(value)?]),
            },
        }
    }

    fn read<T>(
        &self,
        key: &str,
        value: &Spanned<DeValue<'_>>,
        read: impl Fn(Value<'_>) -> Result<T, String>,
    ) -> Result<T, ConfigError> {
        read(Value(value.get_ref())).map_err(|cause| self.error(key, value.span(), cause))
    }

    fn line(&self, span: Range<usize>) -> usize {
        let before = self.text.bytes().take(span.start.min(self.text.len().saturating_sub(1)));
        before.filter(|&byte| byte == b'\n').count() + 1
    }

    fn error(&self, key: &str, span: Range<usize>, cause: String) -> ConfigError {
        ConfigError::new(cause).at_key(key).in_file(self.path, Some(self.line(span)))
    }

    fn syntax_error(&self, error: &toml::de::Error) -> ConfigError {
        let line = error.span().map(|span| self.line(span));
        let source = line.and_then(|line| self.text.lines().nth(line - 1)).unwrap_or_default();
        // Only a setting is quoted: the file might be a private key, named by mistake.
        let quoted = match source.split_once(" =") {
            Some(_) => format!(", in `{}`", source.trim().chars().take(80).collect::<String>()),
            None => String::new(),
        };
        ConfigError::new(format!("not valid TOML: {}{quoted}", error.message()))
            .in_file(self.path, line)
    }
}

impl<'a> Value<'a> {
    pub fn text(self) -> Result<&'a str, String> {
        match self.0.as_str() {
            Some(text) if text.contains(char::REPLACEMENT_CHARACTER) => Err(NOT_UNICODE.into()),
            Some(text) => Ok(text),
            None => Err(self.expected("text in quotes")),
        }
    }

    pub fn number(self) -> Result<u64, String> {
        let integer = self.0.as_integer().ok_or_else(|| self.expected("a whole number"))?;
        u64::from_str_radix(integer.as_str(), integer.radix())
            .map_err(|_| "the number is negative or too large".into())
    }

    pub fn switch(self) -> Result<bool, String> {
        self.0.as_bool().ok_or_else(|| self.expected("true or false"))
    }

    fn expected(self, wanted: &str) -> String {
        format!("expected {wanted}, found a TOML {}", self.0.type_str())
    }
}

/// A comment may be in any encoding, but a value may not: a wrong guess would change it.
pub const NOT_UNICODE: &str = "the value is not UTF-8 or UTF-16; save the file as UTF-8";

fn split(key: &str) -> (&str, &str) {
    key.split_once('.').unwrap_or(("", key))
}

fn unknown_key(key: &str, known: &[&str]) -> String {
    let (section, name) = split(key);
    // Names are compared before sections, so a misplaced key is matched with its right section.
    let best = nearest(name, known.iter().map(|key| split(key).1));
    let homes: Vec<_> = known.iter().map(|key| split(key)).filter(|key| key.1 == best).collect();
    if homes.iter().any(|home| home.0 == section) {
        format!("unknown key; the nearest known one is `{best}`")
    } else {
        format!("unknown key; the nearest known one is `{best}` under [{}]", homes[0].0)
    }
}

fn nearest<'k>(name: &str, known: impl Iterator<Item = &'k str>) -> &'k str {
    let name = name.to_lowercase();
    let likeness = |other: &&str| strsim::jaro_winkler(&name, other);
    known.max_by(|a, b| likeness(a).total_cmp(&likeness(b))).expect("some keys are known")
}
