use daytank_model::{Error, FeedStatus, Moment, Subscription};

/// Word on one subscription that came without a poll.
#[derive(Debug)]
#[non_exhaustive]
pub struct Delivery {
    /// What it answers. It is ignored if the cache's cursor has moved on since.
    pub asked: Subscription,
    /// What changed, unless nothing is known.
    pub status: Option<FeedStatus>,
    /// The status covers every commit before this moment.
    pub confirmed: Moment,
    /// Why it covers no later ones, if something is wrong.
    pub problem: Option<Error>,
}

impl Delivery {
    /// A delivery that says nothing yet.
    pub fn new(asked: Subscription) -> Self {
        Self { asked, status: None, confirmed: Moment::default(), problem: None }
    }
}
