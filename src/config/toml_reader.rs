//! Typed values out of a TOML file, each with the line or the variable that it came from.

use std::{collections::BTreeMap, ops::Range, path::Path};

use toml::{
    Spanned,
    de::{DeArray, DeTable, DeValue},
};

use super::{ConfigError, environment::Variable, error::Origin};

/// A parsed file in which every key is known.
pub struct Reader<'a> {
    path: &'a Path,
    pub text: &'a str,
    /// Where each line ends.
    line_ends: Vec<usize>,
    /// How many tables each `[[section]]` has.
    entries: BTreeMap<String, usize>,
    /// By `section.key`, or `section[number].key`.
    values: BTreeMap<String, Spanned<DeValue<'a>>>,
    /// The text of the variables that are not written in TOML, by `section.key`.
    bare: BTreeMap<String, &'a str>,
    pub origin: Origin,
}

/// A value whose type is yet to be checked. An error is the cause, in words.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    Toml(&'a DeValue<'a>),
    /// A variable's text, which has whichever type is asked for.
    Bare(&'a str),
}

impl<'a> Reader<'a> {
    /// Parses `text`, and refuses any key that is not among `known`. The sections in `repeated` are
    /// arrays of tables.
    pub fn parse(
        path: &'a Path,
        text: &'a str,
        known: &[&str],
        repeated: &[&str],
    ) -> Result<Self, ConfigError> {
        let line_ends = text.match_indices('\n').map(|(at, _)| at).collect();
        let ((entries, values, bare), origin) = (Default::default(), Origin::new(path));
        let mut reader = Self { path, text, line_ends, entries, values, bare, origin };
        let root = DeTable::parse(text).map_err(|error| reader.syntax_error(&error))?;
        for (section, value) in root.into_inner() {
            let (span, section) = (section.span(), section.into_inner());
            let is_known = known.iter().any(|key| split(key).0 == section);
            let cause = match (value.into_inner(), repeated.contains(&&*section)) {
                (DeValue::Array(tables), true)
                    if tables.iter().all(|it| it.get_ref().is_table()) =>
                {
                    reader.add_entries(&section, tables, known)?;
                    continue;
                }
                (_, true) => format!("start each one with [[{section}]], in double brackets"),
                (DeValue::Table(table), _) if is_known => {
                    reader.add_table(&section, &section, table, known)?;
                    continue;
                }
                (DeValue::Array(_), _) if is_known => {
                    format!("write [{section}] in single brackets")
                }
                (DeValue::Array(items), _) if !items.iter().any(|it| it.get_ref().is_table()) => {
                    unknown_key(&section, known)
                }
                (DeValue::Table(_) | DeValue::Array(_), _) => {
                    let hint = nearest(&section, known.iter().map(|key| split(key).0));
                    let (open, close) =
                        if repeated.contains(&hint) { ("[[", "]]") } else { ("[", "]") };
                    format!("unknown section; the nearest known one is {open}{hint}{close}")
                }
                _ => unknown_key(&section, known),
            };
            return Err(reader.error(&section, span, cause));
        }
        Ok(reader)
    }

    /// Lets `variable` replace what the file has under its key.
    pub fn set(&mut self, variable: &'a Variable, known: &[&str]) -> Result<(), ConfigError> {
        let Variable { name, key, value } = variable;
        self.values.retain(|set, _| set != key && !set.starts_with(&format!("{key}[")));
        self.origin.note_variable(key, name);
        match (DeValue::parse(value), key.contains('.')) {
            (Ok(parsed), true) if parsed.get_ref().is_array() || parsed.get_ref().is_str() => {
                self.values.insert(key.clone(), parsed);
            }
            // Bare text can start with a bracket too, as "[::1]:7400" does.
            (Err(error), true) if value.trim_start_matches(['[', ' ']).starts_with(['"', '\'']) => {
                return Err(self.origin.error(key, format!("not valid TOML: {}", error.message())));
            }
            // A shell leaves this of a list whose quotes were not quoted themselves.
            (_, true) if value.starts_with('[') && value.ends_with(']') => {
                let cause = "put each item in quotes, or leave out the brackets";
                return Err(self.origin.error(key, cause));
            }
            (_, true) => drop(self.bare.insert(key.clone(), value)),
            (parsed, false) => match parsed.map(Spanned::into_inner) {
                Ok(DeValue::Array(tables)) if tables.iter().all(|it| it.get_ref().is_table()) => {
                    self.add_entries(key, tables, known)?;
                }
                _ => {
                    let cause = r#"expected a TOML list of tables, like [{ key = "value" }]"#;
                    return Err(self.origin.error(key, cause));
                }
            },
        }
        Ok(())
    }

    fn add_entries(
        &mut self,
        section: &str,
        tables: DeArray<'a>,
        known: &[&str],
    ) -> Result<(), ConfigError> {
        self.entries.insert(section.to_owned(), tables.len());
        for (index, table) in tables.into_iter().enumerate() {
            let key = entry_key(section, index);
            self.origin.note(&key, &key, Some(self.line(table.span())));
            if let DeValue::Table(table) = table.into_inner() {
                self.add_table(section, &key, table, known)?;
            }
        }
        Ok(())
    }

