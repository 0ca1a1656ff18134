//! What the demo shows. Each scene has its own applications, and checks what it claims.

use std::{ops::Range, time::Instant};

use super::{
    mesh::{
        Mesh,
        Site::{Bank, Port, Shop},
    },
    proxy::Condition,
    report::{check, say},
};
use crate::{
    cli::Failure,
    client::{Curve, Error, Publisher, Subscription, TopicKey},
};

/// Messages in each of the three parts of the cut-link scene.
const BATCH: usize = 1000;

/// The size of each.
const SIZE: usize = 100;

const SUCCESS: &str = "success";

pub async fn unicast(mesh: &Mesh) -> Result<(), Failure> {
    let mut rates = mesh.client(Bank).await?.subscribe("rates").await?;
    let shop = mesh.client(Shop).await?;
    mesh.wait_for_subscribers(Shop, "rates", 1).await?;

    say(r#"the bank subscribes to "rates", and the shop asks "EUR/CNY?""#)?;
    let response = shop.publisher("rates")?.start_request("EUR/CNY?").await?;
    let request = rates.next().await.ok_or(Error::Closed)?;
    check(text(request.payload()), "EUR/CNY?".into(), r#"the bank gets it, and answers "7.81""#)?;
    request.reply("7.81").await?;
    check(text(&response.await?), "7.81".into(), "the shop has the answer")
}

pub async fn multicast(mesh: &Mesh) -> Result<(), Failure> {
    let bank = mesh.client(Bank).await?.subscribe("arrivals").await?;
    let shop = mesh.client(Shop).await?.subscribe("arrivals").await?;
    let port = mesh.client(Port).await?;
    mesh.wait_for_subscribers(Port, "arrivals", 2).await?;

    say(r#"the port publishes "ship 42 is in" on "arrivals""#)?;
    port.publish("arrivals", "ship 42 is in").await?;
    for (name, mut arrivals) in [("bank", bank), ("shop", shop)] {
        check(next(&mut arrivals).await?, "ship 42 is in".into(), format!("the {name} gets it"))?;
    }
    Ok(())
}

pub async fn no_subscriber(mesh: &Mesh) -> Result<(), Failure> {
    let outcome = mesh.client(Shop).await?.request("weather", "rain?").await;
    let claim = r#"a request on "weather" gets error 100"#;
    check(describe(outcome), Error::NoSubscriber.to_string(), claim)
}

pub async fn private(mesh: &Mesh) -> Result<(), Failure> {
    let [key, other_key] = [Curve::Secp256k1; 2].map(TopicKey::generate);
    say(r#"the shop publishes "payroll" for one public key"#)?;
    let publisher =
        mesh.client(Shop).await?.private_publisher("payroll", [key.public_key()]).await?;

    say("two applications subscribe on the bank's node, and each is challenged")?;
    let (holder, impostor) = (mesh.client(Bank).await?, mesh.client(Bank).await?);
    let mut served = holder.subscribe_private("payroll", key).await?;
    let mut refused = impostor.subscribe_private("payroll", other_key).await?;
    check(describe(served.verified().await), SUCCESS.into(), "the key holder passes")?;
    check(describe(refused.verified().await), Error::KeyRefused.to_string(), "the impostor fails")?;

    publisher.verified(1).await?;
    publisher.publish("March: 41,300").await?;
    check(next(&mut served).await?, "March: 41,300".into(), "the key holder gets the message")?;
    // After a round trip, whatever its node had for the impostor has arrived.
    impostor.publish("round trip", "").await?;
    check(refused.try_next().is_none(), true, "the impostor, on the same node, gets nothing")
}

pub async fn access(mesh: &Mesh) -> Result<(), Failure> {
    say(r#"the bank's rule: only its own operator publishes "payments.>", and only to the shop"#)?;
    let mut at_shop = mesh.client(Shop).await?.subscribe("payments.eur").await?;
    let port = mesh.client(Port).await?;
    let (mut at_port, mut notices) =
        (port.subscribe("payments.eur").await?, port.subscribe("notices").await?);
    mesh.wait_for_subscribers(Bank, "payments.eur", 1).await?;
    mesh.wait_for_subscribers(Bank, "notices", 1).await?;
    mesh.wait_for(Bank, |status| status.denials.contains_key("node_subscribe")).await?;
    say("the shop and the port both subscribe, and the bank's node records one denial")?;

    let bank = mesh.client(Bank).await?;
    bank.publish("payments.eur", "1,200 to the shop").await?;
    let payment = at_shop.next().await.ok_or(Error::Closed)?;
    let from =
        payment.sender().map(|it| format!("{} at {}", it.client().unwrap_or("?"), it.node()));
    check(
        from.unwrap_or_default(),
        "operator at bank".into(),
        "the shop gets it, from operator at bank",
    )?;
    // This one would come after it.
    bank.publish("notices", "closed on Friday").await?;
    next(&mut notices).await?;
    check(at_port.try_next().is_none(), true, "the port gets nothing")?;
    let outcome = describe(bank.subscribe("payments.eur").await);
    check(
        outcome,
        Error::Forbidden.to_string(),
        "even the bank's own client gets error 106 for subscribing",
    )
}

pub async fn cut_link(mesh: &Mesh) -> Result<(), Failure> {
    let mut ledger = mesh.client(Port).await?.subscribe("ledger").await?;
    let publisher = mesh.client(Bank).await?.publisher("ledger")?;
    mesh.wait_for_subscribers(Bank, "ledger", 1).await?;
    publish(&publisher, 0..BATCH).await?;
    let in_order = receive(&mut ledger, 0..BATCH).await?;
    check(in_order, BATCH, format!("the bank sends the port {BATCH} numbered messages"))?;

    mesh.proxy.set(Condition::Losing);
    publish(&publisher, BATCH..2 * BATCH).await?;
    let mut lost = mesh.proxy.lost.clone();
    let lost = *lost.wait_for(|&lost| lost >= BATCH * SIZE).await.map_err(Failure::other)?;
    say(format!(
        "the network swallows the next {BATCH} ({} kB), and then the link breaks",
        lost / 1000
    ))?;
    mesh.proxy.set(Condition::Cut);
    mesh.wait_for_links(Bank, 1).await?;
    publish(&publisher, 2 * BATCH..3 * BATCH).await?;
    check(
        ledger.try_next().is_none(),
        true,
        format!("the bank sends {BATCH} more, and none arrives"),
    )?;

    mesh.proxy.set(Condition::Working);
    let repaired = Instant::now();
    mesh.wait_for_links(Bank, 2).await?;
    say(format!(
        "the network is back, and the link is up {} ms later",
        repaired.elapsed().as_millis()
    ))?;
    let in_order = in_order + receive(&mut ledger, BATCH..3 * BATCH).await?;
    // Any repeat would arrive ahead of this.
    publisher.publish("end").await?;
    let outcome = format!("{in_order}, then {}", next(&mut ledger).await?.trim());
    let claim = format!("the port has all {}, in order, each once", 3 * BATCH);
    check(outcome, format!("{}, then end", 3 * BATCH), claim)
}

pub async fn durable(mesh: &mut Mesh) -> Result<(), Failure> {
    say(r#"the bank's config makes "orders." durable, and the shop's node is switched off"#)?;
    mesh.stop_node(Shop).await;
    let publisher = mesh.client(Bank).await?.publisher("orders.new")?;
    for (id, order) in [("7041", "tea"), ("7042", "rice"), ("7042", "rice"), ("7043", "silk")] {
        publisher.publish_with_id(id, order).await?;
    }
    drop(publisher);
    say("the bank publishes three orders, one of them twice, and then its node restarts")?;
    mesh.stop_node(Bank).await;
    mesh.start_node(Bank, &[]).await?;
    mesh.start_node(Shop, &[Bank]).await?;

    for (orders, claim) in [
        (&["tea", "rice"][..], "the shop is back, and reads and acknowledges two of them"),
        (&["silk"], "its application restarts, and goes on with the third"),
    ] {
        let shop = mesh.client(Shop).await?;
        let (mut stored, mut read) =
            (shop.subscribe_durable("packing", "orders.new").await?, Vec::new());
        while read.len() < orders.len() {
            let order = stored.next().await.ok_or(Error::Closed)?;
            read.push(text(order.payload()));
            order.ack()?;
        }
        shop.close().await?;
        check(read.join(", "), orders.join(", "), claim)?;
    }
    Ok(())
}

async fn next(subscription: &mut Subscription) -> Result<String, Error> {
    Ok(text(subscription.next().await.ok_or(Error::Closed)?.payload()))
}

fn text(payload: &[u8]) -> String {
    String::from_utf8_lossy(payload).into_owned()
}

fn describe<T>(outcome: Result<T, Error>) -> String {
    outcome.map_or_else(|error| error.to_string(), |_| SUCCESS.into())
}

fn numbered(number: usize) -> String {
    format!("{number:SIZE$}")
}

async fn publish(publisher: &Publisher, numbers: Range<usize>) -> Result<(), Error> {
    let mut receipts = Vec::new();
    for number in numbers {
        receipts.push(publisher.start_publish(numbered(number)).await?);
    }
    futures_util::future::try_join_all(receipts).await.map(drop)
}

/// Counts the messages that come in the order of `numbers`, up to the first that does not.
async fn receive(subscription: &mut Subscription, numbers: Range<usize>) -> Result<usize, Error> {
    for (count, number) in numbers.clone().enumerate() {
        if next(subscription).await? != numbered(number) {
            return Ok(count);
        }
    }
    Ok(numbers.len())
}
