//! A port's limit on callers that have not logged in, shared so that no address can hold it all.

use std::{net::IpAddr, sync::Arc};

use parking_lot::Mutex;
use tokio::{sync::Notify, time::timeout_at};

use super::table::{Grace, Key, Room, Table};
use crate::runtime::now;

type Evict = Box<dyn FnOnce() + Send>;

/// The slots of one port.
pub struct Slots {
    table: Mutex<Table<Evict>>,
    released: Notify,
    /// Held by the first of the callers that wait. It is fair, so they keep their order.
    turn: tokio::sync::Mutex<()>,
}

/// One caller's slot. Drop it when its socket is closed, or has logged in.
pub struct Slot {
    slots: Arc<Slots>,
    key: Key,
}

impl Slots {
    /// `limit` free slots.
    pub fn new(limit: usize, grace: Grace) -> Arc<Self> {
        let table = Mutex::new(Table::new(limit, grace));
        Arc::new(Self { table, released: Notify::new(), turn: Default::default() })
    }

    /// Waits for a slot, evicting a caller if it must. `evict` must make the new holder end.
    pub async fn acquire(
        self: &Arc<Self>,
        address: IpAddr,
        evict: impl FnOnce() + Send + 'static,
    ) -> Slot {
        let preempted = self.table.lock().preempt(address);
        if let Some(evict_other) = preempted {
            evict_other();
            return self.take(address, evict);
        }
        let _turn = self.turn.lock().await;
        self.make_room().await;
        self.take(address, evict)
    }

    /// Returns once a slot is free, evicting a caller if it must. Only one task may wait here.
    pub async fn make_room(&self) {
        loop {
            let room = self.table.lock().make_room(now());
            match room {
                Room::Free => return,
                Room::Evicted(evict) => evict(),
                Room::Wait(Some(at)) => drop(timeout_at(at.into(), self.released.notified()).await),
                Room::Wait(None) => self.released.notified().await,
            }
        }
    }

    /// Gives a caller a slot, whether or not one is free.
    pub fn take(self: &Arc<Self>, address: IpAddr, evict: impl FnOnce() + Send + 'static) -> Slot {
        let key = self.table.lock().insert(address, Box::new(evict), now());
        Slot { slots: self.clone(), key }
    }
}

impl Slot {
    /// The caller has sent enough to be answered.
    pub fn note_answer(&self) {
        self.slots.table.lock().note_answer(self.key, now());
    }

    /// The caller has done what the slot was for.
    pub fn note_success(&self) {
        self.slots.table.lock().note_success(self.key);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.slots.table.lock().release(self.key, now());
        self.slots.released.notify_one();
    }
}
