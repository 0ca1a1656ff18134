//! A cursor's promises, and the checksums.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use super::*;

const DELAY: Duration = Duration::from_secs(30);

fn cursor(readers: u32, in_flight: u32) -> Cursor {
    let mut cursor = Cursor::new(Position::at(0));
    for reader in 0..readers {
        cursor.add_reader(reader, &Options { in_flight, ..Options::default() }, 0);
    }
    cursor
}

/// Sends all that it can of the messages before `end`: the reader, the seq and the count of each.
fn send(cursor: &mut Cursor, end: u64, now: Instant) -> Vec<(u32, u64, u32)> {
    let mut sent = Vec::new();
    while let Some((reader, _, share)) = cursor.next_reader(end) {
        for _ in 0..share {
            let seq = cursor.peek(end).unwrap();
            sent.push((reader, seq, cursor.send(reader, seq, 100, now)));
        }
    }
    sent
}

#[test]
fn a_slow_reader_is_sent_nothing_twice_but_a_message_that_it_passes_comes_again() {
    let (mut cursor, mut now) = (cursor(1, 100), Instant::now());
    send(&mut cursor, 10, now);
    for seq in [0, 1, 2, 4] {
        now += DELAY * 2 / 3;
        assert!(!cursor.time_out(now));
        cursor.acknowledge(0, seq, now);
    }
    cursor.acknowledge(0, 5, now + DELAY / 2);
    assert!(cursor.time_out(now + DELAY));
    assert_eq!(send(&mut cursor, 10, now), [(0, 3, 2)]);
}

#[test]
fn the_delay_of_a_silent_reader_doubles_four_times() {
    let (mut cursor, mut now, mut delays) = (cursor(1, 100), Instant::now(), Vec::new());
    for count in 1..=7 {
        assert_eq!(send(&mut cursor, 1, now), [(0, 0, count)]);
        let factor = (1..).find(|&factor| cursor.time_out(now + DELAY * factor)).unwrap();
        now += DELAY * factor;
        delays.push(factor);
    }
    assert_eq!(delays, [1, 2, 4, 8, 16, 16, 16]);
}

#[test]
fn a_silent_readers_messages_go_to_the_others() {
    let (mut cursor, now) = (cursor(2, 100), Instant::now());
    let sent = send(&mut cursor, 10, now);
    sent.iter().filter(|it| it.0 == 1).for_each(|it| cursor.acknowledge(1, it.1, now));
    cursor.time_out(now + DELAY);
    let again = send(&mut cursor, 10, now + DELAY);
    let first = Vec::from_iter(sent.iter().filter(|it| it.0 == 0).map(|it| (1, it.1, 2)));
    assert!(first.len() >= 3, "{sent:?}");
    assert_eq!(again, first);
}

#[test]
fn what_a_paused_reader_never_got_is_not_counted() {
    let (mut cursor, now) = (cursor(1, 100), Instant::now());
    send(&mut cursor, 4, now);
    cursor.pause(0, 2);
    assert_eq!(send(&mut cursor, 5, now), []);
    cursor.resume(0, 1);
    assert_eq!(send(&mut cursor, 5, now), [(0, 2, 1), (0, 3, 1), (0, 4, 1)]);
}

#[test]
fn whatever_readers_do_each_message_is_acknowledged_missed_or_still_owed() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut cursor, mut now) = (cursor(3, 4), Instant::now());
        let (mut end, mut sent, mut done, mut missed) = (0, BTreeSet::new(), BTreeSet::new(), 0);
        for _ in 0..200 {
            let (reader, seq) = (rng.u32(..3), rng.u64(..=end));
            match rng.u8(..12) {
                0 => {
                    cursor.remove_reader(reader, rng.bool());
                    cursor.add_reader(reader, &Options::default(), 0);
                }
                1 => cursor.pause(reader, seq),
                2 => cursor.resume(reader, 0),
                3 => {
                    now += DELAY;
                    cursor.time_out(now);
                }
                4 => {
                    missed += cursor.skip(0, seq / 2);
                    done.extend(0..seq / 2);
                }
                5 => {
                    cursor = Cursor::new(cursor.position().clone());
                    (0..3).for_each(|reader| cursor.add_reader(reader, &Options::default(), 0));
                }
                6 | 7 => end += 2,
                _ => {
                    cursor.acknowledge(reader, seq, now);
                    done.extend(sent.get(&seq));
                }
            }
            for (_, seq, _) in send(&mut cursor, end, now) {
                assert!(!done.contains(&seq), "seed {seed}");
                sent.insert(seq);
            }
            assert_eq!(cursor.position().backlog(end), end - done.len() as u64, "seed {seed}");
        }

        assert_eq!(cursor.take_missed(), missed);
        (0..3).for_each(|reader| cursor.remove_reader(reader, false));
        cursor.add_reader(9, &Options::default(), 0);
        let rest = send(&mut cursor, end, now).into_iter().map(|it| it.1);
        assert!(rest.eq((0..end).filter(|seq| !done.contains(seq))), "seed {seed}");
    }
}

#[test]
fn no_flipped_bit_and_no_cut_gets_past_a_checksum() {
    let (id, entries) =
        (StoredId { run: 5, time: 9 }, [[&b"who"[..], b"", b"what"], [b"", b"H: 1", b""]]);
    let (block, sealed) =
        (Block::encode((b"t", 7, id), entries.into_iter()), record::seal(&Position::at(7)));
    let read = Block::decode((b"t", 7, 9), block.clone().into()).unwrap();
    assert_eq!(read.get(8).map(|(id, it)| (id.time, &it.headers[..])), Some((10, &b"H: 1"[..])));
    assert_eq!(record::open(&sealed), Some(Position::at(7)));

    let damaged = |whole: Vec<u8>| {
        (0..whole.len() * 8).flat_map(move |bit| {
            let mut flipped = whole.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            [flipped, whole[..bit / 8].to_vec()]
        })
    };
    assert!(damaged(block.clone()).all(|it| Block::decode((b"t", 7, 9), it.into()).is_none()));
    assert!(damaged(sealed).all(|it| record::open::<Position>(&it).is_none()));
    for place in [(&b"u"[..], 7, 9), (b"t", 8, 9), (b"t", 7, 8)] {
        assert_eq!(Block::decode(place, block.clone().into()), None);
    }
}
