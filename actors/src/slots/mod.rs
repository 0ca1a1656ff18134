//! A port's limit on callers that have not logged in, shared so that no address can hold it all.

mod table;

use std::{net::IpAddr, sync::Arc};

use parking_lot::Mutex;
pub use table::Grace;
use table::{Key, Room, Table};
use tokio::{sync::Notify, time::timeout_at};

use crate::clock::now;

type Evict = Box<dyn FnOnce() + Send>;

/// The slots of one port.
pub struct Slots {
    table: Mutex<Table<Evict>>,
    released: Notify,
}

/// One caller's slot. Drop it when its socket is closed, or has logged in.
pub struct Slot {
    slots: Arc<Slots>,
    key: Key,
}

impl Slots {
    /// `limit` free slots.
    pub fn new(limit: usize, grace: Grace) -> Arc<Self> {
        Arc::new(Self { table: Mutex::new(Table::new(limit, grace)), released: Notify::new() })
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

    /// Gives a caller a slot. `evict` must make its connection end.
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

    /// The caller has logged in.
    pub fn note_login(&self) {
        self.slots.table.lock().note_login(self.key);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.slots.table.lock().release(self.key, now());
        self.slots.released.notify_one();
    }
}
