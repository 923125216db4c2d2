//! A row as a caller gives it in JSON.
//!
//! serde may skip, rename, default or round any field, so a row read from JSON is never stored in
//! place of another. It only supplies the fields that the caller changed.

use daytank_model::row_codec::{FieldCodec, FieldPart, RowCodec};
use daytank_model::{Error, ErrorKind, Result, Row, described};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

type Object = Map<String, Value>;

/// The one name in the object of a model that serde writes as a list or a single value.
const WHOLE: &str = "\0";

pub(super) struct JsonRow<'a, R: Row> {
    codec: &'a RowCodec<R>,
    /// Each field is under the first name that serde reads it by.
    given: Object,
}

impl<'a, R: Row<Key: DeserializeOwned> + Serialize + DeserializeOwned> JsonRow<'a, R> {
    pub(super) fn new(codec: &'a RowCodec<R>, value: Value) -> Result<Self> {
        let mut row = Self { codec, given: Object::new() };
        row.given = match value {
            Value::Object(object) => row.renamed(object),
            // serde also takes a list of the fields.
            other => row.shown(&R::deserialize(other).map_err(misfit)?)?,
        };
        Ok(row)
    }

    /// A new row, in which serde fills in what was left out.
    pub(super) fn whole(&self) -> Result<R> {
        let row = self.parse(&self.given).map_err(|error| self.misspelt(error))?;
        self.read_names(&self.given, &row, self.given.keys(), &Object::new()).map(|_| row)
    }

    /// The key, which is needed before the fields that were left out are known.
    pub(super) fn key(&self) -> Result<R::Key> {
        let is_key = |field: &&FieldCodec<R>| matches!(field.part, FieldPart::Key(_));
        let mut fields = Vec::from_iter(self.fields().filter(is_key));
        fields.sort_by_key(|field| if let FieldPart::Key(at) = field.part { at } else { 0 });
        let whole = self.parse(&self.given).map(|row| row.key());
        if whole.is_ok() && fields.iter().all(|field| !field.read_as.is_empty()) {
            return whole;
        }
        let parts =
            fields.iter().map(|field| self.given.get(name_of(field)).ok_or_else(|| missing(field)));
        let readings =
            match &parts.collect::<Result<Vec<_>>>().map_err(|error| self.misspelt(error))?[..] {
                // A model may write its numbers as text.
                [Value::String(text)] => {
                    vec![json!(text), serde_json::from_str(text).unwrap_or_default()]
                }
                [only] => vec![json!(only)],
                parts => vec![json!(parts)],
            };
        readings.into_iter().find_map(|it| serde_json::from_value(it).ok()).map_or(whole, Ok)
    }

    /// `current` with the caller's changes, or `None` if those were made to another version of it, or
    /// with `checks_primary`, to an earlier row under its key.
    pub(super) fn applied_to(&self, current: &R, checks_primary: bool) -> Result<Option<R>> {
        let shown = self.shown(current)?;
        let mut changes = self.given.clone();
        changes.retain(|name, value| !shown.get(name).is_some_and(|own| is_as_shown(value, own)));
        let (mut object, before) = self.readable(current, &shown)?;
        let base = object.clone();
        object.extend(changes.clone());
        let mut after = self.parse(&object)?;
        let named = self.read_names(&object, &after, changes.keys(), &shown)?;
        // A default such as the time differs from one reading to the next.
        let again = self.parse(&base)?;
        let is_changed = |field: &&FieldCodec<R>| {
            named.contains(&name_of(field))
                || ((field.same)(&before, &again) && !(field.same)(&before, &after))
        };
        let changed = Vec::from_iter(self.fields().filter(is_changed));

        if let Some(version) = self.fields().find(|field| field.part == FieldPart::Version)
            && shown.contains_key(name_of(version))
        {
            self.given.get(name_of(version)).ok_or_else(|| missing(version))?;
            if version.read_as.is_empty() && changes.contains_key(name_of(version)) {
                return Ok(None);
            }
        }
        let mut row = self.codec.row.unpack_one(&self.codec.row.pack_all([current])?)?;
        for field in changed {
            match field.part {
                FieldPart::Data => (field.swap)(&mut row, &mut after),
                FieldPart::Primary if !checks_primary => {}
                _ if (field.same)(current, &after) => {}
                _ => return Ok(None),
            }
        }
        Ok(Some(row))
    }

    /// An object that serde reads, and its row. Where what is shown will not do, as when it lacks a
    /// field that is only ever written, the fields' own values stand in.
    fn readable(&self, current: &R, shown: &Object) -> Result<(Object, R)> {
        let mut object = shown.clone();
        for replaces in [false, true] {
            if let Ok(row) = self.parse(&object) {
                return Ok((object, row));
            }
            for field in self.fields().filter(|field| !field.read_as.is_empty()) {
                let bytes = (field.describe)(current)?;
                // JSON has no NaN or infinity, and shows them as null.
                let is_unreal = described::decode::<f64>(&bytes).is_ok_and(|it| !it.is_finite());
                if let Some(own) = is_unreal.then(|| json!(0.0)).or(described::decode(&bytes).ok())
                    && (replaces || is_unreal || !object.contains_key(name_of(field)))
                {
                    object.insert(name_of(field).to_owned(), own);
                }
            }
        }
        self.parse(&object).map(|row| (object, row))
    }

