//! Loads the congestion control, which aya cannot.
//!
//! 1. aya has made the object's maps, with the kernel's field offsets in its read-only data.
//! 2. aya-obj relocates the callbacks against those maps.
//! 3. Each `ts_NAME` is loaded as the member NAME of `tcp_congestion_ops`.
//! 4. A struct_ops map takes the programs, the name and the flags. From Linux 6.4 a link registers
//!    it; before, writing the map does, and deleting its entry undoes that.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use aya_obj::generated::{BPF_F_LINK, bpf_attach_type, bpf_map_type};
use tcpslice_common::abi::{ALGORITHM, ALGORITHM_WITHOUT_ECN};

use super::btf::KernelTypes;
use super::pins::Directory;
use super::sys::{self, MapCreate, raw};
use super::{HOST, Object, functions, map, refused};
use crate::system::netns::has_congestion_control;

const OPS: &str = "tcp_congestion_ops";
const VALUE: &str = "bpf_struct_ops_tcp_congestion_ops";
const CALLBACKS: [&str; 8] = [
    "release",
    "ssthresh",
    "undo_cwnd",
    "set_state",
    "cwnd_event",
    "pkts_acked",
    "cong_control",
    "sndbuf_expand",
];

/// Unprivileged applications may choose it.
const NON_RESTRICTED: u32 = 1;
/// It asks for ECN in the handshake, is told of each mark, and has ECT on every packet.
const NEEDS_ECN: u32 = 2;

/// One registered algorithm. They share all callbacks but `init`.
struct Variant {
    name: &'static str,
    flags: u32,
    init: &'static str,
    link_pin: &'static str,
    map_pin: &'static str,
}

/// The last one hands connections over to the first, so it is registered after it.
const VARIANTS: [Variant; 2] = [
    Variant {
        name: ALGORITHM_WITHOUT_ECN,
        flags: 0,
        init: "ts_init_no_ecn",
        link_pin: "no_ecn_link",
        map_pin: "no_ecn_map",
    },
    Variant {
        name: ALGORITHM,
        flags: NON_RESTRICTED | NEEDS_ECN,
        init: "ts_init",
        link_pin: "algorithm_link",
        map_pin: "algorithm_map",
    },
];

const KEY: [u8; 4] = [0; 4];

/// The members that this kernel is to be given.
pub fn callbacks(kernel: &KernelTypes) -> Result<Vec<&'static str>> {
    let field = |member: &str| kernel.field(&format!("{OPS}.{member}"));
    // Linux 7.4 has replaced the first by the second.
    let before_send = if field("min_tso_segs").is_ok() { "min_tso_segs" } else { "tso_segs" };
    let members = CALLBACKS.into_iter().chain([before_send]);
    members.map(|member| field(member).map(|_| member)).collect()
}

/// Callbacks that have passed the verifier, and for each variant the value that names them.
pub struct Algorithm {
    _programs: Vec<OwnedFd>,
    values: Vec<Vec<u8>>,
    value_type: u32,
}

impl Algorithm {
    pub fn load(object: &Object, kernel: &KernelTypes) -> Result<Self> {
        let (relocated, _maps) = relocate(object)?;
        let ((ops_type, _), (value_type, value_struct)) = (kernel.find(OPS)?, kernel.find(VALUE)?);
        let write = |value: &mut [u8], member: &str, bytes: &[u8]| -> Result<()> {
            let offset = kernel.field(&format!("{VALUE}.data.{member}"))?.offset as usize;
            value
                .get_mut(offset..offset + bytes.len())
                .context("a member lies outside its struct")?
                .copy_from_slice(bytes);
            Ok(())
        };
        let mut programs = Vec::new();
        let mut load = |value: &mut [u8], member: &str, name: &str| -> Result<()> {
            let program = relocated
                .programs
                .get(name)
                .with_context(|| format!("the object has no {name}"))?;
            let code = &relocated.functions[&program.function_key()].instructions;
            let index = kernel.field(&format!("{OPS}.{member}"))?.index;
            let fd = sys::load_struct_ops(name, code, &program.license, ops_type, index)
                .map_err(|(error, log)| refused(name, &error, &log))?;
            write(value, member, &u64::from(raw(fd.as_fd())).to_ne_bytes())?;
            programs.push(fd);
            Ok(())
        };
        let mut shared = vec![0_u8; value_struct.size()];
        for member in callbacks(kernel)? {
            load(&mut shared, member, &format!("ts_{member}"))?;
        }
        let mut values = Vec::new();
        for Variant { name, flags, init, .. } in VARIANTS {
            let mut value = shared.clone();
            write(&mut value, "name", name.as_bytes())?;
            write(&mut value, "flags", &flags.to_ne_bytes())?;
            load(&mut value, "init", init)?;
            values.push(value);
        }
        Ok(Self { _programs: programs, values, value_type })
    }

