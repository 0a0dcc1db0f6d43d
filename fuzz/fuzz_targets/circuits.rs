//! See [`orthant_fuzz::circuits`].

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    orthant_fuzz::circuits::run(input);
});

#[cfg(not(fuzzing))]
fn main() -> Result<(), &'static str> {
    Err("use `cargo fuzz run circuits`, as fuzz/README.md says")
}
