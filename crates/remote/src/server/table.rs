//! One served table, with its row type hidden behind bytes.

use std::sync::Arc;
use std::time::Duration;

use daytank_manager::{Manager, Relay, Standing, TableCache, Transaction};
use daytank_model::row_codec::Packer;
use daytank_model::{
    Committed, Cursor, Error, KeyRange, Outline, Result, Row, RowWrite, Selection,
};
use tokio::sync::watch;
use xxhash_rust::xxh3::xxh3_64;

use super::gate::Access;
use super::journal::{Journal, Recorder};
use super::listing::{Keys, Listing, is_within};
use super::table_json::Json;
use crate::limits::BATCH;
use crate::wire::{Answer, Bytes, Model, Order, Read, Verb, Written};

pub(super) trait Served: Json + Send + Sync {
    fn name(&self) -> &str;
    fn topic(&self) -> &str;
    fn description(&self) -> &str;
    /// A hash of how the rows are read from the database.
    fn source(&self) -> u64;
    /// The order in which ranges cost this server least.
    fn order(&self) -> Order;
    fn journal(&self) -> &Journal;
    fn standing(&self) -> Standing;
    /// How many keys changed since a cursor of the database's, and those keys.
    fn changed_since(&self, from: Cursor, limit: usize) -> Result<Option<(usize, Bytes)>>;
    fn read(&self, read: &Read, max_staleness: Duration) -> Result<Answer>;
    /// Starts this table's part in a batch.
    fn writes(&self) -> Result<Box<dyn Writes + '_>>;
    /// The current row in a conflict on this table, if that is what the error is.
    fn conflict(&self, error: &Error) -> Option<Option<Bytes>>;
}

pub(super) trait Writes {
    fn apply(
        &mut self,
        transaction: &mut Transaction,
        verb: Verb,
        values: &mut dyn Iterator<Item = &Bytes>,
    ) -> Result<()>;
    /// What came of them all, once the transaction is sealed.
    fn finish(&self, transaction: &mut Transaction) -> Result<Written>;
}

pub(super) struct Table<R: Row> {
    pub(super) relay: Relay<R>,
    pub(super) model: Model<R>,
    source: u64,
    access: Access,
    recorder: Arc<Recorder<R::Key>>,
    listing: Listing<R::Key>,
}

struct TableWrites<'t, R: Row>(&'t Table<R>, Committed<R>);

impl<R: Row> Table<R> {
    pub(super) fn new(
        manager: &Manager,
        table: &TableCache<R>,
        access: Access,
        changed: watch::Sender<()>,
    ) -> Result<Self> {
        let model = Model::<R>::new(&table.stats().name)?;
        let packer = Packer { ..model.codec.key };
        let recorder = Arc::new(Recorder { journal: Journal::new(changed), packer });
        let listener = Arc::downgrade(&recorder);
        let relay = Relay::new(manager, table, listener)?;
        let source = xxh3_64(relay.fingerprint().as_bytes());
        Ok(Self { relay, model, source, access, recorder, listing: Listing::new() })
    }

    pub(super) fn best_order(&self) -> Order {
        if self.relay.is_unbounded() { Order::Rust } else { Order::Database }
    }

    pub(super) fn split(
        &self,
        order: Order,
        after: Option<&R::Key>,
        rows: usize,
    ) -> Result<Option<R::Key>> {
        match order {
            // Each range would have to list the whole table again, so there is only one.
            Order::Rust if !self.has_listing() => Ok(None),
            Order::Rust => Ok(self.keys()?.split(after, rows)),
            Order::Database => self.relay.source().split(after, rows),
        }
    }

    pub(super) fn range(&self, order: Order, range: &KeyRange<R::Key>) -> Result<Vec<Arc<R>>> {
        match order {
            Order::Rust if !self.has_listing() => {
                let rows = self.relay.table().get_all()?;
                Ok(rows.iter().filter(|row| is_within(&row.key(), range)).cloned().collect())
            }
            Order::Rust => self.rows(&self.keys()?.within(range)),
            Order::Database => self.relay.select(Selection::Range(range)),
        }
    }

    fn has_listing(&self) -> bool {
        self.relay.is_unbounded() && self.relay.is_leased()
    }

    fn keys(&self) -> Result<Keys<R::Key>> {
        self.listing.keys(&self.relay, &self.recorder)
    }

    fn rows(&self, keys: &[R::Key]) -> Result<Vec<Arc<R>>> {
        Ok(self.relay.table().get_many(keys)?.into_iter().flatten().collect())
    }

    fn outlines(&self, order: Order, range: &KeyRange<R::Key>) -> Result<Answer> {
        let outline = |row: &Arc<R>| (row.key(), row.index_values().collect());
        let outlines: Vec<Outline<R>> = match order {
            Order::Rust => self.range(order, range)?.iter().map(outline).collect(),
            Order::Database => self.relay.source().outlines(range)?,
        };
        let values = self
            .model
            .codec
            .index_value
            .pack_all(outlines.iter().flat_map(|(_, values)| values))?;
        Ok(Answer::Outlines(
            self.model.pack_keys(outlines.iter().map(|(key, _)| key))?,
            Bytes(values),
        ))
    }

