//! One table's part in a batch.

use std::sync::Arc;

use daytank_manager::{Relay, Transaction};
use daytank_model::{Committed, Error, ErrorKind, Result, Row, RowWrite};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::json_row::JsonRow;
use crate::wire::{Bytes, Format, Model, Verb, Written};

pub(super) trait Writes {
    /// Makes writes whose rows or keys are in the model's own encoding.
    fn apply(
        &mut self,
        transaction: &mut Transaction,
        verb: Verb,
        values: &mut dyn Iterator<Item = &Bytes>,
    ) -> Result<()>;
    /// Makes a write to an existing row, or an upsert, from some of its fields in JSON.
    fn apply_json(&mut self, transaction: &mut Transaction, verb: Verb, row: &[u8]) -> Result<()>;
    /// What came of them all, once the transaction is sealed.
    fn finish(&self, transaction: &mut Transaction) -> Result<Written>;
}

pub(super) struct TableWrites<'t, R: Row> {
    relay: &'t Relay<R>,
    model: &'t Model<R>,
    /// Whether every row that is stored has to pass the model's filter.
    is_confined: bool,
    done: Committed<R>,
}

impl<'t, R: Row> TableWrites<'t, R> {
    pub(super) fn new(relay: &'t Relay<R>, model: &'t Model<R>, is_confined: bool) -> Self {
        Self { relay, model, is_confined, done: Committed::default() }
    }

    fn write(&mut self, transaction: &mut Transaction, writes: Vec<RowWrite<'_, R>>) -> Result<()> {
        let earlier = self.done.stored.len();
        self.relay.write(transaction, writes, &mut self.done)?;
        self.done.stored[earlier..].iter().try_for_each(|row| self.check(transaction, row))
    }

    fn check(&self, transaction: &mut Transaction, stored: &Arc<R>) -> Result<()> {
        if !self.is_confined || self.relay.shows(transaction, stored) {
            return Ok(());
        }
        let (key, name) = (stored.key(), &self.model.name);
        let message = format!("the write would put the row {key:?} outside the filter of {name:?}");
        Err(Error::new(ErrorKind::Denied, message))
    }

    /// Inserts a row unless its key has one, even one that another transaction is inserting now.
    fn insert_if_new(
        &mut self,
        transaction: &mut Transaction,
        key: &R::Key,
        row: impl FnOnce() -> Result<R>,
    ) -> Result<bool> {
        let mut table = transaction.table(self.relay.table());
        if table.lock(key)?.is_some() {
            return Ok(false);
        }
        let stored = match table.insert(&row()?) {
            Err(error) if error.kind() == ErrorKind::Constraint && table.lock(key)?.is_some() => {
                return Ok(false);
            }
            stored => stored?,
        };
        self.check(transaction, &stored)?;
        self.done.stored.push(stored);
        Ok(true)
    }
}

impl<R: Row<Key: DeserializeOwned> + Serialize + DeserializeOwned> Writes for TableWrites<'_, R> {
    fn apply(
        &mut self,
        transaction: &mut Transaction,
        verb: Verb,
        values: &mut dyn Iterator<Item = &Bytes>,
    ) -> Result<()> {
        let codec = &self.model.codec;
        let write = match verb {
            Verb::Insert => RowWrite::Insert,
            Verb::Save => RowWrite::Save,
            Verb::Upsert => RowWrite::Upsert,
            Verb::RemoveUnchanged => RowWrite::RemoveUnchanged,
            Verb::Remove => {
                let keys =
                    values.map(|key| codec.key.unpack_one(key)).collect::<Result<Vec<_>>>()?;
                return self.write(transaction, keys.iter().map(RowWrite::Remove).collect());
            }
            Verb::Expect => {
                for bytes in values {
                    let expected = codec.row.unpack_one(bytes)?;
                    // Equal maps may be packed in different orders.
                    let has_equal_fields = |row: &R| {
                        let mut fields = codec.fields.iter();
                        fields.len() > 0 && fields.all(|field| (field.same)(row, &expected))
                    };
                    let is_same = |row: &R| {
                        Ok(codec.row.pack_all([row])? == **bytes || has_equal_fields(row))
                    };
                    self.relay.expect(transaction, expected.key(), is_same)?;
                }
                return Ok(());
            }
        };
        let rows = values.map(|row| codec.row.unpack_one(row)).collect::<Result<Vec<_>>>()?;
        self.write(transaction, rows.iter().map(write).collect())
    }

    fn apply_json(&mut self, transaction: &mut Transaction, verb: Verb, row: &[u8]) -> Result<()> {
        let given = JsonRow::new(&self.model.codec, Format::Json.decode(row, "a row")?)?;
        let key = match (verb, given.key()) {
            // The database may be the one to choose the key.
            (Verb::Upsert, Err(_)) => {
                return self.write(transaction, vec![RowWrite::Insert(&given.whole()?)]);
            }
            (_, key) => key?,
        };
        if verb == Verb::Upsert && self.insert_if_new(transaction, &key, || given.whole())? {
            return Ok(());
        }
        let mut changed = None;
        self.relay.expect(transaction, key, |current| {
            changed = given.applied_to(current, verb != Verb::Upsert)?;
            Ok(changed.is_some())
        })?;
        // After `expect`, a save assigns only the columns that differ.
        let write =
            if verb == Verb::RemoveUnchanged { RowWrite::RemoveUnchanged } else { RowWrite::Save };
        self.write(transaction, changed.iter().map(write).collect())
    }

    fn finish(&self, transaction: &mut Transaction) -> Result<Written> {
        let Self { relay, model, done, .. } = self;
        let current = relay.written(transaction);
        Ok(Written {
            stored: model.pack_rows(&done.stored)?,
            removed: done.removed as u64,
            present: model.pack_rows(current.iter().filter_map(|(_, row)| row.as_ref()))?,
            absent: model
                .pack_keys(current.iter().filter(|(_, row)| row.is_none()).map(|(key, _)| key))?,
        })
    }
}
