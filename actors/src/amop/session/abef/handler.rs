//! Reads a 0xABEF client's handshake, and finds or starts the session that it belongs to.

use std::{net::SocketAddr, sync::Arc};

use actix::Recipient;
use amesh_protocol::{
    abef::{self, Codec, Refusal, key},
    close::{Cause, CloseReason},
    envelope::{Envelope, Kind},
    proxy_header,
};
use futures_util::{FutureExt, future::LocalBoxFuture};
use tokio::sync::oneshot;

use super::{
    connection::AbefConnection,
    login::{AbefLogin, Origin, Wishes},
    names::NameTable,
    port::AbefPort,
};
use crate::{
    amop::session::actor::ClientSlots,
    api::Route,
    net::{BufferedStream, Caller, ConnectionHandler, Stream, tls},
};

pub(crate) struct AbefHandler {
    slots: ClientSlots,
    names: NameTable,
}

impl ConnectionHandler for AbefHandler {
    /// An address that is not allowed is still read, because the refusal must use the client's
    /// frame format.
    fn check_address(&self, _: SocketAddr) -> Result<(), CloseReason> {
        Ok(())
    }

    fn accept(
        self: Arc<Self>,
        stream: Stream,
        caller: Arc<Caller>,
    ) -> LocalBoxFuture<'static, Result<(), CloseReason>> {
        async move {
            let node = &self.slots.node;
            let mut stream = match &node.settings().abef.as_ref().ok_or(Cause::Shutdown)?.tls {
                Some(endpoint) => tls::accept(stream, endpoint, &caller, |_| ()).await?,
                None => BufferedStream::plain(stream),
            };
            let mut codec = Codec::new(node.tuning.max_message + abef::MAX_OVERHEAD);
            let hello = stream.receive(|input| match proxy_header::is_start_of(input) {
                true => Err(proxy_header::ADVICE.to_owned()),
                false => codec.decode(input).map_err(|error| error.to_string()),
            });
            let hello = hello.await?;
            let origin = Origin::new(&caller, &stream);
            let connection = AbefConnection::new(stream, codec, &node.tuning);
            let Err((mut connection, reason)) = self.log_in(connection, origin, hello).await?
            else {
                return Ok(());
            };
            connection.answer_login(false);
            connection.into_stream().close().await;
            Err(reason)
        }
        .boxed_local()
    }
}

impl AbefHandler {
    pub fn new(slots: ClientSlots) -> Self {
        Self { slots, names: NameTable::default() }
    }

    /// The inner error is a refusal, which can still be answered.
    async fn log_in(
        &self,
        connection: AbefConnection,
        origin: Origin,
        hello: Envelope,
    ) -> Result<Result<(), (AbefConnection, CloseReason)>, CloseReason> {
        let found = self
            .check_hello(&origin, hello)
            .and_then(|(name, wishes)| Ok((self.session(name, &origin)?, wishes)));
        let (session, wishes) = match found {
            Ok(found) => found,
            Err(reason) => return Ok(Err((connection, reason))),
        };
        let (answer, outcome) = oneshot::channel();
        session.do_send(AbefLogin { connection, origin, wishes, answer });
        outcome.await.map_err(|_| CloseReason::new(Cause::Io, "its session ended as it logged in"))
    }

    /// Returns the client's name, and what else its handshake says.
    fn check_hello(
        &self,
        origin: &Origin,
        mut hello: Envelope,
    ) -> Result<(String, Wishes), CloseReason> {
        let node = &self.slots.node;
        origin.check(node)?;
        if node.is_draining() {
            return Err(Cause::Shutdown.into());
        }
        if hello.kind != Kind::Hello {
            return Err(CloseReason::protocol("the first frame is not a handshake"));
        }
        let refused = |refusal: Refusal| CloseReason::new(Cause::NotAllowed, refusal.why);
        let name = match abef::node_id(&hello).map_err(refused)? {
            Some(id) => id.to_owned(),
            None => origin.address.ip().to_canonical().to_string(),
        };
        // A handshake that subscribes must pass the filters, like any other subscription.
        if hello.attachments.get(key::SUBSCRIBE).is_some() {
            let route = Route::AbefClient { name: name.clone() };
            let filtered = node.filters.inbound(&route, hello);
            hello = filtered.map_err(|why| CloseReason::new(Cause::NotAllowed, why))?;
        }
        let topics = abef::subscription(&hello, node.tuning.max_client_topics);
        let maps_headers = hello.attachments.get(abef::key::HEADERS) == Some(b"true");
        Ok((name, Wishes { topics: topics.map_err(refused)?, maps_headers }))
    }

    fn session(&self, name: String, origin: &Origin) -> Result<Recipient<AbefLogin>, CloseReason> {
        self.names.session(name, |name| {
            let port = AbefPort::new(name, origin.clone(), &self.slots.node.tuning);
            match self.slots.start(port, origin.party.clone()) {
                Ok(session) => Ok(session.recipient()),
                Err(refusal) => Err((refusal.0.name, refusal.1)),
            }
        })
    }
}
