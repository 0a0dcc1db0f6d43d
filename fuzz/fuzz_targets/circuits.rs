//! See [`orthant_fuzz::circuits`].

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    orthant_fuzz::circuits::run(input);
});
