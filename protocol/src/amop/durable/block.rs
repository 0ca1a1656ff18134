//! The messages of one topic that were stored together, as one value on disk.
//!
//! A block is its run (8 bytes), its entries, and a CRC-32. An entry is three lengths of 4 bytes, and
//! then the client's name, the headers and the payload. The checksum also covers the topic, the first
//! seq and the time, which the database keeps beside the block.

use bytes::{Buf, BufMut, Bytes};

use super::StoredId;

const ENTRY_OVERHEAD: usize = 12;

/// One stored message.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Entry {
    /// The name of its publisher's certificate, or empty.
    pub client: Bytes,
    /// As a block of the NATS protocol, or empty.
    pub headers: Bytes,
    /// What was published.
    pub payload: Bytes,
}

/// Messages with consecutive seqs and times.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Block {
    /// The seq of the first.
    pub first: u64,
    /// The ID of the first.
    pub id: StoredId,
    /// The messages.
    pub entries: Vec<Entry>,
}

impl Block {
    /// The bytes of a block. Each entry is a client's name, headers and a payload.
    pub fn encode<'a>(
        (topic, first, id): (&[u8], u64, StoredId),
        entries: impl Iterator<Item = [&'a [u8]; 3]> + Clone,
    ) -> Vec<u8> {
        let length =
            |parts: [&[u8]; 3]| ENTRY_OVERHEAD + parts.map(<[u8]>::len).iter().sum::<usize>();
        let mut data = Vec::with_capacity(12 + entries.clone().map(length).sum::<usize>());
        data.put_u64(id.run);
        for parts in entries {
            parts.iter().for_each(|part| data.put_u32(part.len() as u32));
            parts.iter().for_each(|part| data.put_slice(part));
        }
        data.put_u32(checksum(topic, first, id.time, &data));
        data
    }

    /// Reads a block, unless it is damaged or belongs elsewhere. No payload is copied.
    pub fn decode((topic, first, time): (&[u8], u64, u64), mut data: Bytes) -> Option<Self> {
        let (body, sum) = data.split_last_chunk()?;
        if checksum(topic, first, time, body).to_be_bytes() != *sum {
            return None;
        }
        data.truncate(body.len());
        let (run, mut entries) = (data.try_get_u64().ok()?, Vec::new());
        while !data.is_empty() {
            let lengths = [data.try_get_u32(), data.try_get_u32(), data.try_get_u32()];
            let [client, headers, payload] = lengths.map(|length| {
                let length = length.ok()? as usize;
                (length <= data.len()).then(|| data.split_to(length))
            });
            entries.push(Entry { client: client?, headers: headers?, payload: payload? });
        }
        Some(Self { first, id: StoredId { run, time }, entries })
    }

    /// The seq after its last.
    pub fn end(&self) -> u64 {
        self.first.saturating_add(self.entries.len() as u64)
    }

    /// The message `seq`, if it is in this block.
    pub fn get(&self, seq: u64) -> Option<(StoredId, &Entry)> {
        let index = seq.checked_sub(self.first)?;
        let entry = self.entries.get(usize::try_from(index).ok()?)?;
        Some((StoredId { time: self.id.time.saturating_add(index), ..self.id }, entry))
    }
}

fn checksum(topic: &[u8], first: u64, time: u64, body: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    for part in [topic, &first.to_be_bytes(), &time.to_be_bytes(), body] {
        hasher.update(part);
    }
    hasher.finalize()
}
