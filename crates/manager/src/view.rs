//! One moment of several tables, and what is built on it: ordered reads, derived values and changes.

mod changes;
mod derived;
mod derived_builder;
mod derived_store;
mod moment;
mod ordered;
mod reads;
mod table_view;

pub use changes::{Changes, Step};
pub use derived::Derived;
pub use derived_builder::DerivedBuilder;
pub(crate) use moment::LOAD_WAIT;
pub use moment::View;
pub use ordered::Ordered;
pub use table_view::TableView;
