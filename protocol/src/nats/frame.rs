//! What a NATS client is sent.

use std::{fmt::Display, sync::Arc};

use bytes::Bytes;

use crate::{
    amop::{Headers, SubscriptionId},
    topic::Topic,
};

const LINE_END: &[u8] = b"\r\n";

/// A line, or a message whose payload is not copied until it is written. Either is a head, a body
/// and a line end.
#[derive(Clone, Debug)]
pub struct Frame {
    head: Option<Head>,
    head_len: usize,
    body: Bytes,
}

#[derive(Clone, Debug)]
struct Head {
    subject: Topic,
    sid: SubscriptionId,
    reply: Option<Arc<[u8]>>,
    headers: Headers,
}

impl Frame {
    /// `text`, which has no line end.
    #[inline]
    pub fn line(text: impl Into<Bytes>) -> Self {
        Self { head: None, head_len: 0, body: text.into() }
    }

    /// -ERR with `text`.
    pub fn error(text: impl Display) -> Self {
        Self::line(format!("-ERR '{text}'"))
    }

    /// MSG, or HMSG if there are headers.
    #[inline]
    pub fn message(
        subject: Topic,
        sid: SubscriptionId,
        reply: Option<Arc<[u8]>>,
        headers: Headers,
        payload: Bytes,
    ) -> Self {
        let mut frame =
            Self { head: Some(Head { subject, sid, reply, headers }), head_len: 0, body: payload };
        let mut head_len = 0;
        frame.write_head(|piece| head_len += piece.len());
        frame.head_len = head_len;
        frame
    }

    /// Whether it is MSG or HMSG.
    pub fn is_message(&self) -> bool {
        self.head.is_some()
    }

    /// Its size on the wire.
    #[inline]
    pub fn wire_len(&self) -> usize {
        self.head_len + self.body.len() + LINE_END.len()
    }

    /// Passes its bytes from `offset` to `put`, but no more than `most` of its body. The offset must
    /// be 0, or where the last call stopped.
    #[inline]
    pub fn write(&self, offset: usize, most: usize, mut put: impl FnMut(&[u8])) {
        if offset == 0 {
            self.write_head(&mut put);
        }
        let rest = &self.body[offset.saturating_sub(self.head_len)..];
        put(&rest[..rest.len().min(most)]);
        if rest.len() <= most {
            put(LINE_END);
        }
    }

    /// All of its bytes.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.write(0, usize::MAX, |piece| bytes.extend_from_slice(piece));
        bytes
    }

    #[inline]
    fn write_head(&self, mut put: impl FnMut(&[u8])) {
        let Some(Head { subject, sid, reply, headers }) = &self.head else { return };
        let headers = headers.block();
        put(if headers.is_empty() { b"MSG " } else { b"HMSG " });
        put(subject);
        for word in [Some(sid), reply.as_ref()].into_iter().flatten() {
            put(b" ");
            put(word);
        }
        // The sizes are written from the end.
        let (mut sizes, mut start) = ([b' '; 44], 42);
        sizes[start..].copy_from_slice(LINE_END);
        for mut size in
            [Some(headers.len() + self.body.len()), Some(headers.len()).filter(|&it| it > 0)]
                .into_iter()
                .flatten()
        {
            loop {
                start -= 1;
                sizes[start] = b'0' + (size % 10) as u8;
                size /= 10;
                if size == 0 {
                    break;
                }
            }
            start -= 1;
        }
        put(&sizes[start..]);
        if !headers.is_empty() {
            put(headers);
        }
    }
}
