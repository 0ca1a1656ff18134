use std::{collections::BTreeMap, time::Duration};

use bytes::BytesMut;

use super::*;
use crate::{
    identity::NodeId,
    link::{Demux, Packet, reserved},
};

fn id(number: u8) -> NodeId {
    NodeId::from([number; 32])
}

/// The graph of node 0, in which every node from 10 is a relay.
fn graph(links: &[(u8, u8)], is_served: impl Fn(u8, u8) -> bool) -> Graph {
    let mut all = BTreeMap::<_, BTreeMap<_, _>>::new();
    for (relay, to) in links.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).filter(|it| it.0 >= 10) {
        let (carries_tunnels, takes_tunnels, is_served) = (true, true, is_served(relay, to));
        let neighbour =
            Neighbour { carries_tunnels, takes_tunnels, is_served, ..Neighbour::default() };
        all.entry(id(relay)).or_default().insert(id(to), neighbour);
    }
    Graph::new(links.iter().filter(|it| it.0 == 0 && it.1 >= 10).map(|it| id(it.1)).collect(), all)
}

fn relays(graph: &Graph, penalties: &Penalties) -> Option<Vec<u8>> {
    Some(graph.route(id(0), id(1), penalties)?.relays().iter().map(|it| it.as_bytes()[0]).collect())
}

#[test]
fn a_route_has_four_relays_at_most_and_the_shortest_comes_first() {
    let line = [(0, 10), (10, 11), (11, 12), (12, 13), (13, 14)];
    let with = |more: &[(u8, u8)]| graph(&[&line, more].concat(), |_, _| true);
    let mut penalties = Penalties::default();
    assert_eq!(relays(&with(&[(14, 1)]), &penalties), None);
    let both = with(&[(13, 1), (0, 20), (20, 1)]);
    assert_eq!(relays(&both, &penalties), Some(vec![20]));
    penalties.add(&both.route(id(0), id(1), &penalties).unwrap());
    assert_eq!(relays(&both, &penalties), Some(vec![10, 11, 12, 13]));
}

#[test]
fn a_relay_must_serve_the_node_before_it_or_the_one_after() {
    let (banks, none) = ([(0, 10), (10, 11), (11, 1)], Penalties::default());
    assert_eq!(relays(&graph(&banks, |_, to| to < 10), &none), Some(vec![10, 11]));
    assert_eq!(relays(&graph(&banks, |_, to| to == 0), &none), None);
}

#[test]
fn a_relay_that_invents_many_routes_is_soon_left_out() {
    let invented = (100..200).flat_map(|fake| [(11, fake), (fake, 1)]);
    let honest = [(0, 10), (10, 11), (10, 12), (12, 13), (13, 14), (14, 1)];
    let (graph, mut penalties) =
        (graph(&Vec::from_iter(invented.chain(honest)), |_, _| true), Penalties::default());
    penalties.add(&graph.route(id(0), id(1), &penalties).unwrap());
    assert_eq!(relays(&graph, &penalties), Some(vec![10, 12, 13, 14]));
}

#[test]
fn no_route_loops() {
    assert!(Route::new(vec![id(0), id(10), id(11), id(10), id(1)]).is_none());
    assert!(Route::new(vec![id(0), id(10), id(0)]).is_none());
    assert!(Route::new(vec![id(0), id(1)]).is_none());
}

#[test]
fn frames_survive_the_smallest_packets() {
    let long = |number| NodeId::from_bytes(&[number; 64]).unwrap();
    let frames = [
        Frame::Open(Route::new((0..6).map(long).collect()).unwrap()),
        Frame::Data { bytes: "abc".into(), is_blocked: true },
        Frame::Credit(7),
        Frame::Close("é".repeat(160)),
    ];
    for frame in frames {
        let (mut bytes, mut demux) = (Vec::new(), Demux::new([(reserved::TUNNEL, Frame::MAX_LEN)]));
        frame.encode(9, 256, &mut bytes);
        let (mut input, mut whole) = (BytesMut::from(&bytes[..]), None);
        while let Some(Packet::Msg { channel, eof, data }) =
            Packet::decode(&mut input, 256).unwrap()
        {
            whole = demux.accept(channel, eof, data).unwrap();
        }
        assert_eq!(Frame::parse(whole.unwrap()), Ok(Some((9, frame))));
    }
}

#[test]
fn texts_from_other_nodes_are_cleaned() {
    let addresses = ["a:1", "b\n:2", "c:3", "d:4", "e:5", "f:6"].map(String::from).to_vec();
    let neighbour = Neighbour { name: "\u{1b}[2J".into(), addresses, ..Neighbour::default() };
    let (key, value) = Entry::RelayLink { relay: id(1), to: id(2), hops: 1, neighbour }.encode();
    let Some(Entry::RelayLink { neighbour, .. }) = Entry::parse(&key, &value) else { panic!() };
    assert_eq!((&*neighbour.name, neighbour.addresses.join(" ")), ("", "a:1 c:3 d:4 e:5".into()));
}

#[test]
fn a_window_grows_while_its_receiver_runs_dry_and_shrinks_while_bytes_wait() {
    let (mut window, mut credit) = (Window::default(), Window::INITIAL);
    let mut round = |delay| {
        assert!(window.receive(credit, true) && !window.receive(1, true));
        credit = window.grant(0, Duration::from_millis(delay), false).unwrap();
        credit / Window::INITIAL
    };
    assert_eq!([0, 0, 0, 50, 50, 50, 50].map(&mut round), [2, 4, 8, 4, 2, 1, 1]);
}

#[test]
fn only_addresses_of_other_hosts_are_dialled() {
    let never = [
        "169.254.7.7:1",
        "[fe80::1]:1",
        "[::ffff:169.254.0.1]:1",
        "0.0.0.0:1",
        "[::]:1",
        "10.0.0.1:0",
        "224.0.0.1:1",
    ];
    let allowed =
        |text: &str| [false, true].map(|is_local| may_dial(text.parse().unwrap(), is_local));
    assert_eq!(never.map(allowed), [[false; 2]; 7]);
    assert_eq!(["127.0.0.2:1", "[::1]:1", "[::ffff:127.0.0.1]:1"].map(allowed), [[false, true]; 3]);
    assert_eq!(allowed("10.0.0.1:7400"), [true; 2]);
}
