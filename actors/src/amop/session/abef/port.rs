//! The 0xABEF port's part of a session.
//!
//! The session outlives a connection. A client whose connection breaks keeps its topics and its
//! queue for a while, and takes them up again by logging in under the same name and, under TLS,
//! with the same key.

use std::{task::Context, time::Instant};

use amesh_protocol::{
    abef::key,
    amop::{Delivery, PortOutput},
    close::{Cause, CloseReason},
    envelope::{Envelope, Kind},
};
use bytes::Bytes;

use super::{
    adapter::Adapter,
    connection::AbefConnection,
    login::{AbefLogin, Origin},
    names::NameGuard,
};
use crate::{
    amop::session::{
        actor::{ClientPort, IoState, Session},
        client::Client,
        queue::WriterState,
    },
    api::settings::Tuning,
    runtime::{Receive, now},
};

/// A client may hang up on a message that is too large for it, and would do so for ever.
const MAX_CUTS: u32 = 3;

pub(super) struct AbefPort {
    pub name: NameGuard,
    origin: Origin,
    connection: Option<AbefConnection>,
    /// When the last connection broke. `None` before the first login.
    left_at: Option<Instant>,
    /// How many connections have broken in the middle of the queue's first message.
    cuts: u32,
    logins: Vec<AbefLogin>,
    adapter: Adapter,
}

impl Receive<AbefLogin> for Session<AbefPort> {
    /// The login waits for the next poll, which may find that the old connection has just closed.
    fn receive(&mut self, login: AbefLogin) -> Result<(), CloseReason> {
        self.port.logins.push(login);
        Ok(())
    }
}

impl ClientPort for AbefPort {
    type Item = Envelope;

    fn deliver(&mut self, delivery: Delivery, client: &mut Client<Envelope>) {
        self.adapter.outward(delivery, client);
    }

    fn poll_io(
        &mut self,
        client: &mut Client<Envelope>,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Result<IoState, CloseReason> {
        let mut state = IoState { writer: WriterState::Disconnected, progress: 0, deadline: None };
        if let Some(connection) = &mut self.connection {
            match serve(connection, &mut self.adapter, client, cx, now) {
                Ok(connected) => state = connected,
                Err(reason) => self.disconnect(client, reason)?,
            }
        }
        let names = self.logins.iter().flat_map(|login| login.wishes.topics.iter().flatten());
        let list_len = names.map(|name| name.len() + 1).sum();
        if !self.logins.is_empty() && !client.router.may_replace_topics(0, list_len, cx) {
            return Ok(state);
        }
        for login in std::mem::take(&mut self.logins) {
            if self.log_in(login, client) {
                // The new connection is served in a turn of its own, after a check of its certificate.
                cx.waker().wake_by_ref();
            }
        }
        if let (None, Some(left_at)) = (&self.connection, self.left_at) {
            if client.queue.is_empty() && !self.adapter.expects_messages() {
                return Err(Cause::Closed.into());
            }
            let deadline = left_at + client.node.tuning.peer_wait;
            if now >= deadline {
                return Err(Cause::WaitExpired.into());
            }
            state.deadline = Some(deadline);
        }
        Ok(state)
    }

    fn check(&mut self, client: &mut Client<Envelope>) -> Result<u64, CloseReason> {
        self.origin.check(&client.node).or_else(|reason| {
            // A client whose certificate has expired may come back with a new one.
            self.disconnect(client, reason).map(|()| u64::MAX)
        })
    }

    fn close(self, client: &mut Client<Envelope>, reason: &CloseReason) {
        // The end of an absent client's connection has been reported already.
        if self.connection.is_some() || !matches!(reason.cause(), Cause::Closed | Cause::Shutdown) {
            client.report_close(&self.name.name, reason);
        }
        if let Some(connection) = self.connection {
            connection.into_stream().linger_in_background(&client.node.sockets, client.linger);
        }
        for login in self.logins {
            login.refuse(reason.clone());
        }
    }
}

impl AbefPort {
    pub fn new(name: NameGuard, origin: Origin, tuning: &Tuning) -> Self {
        let adapter = Adapter::new(&name.name, tuning);
        Self { name, origin, connection: None, left_at: None, cuts: 0, logins: Vec::new(), adapter }
    }

