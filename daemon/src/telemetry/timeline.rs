//! The time that queries took in each recent second, for the console.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

const KEPT_SECONDS: u64 = 3600;

/// The queries that ended in one second.
#[derive(Clone, Copy)]
pub(crate) struct TimelinePoint {
    /// Counted from 1970.
    pub second: u64,
    pub queries: u64,
    pub total_seconds: f64,
    pub longest_seconds: f64,
}

#[derive(Default)]
pub(crate) struct Timeline(Mutex<VecDeque<TimelinePoint>>);

/// The present second, counted from 1970.
pub(crate) fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl Timeline {
    pub(crate) fn add(&self, time: Duration) {
        let now = now();
        let time = time.as_secs_f64();
        let mut points = self.0.lock();
        match points.back_mut() {
            // A clock that has been set back adds to the latest point, which keeps the points in order.
            Some(latest) if latest.second >= now => {
                latest.queries += 1;
                latest.total_seconds += time;
                latest.longest_seconds = latest.longest_seconds.max(time);
            }
            _ => {
                points.push_back(TimelinePoint { second: now, queries: 1, total_seconds: time, longest_seconds: time })
            }
        }
        while points.pop_front_if(|oldest| oldest.second + KEPT_SECONDS < now).is_some() {}
    }

    /// The seconds that had a query, the oldest first.
    pub(crate) fn points(&self) -> VecDeque<TimelinePoint> {
        self.0.lock().clone()
    }
}
