//! An impostor passes its challenge on to a real key holder, and gains nothing.

use amesh::{
    Client,
    client::{Curve, TopicKey},
};
use amesh_protocol::{
    private::{challenge, check},
    sdk::{
        CheckRequest, Frame, Kind, Seq,
        control::{handshake_request, subscribe_request},
        result,
    },
    tls::{Credentials, Endpoint, server_name},
    topic::{challenge_topic, join_body, split_body},
};
use bytes::{Bytes, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::support::process::{Network, PATIENCE};

const TOPIC: &[u8] = b"#!$TopicNeedVerify_t";
const PUSH: &[u8] = b"#!$PushChannel_#!$TopicNeedVerify_t";

/// A connection that writes its own frames.
struct Raw(TlsStream<TcpStream>, BytesMut);

impl Raw {
    async fn listing(network: &Network, topics: &[&[u8]]) -> Self {
        let read = |name| std::fs::read(network.node_dir(0).join("sdk").join(name)).unwrap();
        let files = Credentials::from_pem(&read("sdk.crt"), &read("sdk.key"), &read("ca.crt"));
        let tls = TlsConnector::from(Endpoint::sdk_client(files.unwrap(), true).client_config());
        let tcp = TcpStream::connect(network.sdk(0)).await.unwrap();
        let mut raw = Self(tls.connect(server_name(), tcp).await.unwrap(), BytesMut::new());
        raw.send(handshake_request(Seq::from_parts(0, 1), "amesh")).await;
        raw.send(subscribe_request(Seq::from_parts(0, 2), topics)).await;
        raw
    }

    async fn send(&mut self, frame: Frame) {
        self.0.write_all(&[&frame.header()[..], &frame.body].concat()).await.unwrap();
        self.0.flush().await.unwrap();
    }

    async fn next(&mut self, kind: Kind) -> Frame {
        loop {
            match Frame::decode(&mut self.1, usize::MAX).unwrap() {
                Some(frame) if frame.kind == kind => return frame,
                Some(_) => {}
                None => {
                    let read = tokio::time::timeout(PATIENCE, self.0.read_buf(&mut self.1)).await;
                    assert_ne!(read.unwrap().unwrap(), 0, "the node hung up");
                }
            }
        }
    }

    async fn request(&mut self, topic: &[u8], message: &[u8]) -> Frame {
        let body = join_body(topic, message).unwrap();
        self.send(Frame::new(Kind::UNICAST, Seq::from_parts(1, fastrand::u64(..)), body)).await;
        self.next(Kind::REPLY).await
    }
}

fn payload(frame: &Frame) -> Bytes {
    frame.body.slice_ref(split_body(&frame.body).unwrap().1)
}

#[tokio::test]
async fn the_key_holder_will_not_sign_an_impostors_challenge() {
    let network = Network::init_with(1, &["--sdk-key-type", "p256"]);
    let _node = network.run(0);
    let key = TopicKey::generate(Curve::Secp256k1);
    let keys = [key.public_key()];
    let holder = Client::connect(network.node_dir(0)).await.unwrap();
    let _subscription = holder.subscribe_private("t", key).await.unwrap();

    // Posing as a publisher gives the accomplice a channel to the holder, who signs on it.
    let mut accomplice = Raw::listing(&network, &[PUSH]).await;
    let to_holder = CheckRequest::parse(&accomplice.next(Kind::CHECK).await.body).unwrap();
    let to_holder = to_holder.topic_for_cert.as_bytes();
    let own = challenge(TOPIC, to_holder);
    assert!(check(&keys, &own, &payload(&accomplice.request(to_holder, &own).await)));

    let client = Client::connect(network.node_dir(0)).await.unwrap();
    let publisher = client.private_publisher("t", keys).await.unwrap();
    let mut impostor = Raw::listing(&network, &[TOPIC, &challenge_topic(TOPIC, 1)]).await;
    let asked = impostor.next(Kind::UNICAST).await;
    let relayed = accomplice.request(to_holder, &payload(&asked)).await;
    assert_eq!((relayed.result, payload(&relayed).len()), (result::REFUSED, 0));

    // The best that it has is the holder's signature on another challenge.
    let stolen = payload(&accomplice.request(to_holder, &own).await);
    let body = join_body(split_body(&asked.body).unwrap().0, &stolen).unwrap();
    impostor.send(Frame::new(Kind::REPLY, asked.seq, body)).await;
    while publisher.verified(1).await.unwrap().checking > 0 {}
    assert_eq!(publisher.verdicts().to_string(), "1 passed, 1 failed, 0 unanswered");
}
