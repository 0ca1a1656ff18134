//! An AMOP service and its customer, on two nodes of a running mesh.
//!
//! ```sh
//! amesh init mesh && amesh up mesh &
//! cargo run --example amop_client -- mesh/node0 mesh/node1
//! ```

use std::{path::Path, time::Duration};

use amesh::{
    Client,
    client::{Curve, Error, Subscription, TopicKey},
};

/// Takes the two node folders from the command line.
#[tokio::main(flavor = "current_thread")]
pub async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folders: Vec<_> = std::env::args_os().skip(1).collect();
    let [near, far] = &folders[..] else { return Err("name two node folders".into()) };
    Ok(run(near.as_ref(), far.as_ref()).await?)
}

/// Runs the customer on the node of the folder `near`, and the service on that of `far`.
pub async fn run(near: &Path, far: &Path) -> Result<(), Error> {
    let (customer, service) = (Client::connect(near).await?, Client::connect(far).await?);

    let mut news = service.subscribe("news").await?;
    tokio::spawn(shout_back(service.subscribe("shout").await?));

    // The customer's node hears of a subscription a network trip later. Error 100 is safe to retry.
    let reply = loop {
        match customer.request("shout", "hello").await {
            Err(Error::NoSubscriber) => tokio::time::sleep(Duration::from_millis(10)).await,
            outcome => break outcome?,
        }
    };
    println!("reply: {}", reply.escape_ascii());

    // Many multicasts in flight at once. They arrive in this order.
    let publisher = customer.publisher("news")?;
    let mut receipts = Vec::new();
    for number in 1..=3 {
        receipts.push(publisher.start_publish(format!("item {number}")).await?);
    }
    for receipt in receipts {
        receipt.await?;
        println!("news: {}", news.next().await.ok_or(Error::Closed)?.payload().escape_ascii());
    }

    // A private topic. Real programs read the two halves with `from_pem`.
    let key = TopicKey::generate(Curve::Secp256k1);
    let payroll = customer.private_publisher("payroll", [key.public_key()]).await?;
    let mut secrets = service.subscribe_private("payroll", key).await?;
    payroll.verified(1).await?;
    payroll.publish("for the key holder").await?;
    println!("private: {}", secrets.next().await.ok_or(Error::Closed)?.payload().escape_ascii());

    customer.close().await?;
    service.close().await
}

async fn shout_back(mut requests: Subscription) -> Result<(), Error> {
    while let Some(request) = requests.next().await {
        let reply = request.payload().to_ascii_uppercase();
        request.reply(reply).await?;
    }
    Ok(())
}
