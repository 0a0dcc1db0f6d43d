//! Writes the seeds of every corpus, or of the targets that are named.

use std::collections::{BTreeMap, BTreeSet};
use std::{env, fs, io, path::Path};

use orthant_fuzz::{TARGETS, Target};

/// How many scripts that reach each goal are kept.
const SCRIPTS_PER_GOAL: usize = 3;

fn main() -> io::Result<()> {
    let named: Vec<String> = env::args().skip(1).collect();
    for target in TARGETS {
        if !named.is_empty() && !named.iter().any(|name| name == target.name) {
            continue;
        }
        let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("corpus")
            .join(target.name);
        fs::create_dir_all(&folder)?;
        for file in fs::read_dir(&folder)? {
            let file = file?;
            if file.file_name().to_string_lossy().starts_with("seed-") {
                fs::remove_file(file.path())?;
            }
        }
        let seeds = choose(&target);
        for (number, seed) in seeds.iter().enumerate() {
            fs::write(folder.join(format!("seed-{number:03}")), seed)?;
        }
        println!("{}: {} seeds", target.name, seeds.len());
    }
    Ok(())
}

fn choose(target: &Target) -> Vec<Vec<u8>> {
    let mut seeds = (target.candidates)();
    if matches!(target.name, "wire" | "files") {
        // One short input of each kind, which a parser's first bytes name.
        let mut kinds = BTreeSet::new();
        seeds.sort_by_key(Vec::len);
        seeds.retain(|seed| {
            kinds.insert(
                seed.iter()
                    .take(3)
                    .take_while(|&&byte| byte < 16)
                    .copied()
                    .collect::<Vec<_>>(),
            )
        });
        return seeds;
    }
    let mut counts = BTreeMap::new();
    seeds.retain(|seed| {
        let wanted = |counts: &BTreeMap<&str, usize>, goal: &str| {
            counts
                .get(goal)
                .is_none_or(|&count| count < SCRIPTS_PER_GOAL)
        };
        if !target.goals.iter().any(|goal| wanted(&counts, goal)) {
            return false;
        }
        let reached = (target.run)(seed);
        let keep = target
            .goals
            .iter()
            .any(|goal| reached.contains(goal) && wanted(&counts, goal));
        for goal in reached.into_iter().filter(|_| keep) {
            *counts.entry(goal).or_default() += 1;
        }
        keep
    });
    seeds
}
