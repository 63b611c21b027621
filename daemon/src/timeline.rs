//! The time that queries took in each recent second, for the console.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

const KEPT_SECONDS: u64 = 3600;

/// The seconds since 1970, the queries that ended in that second, their total time and the longest.
type Second = (u64, u64, f64, f64);

#[derive(Default)]
pub(crate) struct Timeline(Mutex<VecDeque<Second>>);

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl Timeline {
    pub(crate) fn add(&self, time: Duration) {
        let now = now();
        let time = time.as_secs_f64();
        let mut seconds = self.0.lock();
        match seconds.back_mut() {
            Some((second, count, total, longest)) if *second >= now => {
                (*count, *total, *longest) = (*count + 1, *total + time, longest.max(time))
            }
            _ => seconds.push_back((now, 1, time, time)),
        }
        while seconds.pop_front_if(|oldest| oldest.0 + KEPT_SECONDS < now).is_some() {}
    }

    /// The present second, and those that had a query.
    pub(crate) fn recent(&self) -> (u64, VecDeque<Second>) {
        (now(), self.0.lock().clone())
    }
}
