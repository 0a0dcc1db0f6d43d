//! Writes the seeds of every corpus, or of the targets that are named.

use std::collections::{BTreeMap, BTreeSet};
use std::{env, fs, io, path::Path};

use orthant_fuzz::{Reached, TARGETS, Target};

/// How many scripts that reach each goal are kept.
const SCRIPTS_PER_GOAL: usize = 2;
/// Scripts are shortened by this many bytes at a time.
const STRIDE: usize = 8;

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
                    .take_while(|&&byte| byte < 17)
                    .copied()
                    .collect::<Vec<_>>(),
            )
        });
        return seeds;
    }
    let (mut chosen, mut counts) = (Vec::new(), BTreeMap::<&str, usize>::new());
    for seed in seeds {
        let mut wanted: Reached = target.goals.iter().copied().collect();
        wanted.retain(|goal| {
            counts
                .get(goal)
                .is_none_or(|&count| count < SCRIPTS_PER_GOAL)
        });
        if wanted.is_empty() {
            break;
        }
        let new = &wanted & &(target.run)(&seed);
        if !new.is_empty() {
            // A short script is quick, and so are the inputs that grow from it.
            let mut starts = (STRIDE..seed.len()).step_by(STRIDE).map(|len| &seed[..len]);
            let short = starts.find(|start| new.is_subset(&(target.run)(start)));
            chosen.push(short.unwrap_or(&seed).to_vec());
        }
        for goal in new {
            *counts.entry(goal).or_default() += 1;
        }
    }
    for goal in target
        .goals
        .iter()
        .filter(|goal| !counts.contains_key(*goal))
    {
        println!("{}: no seed reaches `{goal}`", target.name);
    }
    chosen
}
