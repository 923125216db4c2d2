//! A served table's rows, keys and index values as JSON.

use std::sync::Arc;

use daytank_model::row_codec::RowCodec;
use daytank_model::{Error, ErrorKind, KeyRange, Result, Row};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Table;
use crate::server::json_row::JsonRow;
use crate::wire::{Bytes, Format, Verb};

/// How many of the differing keys a verification lists.
const LISTED_KEYS: usize = 1000;

pub(crate) trait Json {
    fn get(&self, key: &str) -> Result<Option<Value>>;
    /// `None` if there is no such index.
    fn get_by(&self, index: &str, value: &str) -> Result<Option<Value>>;
    /// About `rows` rows, and the key to go on after.
    fn page(&self, after: Option<&str>, rows: usize) -> Result<Value>;
    /// The row or key of a write, in the model's own encoding. An edit stays JSON until its row is read.
    fn pack(&self, verb: Verb, value: &Value) -> Result<Bytes>;
    fn unpack(&self, rows: &[u8]) -> Result<Vec<Value>>;
    /// Compares the cache with the database, and says where they differ.
    fn verify(&self) -> Result<Value>;
    /// Has the cache forget the table and load it again. Clients hear of that through the journal.
    fn reload(&self) -> Result<Value>;
}

impl<R> Json for Table<R>
where
    R: Row<Key: Serialize + DeserializeOwned, IndexValue: DeserializeOwned>
        + Serialize
        + DeserializeOwned,
{
    fn get(&self, key: &str) -> Result<Option<Value>> {
        self.relay.table().get(&key_from::<R::Key>(key)?)?.map(|row| to_json(&*row)).transpose()
    }

    fn get_by(&self, index: &str, text: &str) -> Result<Option<Value>> {
        let Some(position) = R::INDEX_NAMES.iter().position(|name| *name == index) else {
            return Ok(None);
        };
        // A list has one value for each column. Anything else is the value of the only column.
        let parsed = serde_json::from_str::<Value>(text).ok();
        let readings = [
            parsed.clone().filter(Value::is_array),
            Some(json!([text])),
            parsed.map(|only| json!([only])),
        ];
        let value = readings.into_iter().flatten().find_map(|columns| {
            let chained =
                (0..position).fold(json!({"First": columns}), |inner, _| json!({"Later": inner}));
            serde_json::from_value(chained).ok()
        });
        let value = value.ok_or_else(|| {
            Error::new(
                ErrorKind::InvalidArgument,
                format!("that is no value of the index {index:?}"),
            )
        })?;
        Ok(Some(rows_json(&self.relay.get_by(value)?)?.into()))
    }

    fn page(&self, after: Option<&str>, rows: usize) -> Result<Value> {
        let (order, after) = (self.best_order(), after.map(key_from).transpose()?);
        let range = KeyRange { through: self.split(order, after.as_ref(), rows)?, after };
        Ok(
            json!({"rows": rows_json(&self.range(order, &range)?)?, "next": to_json(&range.through)?}),
        )
    }

    fn pack(&self, verb: Verb, value: &Value) -> Result<Bytes> {
        let text = Format::Json.encode(value)?;
        match verb {
            Verb::Remove => self.model.pack_keys([&Format::Json.decode(&text, "a key")?]),
            _ if verb.is_edit() => Ok(Bytes(text)),
            _ => {
                let row = JsonRow::new(&self.model.codec, value.clone())?.whole()?;
                self.model.pack_rows([&Arc::new(row)])
            }
        }
    }

    fn unpack(&self, rows: &[u8]) -> Result<Vec<Value>> {
        rows_json(&self.model.unpack_rows(rows)?)
    }

    fn verify(&self) -> Result<Value> {
        let RowCodec { fields, row, .. } = &self.model.codec;
        // A NaN is unequal to itself, and equal maps can pack differently.
        let is_same = |one: &R, other: &R| {
            let pack = |it| row.pack_all([it]).ok();
            (!fields.is_empty() && fields.iter().all(|field| (field.same)(one, other)))
                || pack(one).is_some_and(|bytes| Some(bytes) == pack(other))
        };
        let found = self.relay.verify(&is_same)?;
        let keys = found.differing();
        Ok(json!({
            "rows_checked": found.rows_checked(),
            "differing": keys.len(),
            "keys": to_json(&&keys[..keys.len().min(LISTED_KEYS)])?,
        }))
    }

    fn reload(&self) -> Result<Value> {
        let table = self.relay.table();
        table.reload().map(|()| json!({"rows_held": table.stats().rows_held}))
    }
}

/// A text key stands in a URL as it is, and any other as JSON.
fn key_from<K: DeserializeOwned>(text: &str) -> Result<K> {
    serde_json::from_value(json!(text)).or_else(|_| Format::Json.decode(text.as_bytes(), "a key"))
}

fn rows_json<R: Serialize>(rows: &[Arc<R>]) -> Result<Vec<Value>> {
    rows.iter().map(|row| to_json(&**row)).collect()
}

fn to_json(value: &impl Serialize) -> Result<Value> {
    serde_json::to_value(value)
        .map_err(|_| Error::new(ErrorKind::Persistence, "a row cannot be written as JSON"))
}
