//! What aya cannot do with bpf(2): it has no struct_ops and no `BPF_LINK_DETACH`, names no ring that
//! it makes, and pins and links only the kinds of object that it knows, each by its own type.
//!
//! Each struct is the start of `union bpf_attr` for its command; the kernel takes the rest as zero.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use aya_obj::generated::{bpf_cmd, bpf_insn, bpf_prog_type};

use super::functions;

const NAME_BYTES: usize = 16;
const LOG_BYTES: usize = 4 << 20;

/// # Safety
/// `attr` must have the layout that `command` expects, and its pointers must be valid for it.
pub(super) unsafe fn bpf<T>(command: bpf_cmd, attr: &mut T) -> io::Result<i32> {
    // SAFETY: by the caller's word.
    match unsafe {
        libc::syscall(libc::SYS_bpf, command as u32, std::ptr::from_mut(attr), size_of::<T>())
    } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}

/// # Safety
/// As for [`bpf`], with a command that returns a new descriptor.
unsafe fn bpf_fd<T>(command: bpf_cmd, attr: &mut T) -> io::Result<OwnedFd> {
    // SAFETY: by the caller's word.
    unsafe { bpf(command, attr).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

pub(super) fn raw(fd: BorrowedFd<'_>) -> u32 {
    fd.as_raw_fd() as u32
}

pub fn object_name(name: &str) -> [u8; NAME_BYTES] {
    let mut bytes = [0; NAME_BYTES];
    bytes.iter_mut().zip(name.bytes().take(NAME_BYTES - 1)).for_each(|(slot, byte)| *slot = byte);
    bytes
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct MapCreate {
    pub map_type: u32,
    pub key_size: u32,
    pub value_size: u32,
    pub max_entries: u32,
    pub flags: u32,
    pub inner_map_fd: u32,
    pub numa_node: u32,
    pub name: [u8; NAME_BYTES],
    pub ifindex: u32,
    pub btf_fd: u32,
    pub btf_key_type_id: u32,
    pub btf_value_type_id: u32,
    pub btf_vmlinux_value_type_id: u32,
}

pub fn create_map(mut attr: MapCreate) -> io::Result<OwnedFd> {
    // SAFETY: the struct holds no pointer.
    unsafe { bpf_fd(bpf_cmd::BPF_MAP_CREATE, &mut attr) }
}

pub fn load_btf(blob: &[u8]) -> io::Result<OwnedFd> {
    #[repr(C)]
    struct Attr {
        blob: u64,
        log: u64,
        size: u32,
        log_size: u32,
    }
    // SAFETY: the kernel reads `size` bytes at `blob`.
    unsafe {
        bpf_fd(
            bpf_cmd::BPF_BTF_LOAD,
            &mut Attr { blob: blob.as_ptr() as u64, log: 0, size: blob.len() as u32, log_size: 0 },
        )
    }
}

/// Loads the member `index` of the kernel's struct `type_id`. An error comes with the verifier's log.
pub fn load_struct_ops(
    name: &str,
    code: &[bpf_insn],
    license: &CString,
    type_id: u32,
    index: u32,
) -> Result<OwnedFd, (io::Error, String)> {
    #[repr(C)]
    #[derive(Default)]
    struct Attr {
        program_type: u32,
        instruction_count: u32,
        instructions: u64,
        license: u64,
        log_level: u32,
        log_size: u32,
        log: u64,
        version_and_flags: [u32; 2],
        name: [u8; NAME_BYTES],
        ifindex: u32,
        expected_attach_type: u32,
        btf_fd: u32,
        function_bytes: u32,
        functions: u64,
        function_count: u32,
        lines: [u32; 4],
        attach_btf_id: u32,
    }
    let btf = load_btf(&functions::btf(name)).map_err(|error| (error, String::new()))?;
    let functions = functions::of(code);
    let mut attr = Attr {
        btf_fd: raw(btf.as_fd()),
        function_bytes: size_of::<[u32; 2]>() as u32,
        functions: functions.as_ptr() as u64,
        function_count: functions.len() as u32,
        program_type: bpf_prog_type::BPF_PROG_TYPE_STRUCT_OPS as u32,
        instruction_count: code.len() as u32,
        instructions: code.as_ptr() as u64,
        license: license.as_ptr() as u64,
        name: object_name(name),
        expected_attach_type: index,
        attach_btf_id: type_id,
        ..Attr::default()
    };
    // SAFETY: the instructions, the functions, the licence and the log outlive the calls, with the sizes given.
    unsafe {
        bpf_fd(bpf_cmd::BPF_PROG_LOAD, &mut attr).map_err(|error| {
            let mut log = vec![0_u8; LOG_BYTES];
            (attr.log_level, attr.log_size, attr.log) =
                (1, LOG_BYTES as u32, log.as_mut_ptr() as u64);
            let _ = bpf_fd(bpf_cmd::BPF_PROG_LOAD, &mut attr);
            (error, String::from_utf8_lossy(&log).trim_end_matches('\0').to_owned())
        })
    }
}

/// `target` is a cgroup's descriptor, an interface's index, or 0.
pub fn create_link(
    object: BorrowedFd<'_>,
    target: u32,
    attach_type: u32,
    flags: u32,
) -> io::Result<OwnedFd> {
    // SAFETY: the command takes these four integers.
    unsafe { bpf_fd(bpf_cmd::BPF_LINK_CREATE, &mut [raw(object), target, attach_type, flags]) }
}

/// Swaps a link's program, with no packet in between.
pub fn update_link(link: BorrowedFd<'_>, program: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: the command takes these two integers.
    unsafe { bpf(bpf_cmd::BPF_LINK_UPDATE, &mut [raw(link), raw(program)]).map(drop) }
}

/// At once; a link that is only unpinned goes when the kernel gets round to it.
pub fn detach_link(link: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: the command takes this one integer.
    unsafe { bpf(bpf_cmd::BPF_LINK_DETACH, &mut [raw(link)]).map(drop) }
}

#[repr(C)]
struct PinAttr {
    path: u64,
    fd: u32,
    flags: u32,
}

pub fn pin(object: BorrowedFd<'_>, path: &Path) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path outlives the call.
    unsafe {
        bpf(
            bpf_cmd::BPF_OBJ_PIN,
            &mut PinAttr { path: path.as_ptr() as u64, fd: raw(object), flags: 0 },
        )
        .map(drop)
    }
}

pub fn open_pin(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path outlives the call.
    unsafe {
        bpf_fd(bpf_cmd::BPF_OBJ_GET, &mut PinAttr { path: path.as_ptr() as u64, fd: 0, flags: 0 })
    }
}
