//! Replays every corpus, and checks that each target can still reach the states that it is for.

use std::fs;
use std::path::Path;

use orthant_fuzz::{Reached, TARGETS};

const HASH_DIGITS: usize = 40;

#[test]
fn every_corpus_keeps_its_properties_and_every_target_reaches_its_goals() {
    let corpora = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus");
    for target in TARGETS {
        let mut missed: Reached = target.goals.iter().copied().collect();
        for file in fs::read_dir(corpora.join(target.name)).unwrap() {
            let path = file.unwrap().path();
            // A run of the fuzzer leaves thousands of inputs here, each named by its hash.
            if path.file_name().unwrap().len() == HASH_DIGITS {
                continue;
            }
            println!("{}", path.display());
            missed = &missed - &(target.run)(&fs::read(path).unwrap());
        }
        // Any change in a node's random choices gives a script another course, so others may stand in.
        let candidates = (!missed.is_empty()).then(target.candidates);
        for (number, input) in candidates.iter().flatten().enumerate() {
            if !missed.is_empty() {
                println!("candidate {number} of {}", target.name);
                missed = &missed - &(target.run)(input);
            }
        }
        assert!(
            missed.is_empty(),
            "`{}` cannot reach {missed:?}",
            target.name
        );
    }
}
