//! See [`orthant_fuzz::link`].

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    orthant_fuzz::link::run(input);
});
