//! Keeps a decoder's stack, memory and work in proportion to its input.
//!
//! Left alone, serde recurses as deep as the bytes say, and reserves what each length claims. These
//! wrappers sit between a format and a type, and pass everything else through.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::marker::PhantomData;

use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

/// Each struct, collection, enum, `Some` and newtype is a level.
const MAX_DEPTH: usize = 256;

/// An item such as `()` takes no bytes, so a true length can be above that of the input.
const MAX_EMPTY_ITEMS: usize = 1 << 16;

/// Decodes a `T` from bytes that may be false. Text and bytes are asked for by reference, so give it a
/// deserializer that borrows.
#[derive(Debug)]
pub struct Bounded<T>(Allowance, PhantomData<T>);

#[derive(Debug)]
struct Allowance {
    max_items: usize,
    /// How many more items room may be reserved for.
    unreserved: Cell<usize>,
    /// For each null still to come, how many `Some`s the format has left off it.
    somes: RefCell<std::vec::IntoIter<u8>>,
}

/// A null inside this many `Some`s.
struct Null<E>(u8, PhantomData<E>);

/// Any of serde's parties, at some depth of the value.
struct Within<'a, T> {
    inner: T,
    allowance: &'a Allowance,
    depth: usize,
}

impl<T> Bounded<T> {
    /// The bounds for this input.
    pub fn new(input: &[u8]) -> Self {
        let max_items = input.len().saturating_add(MAX_EMPTY_ITEMS);
        let unreserved = Cell::new(input.len());
        Self(Allowance { max_items, unreserved, somes: RefCell::default() }, PhantomData)
    }

    /// Puts each null in turn inside this many `Some`s.
    pub(crate) fn with_somes(self, somes: &[u8]) -> Self {
        self.0.somes.replace(Vec::from(somes).into_iter());
        self
    }
}

impl<'de, T: Deserialize<'de>> DeserializeSeed<'de> for Bounded<T> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, inner: D) -> Result<T, D::Error> {
        T::deserialize(Within { inner, allowance: &self.0, depth: 0 })
    }
}

impl<'a, T> Within<'a, T> {
    fn beside<U>(&self, inner: U) -> Within<'a, U> {
        Within { inner, allowance: self.allowance, depth: self.depth }
    }

    fn below<U, E: Error>(&self, items: Option<usize>, inner: U) -> Result<Within<'a, U>, E> {
        if self.depth == MAX_DEPTH || items > Some(self.allowance.max_items) {
            return Err(E::custom("the value is nested too deeply, or has a false length"));
        }
        Ok(Within { inner, allowance: self.allowance, depth: self.depth + 1 })
    }

    fn next_null<E>(&self) -> Option<Null<E>> {
        let somes = self.allowance.somes.borrow_mut().next()?;
        Some(Null(somes.checked_sub(1)?, PhantomData))
    }

    fn reserve(&self, items: Option<usize>) -> Option<usize> {
        let left = &self.allowance.unreserved;
        let granted = items?.min(left.get());
        left.set(left.get() - granted);
        Some(granted)
    }
}

macro_rules! pass_visitor {
    ($($method:ident($($name:ident: $type:ty),*))+) => {$(
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* visitor: V) -> Result<V::Value, Self::Error> {
            let visitor = self.beside(visitor);
            self.inner.$method($($name,)* visitor)
        }
    )+};
}

macro_rules! pass_value {
    ($($method:ident($($name:ident: $type:ty)?))+) => {$(
        fn $method<E: Error>(self, $($name: $type)?) -> Result<V::Value, E> {
            self.inner.$method($($name)?)
        }
    )+};
}

