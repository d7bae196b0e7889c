//! What one SSD's policy hears from the [predictor](crate::policy::predict), and tells it.

use super::Ssd;
use super::expectations::{Expectation, Term};
use super::records::Name;
use crate::policy::ids::Moment;

impl Ssd {
    pub fn takes_guesses(&self) -> bool {
        self.settings.rule.takes_guesses()
    }

    /// Replaces what is expected of a title.
    pub fn expect(&mut self, now: Moment, name: Name, expectation: Option<Expectation>) {
        let expected = &mut self.stored_titles.outlook.expected;
        match expectation {
            Some(expectation) => expected.insert(name, expectation),
            None => expected.remove(&name),
        };
        self.stored_titles.appraise_title(now.seconds(), name);
    }

    /// What a guess may write now.
    pub fn budget_for(&mut self, now: Moment, term: Term) -> u64 {
        let reserve = term.reserve(self.budget.limit().unwrap_or(0));
        self.budget.remaining_for_data(now).saturating_sub(reserve)
    }
}
