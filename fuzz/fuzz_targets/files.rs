//! See [`orthant_fuzz::files`].

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    orthant_fuzz::files::run(input);
});

#[cfg(not(fuzzing))]
fn main() -> Result<(), &'static str> {
    Err("use `cargo fuzz run files`, as fuzz/README.md says")
}
