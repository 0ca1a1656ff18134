//! How a message ended.

/// What became of a request or a multicast.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub enum Outcome {
    /// Success.
    Ok,
    /// Its topic cannot be read.
    Malformed,
    /// Nobody subscribes to the topic. The message was handed to no one.
    NoSubscriber,
    /// The subscriber or its node left before answering. It may have seen the message.
    SubscriberLeft,
    /// No answer came in time. The subscriber may have seen the message, or may yet.
    Timeout,
    /// A limit or a filter refused the message.
    Refused,
    /// A multicast reached some of its subscribers, and a node had no room for it.
    Partial,
    /// An access rule forbids it.
    Forbidden,
    /// The subscriber answered with a code of its own.
    Application(i32),
}
