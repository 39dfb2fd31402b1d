//! Prometheus's text format, version 0.0.4. The client crates write its successor, which `promtool` does not check.

use std::fmt::{Display, Write};

use lb_model::histogram::{BOUNDS, Histogram};

#[derive(Default)]
pub struct Text(pub String);

/// A sample's labels, escaped.
#[derive(Clone, Default)]
pub struct Labels(String);

impl Labels {
    pub fn and(mut self, name: &str, value: impl Display) -> Self {
        let value = value.to_string().replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        write!(self.0, "{}{name}=\"{value}\"", if self.0.is_empty() { "" } else { "," }).ok();
        self
    }
}

impl Text {
    fn head(&mut self, name: &str, kind: &str, help: &str) {
        writeln!(self.0, "# HELP lb_{name} {help}\n# TYPE lb_{name} {kind}").ok();
    }

    fn sample(&mut self, name: &str, Labels(labels): &Labels, value: impl Display) {
        let (open, close) = if labels.is_empty() { ("", "") } else { ("{", "}") };
        writeln!(self.0, "lb_{name}{open}{labels}{close} {value}").ok();
    }

    /// A counter if its name ends in `_total`, and otherwise a gauge.
    pub fn family<'a>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (&'a Labels, u64)>,
    ) {
        self.head(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        samples.into_iter().for_each(|(labels, value)| self.sample(name, labels, value));
    }

    /// A gauge whose values are no whole numbers.
    pub fn fractions<'a>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (&'a Labels, f64)>,
    ) {
        self.head(name, "gauge", help);
        samples.into_iter().for_each(|(labels, value)| self.sample(name, labels, value));
    }

    pub fn single(&mut self, name: &str, help: &str, value: impl Into<u64>) {
        self.family(name, help, [(&Labels::default(), value.into())]);
    }

    pub fn histograms<'a>(
        &mut self,
        name: &str,
        help: &str,
        all: impl IntoIterator<Item = (Labels, &'a Histogram)>,
    ) {
        self.head(name, "histogram", help);
        for (labels, histogram) in all {
            let buckets = BOUNDS.iter().map(f64::to_string).zip(histogram.within);
            for (bound, count) in buckets.chain([("+Inf".to_owned(), histogram.count)]) {
                self.sample(&format!("{name}_bucket"), &labels.clone().and("le", bound), count);
            }
            self.sample(&format!("{name}_sum"), &labels, histogram.sum.as_secs_f64());
            self.sample(&format!("{name}_count"), &labels, histogram.count);
        }
    }
}
