//! The 0xABEF client port: envelopes, in whichever form the client's handshake has.
//!
//! Code written after the book *Netty权威指南* counts the length differently, marks an absent body
//! and wraps each value in JBoss Marshalling. [`Codec`] hides all that: it yields and takes plain
//! [`Envelope`]s. A [`Bridge`] gives them their meaning in AMOP.

mod bridge;
mod form;
mod headers;
mod java;
pub mod key;

use bytes::{BufMut, Bytes, BytesMut};

pub use bridge::{Bridge, Refusal, node_id, response, subscription};
pub use form::Form;

use crate::envelope::{self, Envelope, EnvelopeError, HEADER_LEN, Kind, LENGTH_FIELD};
use java::Value;

/// The longest first frame. It is read before its sender has logged in.
pub const MAX_HANDSHAKE_LEN: usize = 64 << 10;

/// The most that a frame of any form adds to a body of bytes.
pub const MAX_OVERHEAD: usize = envelope::MAX_OVERHEAD + java::MAX_BYTES_HEAD_LEN;

/// The answer to a handshake: one byte, 0 if the login is accepted and -1 if not.
pub fn login_reply(accepted: bool) -> Envelope {
    Envelope::new(Kind::HelloReply, Bytes::from_static(if accepted { &[0] } else { &[0xff] }))
}

/// Reads and writes one connection's frames.
#[derive(Clone, Debug)]
pub struct Codec {
    form: Option<Form>,
    limit: usize,
}

impl Codec {
    /// A server's codec, which learns the form from the first frame. `limit` counts whole frames.
    pub fn new(limit: usize) -> Self {
        Self { form: None, limit }
    }

    /// A client's codec. The client speaks first, so it has to choose.
    pub fn with_form(form: Form, limit: usize) -> Self {
        Self { form: Some(form), limit }
    }

    /// The connection's form, once it is known.
    pub fn form(&self) -> Option<Form> {
        self.form
    }

    /// Takes the next whole frame from `input`, if there is one. After an error, close.
    ///
    /// A marshalled String comes out as UTF-8, a byte array as its bytes and a Byte as one byte.
    /// Any other value comes out as it went in: nothing is ever deserialised.
    pub fn decode(&mut self, input: &mut BytesMut) -> Result<Option<Envelope>, EnvelopeError> {
        let Some(length) = envelope::length_field(input)? else { return Ok(None) };
        if self.form.is_none() {
            self.form = Form::recognise(input, length, self.limit.min(MAX_HANDSHAKE_LEN))?;
        }
        let Some(form) = self.form else { return Ok(None) };
        let length = length.saturating_add(form.uncounted());
        let Some(mut envelope) = Envelope::take(input, length, self.limit)? else {
            return Ok(None);
        };
        if form != Form::Plain {
            envelope.attachments.shrink_values(java::unwrap);
            envelope.body = java::unwrap(envelope.body);
        }
        Ok(Some(envelope))
    }

    /// Appends `envelope` in the connection's form, or in the plain one while that is unknown.
    ///
    /// In a Netty form the login result is a Byte, an attachment that is UTF-8 is a String, and
    /// all else is a byte array. So no sender can make a client deserialise an object.
    pub fn encode(&self, envelope: &Envelope, output: &mut impl BufMut) {
        let rest = self.encode_head(envelope, output);
        output.put_slice(&rest);
    }

    /// Appends all that goes before the body's bytes, and returns those, to be written uncopied.
    pub fn encode_head(&self, envelope: &Envelope, output: &mut impl BufMut) -> Bytes {
        match self.form {
            None | Some(Form::Plain) => envelope.write_head(output),
            Some(form) => write_marshalled_head(form, envelope, output),
        }
        envelope.body.clone()
    }
}

fn write_marshalled_head(form: Form, envelope: &Envelope, output: &mut impl BufMut) {
    let attachments = || envelope.attachments.iter().map(|(key, value)| (key, Value::text(value)));
    let body = match (envelope.kind, &envelope.body[..]) {
        (_, []) => None,
        (Kind::HelloReply, &[result]) => Some(Value::Byte(result)),
        (_, bytes) => Some(Value::Bytes(bytes)),
    };
    let marker = if form.has_marker() { LENGTH_FIELD } else { 0 };
    let length = HEADER_LEN
        + attachments().map(|(key, value)| LENGTH_FIELD + key.len() + value.len()).sum::<usize>()
        + body.as_ref().map_or(marker, Value::len);

    output.put_slice(&envelope.header(length - form.uncounted()));
    for (key, value) in attachments() {
        output.put_u32(key.len() as u32);
        output.put_slice(key.as_bytes());
        value.write(output);
    }
    match body {
        Some(body) => body.write_head(output),
        None => output.put_bytes(0, marker),
    }
}
