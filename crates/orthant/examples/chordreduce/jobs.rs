//! The two jobs. Both map to named counts, so one reduce serves both.

use std::collections::BTreeMap;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

pub const ATOMS_PER_JOB: usize = 16;
const DARTS_PER_ATOM: u64 = 100_000;

pub type Counts = BTreeMap<String, u64>;

/// The smallest piece of a job. It always maps to the same counts, so doing it twice is harmless.
#[derive(Clone, Serialize, Deserialize)]
pub enum Atom {
    Text(String),
    Darts { seed: u64 },
}

pub fn word_count(text: &str) -> Vec<Atom> {
    let lines: Vec<&str> = text.lines().collect();
    let boundary = |atom: usize| atom * lines.len() / ATOMS_PER_JOB;
    (0..ATOMS_PER_JOB)
        .map(|atom| Atom::Text(lines[boundary(atom)..boundary(atom + 1)].join("\n")))
        .collect()
}

pub fn monte_carlo_pi() -> Vec<Atom> {
    (0..ATOMS_PER_JOB as u64)
        .map(|seed| Atom::Darts { seed })
        .collect()
}

pub fn map(atom: &Atom) -> Counts {
    match atom {
        Atom::Text(text) => {
            let words = text.split(|letter: char| !letter.is_alphabetic());
            let words = words.filter(|word| !word.is_empty());
            reduce(words.map(|word| Counts::from([(word.to_lowercase(), 1)])))
        }
        Atom::Darts { seed } => {
            let mut rng = ChaCha8Rng::seed_from_u64(*seed);
            let darts = (0..DARTS_PER_ATOM).map(|_| rng.random::<(f64, f64)>());
            let inside = darts.filter(|(x, y)| x * x + y * y < 1.0).count() as u64;
            Counts::from([
                ("inside".to_owned(), inside),
                ("thrown".to_owned(), DARTS_PER_ATOM),
            ])
        }
    }
}

pub fn reduce(parts: impl IntoIterator<Item = Counts>) -> Counts {
    let mut total = Counts::new();
    for (name, count) in parts.into_iter().flatten() {
        *total.entry(name).or_default() += count;
    }
    total
}
