//! Turns a run of results into a verdict.

use lb_model::config::Timing;
use lb_model::plan::Health;

#[derive(Clone, Copy, Debug)]
pub struct Tally {
    pub health: Health,
    /// Results in a row that speak against `health`.
    streak: u8,
    /// Until then, one success is enough.
    has_been_up: bool,
}

impl Tally {
    pub fn from(health: Health) -> Self {
        let health = if health == Health::Unchecked { Health::Up } else { health };
        Self { health, streak: 0, has_been_up: health != Health::Pending }
    }

    /// Whether the backend is up, and its last attempt failed.
    pub fn is_failing(self) -> bool {
        self.health == Health::Up && self.streak > 0
    }

    pub fn count(&mut self, passed: bool, timing: &Timing) {
        let result = if passed { Health::Up } else { Health::Down };
        let needed = match (self.has_been_up, passed) {
            (false, _) => 1,
            (true, true) => timing.rise.get(),
            (true, false) => timing.fall.get(),
        };
        self.streak = if result == self.health { 0 } else { self.streak + 1 };
        if self.streak >= needed {
            *self = Self { health: result, streak: 0, has_been_up: self.has_been_up || passed };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdicts(start: Health, results: &str) -> String {
        let mut tally = Tally::from(start);
        let verdict = |result| {
            tally.count(result == '+', &Timing::default());
            if tally.health == Health::Up { 'U' } else { 'D' }
        };
        results.chars().map(verdict).collect()
    }

    #[test]
    fn rise_and_fall_count_results_in_a_row() {
        assert_eq!(verdicts(Health::Up, "--+---+-++"), "UUUUUDDDDU");
        assert_eq!(verdicts(Health::Down, "++"), "DU");
    }

    #[test]
    fn a_new_backend_needs_one_success() {
        assert_eq!(verdicts(Health::Pending, "+"), "U");
        assert_eq!(verdicts(Health::Pending, "--+---+"), "DDUUUDD");
    }
}
