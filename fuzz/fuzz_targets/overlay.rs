//! See [`orthant_fuzz::overlay`].

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    orthant_fuzz::overlay::run(input);
});

#[cfg(not(fuzzing))]
fn main() -> Result<(), &'static str> {
    Err("use `cargo fuzz run overlay`, as fuzz/README.md says")
}
