//! When the other side has our ID: tells this node from another that was given the same key.
//!
//! The hello's epoch is random for each run, so only this process sends ours. Neither case becomes
//! a link, so each function returns the reason for closing.

use amesh_protocol::{
    close::{Cause, CloseReason},
    link::{Hello, HelloReply, VERSION},
    tls::LINK_ALPN,
};

use super::handshake::{queue, receive, violation};
use crate::{commons::NodeContext, net::BufferedStream};

/// The listener's side.
pub(super) async fn answer(commons: &NodeContext, mut wire: BufferedStream) -> CloseReason {
    if wire.alpn() != Some(LINK_ALPN) {
        return without_hello(commons);
    }
    let reason: CloseReason = match receive(&mut wire).await.map(|it| Hello::from_envelope(&it)) {
        Ok(Ok(hello)) if hello.epoch == commons.epoch => Cause::OwnAddress.into(),
        Ok(Ok(_)) => Cause::DuplicateKey.into(),
        Ok(Err(error)) => violation(error),
        Err(reason) => return explain_hang_up(reason),
    };
    queue(&mut wire, &HelloReply(Err(reason.clone())).to_envelope());
    wire.close().await;
    reason
}

/// The dialler's side.
pub(super) async fn ask(commons: &NodeContext, mut wire: BufferedStream) -> CloseReason {
    if wire.alpn() != Some(LINK_ALPN) {
        return without_hello(commons);
    }
    let hello = Hello {
        versions: (VERSION, VERSION),
        features: 0,
        epoch: commons.epoch,
        session: 0,
        resume: None,
        channels: Vec::new(),
        packet_size: commons.tuning.packet_size as u32,
        window: commons.tuning.window as u64,
        listen_port: 0,
    };
    queue(&mut wire, &hello.to_envelope());
    let reply = async {
        wire.flush().await?;
        HelloReply::from_envelope(&receive(&mut wire).await?).map_err(violation)
    };
    let reason = match reply.await {
        Ok(HelloReply(Err(reason))) if reason.cause() == Cause::OwnAddress => {
            Cause::OwnAddress.into()
        }
        Ok(_) => Cause::DuplicateKey.into(),
        Err(reason) => explain_hang_up(reason),
    };
    commons.close_socket(wire);
    reason
}

/// This node always goes on to the hello. The first release hangs up as soon as it sees its own ID.
fn explain_hang_up(reason: CloseReason) -> CloseReason {
    if !matches!(reason.cause(), Cause::Closed | Cause::Io) {
        return reason;
    }
    let evidence = "the other side has our ID and hung up before the hello, as older releases do";
    CloseReason::new(Cause::DuplicateKey, evidence)
}

/// Without the FISCO dialect, this is only some tool that has borrowed the node's certificate.
fn without_hello(commons: &NodeContext) -> CloseReason {
    match commons.settings().fisco {
        Some(_) => CloseReason::new(Cause::DuplicateKey, "the other side seems to be a FISCO node"),
        None => Cause::OwnAddress.into(),
    }
}
