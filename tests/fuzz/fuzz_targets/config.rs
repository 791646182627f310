//! A configuration file, in any encoding.
#![no_main]

use vccv_user::config::Config;

thread_local!(static FILE: tempfile::NamedTempFile = tempfile::NamedTempFile::new().unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // It would name files of this machine.
    if bytes.windows(5).any(|word| word == b"_file" || word == b"nclud") {
        return;
    }
    FILE.with(|file| {
        std::fs::write(file, bytes).unwrap();
        match Config::load(file.path()) {
            Ok(config) => assert!(config.packet_rate().0.is_finite()),
            Err(error) => assert!(!error.to_string().is_empty()),
        }
    });
});
