//! Compares two builds of a BPF object.
//!
//! LLVM numbers BTF's forward declarations in the order of their addresses in the linker's memory.
//! So the same tools do not always give the same bytes, though they give the same code and types.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{ensure_programs, find_program, output, run};

pub fn is_equivalent(built: &Path, committed: &Path, strip: &Path) -> Result<bool> {
    let Ok(committed_bytes) = fs::read(committed) else { return Ok(false) };
    if fs::read(built)? == committed_bytes {
        return Ok(true);
    }
    ensure_programs("comparing the BPF objects", &[("bpftool", "bpftool")])?;
    let bpftool = find_program("bpftool").context("bpftool is missing")?;
    let contents = |object: &Path| -> Result<(Vec<u8>, Vec<String>)> {
        let without_types = built.with_extension("untyped");
        run(Command::new(strip)
            .args(["--strip-debug", "--remove-section=.BTF", "--remove-section=.rel.BTF", "-o"])
            .args([&without_types, object]))?;
        let types = output(Command::new(&bpftool).args(["btf", "dump", "file"]).arg(object))?;
        Ok((fs::read(without_types)?, with_declarations_inlined(&types)))
    };
    let built_contents = contents(built)?;
    // A committed object that the tools cannot read is merely due for a rebuild.
    Ok(contents(committed).is_ok_and(|it| it == built_contents))
}

/// The lines of `bpftool btf dump`, with each forward declaration in the place of its number.
fn with_declarations_inlined(dump: &str) -> Vec<String> {
    fn declaration(line: &str) -> Option<(&str, &str)> {
        line.strip_prefix('[')?.split_once("] FWD ")
    }
    let declarations: HashMap<&str, &str> = dump.lines().filter_map(declaration).collect();
    let inlined = |line: &str| {
        let (head, number) = line.rsplit_once("type_id=")?;
        Some(format!("{head}{}", declarations.get(number)?))
    };
    let others = dump.lines().filter(|line| declaration(line).is_none());
    others.map(|line| inlined(line).unwrap_or_else(|| line.to_owned())).collect()
}

#[cfg(test)]
mod tests {
    use super::with_declarations_inlined;

    fn dump(first_pointee: u32, second_pointee: u32, declared: [&str; 2]) -> Vec<String> {
        with_declarations_inlined(&format!(
            "[1] PTR '(anon)' type_id={first_pointee}\n[2] PTR '(anon)' type_id={second_pointee}\n\
             [3] FWD '{}' fwd_kind=struct\n[4] FWD '{}' fwd_kind=struct\n",
            declared[0], declared[1]
        ))
    }

    #[test]
    fn the_order_of_declarations_does_not_count_but_what_a_pointer_points_to_does() {
        let one = dump(3, 4, ["bpf_sock", "bpf_flow_keys"]);
        assert_eq!(one, dump(4, 3, ["bpf_flow_keys", "bpf_sock"]));
        assert_ne!(one, dump(3, 4, ["bpf_flow_keys", "bpf_sock"]));
    }
}
