//! See [`orthant_fuzz::overlay`].

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    orthant_fuzz::overlay::run(input);
});
