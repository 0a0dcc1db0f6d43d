//! See [`orthant_fuzz::sessions`].

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    orthant_fuzz::sessions::run(input);
});

#[cfg(not(fuzzing))]
fn main() -> Result<(), &'static str> {
    Err("use `cargo fuzz run sessions`, as fuzz/README.md says")
}
