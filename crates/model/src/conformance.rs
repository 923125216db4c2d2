//! The conformance suites. Each tests any implementation of one trait, and names the first rule that
//! it breaks.

mod codec;
mod feed;
mod printer;
mod source;
mod store;
mod tier;

pub use self::codec::check_codec;
pub use self::feed::check_change_feed;
pub use self::printer::check_printer;
pub use self::source::check_row_source;
pub use self::store::check_object_store;
pub use self::tier::check_memory_tier;
use crate::{Error, ErrorKind, Result};

fn ensure(holds: bool, rule: &str) -> Result<()> {
    holds.then_some(()).ok_or_else(|| {
        Error::new(ErrorKind::Persistence, format!("it breaks the rule that {rule}"))
    })
}
