//! FISCO's config.ini.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| amesh_fuzz::load_config("fuzzed.ini", data));
