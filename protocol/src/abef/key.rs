//! The attachments that the port understands.

/// On a handshake: who the client is.
pub const NODE_ID: &str = "node-id";
/// On a request or a one-way message: where it goes.
pub const TOPIC: &str = "topic";
/// On a handshake, a request or a one-way message: all the topics that the client wants.
pub const SUBSCRIBE: &str = "subscribe";
/// On a response: why it failed, as a decimal number.
pub const RESULT: &str = "result";
/// On a message from the node: the name of the sender's node.
pub const FROM_NODE: &str = "from-node";
/// The ID of the sender's node.
pub const FROM_NODE_ID: &str = "from-node-id";
/// The name of the client that sent it, if that is known.
pub const FROM_CLIENT: &str = "from-client";
/// On a handshake, with the value `true`: all other attachments are the messages' headers.
pub const HEADERS: &str = "headers";
