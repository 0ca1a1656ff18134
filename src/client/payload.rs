//! The types that can be sent as a payload.

use bytes::Bytes;

/// A value that can be sent as a payload. **Pass a value by `&` to have it copied.**
///
/// | Argument | Its bytes are |
/// |---|---|
/// | `Bytes`, `Vec<u8>`, `String`, `"a literal"`, and all else that is `Into<Bytes>` | moved |
/// | `b"a literal"`, `&String`, `&Vec<u8>`, `&&str`, `&&[u8]` | copied |
/// | `&Bytes` | shared, as by `clone` |
///
/// A `&str` or `&[u8]` that is not `'static` therefore needs one more `&`. Without it, the compiler
/// says that the borrowed data escapes, or does not live long enough.
///
/// ```no_run
/// use amesh::{Bytes, Client, client::Error};
///
/// async fn greet(client: &Client, name: &str) -> Result<(), Error> {
///     client.publish("greetings", "hello").await?;
///     client.publish("greetings", b"\x00\x01").await?;
///     client.publish("greetings", &name).await?;
///     announce(client, format!("{name} is here")).await
/// }
///
/// async fn announce(client: &Client, news: impl Into<Bytes>) -> Result<(), Error> {
///     client.publish("news", news).await
/// }
/// ```
///
/// The compiler infers `Marker`, which is [`Moved`] or [`Copied`]. It is there because the
/// implementation for every `Into<Bytes>` would otherwise conflict with those for references.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be sent as a payload",
    note = "pass a `Bytes`, `Vec<u8>`, `String` or literal to move it, or anything else that is `Into<Bytes>`",
    note = "pass a `String`, `Vec<u8>`, `&str`, `&[u8]` or byte array by `&` to have it copied"
)]
pub trait IntoPayload<Marker> {
    /// The bytes to send.
    fn into_payload(self) -> Bytes;
}

/// The marker of an [`IntoPayload`] that is passed by value.
#[derive(Debug)]
pub enum Moved {}

/// The marker of an [`IntoPayload`] that is passed by reference.
#[derive(Debug)]
pub enum Copied {}

impl<T: Into<Bytes>> IntoPayload<Moved> for T {
    fn into_payload(self) -> Bytes {
        self.into()
    }
}

impl IntoPayload<Copied> for &Bytes {
    fn into_payload(self) -> Bytes {
        self.clone()
    }
}

impl<const N: usize> IntoPayload<Copied> for &[u8; N] {
    fn into_payload(self) -> Bytes {
        Bytes::copy_from_slice(self)
    }
}

// The types are listed, because one implementation for every `&impl AsRef<[u8]>` would make a
// user's type ambiguous if it also has `From<&T> for Bytes`.
macro_rules! copied {
    ($($source:ty),*) => {$(
        impl IntoPayload<Copied> for &$source {
            fn into_payload(self) -> Bytes {
                Bytes::copy_from_slice(self.as_ref())
            }
        }
    )*};
}

copied!(String, Vec<u8>, &str, &[u8]);
