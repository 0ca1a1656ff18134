//! NATS clients on honest nodes, with each other and with AMOP clients.

use std::time::Duration;

use amesh::{
    Node,
    client::{Error, Headers},
    testkit::Simulation,
};
use amesh_protocol::sdk::Kind;

use crate::support::{
    abef::{closes, lost},
    nats::{self, Nats, no_responders, payloads, publish},
    sdk::{Sdk, payload_of, texts},
};

async fn mesh(sim: &Simulation, count: usize) -> Vec<Node> {
    nats::mesh(sim, count, |_, config| config).await
}

#[test]
fn a_reply_finds_an_inbox_that_was_subscribed_in_the_same_write() {
    Simulation::run(1, async |sim| {
        let _nodes = mesh(&sim, 2).await;
        let service = sim.client(1).connect().await.unwrap();
        let mut requests = service.subscribe_pattern("svc.*").await.unwrap();
        let mut asker = Nats::connect(&sim, 0, "").await;
        // A subscription needs three trips to reach the other node, and the request one.
        sim.link(0, 1).delay(Duration::from_millis(50));
        asker.send(&format!("SUB _INBOX.a.* 1\r\n{}", publish("svc.x _INBOX.a.1", "?"))).await;
        requests.next().await.unwrap().reply("!").await.unwrap();
        assert_eq!(asker.drain_for(Duration::from_secs(1)).await, "MSG _INBOX.a.1 1 1\r\n!\r\n");
    });
}

#[test]
fn every_responder_answers_as_often_as_it_likes_and_a_watcher_sees_the_answers_once() {
    Simulation::run(2, async |sim| {
        let _nodes = mesh(&sim, 3).await;
        let mut first = Nats::connect(&sim, 1, "SUB svc 1\r\n").await;
        let mut second = Nats::connect(&sim, 2, "SUB svc 1\r\n").await;
        let mut watcher = Nats::connect(&sim, 2, "SUB r.> 1\r\n").await;
        let mut asker = Nats::connect(&sim, 0, "SUB r.1 1\r\n").await;
        asker.send(&publish("svc r.1", "?")).await;
        assert_eq!(first.answer("a").await, "MSG svc 1 r.1 1");
        first.exchange(&publish("r.1", "b")).await;
        second.answer("c").await;
        assert_eq!(payloads(&asker.drain().await), ["a", "b", "c"]);
        assert_eq!(payloads(&watcher.drain().await), ["a", "b", "c"]);
    });
}

#[test]
fn nats_and_amop_clients_reach_each_other_both_ways() {
    for other in [0, 1] {
        Simulation::run(3, async |sim| {
            let _nodes = mesh(&sim, 2).await;
            let mut stock = Sdk::subscriber(&sim, other, &["amop"]).await;
            let mut nats = Nats::connect(&sim, 0, "SUB in.* 1\r\nSUB nats.> 2\r\n").await;

            nats.send("HPUB amop 18 20\r\nNATS/1.0\r\nA: b\r\n\r\nhi\r\n").await;
            assert_eq!(texts(&stock.drain().await), ["hi"]);
            nats.send(&publish("amop in.1", "?")).await;
            let request = stock.receive().await;
            stock.reply(&request, "!").await;
            assert_eq!(nats.drain().await, "MSG in.1 1 1\r\n!\r\n");

            assert_eq!(stock.call(Kind::MULTICAST, "nats.a", "hi").await.result, 0);
            assert_eq!(nats.drain().await, "MSG nats.a 2 2\r\nhi\r\n");
            let seq = stock.post(Kind::UNICAST, "nats.a", "?").await;
            let line = nats.answer("first").await;
            nats.send(&publish(line.split(' ').nth(3).unwrap(), "second")).await;
            assert_eq!(payload_of(&stock.answer_to(seq).await), b"first");
            assert_eq!(stock.drain().await, []);
        });
    }
}

