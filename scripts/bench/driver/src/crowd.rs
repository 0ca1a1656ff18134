//! Clients that burden their server, so that a load beside them shows who pays.

use std::{cell::Cell, future::poll_fn, io, rc::Rc, task::Poll};

use amesh_bench::{
    connection::{BATCH, Connection},
    payload::{Payloads, Stamp},
    wire::{Event, Outbox, Wire},
};

/// What a crowd has done so far.
#[derive(Default, serde::Serialize)]
pub struct Tally {
    /// Messages that a socket has taken whole.
    pub sent: Cell<u64>,
    /// Messages that reached a reader.
    pub received: Cell<u64>,
    /// Connections that the server closed.
    pub cut: Cell<u64>,
}

/// What each publisher of a crowd sends.
pub struct Flood {
    /// The topic of every message.
    pub topic: String,
    /// Makes the messages.
    pub payloads: Payloads,
    /// How many messages. Without it, there is no end.
    pub count: Option<u64>,
    /// Whether the last byte of each message is kept back.
    pub unfinished: bool,
}

impl Flood {
    /// Multicasts as fast as the socket takes it, without waiting for receipts.
    pub async fn send<W: Wire>(&self, client: &mut Connection<W>, tally: &Tally) -> io::Result<()> {
        for number in 0..self.count.unwrap_or(u64::MAX) {
            let (mut outbox, mut bytes) = (Outbox::default(), Vec::new());
            let payload = self.payloads.make(Stamp { number, sent_at: 0 });
            client.wire.multicast(&self.topic, &payload, &mut outbox);
            outbox.write_to(&mut bytes)?;
            drop(outbox);
            bytes.truncate(bytes.len() - usize::from(self.unfinished));
            for part in bytes.chunks(BATCH) {
                client.outbox.put([part]);
                write(client).await?;
            }
            tally.sent.set(tally.sent.get() + 1);
            if !self.unfinished {
                poll_fn(|cx| Poll::Ready(client.step(cx, |_, _| ()))).await?;
            }
        }
        Ok(())
    }
}

async fn write<W: Wire>(client: &mut Connection<W>) -> io::Result<()> {
    poll_fn(|cx| client.poll_send(cx)).await
}

/// Reads and counts messages until the server closes the connection.
pub async fn read<W: Wire>(mut client: Connection<W>, tally: Rc<Tally>) {
    let count = |event: Event, _| {
        if matches!(event, Event::Arrived(_)) {
            tally.received.set(tally.received.get() + 1);
        }
    };
    poll_fn(|cx| {
        loop {
            match client.step(cx, count) {
                Ok(true) => {}
                Ok(false) => return Poll::Pending,
                Err(_) => return Poll::Ready(()),
            }
        }
    })
    .await;
    tally.cut.set(tally.cut.get() + 1);
}
