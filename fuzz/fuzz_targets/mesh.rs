//! The frames of tunnels, the entries about the mesh, and the routes through any graph.
#![no_main]

use std::collections::{BTreeMap, BTreeSet};

use amesh_protocol::{
    identity::NodeId,
    link::Packet,
    mesh::{Entry, Frame, Graph, Neighbour, Penalties},
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(Some((number, frame))) = Frame::parse(data.to_vec().into()) {
        let mut bytes = Vec::new();
        frame.encode(number, 1 << 20, &mut bytes);
        let packet = Packet::decode(&mut bytes[..].into(), 1 << 20);
        let Ok(Some(Packet::Msg { data, .. })) = packet else { panic!("{packet:?}") };
        assert_eq!(Frame::parse(data), Ok(Some((number, frame))));
    }
    if let Some((&length, rest)) = data.split_first()
        && let Some((key, value)) = rest.split_at_checked(length.into())
        && let Some(entry) = Entry::parse(key, value)
    {
        let (key, value) = entry.encode();
        assert_eq!(Entry::parse(&key, &value), Some(entry));
    }

    let (id, mut links) =
        (|number: u8| NodeId::from([number % 16; 32]), BTreeMap::<_, BTreeMap<_, _>>::new());
    for &[ends, flags] in data.as_chunks().0 {
        let [carries_tunnels, takes_tunnels, is_served] = [1, 2, 4].map(|bit| flags & bit == 0);
        let neighbour =
            Neighbour { carries_tunnels, takes_tunnels, is_served, ..Neighbour::default() };
        links.entry(id(ends >> 4)).or_default().insert(id(ends), neighbour);
    }
    let (graph, mut penalties) =
        (Graph::new(BTreeSet::from([id(2), id(3)]), links.clone()), Penalties::default());
    for _ in 0..4 {
        let Some(route) = graph.route(id(0), id(1), &penalties) else { break };
        assert!(
            route.nodes()[1..].windows(2).all(|step| links[&step[0]][&step[1]].carries_tunnels)
        );
        penalties.add(&route);
    }
});
