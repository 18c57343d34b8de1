//! `cron`: parses a schedule, and finds its times.

use std::time;

use croner::{Cron, errors::CronError, parser::CronParser};
use limpet_crds::{Duration, FieldError, InvalidDuration, Missed, Timestamp};

#[derive(Debug)]
pub struct Schedule {
    times: Times,
    zone: String,
    /// Text that differs between schedules that do. It is stored, to detect an edit.
    pub fingerprint: String,
    /// Whether the latest of the times that were missed still fires.
    pub fires_missed: bool,
}

#[derive(Debug)]
enum Times {
    Calendar(Box<Cron>),
    /// An interval in seconds, from the last time or from when the schedule was set.
    Every(u64),
}

/// Why a schedule is not valid. The text completes a sentence that begins with the schedule.
#[derive(Debug, thiserror::Error)]
enum ScheduleError {
    #[error("names a time zone; take that out, and set timeZone: {0}")]
    HasTimeZone(String),
    #[error("is wrong: {0}")]
    Interval(InvalidDuration),
    #[error("is not a cron line: {0}")]
    Syntax(CronError),
    #[error("never comes")]
    NeverComes,
}

impl Times {
    fn parse(schedule: &str) -> Result<Self, ScheduleError> {
        if let Some(rest) = schedule.strip_prefix("CRON_TZ=").or_else(|| schedule.strip_prefix("TZ=")) {
            let zone = rest.split_whitespace().next().unwrap_or_default();
            return Err(ScheduleError::HasTimeZone(zone.into()));
        }
        if let Some(interval) = schedule.strip_prefix("@every") {
            let interval = Duration(interval.trim().into()).parse().map_err(ScheduleError::Interval)?;
            // As in a CronJob, an interval is whole seconds, and at least one.
            return Ok(Self::Every(interval.as_secs().max(1)));
        }
        // A CronJob takes `?` for `*` in any field, and `0/5` for `0-59/5`.
        let parser = CronParser::builder().sloppy_ranges(true).build();
        match parser.parse(&schedule.replace('?', "*")) {
            Ok(cron) => Ok(Self::Calendar(Box::new(cron))),
            Err(error) => Err(ScheduleError::Syntax(error)),
        }
    }
}

impl Schedule {
    pub fn compile(given: &limpet_crds::Cron) -> Result<Self, FieldError> {
        let wrong =
            |problem: ScheduleError| FieldError::new("spec.cron.schedule", format!("{:?} {problem}", given.schedule));
        let times = Times::parse(given.schedule.trim()).map_err(wrong)?;
        let zone = given.time_zone.clone().unwrap_or_else(|| "UTC".into());
        let fingerprint = format!("{} {zone}", given.schedule);
        let schedule =
            Self { times, zone, fingerprint, fires_missed: given.missed.unwrap_or_default() == Missed::Latest };
        if schedule.zoned(Timestamp::default()).is_none() {
            let problem = format!("{:?} is not a time zone such as Europe/Berlin or UTC", schedule.zone);
            return Err(FieldError::new("spec.cron.timeZone", problem));
        }
        match schedule.after(Timestamp::default()) {
            Some(_) => Ok(schedule),
            None => Err(wrong(ScheduleError::NeverComes)),
        }
    }

    fn zoned(&self, time: Timestamp) -> Option<jiff::ZonedDateTime> {
        jiff::Timestamp::from_second(time.as_millis() / 1000).ok()?.in_tz(&self.zone).ok()
    }

    /// Returns the first scheduled time after `time`.
    pub fn after(&self, time: Timestamp) -> Option<Timestamp> {
        match &self.times {
            Times::Calendar(cron) => {
                let next = cron.find_next_occurrence(&self.zoned(time)?, false).ok()?;
                Some(Timestamp::from_millis(next.timestamp().as_millisecond()))
            }
            Times::Every(seconds) => {
                let whole_second = Timestamp::from_millis(time.as_millis() / 1000 * 1000);
                Some(whole_second + time::Duration::from_secs(*seconds))
            }
        }
    }

    /// Returns the last scheduled time after `from` and up to `now`. It only searches forwards, to agree with
    /// [`Self::after`].
    pub fn latest(&self, from: Timestamp, now: Timestamp) -> Option<Timestamp> {
        let has_come = |time: Timestamp| self.after(time).filter(|next| *next <= now);
        let mut latest = has_come(from)?;
        if let Times::Every(seconds) = self.times {
            return Some(latest + time::Duration::from_secs(now.since(latest).as_secs() / seconds * seconds));
        }
        // A long outage of a frequent schedule is crossed by bisection.
        let mut leap = now.since(latest) / 2;
        while leap.as_secs() > 86_400 || (leap.as_secs() > 1 && has_come(latest).is_some()) {
            latest = has_come(latest + leap).unwrap_or(latest);
            leap /= 2;
        }
        std::iter::successors(Some(latest), |time| has_come(*time)).last()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn schedule(text: &str) -> Result<Schedule, FieldError> {
        Schedule::compile(&limpet_crds::Cron { schedule: text.into(), time_zone: None, missed: None })
    }

    fn at(time: &str) -> Timestamp {
        serde_json::from_value(format!("2030-01-{time}Z").into()).unwrap()
    }

    #[test]
    fn a_schedule_takes_what_a_cron_job_takes() {
        for (text, next) in [
            ("0/5 * * * *", "01T10:10:00"),
            ("3/20 ? ? * ?", "01T10:23:00"),
            ("0 9 * jan mon-fri", "02T09:00:00"),
            ("@midnight", "02T00:00:00"),
            ("@every 1h30m", "01T11:37:30"),
            ("@every 10ms", "01T10:07:31"),
        ] {
            assert_eq!(schedule(text).unwrap().after(at("01T10:07:30.400")), Some(at(next)), "{text}");
        }
    }

    #[test]
    fn an_interval_keeps_its_beat_across_an_outage() {
        let hourly = schedule("@every 1h").unwrap();
        assert_eq!(hourly.latest(at("01T10:07:30"), at("01T11:07:29")), None);
        assert_eq!(hourly.latest(at("01T10:07:30"), at("09T15:00:00")), Some(at("09T14:07:30")));
    }

    #[test]
    fn a_zone_in_the_schedule_points_to_its_field() {
        for text in ["CRON_TZ=Europe/Lisbon 0 2 * * *", "TZ=Europe/Lisbon @daily"] {
            assert!(schedule(text).unwrap_err().problem.ends_with("set timeZone: Europe/Lisbon"));
        }
    }
}
