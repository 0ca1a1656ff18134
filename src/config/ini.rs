//! INI files, in the dialect that FISCO BCOS reads.

use std::{fmt, path::Path};

use super::{ConfigError, toml_reader::NOT_UNICODE};

/// A parsed file.
pub struct Ini<'a>(Vec<Entry<'a>>);

/// One `key=value` line.
pub struct Entry<'a> {
    /// `section.key`, in lower case.
    pub key: String,
    pub line: usize,
    value: &'a str,
    path: &'a Path,
}

impl<'a> Ini<'a> {
    pub fn parse(path: &'a Path, text: &'a str) -> Result<Self, ConfigError> {
        let mut entries: Vec<Entry<'_>> = Vec::new();
        let mut section = "";
        for (source, line) in text.lines().map(without_comment).zip(1..) {
            if let Some(name) = source.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
                section = name.trim();
            } else if let Some((name, value)) = source.split_once('=') {
                let key = format!("{section}.{}", name.trim()).to_lowercase();
                let entry = Entry { key, line, value: value.trim(), path };
                if let Some(first) = entries.iter().find(|first| first.key == entry.key) {
                    return Err(entry.error(format!("it is already set on line {}", first.line)));
                }
                entries.push(entry);
            } else if !source.is_empty() {
                let cause = "expected [section], key=value or a ; comment";
                return Err(ConfigError::new(cause).in_file(path, Some(line)));
            }
        }
        // An empty value is how the file's template says "not set".
        entries.retain(|entry| !entry.value.is_empty());
        Ok(Self(entries))
    }

    /// The first of `keys` that the file sets.
    pub fn first(&self, keys: &[&str]) -> Option<&Entry<'a>> {
        keys.iter().find_map(|key| self.0.iter().find(|entry| entry.key == *key))
    }

    /// The entries whose keys start with one of `prefixes`, in the order of the file.
    pub fn all(&self, prefixes: &[&str]) -> impl Iterator<Item = &Entry<'a>> {
        self.0.iter().filter(|entry| prefixes.iter().any(|prefix| entry.key.starts_with(prefix)))
    }

    /// The first of `keys` that the file sets, put through `read`.
    pub fn get<T, E: fmt::Display>(
        &self,
        keys: &[&str],
        read: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, ConfigError> {
        self.first(keys).map(|entry| entry.read(read)).transpose()
    }

    /// The first of `keys` that the file sets, as true or false.
    pub fn switch(&self, keys: &[&str]) -> Result<Option<bool>, ConfigError> {
        self.get(keys, |value| match value.to_lowercase().as_str() {
            "true" | "1" => Ok(true),
            "false" | "0" => Ok(false),
            _ => Err(format!("expected true or false, found {value:?}")),
        })
    }
}

impl Entry<'_> {
    pub fn read<T, E: fmt::Display>(
        &self,
        read: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, ConfigError> {
        if self.value.contains(char::REPLACEMENT_CHARACTER) {
            return Err(self.error(NOT_UNICODE));
        }
        read(self.value).map_err(|cause| self.error(cause))
    }

    pub fn error(&self, cause: impl fmt::Display) -> ConfigError {
        ConfigError::new(cause).at_key(&self.key).in_file(self.path, Some(self.line))
    }
}

/// A comment starts with `;` or `#`, at the start of the line or after a space.
fn without_comment(line: &str) -> &str {
    let starts_comment = |at: &usize| *at == 0 || line[..*at].ends_with(char::is_whitespace);
    let end = line.match_indices([';', '#']).map(|(at, _)| at).find(starts_comment);
    line[..end.unwrap_or(line.len())].trim()
}
