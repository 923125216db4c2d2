//! Packs reads without loss. A row that is the same as when its key was last read takes two bytes.

use std::io::{self, ErrorKind};

use anyhow::Result;
use bincode::config::standard;
use bincode::error::DecodeError;
use serde::{Deserialize, Serialize};

use super::{Origin, Read, Sight, Time};
use crate::torture::bank::{Account, GONE, KEYS};

pub(super) struct Packer<W> {
    out: W,
    recent: Recent,
    last_end: Time,
    reads: u64,
}

pub(super) struct Unpacker<R> {
    input: R,
    recent: Recent,
}

/// The row that was last read of each key.
struct Recent([Account; KEYS as usize]);

#[derive(Deserialize, Serialize)]
enum Packed {
    Same(u8),
    New(Account),
}

impl<W: io::Write> Packer<W> {
    pub(super) fn new(out: W) -> Self {
        Self { out, recent: Recent::new(), last_end: 0, reads: 0 }
    }

    /// A read that is recorded after one that ended later is taken to have lasted as long. That
    /// puts the file in order, and a longer read is allowed more and binds fewer.
    pub(super) fn push(&mut self, mut sight: Sight) -> Result<()> {
        let end = match &mut sight {
            Sight::Rows(read) => &mut read.end,
            Sight::Object(lookup) => &mut lookup.end,
        };
        self.last_end = self.last_end.max(*end);
        *end = self.last_end;
        let is_step = matches!(sight, Sight::Rows(Read { origin: Origin::Step { .. }, .. }));
        self.reads += u64::from(!is_step);
        let packed = convert(sight, |row| self.recent.pack(row));
        bincode::serde::encode_into_std_write(packed, &mut self.out, standard())?;
        Ok(())
    }

    /// Gives the number of reads so far.
    pub(super) fn flush(&mut self) -> Result<u64> {
        Ok(self.out.flush().map(|()| self.reads)?)
    }
}

impl<R> Unpacker<R> {
    pub(super) fn new(input: R) -> Self {
        Self { input, recent: Recent::new() }
    }
}

impl<R: io::Read> Iterator for Unpacker<R> {
    type Item = Result<Sight>;

    fn next(&mut self) -> Option<Result<Sight>> {
        match bincode::serde::decode_from_std_read(&mut self.input, standard()) {
            Ok(packed) => Some(Ok(convert(packed, |row| self.recent.unpack(row)))),
            // A kill may have cut the last read short.
            Err(DecodeError::Io { inner, .. }) if inner.kind() == ErrorKind::UnexpectedEof => None,
            Err(error) => Some(Err(error.into())),
        }
    }
}

impl Recent {
    fn new() -> Self {
        Self([Account::new(0, 0, GONE); KEYS as usize])
    }

    fn pack(&mut self, row: Account) -> Packed {
        let slot = row.id.rem_euclid(KEYS) as u8;
        let before = std::mem::replace(&mut self.0[usize::from(slot)], row);
        if before == row { Packed::Same(slot) } else { Packed::New(row) }
    }

    fn unpack(&mut self, packed: Packed) -> Account {
        match packed {
            Packed::Same(slot) => self.0[usize::from(slot)],
            Packed::New(row) => {
                self.pack(row);
                row
            }
        }
    }
}

fn convert<A, B>(sight: Sight<A>, mut row: impl FnMut(A) -> B) -> Sight<B> {
    let Read { call, scope, origin, promise, start, end, rows } = match sight {
        Sight::Rows(read) => read,
        Sight::Object(lookup) => return Sight::Object(lookup),
    };
    let mut all = |rows: Vec<A>| rows.into_iter().map(&mut row).collect();
    let origin = match origin {
        Origin::Accounts => Origin::Accounts,
        Origin::Replicas => Origin::Replicas,
        Origin::View { replicas } => Origin::View { replicas: all(replicas) },
        Origin::Step { replicas } => Origin::Step { replicas: all(replicas) },
    };
    Sight::Rows(Read { call, scope, origin, promise, start, end, rows: all(rows) })
}

#[test]
fn reads_come_back_as_they_were_up_to_one_that_was_cut_short() {
    use super::{Call, Promise, Scope};
    let [old, new, stray] = [(1, 5), (1, 6), (1 - KEYS, 6)].map(|it| Account::new(it.0, 0, it.1));
    let sight = |(rows, replicas): (&[Account], &[Account])| {
        let (call, scope, promise) = (Call::View, Scope::All, Promise::LatestMoment);
        let origin = Origin::View { replicas: replicas.into() };
        Sight::Rows(Read { call, scope, origin, promise, start: 1, end: 2, rows: rows.into() })
    };
    let sights = || [(&[old][..], &[old][..]), (&[new], &[old]), (&[stray, new], &[])].map(sight);
    let mut packer = Packer::new(Vec::new());
    sights().into_iter().for_each(|sight| packer.push(sight).unwrap());
    let unpack = |bytes| format!("{:?}", Vec::from_iter(Unpacker::new(bytes).map(Result::unwrap)));
    assert_eq!(unpack(&packer.out[..]), format!("{:?}", sights()));
    assert_eq!(unpack(&packer.out[..packer.out.len() - 1]), format!("{:?}", &sights()[..2]));
}
