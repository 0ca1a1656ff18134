//! The types that a payload can have.

use amesh_protocol::sdk::Kind;
use bytes::Bytes;

use super::{connected, payload};
use crate::client::{Client, Error, IntoPayload};

/// A user's type with every conversion that could make a call ambiguous.
struct Order;

impl From<Order> for Bytes {
    fn from(_: Order) -> Self {
        "x".into()
    }
}

impl From<&Order> for Bytes {
    fn from(_: &Order) -> Self {
        "x".into()
    }
}

impl AsRef<[u8]> for Order {
    fn as_ref(&self) -> &[u8] {
        b"not the payload"
    }
}

async fn generic(client: &Client, payload: impl Into<Bytes>) -> Result<(), Error> {
    client.publish("t", payload).await
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_payload_is_sent_from_a_spawned_task() {
    let (client, mut node, _port) = connected(|builder| builder).await;
    let sending = tokio::spawn(async move {
        let (string, vector, bytes) = (String::from("x"), b"x".to_vec(), Bytes::from("x"));
        let (text, slice) = (string.as_str(), vector.as_slice());
        client.publish("t", "x").await?;
        client.publish("t", b"x").await?;
        client.publish("t", &text).await?;
        client.publish("t", &slice).await?;
        client.publish("t", &string).await?;
        client.publish("t", &vector).await?;
        client.publish("t", &bytes).await?;
        client.publish("t", Order).await?;
        client.publish("t", &Order).await?;
        generic(&client, string).await
    });
    for _ in 0..10 {
        let multicast = node.expect(Kind::MULTICAST).await;
        assert_eq!(payload(&multicast), "x");
        node.reply(&multicast, b"").await;
    }
    assert_eq!(sending.await.unwrap(), Ok(()));
}

#[test]
fn an_owned_payload_is_not_copied() {
    let vector = vec![7; 100];
    let address = vector.as_ptr();
    assert_eq!(vector.into_payload().as_ptr(), address);
    let literal = "static";
    assert_eq!(literal.into_payload().as_ptr(), literal.as_ptr());
}

#[test]
fn a_reactor_message_is_made_from_borrowed_data_too() {
    use crate::Message;

    let (string, vector) = (String::from("x"), b"x".to_vec());
    let messages: [Message; 7] = [
        b"x".into(),
        string.as_str().into(),
        (&string.as_str()).into(),
        (&string).into(),
        (&vector).into(),
        (&vector.as_slice()).into(),
        (&Bytes::from("x")).into(),
    ];
    for message in messages {
        assert_eq!(message, Message::new("x"));
    }
}