#[test]
fn headers_and_failures_cross_between_the_two_models() {
    Simulation::run(4, async |sim| {
        let _nodes = mesh(&sim, 2).await;
        let ours = sim.client(1).connect().await.unwrap();
        let mut subscription = ours.subscribe("t").await.unwrap();
        let mut nats = Nats::connect(&sim, 0, "SUB r 1\r\nSUB svc 2\r\n").await;
        let block = "NATS/1.0\r\nb: 1\r\nA: 2\r\nb: 3\r\n\r\n";
        nats.send(&format!("HPUB t r {0} {0}\r\n{block}\r\n", block.len())).await;
        let request = subscription.next().await.unwrap();
        let mut headers = Headers::new();
        [("b", "1"), ("A", "2"), ("b", "3")]
            .iter()
            .for_each(|(name, it)| headers.append(name, it).unwrap());
        assert_eq!(request.headers(), &headers);
        request.reply_with_headers(headers, "").await.unwrap();
        assert_eq!(nats.drain().await, format!("HMSG r 1 {0} {0}\r\n{block}\r\n", block.len()));

        let response = ours.publisher("svc").unwrap().start_request("").await.unwrap();
        let inbox = nats.drain().await.split(' ').nth(3).unwrap().to_owned();
        let block = "NATS/1.0\r\nNats-Service-Error-Code: 500\r\n\r\n";
        nats.send(&format!("HPUB {inbox} {} {}\r\n{block}no\r\n", block.len(), block.len() + 2))
            .await;
        assert_eq!(response.await, Err(Error::Failed { code: 500, payload: "no".into() }));
    });
}

