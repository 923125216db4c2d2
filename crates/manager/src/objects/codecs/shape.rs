//! A hash of what bincode leaves out of a value: the names and types of its parts.
//!
//! Bytes decoded as a changed type give a value whose shape differs from the stored one, even
//! where they happen to fit.

use std::fmt::{Display, Error};

use serde::ser::{self, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(super) fn of(value: &(impl Serialize + ?Sized)) -> Result<u64, Error> {
    value.serialize(Shape(0))
}

#[derive(Clone, Copy)]
struct Shape(u64);

/// The items of a sequence or map. Their shapes are summed, since a `HashMap` has no fixed order.
struct Items(u64);

impl Shape {
    fn with(self, name: &str) -> Self {
        Self(xxh3_64_with_seed(name.as_bytes(), self.0))
    }

    fn then(self, part: &(impl Serialize + ?Sized)) -> Result<Self, Error> {
        Ok(Self(xxh3_64_with_seed(&of(part)?.to_le_bytes(), self.0)))
    }
}

macro_rules! leaves {
    ($($method:ident($($type:ty)?))+) => {$(
        fn $method(self $(, _: $type)?) -> Result<u64, Error> {
            Ok(self.with(stringify!($method)).0)
        }
    )+};
}

type Name = &'static str;

impl Serializer for Shape {
    type Ok = u64;
    type Error = Error;
    type SerializeSeq = Items;
    type SerializeMap = Items;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    leaves! {
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64)
        serialize_i128(i128) serialize_u128(u128) serialize_f32(f32) serialize_f64(f64)
        serialize_bool(bool) serialize_char(char) serialize_str(&str) serialize_bytes(&[u8])
        serialize_none() serialize_unit()
    }

    fn collect_str<T: Display + ?Sized>(self, _: &T) -> Result<u64, Error> {
        self.serialize_str("")
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<u64, Error> {
        self.serialize_newtype_struct("Some", value)
    }

    fn serialize_unit_struct(self, name: Name) -> Result<u64, Error> {
        Ok(self.with(name).0)
    }

    fn serialize_unit_variant(self, name: Name, _: u32, variant: Name) -> Result<u64, Error> {
        Ok(self.with(name).with(variant).0)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: Name,
        value: &T,
    ) -> Result<u64, Error> {
        Ok(self.with(name).then(value)?.0)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: Name,
        _: u32,
        variant: Name,
        value: &T,
    ) -> Result<u64, Error> {
        self.with(name).serialize_newtype_struct(variant, value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Items, Error> {
        Ok(Items(self.with("sequence").0))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Items, Error> {
        Ok(Items(self.with("map").0))
    }

    fn serialize_tuple(self, _: usize) -> Result<Self, Error> {
        Ok(self.with("tuple"))
    }

    fn serialize_tuple_struct(self, name: Name, _: usize) -> Result<Self, Error> {
        Ok(self.with(name))
    }

    fn serialize_struct(self, name: Name, _: usize) -> Result<Self, Error> {
        Ok(self.with(name))
    }

    fn serialize_tuple_variant(
        self,
        name: Name,
        _: u32,
        variant: Name,
        _: usize,
    ) -> Result<Self, Error> {
        Ok(self.with(name).with(variant))
    }

    fn serialize_struct_variant(
        self,
        name: Name,
        _: u32,
        variant: Name,
        _: usize,
    ) -> Result<Self, Error> {
        Ok(self.with(name).with(variant))
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// Implements one of serde's traits for the parts of a compound value.
macro_rules! compound {
    ($trait:ident for $type:ty: $($method:ident($this:ident, $($name:ident,)? : $part:ident) $step:expr;)+) => {
        impl ser::$trait for $type {
            type Ok = u64;
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($name: Name,)? $part: &T) -> Result<(), Error> {
                let $this = &*self;
                self.0 = $step;
                Ok(())
            })+

            fn end(self) -> Result<u64, Error> {
                Ok(self.0)
            }
        }
    };
}

compound!(SerializeTuple for Shape: serialize_element(shape, :part) shape.then(part)?.0;);
compound!(SerializeTupleStruct for Shape: serialize_field(shape, :part) shape.then(part)?.0;);
compound!(SerializeTupleVariant for Shape: serialize_field(shape, :part) shape.then(part)?.0;);
compound!(SerializeStruct for Shape:
    serialize_field(shape, name, :part) shape.with(name).then(part)?.0;
);
compound!(SerializeStructVariant for Shape:
    serialize_field(shape, name, :part) shape.with(name).then(part)?.0;
);
compound!(SerializeSeq for Items: serialize_element(sum, :item) sum.0.wrapping_add(of(item)?););
compound!(SerializeMap for Items:
    serialize_key(sum, :key) sum.0.wrapping_add(of(key)?.rotate_left(1));
    serialize_value(sum, :value) sum.0.wrapping_add(of(value)?);
);
