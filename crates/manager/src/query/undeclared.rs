//! A query that is only a closure, and names its tables each time that it runs.

use std::sync::Arc;

use daytank_model::{Filter, QueryPlan, QuerySource, Result, Reuse, ValueFeed};

pub(super) struct Undeclared<F>(pub(super) F);

struct Tables(Vec<String>);

impl<T, F: Fn() -> Result<(Vec<T>, Vec<String>)>> QuerySource<T> for Undeclared<F> {
    fn learn(&self, _narrows: bool) -> Result<(Vec<T>, Arc<dyn QueryPlan>)> {
        self.0().map(|(rows, tables)| (rows, Arc::new(Tables(tables)) as _))
    }

    fn run(&self, _plan: &dyn QueryPlan) -> Result<Option<Vec<T>>> {
        Ok(None)
    }

    fn value_feed(&self, _topic: &str) -> Result<Option<Arc<dyn ValueFeed>>> {
        Ok(None)
    }
}

impl QueryPlan for Tables {
    fn topics(&self) -> &[String] {
        &self.0
    }

    fn filters(&self, _key: &str) -> Vec<Filter> {
        vec![Filter::Whole(None, "the query has no SQL"); self.0.len()]
    }

    fn reuse(&self) -> Reuse {
        Reuse::Never
    }

    fn size(&self) -> usize {
        0
    }
}
