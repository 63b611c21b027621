//! Dates and times that are compared by the digits in their ids, with no text to parse.

use std::cmp::Ordering;

use tropism_storage::{InlineCalendar, TermId};

/// No time zone is further from Greenwich, in minutes.
const MAX_ZONE: i64 = 14 * 60;
const MILLISECONDS_PER_MINUTE: i64 = 60_000;
/// The days before each month of a year that is no leap year, and then those of the whole year.
const DAYS_BEFORE_MONTH: [i64; 13] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365];

/// A legal `xsd:date` or `xsd:dateTime`, from the year 1 on.
#[derive(Clone, Copy)]
pub(crate) struct InlineInstant(InlineCalendar);

fn days_before(year: i64, month: i64) -> i64 {
    let is_leap_year = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    let years = year - 1;
    let in_earlier_years = years * 365 + years / 4 - years / 100 + years / 400;
    in_earlier_years + DAYS_BEFORE_MONTH[month as usize - 1] + i64::from(is_leap_year && month > 2)
}

impl InlineInstant {
    /// `None` also for the rare legal spellings that take more thought, such as the hour 24.
    #[inline]
    pub(crate) fn of(id: TermId) -> Option<Self> {
        let calendar = id.as_calendar()?;
        let [year, month, day, hour, minute, second] = calendar.fields.map(i64::from);
        let is_day = year >= 1
            && (1..=12).contains(&month)
            && day >= 1
            && (day <= 28 || day <= days_before(year, month + 1) - days_before(year, month));
        let is_time = hour < 24 && minute < 60 && second < 60 && (calendar.has_time || calendar.milliseconds.is_none());
        let is_zone = calendar.zone.is_none_or(|zone| i64::from(zone).abs() <= MAX_ZONE);
        (is_day && is_time && is_zone).then_some(Self(calendar))
    }

    /// The year, month, day, hour or minute. A date has only the first three.
    pub(crate) fn field(self, index: usize) -> Option<i64> {
        (self.0.has_time || index < 3).then(|| self.0.fields[index].into())
    }

    /// Since the year 1 began, with a missing time zone taken as UTC.
    fn milliseconds(self) -> i64 {
        let [year, month, day, hour, minute, second] = self.0.fields.map(i64::from);
        let days = days_before(year, month) + day - 1;
        let minutes = (days * 24 + hour) * 60 + minute - i64::from(self.0.zone.unwrap_or(0));
        minutes * MILLISECONDS_PER_MINUTE + second * 1000 + i64::from(self.0.milliseconds.unwrap_or(0))
    }

    /// `None` for different types, and where a missing time zone may matter.
    pub(crate) fn compare(self, other: Self) -> Option<Ordering> {
        let difference = self.milliseconds() - other.milliseconds();
        let is_certain =
            self.0.zone.is_some() == other.0.zone.is_some() || difference.abs() > MAX_ZONE * MILLISECONDS_PER_MINUTE;
        (self.0.has_time == other.0.has_time && is_certain).then(|| difference.cmp(&0))
    }
}

/// The year, month and day that are `days` from an instant, which is given as an index's key has it. Before the year 1
/// and after the year 9999, it is some day beyond all that ids can spell.
pub(crate) fn day_around(instant: f64, days: i64) -> [i64; 3] {
    // A key counts 10^-18 seconds from the start of the year 1.
    let number = ((instant / 1e18 / 86_400.0).floor() as i64).saturating_add(days);
    if number < 0 {
        return if days < 0 { [0; 3] } else { [1; 3] };
    }
    let number = number.min(days_before(10_000, 1));
    // No year is longer, so this one is not too late.
    let mut year = number / 366 + 1;
    while days_before(year + 1, 1) <= number {
        year += 1;
    }
    let month = (1..=12).rfind(|month| days_before(year, *month) <= number).unwrap_or(1);
    [year, month, number - days_before(year, month) + 1]
}
