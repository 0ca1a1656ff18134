//! The session that each name belongs to.

use std::{collections::BTreeMap, sync::Arc};

use actix::Recipient;
use amesh_protocol::close::CloseReason;
use parking_lot::Mutex;

use super::login::AbefLogin;

#[derive(Clone, Default)]
pub(super) struct NameTable(Arc<Mutex<BTreeMap<String, Recipient<AbefLogin>>>>);

/// A session's entry in the table. Dropping it frees the name, even after a panic.
pub(super) struct NameGuard {
    pub name: String,
    table: NameTable,
}

impl NameTable {
    /// The session of `name`. If there is none, `start` must start one, or give the guard back.
    pub fn session(
        &self,
        name: String,
        start: impl FnOnce(NameGuard) -> Result<Recipient<AbefLogin>, (NameGuard, CloseReason)>,
    ) -> Result<Recipient<AbefLogin>, CloseReason> {
        let mut sessions = self.0.lock();
        if let Some(session) = sessions.get(&name) {
            return Ok(session.clone());
        }
        match start(NameGuard { name: name.clone(), table: self.clone() }) {
            Ok(session) => Ok(sessions.entry(name).or_insert(session).clone()),
            Err((mut unused, reason)) => {
                // Its drop would take the lock, and might free the name of a later session.
                unused.table = Self::default();
                Err(reason)
            }
        }
    }
}

impl Drop for NameGuard {
    fn drop(&mut self) {
        self.table.0.lock().remove(&self.name);
    }
}