type Name = &'static str;

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Within<'_, D> {
    type Error = D::Error;

    pass_visitor! {
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_f32() deserialize_f64() deserialize_bool() deserialize_char()
        deserialize_str() deserialize_bytes()
        deserialize_option() deserialize_unit() deserialize_seq() deserialize_map()
        deserialize_any() deserialize_ignored_any() deserialize_identifier()
        deserialize_newtype_struct(name: Name)
        deserialize_tuple(length: usize) deserialize_tuple_struct(name: Name, length: usize)
        deserialize_struct(name: Name, fields: &'static [Name])
        deserialize_enum(name: Name, variants: &'static [Name])
    }

    /// It is visited as a unit, but is no null.
    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        name: Name,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.inner.deserialize_unit_struct(name, visitor)
    }

    /// A format that is asked for an owned string allocates its length before it reads any of it.
    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.deserialize_bytes(visitor)
    }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Within<'_, V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.expecting(f)
    }

    pass_value! {
        visit_i8(n: i8) visit_i16(n: i16) visit_i32(n: i32) visit_i64(n: i64) visit_i128(n: i128)
        visit_u8(n: u8) visit_u16(n: u16) visit_u32(n: u32) visit_u64(n: u64) visit_u128(n: u128)
        visit_f32(n: f32) visit_f64(n: f64) visit_bool(truth: bool) visit_char(letter: char)
        visit_str(text: &str) visit_borrowed_str(text: &'de str)
        visit_bytes(bytes: &[u8]) visit_borrowed_bytes(bytes: &'de [u8])
    }

    fn visit_none<E: Error>(self) -> Result<V::Value, E> {
        match self.next_null() {
            Some(null) => self.inner.visit_some(null),
            None => self.inner.visit_none(),
        }
    }

    fn visit_unit<E: Error>(self) -> Result<V::Value, E> {
        match self.next_null() {
            Some(null) => self.inner.visit_some(null),
            None => self.inner.visit_unit(),
        }
    }

    fn visit_some<D: Deserializer<'de>>(self, value: D) -> Result<V::Value, D::Error> {
        self.below(None, value).and_then(|value| self.inner.visit_some(value))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, value: D) -> Result<V::Value, D::Error> {
        self.below(None, value).and_then(|value| self.inner.visit_newtype_struct(value))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<V::Value, A::Error> {
        self.below(items.size_hint(), items).and_then(|items| self.inner.visit_seq(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<V::Value, A::Error> {
        self.below(entries.size_hint(), entries).and_then(|entries| self.inner.visit_map(entries))
    }

    fn visit_enum<A: EnumAccess<'de>>(self, choice: A) -> Result<V::Value, A::Error> {
        self.below(None, choice).and_then(|choice| self.inner.visit_enum(choice))
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Within<'_, S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, value: D) -> Result<S::Value, D::Error> {
        let value = self.beside(value);
        self.inner.deserialize(value)
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Within<'_, A> {
    type Error = A::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.inner.next_element_seed(self.beside(seed))
    }

    fn size_hint(&self) -> Option<usize> {
        self.reserve(self.inner.size_hint())
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Within<'_, A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.inner.next_key_seed(self.beside(seed))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.next_value_seed(self.beside(seed))
    }

    fn size_hint(&self) -> Option<usize> {
        self.reserve(self.inner.size_hint())
    }
}

impl<'de, 'a, A: EnumAccess<'de>> EnumAccess<'de> for Within<'a, A> {
    type Error = A::Error;
    type Variant = Within<'a, A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (seed, Self { inner, allowance, depth }) = (self.beside(seed), self);
        inner.variant_seed(seed).map(|(name, inner)| (name, Within { inner, allowance, depth }))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Within<'_, A> {
    type Error = A::Error;

    pass_visitor!(tuple_variant(length: usize) struct_variant(fields: &'static [Name]));

    fn unit_variant(self) -> Result<(), A::Error> {
        self.inner.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        let seed = self.beside(seed);
        self.inner.newtype_variant_seed(seed)
    }
}

impl<'de, E: Error> Deserializer<'de> for Null<E> {
    type Error = E;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, E> {
        match self.0.checked_sub(1) {
            Some(somes) => visitor.visit_some(Self(somes, PhantomData)),
            None => visitor.visit_unit(),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, E> {
        if self.0 == 0 { visitor.visit_none() } else { self.deserialize_any(visitor) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: Name,
        visitor: V,
    ) -> Result<V::Value, E> {
        visitor.visit_newtype_struct(self)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}
