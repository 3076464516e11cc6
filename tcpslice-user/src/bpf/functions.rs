//! The least BTF with which the verifier takes a program's functions and callbacks.

use std::collections::BTreeSet;

use aya_obj::generated::{
    BPF_CALL, BPF_DW, BPF_JMP, BPF_LD, BPF_PSEUDO_CALL, BPF_PSEUDO_FUNC, BTF_KIND_FUNC,
    BTF_KIND_FUNC_PROTO, BTF_KIND_INT, bpf_insn,
};

/// The magic number, and version 1.
const MAGIC: u32 = 0x0001_eb9f;
const HEADER_BYTES: u32 = 24;
const KIND_SHIFT: u32 = 24;
/// Types are numbered in their order, from 1.
const INTEGER_TYPE: u32 = 1;
const PROTOTYPE: u32 = 2;
const FUNCTION_TYPE: u32 = 3;

/// `static int NAME()`. The verifier takes a callback only if BTF calls it static, and reads no more.
pub fn btf(name: &str) -> Vec<u8> {
    let (unnamed, named, names) = (0, 1, format!("\0{name}\0"));
    let types = [
        &[unnamed, BTF_KIND_INT << KIND_SHIFT, u32::BITS / 8, u32::BITS][..],
        &[unnamed, BTF_KIND_FUNC_PROTO << KIND_SHIFT, INTEGER_TYPE],
        &[named, BTF_KIND_FUNC << KIND_SHIFT, PROTOTYPE],
    ]
    .concat();
    let type_bytes = size_of_val(&types[..]) as u32;
    let header = [MAGIC, HEADER_BYTES, 0, type_bytes, type_bytes, names.len() as u32];
    header.into_iter().chain(types).flat_map(u32::to_ne_bytes).chain(names.bytes()).collect()
}

/// The first instruction and the type of the program, and of each function that it calls or passes
/// to a helper.
pub fn of(code: &[bpf_insn]) -> Vec<[u32; 2]> {
    const USES: [(u32, u32); 2] =
        [(BPF_JMP | BPF_CALL, BPF_PSEUDO_CALL), (BPF_LD | BPF_DW, BPF_PSEUDO_FUNC)];
    let is_use = |it: &bpf_insn| USES.contains(&(it.code.into(), it.src_reg().into()));
    let uses = code.iter().zip(1_u32..).filter(|(it, _)| is_use(it));
    let starts: BTreeSet<u32> =
        uses.map(|(it, next)| next.wrapping_add_signed(it.imm)).chain([0]).collect();
    starts.into_iter().map(|start| [start, FUNCTION_TYPE]).collect()
}
