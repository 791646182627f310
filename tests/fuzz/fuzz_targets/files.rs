//! What else users hand over: capture files, control requests and capability bytes.
#![no_main]

use vccv_user::api::Request;
use vccv_user::ctl::decode::explain;
use vccv_user::wire::capability::Capabilities;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    explain(&mut std::io::sink(), bytes, "input", false, false).ok();
    serde_json::from_slice::<Request>(bytes).ok();
    Capabilities::parse_ldp(bytes).ok();
    Capabilities::parse_avps(bytes).ok();
});
