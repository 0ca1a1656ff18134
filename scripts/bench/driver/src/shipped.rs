//! A load through `amesh::Client`.

use std::{collections::VecDeque, io};

use amesh::client::{Builder, Publisher, Receipt, Response, Subscription};
use amesh_bench::{
    Pattern,
    connection::Connection,
    library::{Library, LibraryLoad},
    script::{LoadArgs, Servers},
    sdk::SdkWire,
};
use futures_util::FutureExt;

use crate::tls;

pub async fn run(servers: &Servers, args: &LoadArgs) -> io::Result<()> {
    let plan = args.plan(servers);
    let connect = |address, certs| Builder::address(address, certs).connect();
    let open = async {
        let mut subscription =
            connect(&servers.to, &servers.to_certs).await?.subscribe(&plan.topics[0]).await?;
        let client = connect(&servers.from, &servers.from_certs).await?;
        let publisher = client.publisher(&plan.topics[0])?;
        publisher.subscribed().await?;
        if plan.pattern == Pattern::Multicast {
            return Ok(Shipped::Multicasts(publisher, subscription, VecDeque::new()));
        }
        tokio::task::spawn_local(async move {
            while let Some(request) = subscription.next().await {
                let payload = request.payload().clone();
                // The asker sees any failure.
                let _ = request.reply(payload).await;
            }
        });
        Ok::<_, amesh::client::Error>(Shipped::Requests(publisher, VecDeque::new()))
    };
    let clients = open.await.map_err(io::Error::other)?;
    // The client does not say which cipher it has, and this connection has the same settings.
    let tls = tls::client(&servers.from_certs, true)?;
    let cipher = Connection::open(&servers.from, tls, SdkWire::new(false)).await?.cipher();
    let mut load = LibraryLoad::prepare(clients, plan, cipher).await?;
    args.measure(async |limit| load.run(limit).await).await
}

enum Shipped {
    Multicasts(Publisher, Subscription, VecDeque<Receipt>),
    Requests(Publisher, VecDeque<Response>),
}

impl Library for Shipped {
    async fn send(&mut self, payload: Vec<u8>) -> io::Result<()> {
        match self {
            Self::Multicasts(publisher, _, receipts) => {
                publisher.start_publish(payload).await.map(|receipt| receipts.push_back(receipt))
            }
            Self::Requests(publisher, responses) => {
                publisher.start_request(payload).await.map(|response| responses.push_back(response))
            }
        }
        .map_err(io::Error::other)
    }

    async fn receive(&mut self, mut arrive: impl FnMut(&[u8])) -> io::Result<()> {
        match self {
            Self::Multicasts(_, subscription, receipts) => {
                let mut next = subscription.next().await;
                while let Some(message) = next {
                    arrive(message.payload());
                    next = subscription.try_next();
                }
                while let Some(outcome) = receipts.front_mut().and_then(FutureExt::now_or_never) {
                    receipts.pop_front();
                    outcome.map_err(io::Error::other)?;
                }
            }
            Self::Requests(_, responses) => {
                let mut next = Some(responses.front_mut().expect("one is in flight").await);
                while let Some(reply) = next {
                    responses.pop_front();
                    arrive(&reply.map_err(io::Error::other)?);
                    next = responses.front_mut().and_then(FutureExt::now_or_never);
                }
            }
        }
        Ok(())
    }
}