    fn unpack_keys(&self, bytes: &[u8]) -> Result<Vec<R::Key>> {
        let mut keys: Vec<_> =
            self.model.codec.key.unpack_all(bytes).take(BATCH + 1).collect::<Result<_>>()?;
        crate::limits::check_batch(keys.len())?;
        keys.sort_unstable();
        keys.dedup();
        Ok(keys)
    }
}

impl<R: Row> Served for Table<R>
where
    Self: Json,
{
    fn name(&self) -> &str {
        &self.model.name
    }

    fn topic(&self) -> &str {
        &self.model.topic
    }

    fn description(&self) -> &str {
        &self.model.description
    }

    fn source(&self) -> u64 {
        self.source
    }

    fn order(&self) -> Order {
        self.best_order()
    }

    fn journal(&self) -> &Journal {
        &self.recorder.journal
    }

    fn standing(&self) -> Standing {
        self.relay.standing()
    }

    fn changed_since(&self, from: Cursor, limit: usize) -> Result<Option<(usize, Bytes)>> {
        let keys = self.relay.changed_since(from, limit)?;
        Ok(keys.and_then(|keys| Some((keys.len(), self.model.pack_keys(&keys).ok()?))))
    }

    fn read(&self, read: &Read, max_staleness: Duration) -> Result<Answer> {
        self.relay.freshen(max_staleness)?;
        let codec = &self.model.codec;
        let key = |bytes: &Option<Bytes>| {
            bytes.as_ref().map(|bytes| codec.key.unpack_one(bytes)).transpose()
        };
        let rows = |rows: &[Arc<R>]| self.model.pack_rows(rows).map(Answer::Bytes);
        match read {
            Read::Keys(keys) => rows(&self.rows(&self.unpack_keys(keys)?)?),
            Read::Current(keys) => {
                rows(&self.relay.select(Selection::Keys(&self.unpack_keys(keys)?))?)
            }
            Read::Index(value) => rows(&self.relay.get_by(codec.index_value.unpack_one(value)?)?),
            Read::Split { order, after, rows } => {
                let end = self.split(
                    *order,
                    key(after)?.as_ref(),
                    usize::try_from(*rows).unwrap_or(usize::MAX),
                )?;
                self.model.pack_keys(&end).map(Answer::Bytes)
            }
            Read::Range { order, after, through, outlines } => {
                let range = KeyRange { after: key(after)?, through: key(through)? };
                if *outlines {
                    self.outlines(*order, &range)
                } else {
                    rows(&self.range(*order, &range)?)
                }
            }
            Read::Estimate if self.has_listing() => Ok(Answer::Count(self.keys()?.len() as u64)),
            Read::Estimate => {
                Ok(self.relay.source().estimate_rows().map_or(Answer::Nothing, Answer::Count))
            }
        }
    }

    fn writes(&self) -> Result<Box<dyn Writes + '_>> {
        self.access.check_write(&format!("the table {:?}", self.model.name))?;
        Ok(Box::new(TableWrites(self, Committed::default())))
    }

    fn conflict(&self, error: &Error) -> Option<Option<Bytes>> {
        error.conflict::<R>()?.current().map(|row| self.model.pack_rows([row])).transpose().ok()
    }
}

impl<R: Row> Writes for TableWrites<'_, R> {
    fn apply(
        &mut self,
        transaction: &mut Transaction,
        verb: Verb,
        values: &mut dyn Iterator<Item = &Bytes>,
    ) -> Result<()> {
        let Self(Table { relay, model: Model { codec, .. }, .. }, done) = self;
        let write = match verb {
            Verb::Insert => RowWrite::Insert,
            Verb::Save => RowWrite::Save,
            Verb::Upsert => RowWrite::Upsert,
            Verb::RemoveUnchanged => RowWrite::RemoveUnchanged,
            Verb::Remove => {
                let keys =
                    values.map(|key| codec.key.unpack_one(key)).collect::<Result<Vec<_>>>()?;
                return relay.write(transaction, keys.iter().map(RowWrite::Remove).collect(), done);
            }
            Verb::Expect => {
                for bytes in values {
                    let is_same = |row: &R| Ok(codec.row.pack_all([row])? == **bytes);
                    relay.expect(transaction, codec.row.unpack_one(bytes)?.key(), is_same)?;
                }
                return Ok(());
            }
        };
        let rows = values.map(|row| codec.row.unpack_one(row)).collect::<Result<Vec<_>>>()?;
        relay.write(transaction, rows.iter().map(write).collect(), done)
    }

    fn finish(&self, transaction: &mut Transaction) -> Result<Written> {
        let Self(Table { relay, model, .. }, done) = self;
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
