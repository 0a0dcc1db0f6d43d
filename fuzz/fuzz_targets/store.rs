//! See [`orthant_fuzz::store`].

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    orthant_fuzz::store::run(input);
});