    fn add_table(
        &mut self,
        section: &str,
        prefix: &str,
        table: DeTable<'a>,
        known: &[&str],
    ) -> Result<(), ConfigError> {
        for (name, value) in table {
            let [listed, key] = [section, prefix].map(|it| format!("{it}.{}", name.get_ref()));
            if !known.contains(&listed.as_str()) {
                return Err(self.error(&key, name.span(), unknown_key(&listed, known)));
            }
            self.origin.note(&key, &key, Some(self.line(name.span())));
            self.values.insert(key, value);
        }
        Ok(())
    }

    /// How many `[[section]]` tables the file has.
    pub fn entries(&self, section: &str) -> usize {
        self.entries.get(section).copied().unwrap_or(0)
    }

    /// Whether the file sets `key`.
    pub fn has(&self, key: &str) -> bool {
        self.values.contains_key(key) || self.bare.contains_key(key)
    }

    /// Whether the file sets anything under `[section]`.
    pub fn has_section(&self, section: &str) -> bool {
        self.values.keys().chain(self.bare.keys()).any(|key| split(key).0 == section)
    }

    /// The value of `key`, if the file sets it.
    pub fn get<T>(
        &self,
        key: &str,
        read: impl Fn(Value<'_>) -> Result<T, String>,
    ) -> Result<Option<T>, ConfigError> {
        match self.bare.get(key) {
            Some(text) => {
                read(Value::Bare(text)).map(Some).map_err(|it| self.origin.error(key, it))
            }
            None => self.values.get(key).map(|value| self.read(key, value, read)).transpose(),
        }
    }

    /// The texts that `key` lists, each put through `read`. One text is a list of one, and a
    /// bare variable is split at its commas.
    pub fn list<T>(
        &self,
        key: &str,
        read: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Vec<T>, ConfigError> {
        if let Some(text) = self.bare.get(key) {
            let item = |item: &str| match item.trim() {
                "" => Err("the list has an empty item; for an empty list, write []".to_owned()),
                item => read(item),
            };
            let items: Result<_, _> = text.split(',').map(item).collect();
            return items.map_err(|cause| self.origin.error(key, cause));
        }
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
        read(Value::Toml(value.get_ref())).map_err(|cause| self.error(key, value.span(), cause))
    }

    fn line(&self, span: Range<usize>) -> usize {
        let start = span.start.min(self.text.len().saturating_sub(1));
        self.line_ends.partition_point(|&end| end < start) + 1
    }

    fn error(&self, key: &str, span: Range<usize>, cause: String) -> ConfigError {
        match self.origin.variable(key) {
            Some(_) => self.origin.error(key, cause),
            None => ConfigError::new(cause).at_key(key).in_file(self.path, Some(self.line(span))),
        }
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
        let text = match self {
            Self::Toml(value) => value.as_str().ok_or_else(|| self.expected("text in quotes"))?,
            Self::Bare(text) => text,
        };
        if text.contains(char::REPLACEMENT_CHARACTER) { Err(NOT_UNICODE.into()) } else { Ok(text) }
    }

    pub fn number(self) -> Result<u64, String> {
        let (digits, radix) = match self {
            Self::Toml(DeValue::Integer(integer)) => (integer.as_str(), integer.radix()),
            Self::Bare(text) if text.bytes().all(|it| it.is_ascii_digit() || it == b'_') => {
                (text, 10)
            }
            _ => return Err(self.expected("a whole number")),
        };
        u64::from_str_radix(&digits.replace('_', ""), radix)
            .map_err(|_| "the number is negative or too large".into())
    }

    pub fn switch(self) -> Result<bool, String> {
        match self {
            Self::Toml(value) => value.as_bool(),
            Self::Bare(text) => text.to_lowercase().parse().ok(),
        }
        .ok_or_else(|| self.expected("true or false"))
    }

    fn expected(self, wanted: &str) -> String {
        match self {
            Self::Toml(value) => format!("expected {wanted}, found a TOML {}", value.type_str()),
            Self::Bare(text) => format!("expected {wanted}, found {text:?}"),
        }
    }
}

/// A comment may be in any encoding, but a value may not: a wrong guess would change it.
pub const NOT_UNICODE: &str = "the value is not UTF-8 or UTF-16; save the file as UTF-8";

/// The key of one `[[section]]` table. Its number counts from 1.
pub fn entry_key(section: &str, index: usize) -> String {
    format!("{section}[{}]", index + 1)
}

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
    // Jaro-Winkler makes little of swapped letters in a short name.
    let likeness = |other: &&str| match strsim::damerau_levenshtein(&name, other) {
        slips @ ..=1 => 3.0 - slips as f64,
        _ => strsim::jaro_winkler(&name, other),
    };
    known.max_by(|a, b| likeness(a).total_cmp(&likeness(b))).expect("some keys are known")
}