    /// Returns whether the login was accepted.
    fn log_in(&mut self, login: AbefLogin, client: &mut Client<Envelope>) -> bool {
        let name = &self.name.name;
        if self.connection.is_some() {
            let holder = format!("{name:?} at {}", self.origin.address);
            login.refuse(CloseReason::new(Cause::Duplicate, holder));
            return false;
        }
        if !login.origin.is_same_client(&self.origin) {
            let why = format!("{name:?} is kept for a client with another key or certificate name");
            login.refuse(CloseReason::new(Cause::NotAllowed, why));
            return false;
        }
        let AbefLogin { mut connection, origin, wishes, answer } = login;
        if self.left_at.is_some() {
            client.reconnected(origin.party.clone());
        }
        client.set_name(name);
        self.adapter.map_headers(wishes.maps_headers);
        if let Some(topics) = wishes.topics {
            self.adapter.replace_topics(topics, client);
        }
        connection.answer_login(true);
        (self.connection, self.origin) = (Some(connection), origin);
        drop(answer.send(Ok(())));
        true
    }

    /// Waits for the client to come back, unless it broke a rule or a limit.
    ///
    /// The socket is dropped unflushed: what it has not taken is kept, and must not arrive twice.
    fn disconnect(
        &mut self,
        client: &mut Client<Envelope>,
        reason: CloseReason,
    ) -> Result<(), CloseReason> {
        use Cause::{Closed, HeartbeatTimeout, Io, Tls};
        if !matches!(reason.cause(), Closed | Io | Tls | HeartbeatTimeout) {
            return Err(reason);
        }
        let Some(connection) = self.connection.take() else { return Ok(()) };
        client.report_close(&self.name.name, &reason);
        client.set_name(&format!("{} (away)", self.name.name));
        let earlier_cuts = if connection.has_delivered { 0 } else { self.cuts };
        self.cuts = (earlier_cuts + u32::from(connection.is_mid_message())) % MAX_CUTS;
        if connection.is_mid_message() && self.cuts == 0 {
            client.queue.pop();
            client.node.losses.report("cut_off", 1);
        }
        client.router.forget_frame();
        client.queue.rewind();
        // On the next connection, these would answer pings that it never carried.
        client.queue.retain(|envelope| envelope.kind != Kind::Pong);
        self.left_at = Some(now());
        Ok(())
    }
}

fn serve(
    connection: &mut AbefConnection,
    adapter: &mut Adapter,
    client: &mut Client<Envelope>,
    cx: &mut Context<'_>,
    now: Instant,
) -> Result<IoState, CloseReason> {
    loop {
        let allowance = match decode_messages(connection, adapter, client, cx)? {
            true => client.router.read_allowance(connection.unfinished(), cx, now)?,
            false => 0,
        };
        if connection.poll_read(cx, allowance, now)?.is_pending() {
            break;
        }
    }
    // The client takes a pong to mean that the router has all that came before its ping.
    client.router.flush();
    let deadline = Some(connection.poll_heartbeat(now)?);
    let is_blocked = connection.write(&mut client.queue, cx, now)?;
    let writer = if is_blocked { WriterState::Blocked } else { WriterState::Ready };
    Ok(IoState { writer, progress: connection.take_flushed(), deadline })
}

/// Returns false if it has stopped at a list of topics that must wait for its turn.
fn decode_messages(
    connection: &mut AbefConnection,
    adapter: &mut Adapter,
    client: &mut Client<Envelope>,
    cx: &mut Context<'_>,
) -> Result<bool, CloseReason> {
    while let Some(envelope) = connection.decode()? {
        if let Some(list) = envelope.attachments.get(key::SUBSCRIBE)
            && !client.router.may_replace_topics(adapter.topic_count(), list.len(), cx)
        {
            connection.postponed = Some(envelope);
            return Ok(false);
        }
        match envelope.kind {
            Kind::Request | Kind::Response | Kind::OneWay => adapter.inward(envelope, client),
            Kind::Ping => {
                let session = envelope.session;
                client.queue.push(Envelope { session, ..Envelope::new(Kind::Pong, Bytes::new()) });
            }
            Kind::Pong => {}
            Kind::Hello => {
                connection.answer_login(false);
                return Err(CloseReason::new(Cause::Duplicate, "it sent a second handshake"));
            }
            Kind::HelloReply => return Err(CloseReason::protocol("it sent a handshake reply")),
        }
    }
    Ok(true)
}