#[test]
fn a_request_that_nobody_can_answer_gets_503_at_once() {
    Simulation::run(5, async |sim| {
        let _nodes = mesh(&sim, 3).await;
        let mut watchers = Vec::new();
        for host in 0..3 {
            watchers.push(sim.client(host).connect().await.unwrap().watch("w.>").await.unwrap());
        }
        let _wide = Nats::connect(&sim, 1, "SUB $JS.> 1\r\n").await;
        let mut asker = Nats::connect(&sim, 0, "SUB r 1\r\n").await;
        assert!(asker.info.contains(r#""jetstream":false"#), "{}", asker.info);
        for subject in ["nobody", "w.watched", "$JS.API.INFO"] {
            let answer = asker.exchange(&publish(&format!("{subject} r"), "")).await;
            assert_eq!(answer, no_responders("r", subject));
        }
        assert!(watchers.iter_mut().all(|it| it.try_next().is_some_and(|it| it.is_request())));

        let mut leaver = Nats::connect(&sim, 1, "SUB gone 1\r\n").await;
        sim.link(0, 1).delay(Duration::from_millis(50));
        leaver.exchange("UNSUB 1\r\n").await;
        asker.send(&publish("gone r", "")).await;
        assert_eq!(asker.drain_for(Duration::from_secs(1)).await, no_responders("r", "gone"));
    });
}

#[test]
fn nothing_is_lost_repeated_or_reordered_when_the_link_breaks() {
    Simulation::run(6, async |sim| {
        let _nodes = mesh(&sim, 2).await;
        let mut subscriber = Nats::connect(&sim, 1, "SUB n.* g 1\r\n").await;
        let mut publisher = Nats::connect(&sim, 0, "").await;
        sim.link(0, 1).delay(Duration::from_millis(30));
        let numbers = Vec::from_iter((0..200).map(|number| number.to_string()));
        for (index, number) in numbers.iter().enumerate() {
            match index % 50 {
                10 => drop(sim.link(0, 1).cut()),
                30 => drop(sim.link(0, 1).heal()),
                _ => {}
            }
            assert_eq!(publisher.exchange(&publish("n.x", number)).await, "");
        }
        assert_eq!(payloads(&subscriber.drain_for(Duration::from_secs(8)).await), numbers);
    });
}

#[test]
fn a_groups_last_member_on_a_node_drains_without_loss() {
    Simulation::run(7, async |sim| {
        let nodes = mesh(&sim, 3).await;
        let mut leaver = Nats::connect(&sim, 1, "SUB job g 1\r\n").await;
        let mut stayer = Nats::connect(&sim, 2, "SUB job g 1\r\n").await;
        let mut publisher = Nats::connect(&sim, 0, "").await;
        sim.link(0, 1).delay(Duration::from_millis(30));
        leaver.send("UNSUB 1\r\nPING\r\n").await;
        for _ in 0..10 {
            publisher.exchange(&publish("job", "x").repeat(20)).await;
        }
        let drained = leaver.drain_for(Duration::from_secs(1)).await;
        let taken = payloads(drained.strip_suffix("PONG\r\n").unwrap()).len();
        assert!((1..100).contains(&taken), "{taken}");
        assert_eq!(taken + payloads(&stayer.drain().await).len(), 200);
        assert_eq!(lost(&nodes[1], "subscriber_left").await, 0);
    });
}

#[test]
fn a_draining_node_warns_first_and_takes_messages_meanwhile() {
    Simulation::run(8, async |sim| {
        let nodes = mesh(&sim, 2).await;
        let mut subscriber = Nats::connect(&sim, 1, "SUB a 1\r\n").await;
        let mut client = Nats::connect(&sim, 0, "").await;
        let meanwhile = async {
            assert!(client.drain().await.contains(r#""ldm":true"#));
            assert_eq!(
                client.exchange(&format!("{}PING\r\n", publish("a", "late"))).await,
                "PONG\r\n"
            );
            assert_eq!(client.drain_for(Duration::from_secs(5)).await, "<closed>");
        };
        let _ = tokio::join!(nodes[0].shutdown(), meanwhile);
        assert_eq!(payloads(&subscriber.drain().await), ["late"]);
    });
}

#[test]
fn limits_have_the_texts_that_clients_look_for() {
    Simulation::run(9, async |sim| {
        let nodes = nats::mesh(&sim, 1, |_, config| {
            config.max_message(1024).max_client_topics(2).max_clients(2)
        })
        .await;
        let mut client = Nats::connect(&sim, 0, "SUB a 1\r\nSUB b 2\r\n").await;
        assert_eq!(
            client.exchange("SUB c 3\r\n").await,
            "-ERR 'maximum subscriptions exceeded'\r\n"
        );
        let long =
            client.exchange(&format!("SUB {0} 3\r\nPUB {0} 0\r\n\r\n", "a".repeat(255))).await;
        assert_eq!(long.matches("over 254 bytes'\r\n").count(), 2, "{long}");

        let mut silent = Nats::connect(&sim, 0, "").await;
        let mut third = Nats::open(&sim, 0).await;
        assert_eq!(
            third.exchange("PING\r\n").await,
            "-ERR 'maximum connections exceeded'\r\n<closed>"
        );
        assert_eq!(
            client.exchange("PUB a 1025\r\n").await,
            "-ERR 'Maximum Payload Violation'\r\n<closed>"
        );
        let heard = silent.drain_for(Duration::from_secs(100)).await;
        assert_eq!(heard, "PING\r\nPING\r\nPING\r\n-ERR 'Stale Connection'\r\n<closed>");
        assert_eq!(closes(&nodes[0], "idle").await, 1);
    });
}

#[test]
fn a_client_that_stops_reading_is_closed_and_costs_the_others_nothing() {
    Simulation::run(10, async |sim| {
        let nodes = nats::mesh(&sim, 2, |_, config| config.client_queue(1 << 20)).await;
        let mut deaf = Nats::connect(&sim, 1, "SUB a.* 1\r\n").await;
        let mut reader = Nats::connect(&sim, 1, "SUB a.> 1\r\n").await;
        let mut publisher = Nats::connect(&sim, 0, "").await;
        let flood = publish("a.x", &"x".repeat(8000)).repeat(600);
        let ((), read) =
            tokio::join!(publisher.send(&flood), reader.drain_for(Duration::from_secs(3)));
        assert_eq!(payloads(&read).len(), 600);
        assert_eq!(closes(&nodes[1], "slow_consumer").await, 1);
        assert!(lost(&nodes[1], "slow_consumer").await > 0);
        assert!(deaf.drain().await.ends_with("<closed>"));
    });
}

#[test]
fn a_client_that_multiplies_a_message_is_closed() {
    Simulation::run(11, async |sim| {
        let _nodes = mesh(&sim, 1).await;
        let many = String::from_iter((0..=1024).map(|sid| format!("SUB a {sid}\r\n")));
        let mut greedy = Nats::connect(&sim, 0, &many).await;
        let mut other = Nats::connect(&sim, 0, "SUB a 1\r\n").await;
        assert_eq!(payloads(&other.exchange(&publish("a", "x")).await), ["x"]);
        assert_eq!(greedy.drain().await, "-ERR 'maximum subscriptions exceeded'\r\n<closed>");
    });
}

#[test]
fn the_sender_comes_as_headers_only_where_that_is_asked_for() {
    Simulation::run(12, async |sim| {
        let nodes = nats::mesh(&sim, 2, |host, config| config.nats_sender_headers(host == 1)).await;
        let mut plain = Nats::connect(&sim, 0, "SUB a 1\r\n").await;
        let mut told = Nats::connect(&sim, 1, "SUB a 1\r\n").await;
        let mut forged = Headers::new();
        forged.append("amesh-client", "boss").unwrap();
        let publisher = sim.client(0).connect().await.unwrap().publisher("a").unwrap();
        publisher.with_headers(forged).publish("").await.unwrap();
        assert!(plain.drain().await.ends_with("NATS/1.0\r\namesh-client: boss\r\n\r\n\r\n"));
        let ours = format!(
            "NATS/1.0\r\nAmesh-Node: host0\r\nAmesh-Node-Id: {}\r\nAmesh-Client: host0\r\n\r\n\r\n",
            nodes[0].id()
        );
        let seen = told.drain().await;
        assert!(seen.ends_with(&ours), "{seen}");
    });
}

#[test]
fn an_amop_asker_hears_at_once_that_its_only_responder_has_left() {
    for host in [0, 1] {
        Simulation::run(13, async |sim| {
            let nodes = mesh(&sim, 2).await;
            let mut service = Nats::connect(&sim, host, "SUB a g 1\r\n").await;
            let response =
                nodes[0].client().publisher("a").unwrap().start_request("").await.unwrap();
            assert!(service.drain().await.starts_with("MSG a 1 "));
            drop(service);
            assert_eq!(response.await, Err(Error::SubscriberLeft));
        });
    }
}

#[test]
fn nobody_waits_for_a_watcher_on_a_stalled_node() {
    Simulation::run(14, async |sim| {
        let nodes = mesh(&sim, 2).await;
        let mut watcher = nodes[1].client().watch(">").await.unwrap();
        let mut asker = Nats::connect(&sim, 0, "SUB r 1\r\n").await;
        sim.link(0, 1).stall();
        assert_eq!(asker.exchange(&publish("a r", "")).await, no_responders("r", "a"));
        sim.link(0, 1).heal();
        assert!(watcher.next().await.unwrap().is_request());
    });
}

#[test]
fn a_pong_waits_only_for_the_groups_that_were_left_before_it() {
    Simulation::run(15, async |sim| {
        let _nodes = mesh(&sim, 2).await;
        let mut client = Nats::connect(&sim, 0, "SUB a g 0\r\nUNSUB 0\r\nPING\r\n").await;
        let mut heard = String::new();
        for sid in 1..25 {
            heard += &client.exchange(&format!("SUB a g{sid} {sid}\r\nUNSUB {sid}\r\n")).await;
        }
        assert_eq!(heard, "PONG\r\n");
    });
}

#[test]
fn a_faulty_client_first_gets_what_it_is_owed_and_only_a_pedantic_one_hears_of_a_bad_subject() {
    Simulation::run(16, async |sim| {
        let _nodes = mesh(&sim, 1).await;
        let mut client = Nats::connect(&sim, 0, "SUB a 1\r\n").await;
        assert_eq!(
            client.exchange(&publish("a..b", "")).await,
            "-ERR 'Invalid Publish Subject'\r\n"
        );
        let lines = "CONNECT {\"verbose\":false,\"pedantic\":false}\r\nPUB a..b 0\r\n\r\nPUB a 0\r\n\r\nPING\r\nBAD";
        let owed = "MSG a 1 0\r\n\r\nPONG\r\n-ERR 'Unknown Protocol Operation'\r\n<closed>";
        assert_eq!(client.exchange(lines).await, owed);
    });
}

#[test]
fn endless_answers_to_one_request_are_bounded_as_multicasts_are() {
    Simulation::run(17, async |sim| {
        let nodes = nats::mesh(&sim, 1, |_, config| config.client_queue(1 << 20)).await;
        let mut service = Nats::connect(&sim, 0, "SUB a 1\r\n").await;
        let _deaf = Nats::connect(&sim, 0, &format!("SUB r 1\r\n{}", publish("a r", ""))).await;
        service.drain().await;
        service.send(&publish("r", &"x".repeat(8000)).repeat(600)).await;
        sim.wait_until(async || closes(&nodes[0], "slow_consumer").await == 1).await;
        assert!(sim.elapsed() < Duration::from_secs(8));
    });
}

#[test]
fn an_amop_reply_reaches_another_client_that_listens_on_the_reply_subject() {
    Simulation::run(18, async |sim| {
        let nodes = mesh(&sim, 2).await;
        let mut stock = Sdk::subscriber(&sim, 1, &["amop"]).await;
        let mut listener = Nats::connect(&sim, 0, "SUB results 1\r\n").await;
        let _asker = Nats::connect(
            &sim,
            0,
            &[publish("amop results", ""), publish("amop void", "")].concat(),
        )
        .await;
        for request in stock.drain().await {
            stock.reply(&request, "!").await;
        }
        assert_eq!(payloads(&listener.drain().await), ["!"]);
        assert_eq!(lost(&nodes[0], "reply_unclaimed").await, 1);
    });
}

#[test]
fn tls_may_come_before_or_after_info_and_gives_the_client_its_name() {
    Simulation::run(19, async |sim| {
        let config = || sim.config(0).nats(nats::address(&sim, 0));
        let rule = amesh::AccessRule::new(["a"]).publish(["client:host5"]).subscribe(["client:*"]);
        let node =
            sim.start(0, Node::builder(config().access([rule]).build().unwrap())).await.unwrap();
        let mut first = Nats::open(&sim, 0).await.secure(&sim, 6).await;
        assert!(first.drain().await.contains(r#""tls_required":true"#));
        let mut after = Nats::open(&sim, 0).await;
        assert!(after.drain_for(Duration::from_secs(1)).await.starts_with("INFO "));
        let mut after = after.secure(&sim, 5).await;
        let lines = format!("{}SUB a 1\r\n{}", nats::CONNECT, publish("a", "x"));
        assert!(first.exchange(&lines).await.starts_with("-ERR 'Permissions Violation"));
        assert_eq!(after.exchange(&lines).await, "MSG a 1 1\r\nx\r\n");
        let refusal = Nats::open(&sim, 0).await.exchange(&lines).await;
        assert_eq!(refusal, "-ERR 'Secure Connection - TLS Required'\r\n<closed>");

        node.reload(config().nats_handshake_first(true).build().unwrap()).await.unwrap();
        assert_eq!(Nats::open(&sim, 0).await.drain_for(Duration::from_secs(1)).await, "");
        node.reload(config().sdk_allow_ips([sim.ip(9)]).build().unwrap()).await.unwrap();
        assert_eq!(after.drain().await, "-ERR 'Authorization Violation'\r\n<closed>");
    });
}

#[test]
fn an_urgent_request_overtakes_bulk() {
    Simulation::run(20, async |sim| {
        let _nodes =
            nats::mesh(&sim, 2, |_, it| it.high_topics(["urgent"]).bulk_topics(["bulk"])).await;
        let mut subscriber = Nats::connect(&sim, 1, "SUB * 1\r\n").await;
        let mut publisher = Nats::connect(&sim, 0, "").await;
        let mut asker = Nats::connect(&sim, 0, "").await;
        sim.link(0, 1).bandwidth(1 << 20);
        let bulk = publish("bulk", &"x".repeat(8000)).repeat(400);
        let urgent = async {
            tokio::time::sleep(Duration::from_millis(500)).await;
            asker.send(&publish("urgent r", "now")).await;
        };
        let (.., seen) = tokio::join!(
            publisher.send(&bulk),
            urgent,
            subscriber.drain_for(Duration::from_secs(1))
        );
        // The link has carried 65 of them by then.
        let place = payloads(&seen).iter().position(|payload| *payload == "now");
        assert!(payloads(&seen).len() == 401 && place.is_some_and(|it| it < 85), "{place:?}");
    });
}

#[test]
fn a_request_that_got_503_reaches_no_responder_beside_a_watcher() {
    Simulation::run(21, async |sim| {
        let nodes = mesh(&sim, 2).await;
        let mut watcher = nodes[1].client().watch(">").await.unwrap();
        let mut asker = Nats::connect(&sim, 0, "SUB r 1\r\n").await;
        sim.link(0, 1).stall();
        let mut responder = Nats::connect(&sim, 1, "SUB a 1\r\n").await;
        assert_eq!(asker.exchange(&publish("a r", "")).await, no_responders("r", "a"));
        sim.link(0, 1).heal();
        watcher.next().await.unwrap();
        assert_eq!(responder.drain().await, "");
    });
}
