//! One served table, with its row type hidden behind bytes.

mod json;

use std::sync::Arc;
use std::time::Duration;

use daytank_manager::{Manager, Relay, Standing, TableCache, View};
use daytank_model::row_codec::Packer;
use daytank_model::{Comparison, Cursor, Error, KeyRange, Outline, Result, Row, Selection};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use xxhash_rust::xxh3::xxh3_64;

use self::json::Json;
use super::gate::Access;
use super::journal::{Journal, Recorder};
use super::listing::{Keys, Listing, is_within};
use super::pins::Pins;
use super::writes::{TableWrites, Writes};
use crate::limits::BATCH;
use crate::wire::{Answer, Bytes, Inexact, Model, Order, Read};

pub(super) trait Served: Json + Send + Sync {
    fn name(&self) -> &str;
    fn topic(&self) -> &str;
    fn description(&self) -> &str;
    /// A hash of how the rows are read from the database.
    fn source(&self) -> u64;
    /// What a client needs to know of it.
    fn describe(&self) -> Answer;
    fn journal(&self) -> &Journal;
    fn standing(&self) -> Standing;
    /// How many keys changed since a cursor of the database's, and those keys.
    fn changed_since(&self, from: Cursor, limit: usize) -> Result<Option<(usize, Bytes)>>;
    fn read(&self, read: &Read, max_staleness: Duration) -> Result<Answer>;
    /// The rows of some keys in a view.
    fn read_in(&self, view: &View, keys: &[u8]) -> Result<Bytes>;
    /// Starts this table's part in a batch.
    fn writes(&self, may_leave_filter: bool) -> Result<Box<dyn Writes + '_>>;
    fn has_filter(&self) -> bool;
    /// Whether some of these keys may be those of rows that the filter hides.
    fn may_hide(&self, keys: &[u8]) -> Result<bool>;
    /// The fields that JSON leaves out.
    fn hidden_fields(&self) -> Vec<&'static str>;
    /// The current row in a conflict on this table, if that is what the error is.
    fn conflict(&self, error: &Error) -> Option<Option<Bytes>>;
}

pub(super) struct Table<R: Row> {
    relay: Relay<R>,
    model: Model<R>,
    /// A hash of how the rows are read from the database.
    source: u64,
    access: Access,
    recorder: Arc<Recorder<R::Key>>,
    listing: Listing<R::Key>,
}

impl<R: Row> Table<R> {
    pub(super) fn new(
        manager: &Manager,
        table: &TableCache<R>,
        access: Access,
        changed: watch::Sender<()>,
        pins: Arc<Pins>,
    ) -> Result<Self> {
        let model = Model::<R>::new(&table.stats().name)?;
        let packer = Packer { ..model.codec.key };
        let recorder = Arc::new(Recorder { journal: Journal::new(changed), packer, pins });
        let listener = Arc::downgrade(&recorder);
        let relay = Relay::new(manager, table, listener)?;
        let source = xxh3_64(relay.fingerprint().as_bytes());
        Ok(Self { relay, model, source, access, recorder, listing: Listing::new() })
    }

    /// The order in which ranges cost this server least.
    fn best_order(&self) -> Order {
        if self.relay.is_unbounded() { Order::Rust } else { Order::Database }
    }

    fn split(&self, order: Order, after: Option<&R::Key>, rows: usize) -> Result<Option<R::Key>> {
        match order {
            // Each range would have to list the whole table again, so there is only one.
            Order::Rust if !self.has_listing() => Ok(None),
            Order::Rust => Ok(self.keys()?.split(after, rows)),
            Order::Database => self.relay.source().split(after, rows),
        }
    }

    fn range(&self, order: Order, range: &KeyRange<R::Key>) -> Result<Vec<Arc<R>>> {
        match order {
            // A client reads the whole table in one range when it needs one moment of it.
            Order::Rust
                if !self.has_listing() || (range.after.is_none() && range.through.is_none()) =>
            {
                let rows = self.relay.table().get_all()?;
                Ok(rows.iter().filter(|row| is_within(&row.key(), range)).cloned().collect())
            }
            Order::Rust => self.relay.get_each(&self.keys()?.within(range)),
            Order::Database => self.relay.select(Selection::Range(range)),
        }
    }

    fn has_listing(&self) -> bool {
        self.relay.is_unbounded() && self.relay.is_leased()
    }

    fn keys(&self) -> Result<Keys<R::Key>> {
        self.listing.keys(&self.relay, &self.recorder)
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

impl<R: Row<Key: DeserializeOwned> + Serialize + DeserializeOwned> Served for Table<R>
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

    fn describe(&self) -> Answer {
        let (order, source, rows) = (self.best_order(), self.source, self.relay.source());
        let inexact = Inexact {
            key: rows.key_comparison() != Comparison::Exact,
            stored_key: rows.key_comparison() == Comparison::Opaque,
            some_index: !rows.indexes_exactly(None),
        };
        if inexact == Inexact::default() {
            Answer::Table { order, source }
        } else {
            Answer::InexactTable { order, source, inexact }
        }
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
            Read::Keys(keys) => rows(&self.relay.get_many(&self.unpack_keys(keys)?)?),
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

    fn read_in(&self, view: &View, keys: &[u8]) -> Result<Bytes> {
        let table = view.table_exact(self.relay.table())?;
        self.model.pack_rows(self.unpack_keys(keys)?.iter().filter_map(|key| table.get(key)))
    }

    fn writes(&self, may_leave_filter: bool) -> Result<Box<dyn Writes + '_>> {
        self.access.check_write(&format!("the table {:?}", self.model.name))?;
        let is_confined = self.has_filter() && !may_leave_filter;
        Ok(Box::new(TableWrites::new(&self.relay, &self.model, is_confined)))
    }

    fn has_filter(&self) -> bool {
        R::DEFINITION.split_once(" filter(").is_some_and(|(_, filter)| filter != ")")
    }

    fn may_hide(&self, keys: &[u8]) -> Result<bool> {
        if !self.has_filter() || keys.is_empty() {
            return Ok(false);
        }
        let keys = self.unpack_keys(keys)?;
        Ok(!self.relay.has_each(&keys)?)
    }

    fn hidden_fields(&self) -> Vec<&'static str> {
        self.model.codec.fields.iter().filter(|it| it.is_hidden).map(|it| it.name).collect()
    }

    fn conflict(&self, error: &Error) -> Option<Option<Bytes>> {
        error.conflict::<R>()?.current().map(|row| self.model.pack_rows([row])).transpose().ok()
    }
}
