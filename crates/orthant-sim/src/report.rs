//! A scenario's results, as a table and as JSON.

use std::fmt;

use orthant_routing::Profile;
use serde_json::{Map, Value, json};

use crate::{Plot, Setup};

/// Named values, in the order of the columns.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Row(Map<String, Value>);

impl Row {
    /// Adds a field. A fraction is rounded to six places, and NaN becomes null.
    pub fn with(mut self, field: &str, value: impl Into<Value>) -> Self {
        let value = value.into();
        let rounded = value
            .as_f64()
            .filter(|_| value.is_f64())
            .map(|number| json!((number * 1e6).round() / 1e6));
        self.0.insert(field.to_owned(), rounded.unwrap_or(value));
        self
    }

    /// Adds the mean of `samples`, and as `<field>_error` half its 95% interval.
    pub fn with_mean(self, field: &str, samples: Vec<f64>) -> Self {
        let count = samples.len() as f64;
        let mean = samples.iter().sum::<f64>() / count;
        let squares: f64 = samples.iter().map(|sample| (sample - mean).powi(2)).sum();
        let error = 1.96 * (squares / (count - 1.0) / count).sqrt();
        self.with(field, mean)
            .with(&format!("{field}_error"), error)
    }

    /// Each field of either row: a number from the one in which it is higher, with its error.
    pub fn worst(mut self, other: Self) -> Self {
        for (field, value) in other.0.iter().filter(|(it, _)| !it.ends_with("_error")) {
            if other.number(field) > self.number(field) || !self.0.contains_key(field) {
                self.0.insert(field.clone(), value.clone());
                let error = format!("{field}_error");
                self.0
                    .extend(other.0.get(&error).map(|it| (error, it.clone())));
            }
        }
        self
    }

    /// The value of a numeric field, or NaN.
    pub fn number(&self, field: &str) -> f64 {
        self.0
            .get(field)
            .and_then(Value::as_f64)
            .unwrap_or(f64::NAN)
    }

    /// A field as the table shows it.
    pub fn text(&self, field: &str) -> String {
        match self.0.get(field) {
            None | Some(Value::Null) => "-".to_owned(),
            Some(Value::String(text)) => text.clone(),
            Some(value) if value.is_f64() => {
                let number = self.number(field);
                let places = if number.abs() <= 1.0 {
                    4
                } else if number.abs() < 100.0 {
                    2
                } else {
                    0
                };
                format!("{number:.places$}")
            }
            Some(value) => value.to_string(),
        }
    }
}

/// `part` as a share of `whole`; NaN, and so null in a row, if that is zero.
pub fn ratio(part: usize, whole: usize) -> f64 {
    part as f64 / whole as f64
}

/// Half the 95% interval of that share. It is Wilson's, which is not empty at 0 or 1.
pub(crate) fn share_error(part: usize, whole: usize) -> f64 {
    let (share, whole, z) = (ratio(part, whole), whole as f64, 1.96_f64);
    z * (share * (1.0 - share) * whole + z * z / 4.0).sqrt() / (whole + z * z)
}

/// The results of one run.
#[derive(Clone, Debug)]
pub struct Report {
    /// The scenario's name.
    pub scenario: &'static str,
    /// What it was given.
    pub setup: Setup,
    /// One row for each combination of the listed arguments.
    pub rows: Vec<Row>,
    /// How the rows are drawn.
    pub plot: Plot,
}

impl Report {
    /// One JSON object.
    pub fn to_json(&self) -> String {
        let rows: Vec<_> = self.rows.iter().map(|row| &row.0).collect();
        let Setup { nodes, seed, .. } = self.setup;
        json!({ "scenario": self.scenario, "seed": seed, "profile": self.profile(), "nodes": nodes, "rows": rows }).to_string()
    }

    pub(crate) fn title(&self) -> String {
        format!(
            "{}: {} nodes, {} profile, seed {}",
            self.scenario,
            self.setup.nodes,
            self.profile(),
            self.setup.seed
        )
    }

    fn profile(&self) -> &'static str {
        match self.setup.profile {
            Profile::Default => "default",
            Profile::Thesis => "thesis",
        }
    }
}

/// A title and a table, with no final line break.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut columns: Vec<Vec<String>> = Vec::new();
        for field in self.rows.iter().flat_map(|row| row.0.keys()) {
            if columns.iter().all(|column| column[0] != *field) {
                columns.push(
                    [field.clone()]
                        .into_iter()
                        .chain(self.rows.iter().map(|row| row.text(field)))
                        .collect(),
                );
            }
        }
        writeln!(f, "{}", self.title())?;
        for line in 0..=self.rows.len() {
            let cells = columns.iter().map(|column| {
                let width = column.iter().map(String::len).max().unwrap_or(0);
                format!("{:>width$}", column[line])
            });
            write!(f, "\n{}", cells.collect::<Vec<_>>().join("  "))?;
        }
        Ok(())
    }
}
