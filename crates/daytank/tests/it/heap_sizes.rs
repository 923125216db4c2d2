//! What a byte budget charges for a row.

use daytank::{Cached, HeapSize, Row};
use diesel::prelude::*;

use crate::accounts::{position, positions};

#[derive(serde::Serialize)]
struct Serialized(String);

pub(crate) struct Opaque(String);

impl From<String> for Serialized {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl From<String> for Opaque {
    fn from(text: String) -> Self {
        Self(text)
    }
}

macro_rules! model {
    ($(#[$of_struct:meta])* $name:ident { $(#[$of_field:meta])* $field:ty }) => {
        #[derive(Queryable, Cached)]
        #[diesel(table_name = positions)]
        $(#[$of_struct])*
        pub(crate) struct $name {
            id: i64,
            #[diesel(deserialize_as = String)]
            $(#[$of_field])*
            account: $field,
        }
    };
}

model!(BySerde { Serialized });
model!(Guessed { Opaque });
model!(ByField {
    #[daytank(heap_size = length)]
    Opaque
});
model!(
    #[daytank(heap_size = twice_the_length)]
    ByStruct { Opaque }
);

fn length(text: &Opaque) -> usize {
    text.0.len()
}

fn twice_the_length(row: &ByStruct) -> usize {
    2 * length(&row.account)
}

#[test]
fn a_field_is_measured_in_the_best_way_that_its_type_allows() {
    let text = || "x".repeat(10_000);
    for size in
        [position(1, &text(), 0).heap_size(), BySerde { id: 1, account: text().into() }.heap_size()]
    {
        assert!((10_000..10_064).contains(&size), "{size}");
    }
    assert_eq!(Guessed { id: 1, account: text().into() }.heap_size(), 64);
    assert_eq!(ByField { id: 1, account: text().into() }.heap_size(), 10_000);
    assert_eq!(ByStruct { id: 1, account: text().into() }.heap_size(), 20_000);
    let unmeasured =
        [BySerde::unmeasured_field, ByField::unmeasured_field, ByStruct::unmeasured_field];
    assert_eq!(unmeasured.map(|field| field()), [None; 3]);
}
