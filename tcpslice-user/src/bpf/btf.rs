//! Where the running kernel keeps the fields of its structs.

use std::collections::HashMap;

use anyhow::{Context, Result, anyhow, ensure};
use btfparse::{ErrorKind, Offset, Readable, TypeInformation, TypeVariant};
use tcpslice_common::abi::{CgroupOffsets, Offsets, QueueOffsets, TrackingOffsets};

pub const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";

pub struct KernelTypes {
    types: TypeInformation,
    /// The parser's own index keeps one type for each name, and that can be a function.
    structs: HashMap<String, (u32, Struct)>,
    /// It is the last field, so that it is dropped after the others.
    _trim: TrimHeap,
}

/// The parsed types are 60 MB of small allocations, which glibc would keep in the daemon for good.
struct TrimHeap;

impl Drop for TrimHeap {
    fn drop(&mut self) {
        #[cfg(target_env = "gnu")]
        // SAFETY: It takes no pointer, and releases only memory that is already free.
        unsafe {
            libc::malloc_trim(0);
        }
    }
}

#[derive(Clone, Copy)]
pub struct Struct {
    bytes: usize,
}

impl Struct {
    pub fn size(&self) -> usize {
        self.bytes
    }
}

pub struct Field {
    pub offset: u32,
    pub bytes: usize,
    /// Its place among the members of its struct.
    pub index: u32,
    type_id: u32,
}

/// The file's contents, as the parser reads them.
struct Contents(Vec<u8>);

impl Readable for Contents {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> btfparse::Result<()> {
        let rest = usize::try_from(offset).ok().and_then(|offset| self.0.get(offset..));
        let bytes = rest.and_then(|rest| rest.get(..buffer.len()));
        let bytes =
            bytes.ok_or_else(|| btfparse::Error::new(ErrorKind::EOF, "it ends too soon"))?;
        buffer.copy_from_slice(bytes);
        Ok(())
    }
}

fn may_read_memory() -> bool {
    let lockdown = std::fs::read_to_string("/sys/kernel/security/lockdown").unwrap_or_default();
    !lockdown.contains("[confidentiality]")
}

impl KernelTypes {
    pub fn load() -> Result<Self> {
        let bytes = std::fs::read(KERNEL_BTF)
            .with_context(|| format!("cannot read the kernel's BTF, {KERNEL_BTF}"))?;
        Self::parse(bytes)
    }

    fn parse(bytes: Vec<u8>) -> Result<Self> {
        let types = TypeInformation::new(&Contents(bytes)).map_err(|error| {
            anyhow!("cannot parse the kernel's BTF, {KERNEL_BTF}: {}", error.message())
        })?;
        let mut structs = HashMap::new();
        for (&id, kind) in types.get() {
            if let TypeVariant::Struct(found) = kind
                && let Some(name) = found.name()
            {
                structs.entry(name.clone()).or_insert((id, Struct { bytes: *found.size() }));
            }
        }
        Ok(Self { types, structs, _trim: TrimHeap })
    }

    pub fn offsets(&self) -> Result<Offsets> {
        Offsets::resolve(|path, bytes| {
            let field = self.field(path)?;
            // The private area only has to be large enough.
            let fits = field.bytes == bytes || (path.ends_with("_priv") && field.bytes > bytes);
            ensure!(
                fits,
                "this kernel's {path} has {} bytes, not {bytes}; tcpslice does not support it",
                field.bytes
            );
            Ok(field.offset)
        })
    }

    /// `None` for a kernel without connection tracking, or one that lets no program read its memory.
    pub fn tracking_offsets(&self) -> Option<TrackingOffsets> {
        const TUPLE_BYTES: usize = 40;
        let field = |path: &str| self.field(path).ok();
        let (directions, tuple) =
            (field("nf_conn.tuplehash")?, field("nf_conntrack_tuple_hash.tuple")?);
        let (entry, status) = (field("sk_buff._nfct")?, field("nf_conn.status")?);
        let original = directions.offset + tuple.offset;
        (tuple.bytes == TUPLE_BYTES && may_read_memory()).then_some(TrackingOffsets {
            entry: entry.offset,
            status: status.offset,
            original,
            reply: original + directions.bytes as u32 / 2,
        })
    }

    /// `None` for a kernel that lets no program read its memory.
    pub fn cgroup_offsets(&self) -> Option<CgroupOffsets> {
        let offset = |path: &str| self.field(path).ok().map(|field| field.offset);
        may_read_memory().then_some(CgroupOffsets {
            socket: offset("bpf_sock_ops_kern.sk")?,
            listener: offset("sock_common.skc_listener")?,
            cgroup: offset("sock.sk_cgrp_data.cgroup")?,
            level: offset("cgroup.level")?,
            ancestors: offset("cgroup.ancestors")?,
            directory: offset("cgroup.kn")?,
            name: offset("kernfs_node.name")?,
        })
    }

