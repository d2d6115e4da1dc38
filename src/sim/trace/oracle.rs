//! libCacheSim's oracleGeneral: packed little-endian records of a 32-bit time, a 64-bit object id,
//! a 32-bit size, and the 64-bit position of the object's next request.

use std::io::Read;

use bytes::Buf;
use xxhash_rust::xxh3::xxh3_64;

use super::Fault;
use crate::sim::Request;

const RECORD_BYTES: usize = 24;

pub(super) struct Records<R> {
    source: R,
    record: Vec<u8>,
    count: u64,
}

impl<R: Read> Records<R> {
    pub(super) fn new(source: R) -> Self {
        Self { source, record: Vec::new(), count: 0 }
    }

    pub(super) fn next(&mut self) -> Result<Option<Request>, Fault> {
        self.record.clear();
        self.count += 1;
        let cause =
            match (&mut self.source).take(RECORD_BYTES as u64).read_to_end(&mut self.record)? {
                0 => return Ok(None),
                RECORD_BYTES => match parse(&self.record) {
                    None => "this is not an oracleGeneral record; check --format",
                    request => return Ok(request),
                },
                _ => "the file is truncated part way through it",
            };
        Err(Fault::Record(self.count, cause))
    }
}

/// Whether a file that begins with `head` is in this format. No text is, even in UTF-16.
pub(super) fn starts(head: &[u8]) -> bool {
    let records = || head.chunks_exact(RECORD_BYTES);
    let Some(requests) = records().map(parse).collect::<Option<Vec<_>>>() else { return false };
    // Any array of small numbers parses. But here times go forward, objects have sizes, and an
    // object's next request lies ahead.
    let back_in_time = requests.windows(2).filter(|pair| pair[1].time < pair[0].time).count();
    let looks_back = |(nth, record): (i64, &[u8])| (0..nth).contains(&(&record[16..]).get_i64_le());
    back_in_time * 4 <= requests.len()
        && requests.iter().any(|request| request.value_bytes != Some(0))
        && (0..).zip(records()).filter(|&it| looks_back(it)).count() * 4 <= requests.len()
}

fn parse(mut record: &[u8]) -> Option<Request> {
    let (time, id) = (record.get_u32_le().into(), record.get_u64_le());
    let (size, next) = (record.get_u32_le(), record.get_i64_le());
    // The id is hashed in decimal, so that a trace gives the same results as its text form.
    let key = xxh3_64(itoa::Buffer::new().format(id).as_bytes());
    ((-2..1 << 44).contains(&next) || next == i64::MAX).then(|| Request {
        key,
        value_bytes: Some(size),
        time,
        ..Request::default()
    })
}
