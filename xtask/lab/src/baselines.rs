//! The XDP programs that the benchmark measures against: `vccv_empty`, `vccv_redirect`,
//! `vccv_swap` and `vccv_reflect`.

use anyhow::Result;
use vccv_user::dataplane::Program;

pub static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../vccv-user/bpf/baselines.bpf.o");

pub fn load(entry: &'static str) -> Result<Program> {
    Program::load_entry(OBJECT, entry)
}
