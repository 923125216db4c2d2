//! A row that came from one of two drivers.

use std::ops::Range;

use diesel::QueryResult;
use diesel::pg::{Pg, PgValue};
use diesel::row::{Field, PartialRow, Row, RowIndex, RowSealed};

/// A cursor, a row or a field.
#[derive(Debug)]
pub enum Either<L, A> {
    Libpq(L),
    Async(A),
}

macro_rules! either {
    ($value:expr, $inner:ident => $body:expr) => {
        match $value {
            Either::Libpq($inner) => $body,
            Either::Async($inner) => $body,
        }
    };
}

impl<L, A, LibpqRow, AsyncRow> Iterator for Either<L, A>
where
    L: Iterator<Item = QueryResult<LibpqRow>>,
    A: Iterator<Item = AsyncRow>,
{
    type Item = QueryResult<Either<LibpqRow, AsyncRow>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some(match self {
            Self::Libpq(rows) => rows.next()?.map(Either::Libpq),
            Self::Async(rows) => Ok(Either::Async(rows.next()?)),
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        either!(self, rows => rows.size_hint())
    }
}

impl<L, A> RowSealed for Either<L, A> {}

impl<I, L: RowIndex<I>, A: RowIndex<I>> RowIndex<I> for Either<L, A> {
    #[inline]
    fn idx(&self, index: I) -> Option<usize> {
        either!(self, row => row.idx(index))
    }
}

impl<'a, L: Row<'a, Pg>, A: Row<'a, Pg>> Row<'a, Pg> for Either<L, A> {
    type Field<'f>
        = Either<L::Field<'f>, A::Field<'f>>
    where
        'a: 'f,
        Self: 'f;
    type InnerPartialRow = Self;

    fn field_count(&self) -> usize {
        either!(self, row => row.field_count())
    }

    #[inline]
    fn get<'b, I>(&'b self, index: I) -> Option<Self::Field<'b>>
    where
        'a: 'b,
        Self: RowIndex<I>,
    {
        let position = self.idx(index)?;
        match self {
            Self::Libpq(row) => row.get(position).map(Either::Libpq),
            Self::Async(row) => row.get(position).map(Either::Async),
        }
    }

    fn partial_row(&self, range: Range<usize>) -> PartialRow<'_, Self> {
        PartialRow::new(self, range)
    }
}

impl<'a, L: Field<'a, Pg>, A: Field<'a, Pg>> Field<'a, Pg> for Either<L, A> {
    fn field_name(&self) -> Option<&str> {
        either!(self, field => field.field_name())
    }

    #[inline]
    fn value(&self) -> Option<PgValue<'_>> {
        either!(self, field => field.value())
    }
}
