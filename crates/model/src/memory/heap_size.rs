use std::hash::{Hash, Hasher};
use std::io;

use serde::Serialize;

/// An estimate of the bytes that a value owns on the heap, for memory budgets.
///
/// The derives add this up over a struct's fields. A field that lacks it counts as its serialised
/// size, or as 64 bytes if it cannot be serialised either.
pub trait HeapSize {
    /// The bytes owned beyond `size_of::<Self>()`.
    fn heap_size(&self) -> usize;
}

/// The heap bytes of a key or index value, found from the text and bytes that it feeds a hasher.
/// This spares key types one more trait to implement.
#[doc(hidden)]
pub fn key_heap_size(key: &impl Hash) -> usize {
    let mut counter = SliceCounter(0);
    key.hash(&mut counter);
    counter.0
}

/// The heap bytes of a value that has no [`HeapSize`], found from the length of its encoding.
#[doc(hidden)]
pub fn serialized_heap_size<T: Serialize>(value: &T) -> usize {
    let mut counter = ByteCounter(0);
    // A value that fails half way counts for that half.
    let _ = rmp_serde::encode::write_named(&mut counter, value);
    allocation(counter.0)
}

/// What a typical allocator takes for a request: a header, and rounding up to 16 bytes.
fn allocation(bytes: usize) -> usize {
    if bytes == 0 { 0 } else { (bytes + 8).next_multiple_of(16).max(32) }
}

struct ByteCounter(usize);

impl io::Write for ByteCounter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct SliceCounter(usize);

macro_rules! held_inline {
    ($($method:ident: $number:ty),+) => {$(fn $method(&mut self, _: $number) {})+};
}

impl Hasher for SliceCounter {
    fn write(&mut self, bytes: &[u8]) {
        self.0 += allocation(bytes.len());
    }

    held_inline!(write_u8: u8, write_u16: u16, write_u32: u32, write_u64: u64, write_usize: usize);

    fn finish(&self) -> u64 {
        self.0 as u64
    }
}

macro_rules! owns_nothing {
    ($($plain:ty),+) => {$(
        impl HeapSize for $plain {
            fn heap_size(&self) -> usize {
                0
            }
        }
    )+};
}

owns_nothing!(bool, char, f32, f64, i8, i16, i32, i64, i128, u8, u16, u32, u64, u128, usize);
owns_nothing!(std::time::SystemTime, std::time::Duration, std::net::IpAddr);

#[cfg(feature = "chrono")]
owns_nothing!(
    chrono::NaiveDate,
    chrono::NaiveTime,
    chrono::NaiveDateTime,
    chrono::DateTime<chrono::Utc>,
    chrono::DateTime<chrono::FixedOffset>,
    chrono::TimeDelta
);
#[cfg(feature = "uuid")]
owns_nothing!(uuid::Uuid);

impl HeapSize for String {
    fn heap_size(&self) -> usize {
        allocation(self.capacity())
    }
}

impl<T: HeapSize> HeapSize for Option<T> {
    fn heap_size(&self) -> usize {
        self.as_ref().map_or(0, T::heap_size)
    }
}

impl<T: HeapSize> HeapSize for Box<T> {
    fn heap_size(&self) -> usize {
        allocation(size_of::<T>()) + T::heap_size(self)
    }
}

impl<T: HeapSize> HeapSize for Vec<T> {
    fn heap_size(&self) -> usize {
        allocation(self.capacity() * size_of::<T>()) + self.iter().map(T::heap_size).sum::<usize>()
    }
}

/// For a tuple of this many parts, and each shorter one.
macro_rules! tuples {
    () => {};
    ($first:ident $($part:ident)*) => {
        impl<$first: HeapSize, $($part: HeapSize),*> HeapSize for ($first, $($part,)*) {
            #[allow(non_snake_case)]
            fn heap_size(&self) -> usize {
                let ($first, $($part,)*) = self;
                $first.heap_size() $(+ $part.heap_size())*
            }
        }
        tuples!($($part)*);
    };
}

tuples!(A B C D E F G H I J K L M N O P Q R S T U V W X Y Z A2 B2 C2 D2 E2 F2);

#[cfg(feature = "bigdecimal")]
impl HeapSize for bigdecimal::BigDecimal {
    fn heap_size(&self) -> usize {
        allocation(self.as_bigint_and_scale().0.bits().div_ceil(8) as usize)
    }
}

#[cfg(feature = "serde_json")]
impl HeapSize for serde_json::Value {
    fn heap_size(&self) -> usize {
        // A B-tree node has room for eleven pairs, and is about half full in a large map.
        const NODE: usize = 11 * size_of::<(String, serde_json::Value)>() + 16;
        match self {
            Self::String(text) => text.heap_size(),
            Self::Array(items) => items.heap_size(),
            Self::Object(fields) => {
                let owned = fields.iter().map(|(name, value)| name.heap_size() + value.heap_size());
                fields.len().div_ceil(7) * NODE + owned.sum::<usize>()
            }
            _ => 0,
        }
    }
}