    /// `None` for a kernel that lets no program read its memory.
    pub fn queue_offsets(&self) -> Option<QueueOffsets> {
        let offset = |path: &str| self.field(path).ok().map(|field| field.offset);
        may_read_memory().then_some(QueueOffsets {
            device: offset("sk_buff.dev")?,
            qdiscs: offset("net_device.qdisc_hash")?,
            node: offset("Qdisc.hash")?,
            handle: offset("Qdisc.handle")?,
            packets: offset("Qdisc.q.qlen")?,
            bytes: offset("Qdisc.qstats.backlog")?,
        })
    }

    /// A struct and its type id.
    pub fn find(&self, name: &str) -> Result<(u32, Struct)> {
        let found = self.structs.get(name).copied();
        found.with_context(|| format!("this kernel's BTF has no struct {name}; tcpslice needs Linux 6.1 or later with IPv6 and the BPF JIT"))
    }

    /// `path` is a struct's name and members, joined by dots.
    pub fn field(&self, path: &str) -> Result<Field> {
        let (name, members) = path.split_once('.').unwrap_or((path, ""));
        let whole = Field { offset: 0, bytes: 0, index: 0, type_id: self.find(name)?.0 };
        let found = members.split('.').try_fold(whole, |outer, member| self.member(&outer, member));
        found.with_context(|| {
            format!("this kernel's BTF has no {path}; tcpslice does not support it")
        })
    }

    /// Looks inside anonymous structs and unions too. A bit field is not found.
    fn member(&self, outer: &Field, name: &str) -> Option<Field> {
        let members = match self.unwrapped(outer.type_id)? {
            TypeVariant::Struct(parent) => parent.member_list(),
            TypeVariant::Union(parent) => parent.member_list(),
            _ => return None,
        };
        members.iter().zip(0..).find_map(|(member, index)| {
            let Offset::ByteOffset(offset) = member.offset() else { return None };
            let (own_name, type_id) = (member.name().unwrap_or_default(), member.tid());
            if !(own_name.is_empty() || own_name == name) {
                return None;
            }
            let field =
                Field { offset: outer.offset + offset, bytes: self.size(type_id)?, index, type_id };
            if own_name.is_empty() { self.member(&field, name) } else { Some(field) }
        })
    }

    fn unwrapped(&self, type_id: u32) -> Option<&TypeVariant> {
        match self.types.get().get(&type_id)? {
            TypeVariant::Typedef(wrapper) => self.unwrapped(*wrapper.tid()),
            TypeVariant::Volatile(wrapper) => self.unwrapped(*wrapper.tid()),
            TypeVariant::Const(wrapper) => self.unwrapped(*wrapper.tid()),
            TypeVariant::TypeTag(wrapper) => self.unwrapped(*wrapper.tid()),
            kind => Some(kind),
        }
    }

    fn size(&self, type_id: u32) -> Option<usize> {
        match self.unwrapped(type_id)? {
            // The parser would take a pointer's size from whatever type is last named `list_head`.
            TypeVariant::Ptr(_) => Some(size_of::<u64>()),
            TypeVariant::Array(array) => {
                Some(*array.element_count() as usize * self.size(*array.element_tid())?)
            }
            _ => self.types.size_of(type_id).ok(),
        }
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::IntoBytes;

    use super::*;

    /// The BTF of `struct s { int b: 3; union { const int n; void *p[2]; }; }`, and of a function `s`.
    fn sample() -> Vec<u8> {
        const NAMES: &[u8] = b"\0s\0b\0n\0p\0";
        let [s, b, n, p] = [1, 3, 5, 7];
        let [int, pointer, array, structure, union, constant, function] =
            [1, 2, 3, 4, 5, 10, 12].map(|kind: u32| kind << 24);
        let has_bit_fields = 1 << 31;
        let types: [&[u32]; 7] = [
            &[0, int, 4, 32],
            &[0, constant, 1],
            &[0, pointer, 0],
            &[0, array, 0, 3, 1, 2],
            &[0, union | 2, 16, n, 2, 0, p, 4, 0],
            &[s, structure | has_bit_fields | 2, 24, b, 1, 3 << 24, 0, 5, 64],
            &[s, function, 0],
        ];
        let types = types.concat();
        let length = types.as_bytes().len() as u32;
        let header = [0x0001_eb9f, 24, 0, length, length, NAMES.len() as u32];
        [header.as_bytes(), types.as_bytes(), NAMES].concat()
    }

    #[test]
    fn fields_are_found_through_anonymous_members_and_a_function_hides_no_struct() {
        let kernel = KernelTypes::parse(sample()).unwrap();
        let (id, found) = kernel.find("s").unwrap();
        assert_eq!((id, found.size()), (6, 24));
        let place = |path| kernel.field(path).ok().map(|it| (it.offset, it.bytes, it.index));
        assert_eq!(["s.n", "s.p", "s.b"].map(place), [Some((8, 4, 0)), Some((8, 16, 1)), None]);
    }

    #[test]
    fn a_file_that_is_cut_short_is_an_error() {
        let whole = sample();
        assert!((0..whole.len()).all(|end| KernelTypes::parse(whole[..end].to_vec()).is_err()));
    }
}
