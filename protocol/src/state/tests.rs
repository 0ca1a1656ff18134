use super::*;

fn set(name: impl ToString, value: &'static str) -> Change {
    (name.to_string().into(), Some(value.into()))
}

/// One question and its answer, through the wire form. Returns the answer's size.
fn exchange(own: &OwnState, replica: &mut Replica) -> Option<usize> {
    let body = own.answer(replica.query()?).to_envelope().body;
    let SyncMessage::Reply { query, latest, page } = SyncMessage::parse(&body).unwrap() else {
        panic!("not a reply")
    };
    replica.apply(&query, latest, page).unwrap();
    Some(body.len())
}

fn converge(own: &OwnState, replica: &mut Replica) -> usize {
    replica.announce(own.version());
    let bytes = std::iter::from_fn(|| exchange(own, replica)).sum();
    assert_eq!(replica.entries(), own.entries());
    bytes
}

#[test]
fn one_change_among_many_entries_costs_a_delta() {
    let (mut own, mut replica) = (OwnState::new(1), Replica::new(usize::MAX));
    (0..30_000).for_each(|number| own.apply(set(number, "1")));
    assert!(converge(&own, &mut replica) > 200_000);
    own.apply(set("new", "1"));
    assert!(converge(&own, &mut replica) < 32);
}

#[test]
fn many_entries_that_have_gone_are_removed_a_part_at_a_time() {
    let (mut own, mut replica) = (OwnState::new(1), Replica::new(usize::MAX));
    (0..30_000).for_each(|number| own.apply(set(number, "1")));
    converge(&own, &mut replica);
    for number in (0..30_000).filter(|number| number % 1_000 != 0) {
        own.apply((number.to_string().into(), None));
    }
    own.apply(set("new", "1"));
    replica.announce(own.version());
    let mut before = replica.entries().len();
    while exchange(&own, &mut replica).is_some() {
        assert!(before - replica.entries().len() <= super::replica::MAX_REMOVALS);
        before = replica.entries().len();
    }
    assert_eq!(replica.entries(), own.entries());
}

#[test]
fn a_restart_that_repeats_a_seq_converges() {
    let (mut before, mut after) = (OwnState::new(1), OwnState::new(2));
    let mut replica = Replica::new(10);
    before.apply(set("old", "1"));
    after.apply(set("new", "1"));
    assert_eq!(before.version().seq, after.version().seq);
    converge(&before, &mut replica);
    converge(&after, &mut replica);
}

#[test]
fn changes_racing_with_pages_and_restarts_converge() {
    static LARGE: [u8; 9000] = [0; 9000];
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut own, mut replica) = (OwnState::new(0), Replica::new(1000));
        for step in 1..300 {
            let key = Bytes::from(vec![rng.u8(..100)]);
            match rng.u8(..20) {
                0 => own.start_epoch(step),
                1..3 => replica.announce(own.version()),
                3..6 => drop(exchange(&own, &mut replica)),
                6..10 => own.apply((key, None)),
                _ => own.apply((key, Some(Bytes::from_static(&LARGE[rng.usize(..9)..])))),
            }
        }
        converge(&own, &mut replica);
    }
}

#[test]
fn a_repeated_reply_is_ignored_and_excess_entries_wait_for_room() {
    let (mut own, mut replica) = (OwnState::new(1), Replica::new(2));
    (0..3).for_each(|number| own.apply(set(number, "1")));
    replica.announce(own.version());
    let SyncMessage::Reply { query, latest, page } = own.answer(replica.query().unwrap()) else {
        panic!("not a reply")
    };
    assert_eq!(replica.apply(&query, latest, page.clone()).unwrap().len(), 2);
    assert!(replica.overflow().is_some());
    assert_eq!(replica.apply(&query, latest, page), None);
    own.apply(("0".into(), None));
    converge(&own, &mut replica);
    assert_eq!(replica.overflow(), None);
}

#[test]
fn hidden_entries_do_not_decide_where_a_page_ends() {
    let mut own = OwnState::new(1);
    let hidden = (0..20_000).map(|number| format!("hidden{number}"));
    for key in hidden.chain(["a".into(), "z".into()]) {
        own.apply((key.into(), Some(Bytes::new())));
    }
    let is_visible = |key: &Bytes, _: Option<&Bytes>| key.len() == 1;
    let (mut answer, mut steps) = (own.answer_visible(Query::After(None), is_visible), 1);
    while let Answer::Unfinished(search) = answer {
        (answer, steps) = (own.resume(search, is_visible), steps + 1);
    }
    let Answer::Ready(SyncMessage::Reply { page, .. }) = answer else { unreachable!() };
    let entries = vec![("a".into(), Bytes::new()), ("z".into(), Bytes::new())];
    assert_eq!((page, steps), (Page::Entries { entries, is_last: true }, 3));
}
