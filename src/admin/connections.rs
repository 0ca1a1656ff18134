//! Keeps idle connections from using up the admin port.

use std::{any::Any, net::Shutdown, sync::Arc, time::Duration};

use actix_web::dev::Extensions;
use amesh_actors::slots::{Grace, Slots};
use socket2::SockRef;
use tokio::{net::TcpStream, sync::Notify};

/// Each connection has at most one status request to the node open, so this bounds those too.
pub(super) const MAX_CONNECTIONS: usize = 64;

/// Shorter than on the other ports: there is no TLS, and a health probe may wait only a second.
const GRACE: Grace = Grace {
    normal: Duration::from_millis(500),
    flood_unanswered: Duration::from_millis(20),
    flood_answered: Duration::from_millis(100),
};

pub(super) struct Connections {
    slots: Arc<Slots>,
    accepted: Notify,
}

impl Connections {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { slots: Slots::new(MAX_CONNECTIONS, GRACE), accepted: Notify::new() })
    }

    /// Gives a new connection a slot, which is freed with the connection's `data`.
    pub fn add(&self, stream: &dyn Any, data: &mut Extensions) {
        // actix owns the stream, so closing it from outside takes a second handle.
        if let Some(stream) = stream.downcast_ref::<TcpStream>()
            && let Ok(address) = stream.peer_addr()
            && let Ok(socket) = SockRef::from(stream).try_clone()
        {
            data.insert(self.slots.take(address.ip(), move || {
                log::debug!("The admin port is full, and closes {address}");
                let _ = socket.shutdown(Shutdown::Both);
            }));
            self.accepted.notify_one();
        }
    }

    /// actix stops accepting at the limit, so a slot must be freed before the next connection comes.
    pub async fn keep_one_free(self: Arc<Self>) {
        loop {
            self.accepted.notified().await;
            self.slots.make_room().await;
        }
    }
}
