//! From a finished TLS handshake to a running native link: the hello and its reply.

use actix::{AsyncContext, Context};
use amesh_protocol::{
    close::CloseReason,
    envelope::{Envelope, Kind},
    link::{Hello, HelloReply, MAX_HELLO_LEN},
};

use super::connection::NativeLink;
use crate::{
    api::status::Dialect,
    link::login::{Attempt, Login, Remote, SupervisorHandle},
    net::BufferedStream,
    peer::Peer,
};

/// Several packets long, since a path can drop only the large ones.
const PROBE_LEN: usize = 8192;

/// The listener's side.
pub(crate) async fn accept_native(
    supervisor: &SupervisorHandle,
    mut stream: BufferedStream,
    remote: Remote,
) -> Result<(), CloseReason> {
    let context = Context::new();
    let login = async {
        let hello = receive_hello(&mut stream).await?;
        let link = context.address().recipient();
        supervisor
            .log_in(Login { remote, hello, dialect: Dialect::Native, attempt: None, link })
            .await
    };
    match login.await {
        Ok(admission) => {
            queue_envelope(&mut stream, &HelloReply(Ok(admission.hello.clone())).to_envelope());
            NativeLink::start(context, stream, admission);
            Ok(())
        }
        Err(reason) => {
            refuse_hello(stream, &reason).await;
            Err(reason)
        }
    }
}

/// The dialler's side.
pub(crate) async fn dial_native(
    supervisor: &SupervisorHandle,
    mut stream: BufferedStream,
    remote: Remote,
    attempt: Attempt,
    ours: &Hello,
) -> Result<Peer, CloseReason> {
    let HelloReply(reply) = exchange_hellos(&mut stream, ours).await?;
    let context = Context::new();
    let (hello, link) = (reply?, context.address().recipient());
    let login = Login { remote, hello, dialect: Dialect::Native, attempt: Some(attempt), link };
    let admission = supervisor.log_in(login).await?;
    let peer = admission.guard.peer.clone();
    NativeLink::start(context, stream, admission);
    Ok(peer)
}

/// Sees that a stream works both ways, before a working link is given up for it. Only a node that
/// knows tunnels answers.
pub(crate) async fn probe(stream: &mut BufferedStream) -> Result<(), CloseReason> {
    queue_envelope(stream, &Envelope::new(Kind::Ping, vec![0; PROBE_LEN]));
    stream.flush().await?;
    match receive_envelope(stream).await?.kind {
        Kind::Pong => Ok(()),
        other => Err(CloseReason::protocol(format_args!("expected a pong, not a {other}"))),
    }
}

pub(super) async fn receive_hello(stream: &mut BufferedStream) -> Result<Hello, CloseReason> {
    let mut envelope = receive_envelope(stream).await?;
    if envelope.kind == Kind::Ping {
        queue_envelope(stream, &Envelope::new(Kind::Pong, envelope.body));
        stream.flush().await?;
        envelope = receive_envelope(stream).await?;
    }
    Hello::from_envelope(&envelope).map_err(CloseReason::protocol)
}

pub(super) async fn refuse_hello(mut stream: BufferedStream, reason: &CloseReason) {
    queue_envelope(&mut stream, &HelloReply(Err(reason.clone())).to_envelope());
    stream.close().await;
}

pub(super) async fn exchange_hellos(
    stream: &mut BufferedStream,
    ours: &Hello,
) -> Result<HelloReply, CloseReason> {
    queue_envelope(stream, &ours.to_envelope());
    stream.flush().await?;
    HelloReply::from_envelope(&receive_envelope(stream).await?).map_err(CloseReason::protocol)
}

async fn receive_envelope(stream: &mut BufferedStream) -> Result<Envelope, CloseReason> {
    stream.receive(|input| Envelope::decode(input, MAX_HELLO_LEN)).await
}

fn queue_envelope(stream: &mut BufferedStream, envelope: &Envelope) {
    let mut bytes = Vec::new();
    envelope.encode(&mut bytes);
    stream.write(|writer| writer.put(&bytes));
}
