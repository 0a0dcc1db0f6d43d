//! See [`orthant_fuzz::wire`].

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    orthant_fuzz::wire::run(input);
});
