//! The handshake, and finding the session that a login belongs to.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};

use actix::prelude::*;
use amesh_protocol::{
    abef::{self, Codec, Refusal, key},
    close::{Cause, CloseReason},
    envelope::{Envelope, Kind},
    proxy_header,
    tls::Verified,
};
use bytes::Bytes;
use futures_util::{FutureExt, future::LocalBoxFuture};
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use tokio::sync::oneshot;

use super::{AbefSession, link::Link};
use crate::{
    Route,
    commons::NodeContext,
    listener::ConnectionHandler,
    net::{BufferedStream, Stream, tls},
    session::ClientSlots,
};

/// The way in at the 0xABEF port.
pub(crate) struct AbefHandler {
    lobby: ClientSlots,
    sessions: Mutex<BTreeMap<String, Addr<AbefSession>>>,
}

/// A session's entry in the door's table. Dropping it frees the name, even after a panic.
pub(super) struct Claim {
    pub name: String,
    door: Arc<AbefHandler>,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.door.sessions.lock().remove(&self.name);
    }
}

/// Where a client connected from, and what it proved.
#[derive(Clone)]
pub(super) struct Origin {
    pub address: SocketAddr,
    chain: Vec<CertificateDer<'static>>,
    /// What the last check of `chain` found. Absent on a port without TLS.
    verified: Option<Verified>,
}

impl Origin {
    /// Whether the settings in force allow it.
    pub fn check(&mut self, commons: &NodeContext) -> Result<(), CloseReason> {
        let settings = commons.settings();
        let port = settings.abef.as_ref().ok_or(Cause::Shutdown)?;
        port.allow_ips.admit(self.address)?;
        if let Some(endpoint) = &port.tls {
            self.verified = Some(tls::recheck(endpoint, &self.chain)?);
        }
        Ok(())
    }

    /// When its certificate expires, in Unix seconds.
    pub fn expiry(&self) -> u64 {
        self.verified.as_ref().map_or(u64::MAX, |verified| verified.expiry)
    }

    pub fn has_key_of(&self, other: &Self) -> bool {
        self.verified.as_ref().map(|it| &it.key) == other.verified.as_ref().map(|it| &it.key)
    }
}

/// Offers a session a new connection. Only the session knows whether its last one still lives.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Login {
    pub link: Link,
    pub origin: Origin,
    pub topics: Option<Vec<Bytes>>,
    /// A refusal gives the connection back.
    pub verdict: oneshot::Sender<Result<(), (Link, CloseReason)>>,
}

impl Login {
    pub fn refuse(self, reason: CloseReason) {
        drop(self.verdict.send(Err((self.link, reason))));
    }
}

impl ConnectionHandler for AbefHandler {
    fn admit(
        self: Arc<Self>,
        stream: Stream,
        address: SocketAddr,
    ) -> LocalBoxFuture<'static, Result<(), CloseReason>> {
        async move {
            let commons = &self.lobby.commons;
            // Even a stranger is heard out: its handshake says which form the -1 must take.
            let mut wire = match &commons.settings().abef.as_ref().ok_or(Cause::Shutdown)?.tls {
                Some(endpoint) => tls::accept(stream, endpoint, |_| ()).await?,
                None => BufferedStream::plain(stream),
            };
            let mut codec = Codec::new(commons.tuning.max_message + abef::MAX_OVERHEAD);
            let hello = wire.receive(|input| match proxy_header::is_start_of(input) {
                true => Err(proxy_header::ADVICE.to_owned()),
                false => codec.decode(input).map_err(|error| error.to_string()),
            });
            let hello = hello.await?;
            let origin = Origin { address, chain: wire.peer_chain().to_vec(), verified: None };
            let link = Link::new(wire, codec, &commons.tuning);
            let Err((mut link, reason)) = self.log_in(link, origin, hello).await? else {
                return Ok(());
            };
            link.answer_login(false);
            link.into_wire().close().await;
            Err(reason)
        }
        .boxed_local()
    }
}

impl AbefHandler {
    pub fn new(lobby: ClientSlots) -> Self {
        Self { lobby, sessions: Mutex::default() }
    }

    /// The inner error is a refusal, which can still be answered.
    async fn log_in(
        self: &Arc<Self>,
        link: Link,
        mut origin: Origin,
        hello: Envelope,
    ) -> Result<Result<(), (Link, CloseReason)>, CloseReason> {
        let found = self
            .examine(&mut origin, hello)
            .and_then(|(name, topics)| Ok((self.session(name, &origin)?, topics)));
        let (session, topics) = match found {
            Ok(found) => found,
            Err(reason) => return Ok(Err((link, reason))),
        };
        let (verdict, outcome) = oneshot::channel();
        session.do_send(Login { link, origin, topics, verdict });
        outcome.await.map_err(|_| CloseReason::new(Cause::Io, "its session ended as it logged in"))
    }

    /// The client's name, and its topics if it lists any.
    fn examine(
        &self,
        origin: &mut Origin,
        mut hello: Envelope,
    ) -> Result<(String, Option<Vec<Bytes>>), CloseReason> {
        let commons = &self.lobby.commons;
        origin.check(commons)?;
        if commons.is_draining() {
            return Err(Cause::Shutdown.into());
        }
        if hello.kind != Kind::Hello {
            return Err(CloseReason::new(Cause::Protocol, "the first frame is not a handshake"));
        }
        let refused = |refusal: Refusal| CloseReason::new(Cause::NotAllowed, refusal.why);
        let name = match abef::node_id(&hello).map_err(refused)? {
            Some(id) => id.to_owned(),
            None => origin.address.ip().to_canonical().to_string(),
        };
        // Or this would be a way round a filter that guards subscriptions.
        if hello.attachments.get(key::SUBSCRIBE).is_some() {
            hello = commons
                .filter_inbound(&Route::AbefClient { name: name.clone() }, hello)
                .map_err(|why| CloseReason::new(Cause::NotAllowed, why))?;
        }
        let topics = abef::subscription(&hello, commons.tuning.max_client_topics);
        Ok((name, topics.map_err(refused)?))
    }

    /// The session of `name`, which is started if there is none.
    fn session(
        self: &Arc<Self>,
        name: String,
        origin: &Origin,
    ) -> Result<Addr<AbefSession>, CloseReason> {
        let mut sessions = self.sessions.lock();
        if let Some(session) = sessions.get(&name) {
            return Ok(session.clone());
        }
        let context = Context::new();
        let mailbox = context.address();
        let (seat, backlog) =
            self.lobby.seat("abef", origin.address, mailbox.clone().recipient())?;
        sessions.insert(name.clone(), mailbox.clone());
        drop(sessions);
        let claim = Claim { name, door: self.clone() };
        let session = AbefSession::new(claim, origin.clone(), seat, backlog);
        self.lobby.commons.spawn("session", context, session, || ());
        Ok(mailbox)
    }
}
