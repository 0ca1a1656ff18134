//! From a finished TLS handshake to a running FISCO link.

use actix::{AsyncContext, Context};
use amesh_protocol::{
    close::CloseReason,
    fisco::{MAX_BODY, Message, Translator},
    link::{ChannelOffer, Hello, MAX_HELLO_LEN, VERSION, reserved},
};

use super::connection::FiscoLink;
use crate::{
    api::{settings::FiscoDialect, status::Dialect},
    context::NodeContext,
    link::login::{Attempt, Login, Remote, SupervisorHandle},
    net::BufferedStream,
    peer::Peer,
};

/// Greets a FISCO node, and starts its link once it has greeted us.
///
/// Of two connections, such a node keeps the one that finished first on its side, and speaks only
/// on that. So by waiting for its first frame we keep the same one when our dials cross.
pub(crate) async fn join_fisco(
    node: &NodeContext,
    supervisor: &SupervisorHandle,
    mut stream: BufferedStream,
    remote: Remote,
    attempt: Option<Attempt>,
    dialect: FiscoDialect,
) -> Result<Peer, CloseReason> {
    let (context, is_outbound) = (Context::new(), attempt.is_some());
    let login = async {
        let mut greeting = Vec::new();
        Translator::GREETING.encode(&mut greeting, false);
        stream.write(|writer| writer.put(&greeting));
        stream.flush().await?;
        let first = stream.receive(|input| Message::decode(input, MAX_HELLO_LEN)).await?;
        let (hello, link) = (hello(node), context.address().recipient());
        let login = Login { remote, hello, dialect: Dialect::Fisco, attempt, link };
        Ok((first, supervisor.log_in(login).await?.guard))
    };
    match login.await {
        Ok((first, guard)) => {
            let peer = guard.peer.clone();
            FiscoLink::start(context, stream, guard, dialect, first);
            Ok(peer)
        }
        Err(reason) if is_outbound => {
            stream.close_in_background(&node.sockets);
            Err(reason)
        }
        Err(reason) => {
            // Waiting here keeps the socket within the port's limit on handshakes.
            stream.close().await;
            Err(reason)
        }
    }
}

/// What the node would say if it spoke the native link: AMOP only, and nothing to resume.
fn hello(node: &NodeContext) -> Hello {
    let channels =
        [reserved::SYNC, reserved::AMOP_HIGH, reserved::AMOP_NORMAL, reserved::AMOP_BULK];
    let session = node.rng().u64(..);
    Hello {
        versions: (VERSION, VERSION),
        features: 0,
        epoch: session,
        session,
        resume: None,
        channels: channels.map(|id| ChannelOffer { id, max_message: MAX_BODY as u64 }).into(),
        packet_size: u32::MAX,
        window: u64::MAX,
        listen_port: 0,
        timing: None,
    }
}