    /// Those of `names` that serde read to make `row`. Any other has to be one that a read shows.
    fn read_names<'n>(
        &self,
        object: &Object,
        row: &R,
        names: impl Iterator<Item = &'n String>,
        shown: &Object,
    ) -> Result<Vec<&'n str>> {
        let (again, also_shown, mut read) = (self.parse(object)?, self.shown(row)?, Vec::new());
        let mut spoilt = object.clone();
        for name in names {
            // serde tells nobody what it passes over, so a name is tried with a value that fits nothing.
            let value = spoilt.insert(name.clone(), json!([[], {"": [null]}, 0.5]));
            let differs = |other: R| {
                self.fields().any(|field| (field.same)(row, &again) && !(field.same)(row, &other))
            };
            if self.parse(&spoilt).ok().is_none_or(differs) {
                read.push(name.as_str());
            } else if !shown.contains_key(name) && !also_shown.contains_key(name) {
                return Err(unknown(name));
            }
            spoilt.insert(name.clone(), value.unwrap_or_default());
        }
        Ok(read)
    }

    /// A field is most often missing because it is misspelt.
    fn misspelt(&self, error: Error) -> Error {
        let is_stray = |name: &&String| self.fields().all(|field| name_of(field) != *name);
        match self.given.keys().find(is_stray) {
            Some(name) if error.to_string().starts_with("missing field") => {
                Error::new(error.kind(), format!("{error}; is the field `{name:.200}` misspelt?"))
            }
            _ => error,
        }
    }

    fn parse(&self, object: &Object) -> Result<R> {
        if let Some(whole) = object.get(WHOLE) {
            return R::deserialize(whole).map_err(misfit);
        }
        // A model that denies unknown fields would refuse those that it shows and does not read.
        let is_only_shown = |name: &str| {
            self.fields().any(|it| it.read_as.is_empty() && !it.is_hidden && it.written_as == name)
        };
        R::deserialize(object).or_else(|error| {
            let mut rest = object.clone();
            rest.retain(|name, _| !is_only_shown(name));
            let is_unknown = error.to_string().starts_with("unknown field");
            if is_unknown { R::deserialize(&rest).map_err(misfit) } else { Err(misfit(error)) }
        })
    }

    fn shown(&self, row: &R) -> Result<Object> {
        match serde_json::to_value(row) {
            Ok(Value::Object(object)) => Ok(self.renamed(object)),
            Ok(other) => Ok(Object::from_iter([(WHOLE.to_owned(), other)])),
            Err(_) => Err(Error::new(ErrorKind::Encoding, "a row cannot be written as JSON")),
        }
    }

    fn renamed(&self, object: Object) -> Object {
        let rename = |(name, value): (String, Value)| {
            let field = self.fields().find(|field| field.read_as.contains(&&*name));
            let field = field.or_else(|| self.fields().find(|field| field.written_as == name));
            (field.map_or(name, |field| name_of(field).to_owned()), value)
        };
        // A caller may send back what it read, and beside it a new value under the name that is read.
        let mut pairs = Vec::from_iter(object);
        pairs.sort_by_key(|(name, _)| self.fields().all(|field| field.written_as != name));
        pairs.into_iter().map(rename).collect()
    }

    fn fields(&self) -> impl Iterator<Item = &'a FieldCodec<R>> + use<'a, R> {
        self.codec.fields.iter()
    }
}

fn name_of<R>(field: &FieldCodec<R>) -> &'static str {
    field.read_as.first().unwrap_or(&field.written_as)
}

/// The parser can be off in a number's last digit, even for one that was sent back untouched.
fn is_as_shown(given: &Value, shown: &Value) -> bool {
    given == shown || serde_json::from_str::<Value>(&shown.to_string()).is_ok_and(|it| it == *given)
}

fn missing<R>(field: &FieldCodec<R>) -> Error {
    Error::new(ErrorKind::Encoding, format!("missing field `{}`", name_of(field)))
}

fn unknown(name: &str) -> Error {
    Error::new(ErrorKind::Encoding, format!("unknown field `{name:.200}`"))
}

/// Most of serde's messages quote the value, so only those that name a field are passed on.
fn misfit(error: serde_json::Error) -> Error {
    let text = Some(error.to_string());
    let text = text.filter(|it| it.starts_with("missing field") || it.starts_with("unknown field"));
    Error::new(ErrorKind::Encoding, text.unwrap_or_else(|| "a value does not fit its field".into()))
}
