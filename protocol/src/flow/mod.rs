//! Flow control: whose message goes next, and when a receiver may slow its publishers.

mod fair_queue;
mod notice;
mod pace;
mod pacer;

pub use fair_queue::{FairQueue, Weighted};
pub use notice::{Level, Notice};
pub use pace::Pace;
pub use pacer::Pacer;
