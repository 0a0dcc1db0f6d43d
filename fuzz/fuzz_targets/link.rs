//! See [`orthant_fuzz::link`].

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    orthant_fuzz::link::run(input);
});

#[cfg(not(fuzzing))]
fn main() -> Result<(), &'static str> {
    Err("use `cargo fuzz run link`, as fuzz/README.md says")
}
