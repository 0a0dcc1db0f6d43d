//! See [`orthant_fuzz::files`].

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    orthant_fuzz::files::run(input);
});
