//! Errors that say where in the config the cause is.

use std::{
    collections::BTreeMap,
    fmt,
    path::{Path, PathBuf},
};

use amesh_protocol::text::printable;

/// Why a config cannot be used. It prints as `file:line: key: cause`, with the parts that it has.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct ConfigError {
    file: Option<PathBuf>,
    line: Option<usize>,
    key: Option<String>,
    cause: String,
}

impl ConfigError {
    pub(super) fn new(cause: impl fmt::Display) -> Self {
        Self { file: None, line: None, key: None, cause: cause.to_string() }
    }

    pub(super) fn in_file(self, file: &Path, line: Option<usize>) -> Self {
        Self { file: Some(file.to_owned()), line, ..self }
    }

    pub(super) fn at_key(self, key: &str) -> Self {
        Self { key: Some(key.to_owned()), ..self }
    }

    /// The file at fault.
    pub fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// The line at fault, counted from 1.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    /// The setting at fault, such as `p2p.listen` or `AMESH_P2P_LISTEN`.
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = self.file.as_ref().map(|file| match self.line {
            Some(line) => format!("{}:{line}", file.display()),
            None => file.display().to_string(),
        });
        let parts = [place.as_deref(), self.key(), Some(&self.cause)];
        f.write_str(&parts.into_iter().flatten().map(printable).collect::<Vec<_>>().join(": "))
    }
}

impl std::error::Error for ConfigError {}

/// Where each setting came from. It is empty for a config made by a program.
#[derive(Clone, Debug, Default)]
pub(super) struct Origin {
    file: Option<PathBuf>,
    /// By TOML key: the key as the file spells it, and its line.
    keys: BTreeMap<String, (String, Option<usize>)>,
    /// By TOML key or repeated section: the environment variable that has replaced it.
    variables: BTreeMap<String, String>,
}

impl Origin {
    pub fn new(file: &Path) -> Self {
        Self { file: Some(file.to_owned()), ..Self::default() }
    }

    pub fn note(&mut self, key: &str, spelled: &str, line: Option<usize>) {
        self.keys.insert(key.to_owned(), (spelled.to_owned(), line));
    }

    pub fn note_variable(&mut self, key: &str, variable: &str) {
        self.variables.insert(key.to_owned(), variable.to_owned());
    }

    /// The environment variable that `key` came from, if any.
    pub fn variable(&self, key: &str) -> Option<&str> {
        self.variables.get(key.split('[').next()?).map(String::as_str)
    }

    /// The TOML key `key` as this kind of file spells it.
    pub fn spelling<'a>(&'a self, key: &'a str) -> &'a str {
        self.variable(key).unwrap_or(self.keys.get(key).map_or(key, |(spelled, _)| spelled))
    }

    pub fn line(&self, key: &str) -> Option<usize> {
        self.keys.get(key).filter(|_| self.variable(key).is_none())?.1
    }

    pub fn error(&self, key: &str, cause: impl fmt::Display) -> ConfigError {
        if let Some(variable) = self.variable(key) {
            let table = key.find('[').map_or("", |at| &key[at..]);
            return ConfigError::new(cause).at_key(&format!("{variable}{table}"));
        }
        let (key, line) = self.keys.get(key).map_or((key, None), |(key, line)| (key, *line));
        ConfigError { file: self.file.clone(), line, ..ConfigError::new(cause).at_key(key) }
    }
}
