//! When the other side has our ID: tells this node from another that was given the same key.
//!
//! The hello's epoch is random for each run, so only this process sends ours. Neither case becomes
//! a link, so each function returns the reason for closing.

use amesh_protocol::{
    close::{Cause, CloseReason},
    link::{Hello, HelloReply, VERSION},
    tls::LINK_ALPN,
};

use super::handshake::{exchange_hellos, receive_hello, refuse_hello};
use crate::{context::NodeContext, net::BufferedStream};

/// The listener's side.
pub(crate) async fn accept_own_id(node: &NodeContext, mut stream: BufferedStream) -> CloseReason {
    if stream.alpn() != Some(LINK_ALPN) {
        return without_hello(node);
    }
    let reason: CloseReason = match receive_hello(&mut stream).await {
        Ok(hello) if hello.epoch == node.epoch => Cause::OwnAddress.into(),
        Ok(_) => Cause::DuplicateKey.into(),
        Err(reason) if reason.cause() == Cause::Protocol => reason,
        Err(reason) => return explain_hang_up(reason),
    };
    refuse_hello(stream, &reason).await;
    reason
}

/// The dialler's side.
pub(crate) async fn dial_own_id(node: &NodeContext, mut stream: BufferedStream) -> CloseReason {
    if stream.alpn() != Some(LINK_ALPN) {
        return without_hello(node);
    }
    let hello = Hello {
        versions: (VERSION, VERSION),
        features: 0,
        epoch: node.epoch,
        session: 0,
        resume: None,
        channels: Vec::new(),
        packet_size: node.tuning.packet_size as u32,
        window: node.tuning.window as u64,
        listen_port: 0,
        timing: None,
    };
    let reason = match exchange_hellos(&mut stream, &hello).await {
        Ok(HelloReply(Err(reason))) if reason.cause() == Cause::OwnAddress => {
            Cause::OwnAddress.into()
        }
        Ok(_) => Cause::DuplicateKey.into(),
        Err(reason) => explain_hang_up(reason),
    };
    stream.close_in_background(&node.sockets);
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
fn without_hello(node: &NodeContext) -> CloseReason {
    match node.settings().fisco {
        Some(_) => CloseReason::new(Cause::DuplicateKey, "the other side seems to be a FISCO node"),
        None => Cause::OwnAddress.into(),
    }
}
