#![allow(dead_code)]
mod ebpf;
mod shell;
#[path = "../../tcpslice-user/source_hash.rs"]
mod source_hash;
fn main() -> anyhow::Result<()> {
    ebpf::build()
}
