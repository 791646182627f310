//! What else users hand over: capture files, control requests and capability bytes.
#![no_main]

use vccv_user::api::Request;
use vccv_user::ctl::decode::{dissect, read};
use vccv_user::wire::capability::Capabilities;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    read(bytes, |link_type, _, frame| {
        dissect(link_type, frame);
        Ok(())
    })
    .ok();
    serde_json::from_slice::<Request>(bytes).ok();
    Capabilities::parse_ldp(bytes).ok();
    Capabilities::parse_avps(bytes).ok();
});
