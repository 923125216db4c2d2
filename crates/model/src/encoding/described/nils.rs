//! Finds the nils that MessagePack writes for a value.

use std::fmt::{Display, Error};

use serde::ser::{self, Serialize, Serializer};

/// For each nil in turn, how many `Some`s are directly around it.
pub(super) fn of(value: &(impl Serialize + ?Sized)) -> Result<Vec<u8>, Error> {
    let mut found = Vec::new();
    value.serialize(Nils { found: &mut found, somes: 0 }).map(|()| found)
}

struct Nils<'a> {
    found: &'a mut Vec<u8>,
    somes: u8,
}

type Name = &'static str;

macro_rules! leaves {
    ($($method:ident($($type:ty),+))+) => {$(
        fn $method(self $(, _: $type)+) -> Result<(), Error> {
            Ok(())
        }
    )+};
}

macro_rules! openings {
    ($($method:ident($($type:ty),+) $parts:ident)+) => {$(
        type $parts = Self;

        fn $method(self $(, _: $type)+) -> Result<Self, Error> {
            Ok(self)
        }
    )+};
}

impl Serializer for Nils<'_> {
    type Ok = ();
    type Error = Error;

    leaves! {
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64)
        serialize_i128(i128) serialize_u128(u128) serialize_f32(f32) serialize_f64(f64)
        serialize_bool(bool) serialize_char(char) serialize_str(&str) serialize_bytes(&[u8])
        serialize_unit_struct(Name) serialize_unit_variant(Name, u32, Name)
    }

    openings! {
        serialize_seq(Option<usize>) SerializeSeq
        serialize_map(Option<usize>) SerializeMap
        serialize_tuple(usize) SerializeTuple
        serialize_tuple_struct(Name, usize) SerializeTupleStruct
        serialize_struct(Name, usize) SerializeStruct
        serialize_tuple_variant(Name, u32, Name, usize) SerializeTupleVariant
        serialize_struct_variant(Name, u32, Name, usize) SerializeStructVariant
    }

    fn collect_str<T: Display + ?Sized>(self, _: &T) -> Result<(), Error> {
        Ok(())
    }

    fn serialize_none(self) -> Result<(), Error> {
        self.serialize_unit()
    }

    fn serialize_unit(self) -> Result<(), Error> {
        self.found.push(self.somes);
        Ok(())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        value.serialize(Self { somes: self.somes.checked_add(1).ok_or(Error)?, ..self })
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: Name,
        value: &T,
    ) -> Result<(), Error> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        _: u32,
        _: Name,
        value: &T,
    ) -> Result<(), Error> {
        value.serialize(Self { somes: 0, ..self })
    }
}

/// Implements serde's traits for the parts of compound values.
macro_rules! parts {
    ($($trait:ident: $($method:ident($($name:ty)?))+;)+) => {$(
        impl ser::$trait for Nils<'_> {
            type Ok = ();
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? part: &T) -> Result<(), Error> {
                part.serialize(Nils { found: self.found, somes: 0 })
            })+

            fn end(self) -> Result<(), Error> {
                Ok(())
            }
        }
    )+};
}

parts! {
    SerializeSeq: serialize_element();
    SerializeMap: serialize_key() serialize_value();
    SerializeTuple: serialize_element();
    SerializeTupleStruct: serialize_field();
    SerializeTupleVariant: serialize_field();
    SerializeStruct: serialize_field(Name);
    SerializeStructVariant: serialize_field(Name);
}