    /// Replaces the algorithm that is pinned in `directory`, if there is one.
    pub fn register(&self, directory: &Directory) -> Result<()> {
        unregister(directory)?;
        VARIANTS.iter().zip(&self.values).try_for_each(|(variant, value)| {
            match self.try_register(directory, variant, value) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => bail!(
                    "a congestion control named {} is registered, but not pinned where tcpslice \
                     looks; find it with `bpftool struct_ops list` and remove it",
                    variant.name
                ),
                other => other.context("cannot register the congestion control"),
            }
        })
    }

    fn try_register(
        &self,
        directory: &Directory,
        variant: &Variant,
        value: &[u8],
    ) -> io::Result<()> {
        // The map insists on some BTF, and never reads it.
        let btf = sys::load_btf(&functions::btf(variant.name))?;
        let definition = MapCreate {
            map_type: bpf_map_type::BPF_MAP_TYPE_STRUCT_OPS as u32,
            key_size: KEY.len() as u32,
            value_size: value.len() as u32,
            max_entries: 1,
            name: sys::object_name(variant.name),
            btf_fd: raw(btf.as_fd()),
            btf_vmlinux_value_type_id: self.value_type,
            ..MapCreate::default()
        };
        // SAFETY: the map is made with the sizes of this key and value.
        let fill = |fd: &OwnedFd| unsafe { map::update(fd.as_fd(), &KEY, value) };
        if let Ok(linked) = sys::create_map(MapCreate { flags: BPF_F_LINK, ..definition }) {
            fill(&linked)?;
            let link =
                sys::create_link(linked.as_fd(), 0, bpf_attach_type::BPF_STRUCT_OPS as u32, 0)?;
            return directory.pin(variant.link_pin, &link);
        }
        // Pinned first, so that no crash can leave it registered and out of reach.
        let plain = sys::create_map(definition)?;
        directory.pin(variant.map_pin, &plain)?;
        fill(&plain)
    }
}

/// The code names its maps by descriptor, so those must stay open until it is loaded.
fn relocate(object: &Object) -> Result<(aya_obj::Object, Vec<OwnedFd>)> {
    let mut parsed = aya_obj::Object::parse(HOST)?;
    let maps = std::mem::take(&mut parsed.maps);
    let fds = maps
        .keys()
        .map(|name| Ok((name, object.map_fd(name)?)))
        .collect::<Result<HashMap<_, _>>>()?;
    let text_sections = parsed.functions.keys().map(|(section, _)| *section).collect();
    parsed.relocate_maps(
        maps.iter().map(|(name, map)| (name.as_str(), fds[name].as_raw_fd(), map)),
        &text_sections,
    )?;
    parsed.relocate_calls(&text_sections)?;
    Ok((parsed, fds.into_values().collect()))
}

/// Connections that use the algorithm keep it until they close.
pub fn unregister(directory: &Directory) -> Result<()> {
    VARIANTS.iter().rev().try_for_each(|variant| unregister_variant(directory, variant))
}

fn unregister_variant(directory: &Directory, variant: &Variant) -> Result<()> {
    let was_pinned = directory.has(variant.link_pin) || directory.has(variant.map_pin);
    if let Some(plain) = directory.open(variant.map_pin) {
        // SAFETY: a struct_ops map has a key of four bytes.
        unsafe { map::delete(plain.as_fd(), &KEY) }.or_else(|error| {
            match error.raw_os_error() {
                Some(libc::EINPROGRESS) => Ok(()),
                _ => Err(error),
            }
        })?;
    }
    directory.remove(variant.map_pin)?;
    directory.unlink(variant.link_pin)?;
    // Before Linux 6.11 a link cannot be detached, and goes some time after its last pin.
    for _ in 0..200 {
        if !was_pinned || !has_congestion_control(variant.name) {
            break;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
