//! A store with an advisor that runs only when it is told to.

use std::time::Duration;

use tropism_adapt::{AdaptOptions, Adaptation, BuildRequest, Built, Mode, SampleQuery, Technique};
use tropism_query::{Query, QueryReport};

use super::{Fixture, PREFIXES};

impl Fixture {
    pub(crate) fn adapt(&mut self, budget: u64, techniques: &str) -> Adaptation {
        let techniques = Technique::parse_list(techniques).unwrap();
        let options = AdaptOptions { mode: Mode::Manual, techniques, budget, ..AdaptOptions::default() };
        let adaptation = Adaptation::start(self.store.clone(), options).unwrap();
        self.options.derived = adaptation.derived();
        adaptation
    }

    /// Stops the advisor, which saves what it has.
    pub(crate) fn stop(&mut self, adaptation: Adaptation) {
        self.options.derived = None;
        drop(adaptation);
    }

    pub(crate) fn plan(&self, text: &str) -> QueryReport {
        Query::parse(&format!("{PREFIXES}{text}"), None).unwrap().plan(&self.store.snapshot(), &self.options).unwrap()
    }

    /// Shows the advisor a query `times` times, as if each took a second, and then runs a round.
    /// It gets no text to try out, so that nothing depends on real times.
    pub(crate) fn repeat(&self, adaptation: &Adaptation, text: &str, times: usize) {
        for _ in 0..times {
            let mut report = QueryReport { elapsed: Duration::from_secs(1), ..self.plan(text) };
            report.searches.iter_mut().for_each(|timed| timed.seconds = 1.0);
            adaptation.observe(report, SampleQuery::default());
        }
        adaptation.advise(Duration::ZERO).unwrap();
    }

    pub(crate) fn build(&self, adaptation: &Adaptation, text: &str, techniques: &str) -> Built {
        let techniques = Some(Technique::parse_list(techniques).unwrap());
        let report = self.plan(text);
        let patterns = report.patterns.clone();
        let searches = report.searches.iter().map(|timed| timed.search.clone()).collect();
        adaptation.build(&BuildRequest { patterns, searches, queries: vec![report], techniques, pin: false }).unwrap()
    }
}
