//! Logs a store's faults without flooding, and keeps them for its status.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::error::{Fault, StoreError};
use crate::{api::status::StoreStatus, context::NodeContext, runtime::now};

/// How often the log repeats a fault or a warning that lasts.
const REPEAT_PERIOD: Duration = Duration::from_secs(60);

/// How many reports of damage are kept, and logged one by one.
const MAX_DAMAGE: usize = 20;

pub(super) struct Faults {
    node: Arc<NodeContext>,
    /// Why the latest write failed.
    failure: Option<String>,
    /// Whether that refused publications. Only the next commit can show that it has passed.
    has_commit_failed: bool,
    /// Whether the log has told of it, and so should tell of its end.
    is_logged: bool,
    damage: Vec<String>,
    warning: Option<String>,
    refused: u64,
    logged: [Option<Instant>; 3],
}

#[derive(Clone, Copy)]
enum Line {
    Failure,
    Refusal,
    Warning,
}

impl Faults {
    pub fn new(node: Arc<NodeContext>) -> Self {
        Self {
            node,
            failure: None,
            has_commit_failed: false,
            is_logged: false,
            damage: Vec::new(),
            warning: None,
            refused: 0,
            logged: [None; 3],
        }
    }

    pub fn is_failing(&self) -> bool {
        self.failure.is_some()
    }

    pub fn failure(&self) -> &str {
        self.failure.as_deref().unwrap_or("the store is closed")
    }

    pub fn fail(&mut self, error: &StoreError) {
        if self.is_due(Line::Failure) {
            self.is_logged = true;
            log::error!(
                "{} the store has failed, and refuses what it cannot write: {error}",
                self.node
            );
        }
        self.failure = Some(error.to_string());
        if error.kind == Fault::Damaged {
            self.keep_damage(error.to_string());
        }
    }

    /// A write has succeeded.
    pub fn recover(&mut self) {
        (self.failure, self.has_commit_failed) = (None, false);
        if std::mem::take(&mut self.is_logged) {
            log::info!("{} the store works again", self.node);
        }
    }

    pub fn note_failed_commit(&mut self) {
        self.has_commit_failed = true;
    }

    /// A whole round of upkeep has succeeded.
    pub fn note_upkeep(&mut self) {
        if !self.has_commit_failed {
            self.recover();
        }
    }

    pub fn report_damage(&mut self, error: &StoreError) {
        if self.keep_damage(error.to_string()) {
            log::error!("{} {error}", self.node);
        }
    }

    pub fn report_refusal(&mut self, cause: &str) {
        self.refused += 1;
        if !self.is_failing() && self.is_due(Line::Refusal) {
            log::warn!("{} a durable publish was refused: {cause}", self.node);
        }
    }

    pub fn set_warning(&mut self, warning: Option<String>) {
        if let Some(warning) = warning.as_ref().filter(|_| self.is_due(Line::Warning)) {
            log::warn!("{} {warning}", self.node);
        }
        self.warning = warning;
    }

    pub fn add_to(&self, status: &mut StoreStatus) {
        (status.failure, status.warning) = (self.failure.clone(), self.warning.clone());
        (status.damage, status.refused) = (self.damage.clone(), self.refused);
    }

    fn keep_damage(&mut self, text: String) -> bool {
        let is_new = self.damage.len() < MAX_DAMAGE && !self.damage.contains(&text);
        self.damage.extend(is_new.then_some(text));
        is_new
    }

    fn is_due(&mut self, line: Line) -> bool {
        let logged = &mut self.logged[line as usize];
        logged.take_if(|then| now() >= *then + REPEAT_PERIOD);
        let is_due = logged.is_none();
        logged.get_or_insert_with(now);
        is_due
    }
}
