//! Typed maps. aya's have no batches and no `mmap`, and take any bytes for a value, which is
//! unsound for our enums.

use std::io;
use std::marker::PhantomData;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr::NonNull;

use anyhow::{Context, Result, ensure};
use aya::maps::{MapData, MapType, RingBuf};
use aya_obj::generated::bpf_cmd;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use tcpslice_common::abi::Stored;
use zerocopy::FromBytes;

use super::sys::{bpf, raw};

const BATCH: usize = 4096;

/// `None` for bytes that are no `T`: anyone with `bpftool` can write a map.
pub fn from_bytes<T: Stored>(bytes: &[u8]) -> Option<T> {
    T::try_read_from_bytes(bytes).ok()
}

#[repr(C)]
#[derive(Default)]
struct ElementAttr {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
}

#[repr(C)]
#[derive(Default)]
struct BatchAttr {
    from: u64,
    next: u64,
    keys: u64,
    values: u64,
    count: u32,
    map: u32,
}

pub struct Map<K, V> {
    fd: OwnedFd,
    pub capacity: u32,
    types: PhantomData<(K, V)>,
}

impl<K: Stored, V: Stored> Map<K, V> {
    pub fn new(fd: OwnedFd) -> Result<Self> {
        let info = MapData::from_fd(fd.try_clone()?)?.info()?;
        let fits = (info.key_size() as usize, info.value_size() as usize)
            == (size_of::<K>(), size_of::<V>());
        ensure!(
            fits && info.map_type()? != MapType::PerCpuArray,
            "it has another layout than this tcpslice's"
        );
        Ok(Self { fd, capacity: info.max_entries(), types: PhantomData })
    }

    pub fn get(&self, key: &K) -> Option<V> {
        let mut value = vec![0_u8; size_of::<V>()];
        let (key, into) = (std::ptr::from_ref(key) as u64, value.as_mut_ptr() as u64);
        let mut attr = ElementAttr { map: raw(self.fd.as_fd()), key, value: into, padding: 0 };
        // SAFETY: `new` has checked the sizes of key and value.
        unsafe { bpf(bpf_cmd::BPF_MAP_LOOKUP_ELEM, &mut attr) }
            .ok()
            .and_then(|_| from_bytes(&value))
    }

    pub fn set(&self, key: K, value: V) -> io::Result<()> {
        // SAFETY: `new` has checked the sizes of key and value.
        unsafe { update(self.fd.as_fd(), key.as_bytes(), value.as_bytes()) }
    }

    pub fn set_all(&self, entries: impl IntoIterator<Item = (K, V)>) -> io::Result<()> {
        let (keys, values): (Vec<K>, Vec<V>) = entries.into_iter().unzip();
        if keys.is_empty() {
            return Ok(());
        }
        let mut attr = self.batch(keys.as_ptr() as u64, values.as_ptr() as u64, keys.len());
        // SAFETY: both arrays have `count` items of the checked sizes.
        unsafe { bpf(bpf_cmd::BPF_MAP_UPDATE_BATCH, &mut attr).map(drop) }
    }

    /// `None` removes an entry.
    pub fn change_all(&self, changes: &[(K, Option<V>)]) -> io::Result<()> {
        let removed = changes.iter().filter(|(_, value)| value.is_none()).map(|(key, _)| *key);
        self.remove_all(&removed.collect::<Vec<K>>())?;
        self.set_all(changes.iter().filter_map(|(key, value)| Some((*key, (*value)?))))
    }

    /// A key that is absent is no error.
    pub fn remove_all(&self, mut keys: &[K]) -> io::Result<()> {
        if let [key] = keys {
            // SAFETY: `new` has checked the key's size.
            return unsafe { delete(self.fd.as_fd(), key.as_bytes()) };
        }
        while !keys.is_empty() {
            let mut attr = self.batch(keys.as_ptr() as u64, 0, keys.len());
            // SAFETY: the array has `count` keys of the checked size.
            match unsafe { bpf(bpf_cmd::BPF_MAP_DELETE_BATCH, &mut attr) } {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    keys = keys.get(attr.count as usize + 1..).unwrap_or_default()
                }
                other => return other.map(drop),
            }
        }
        Ok(())
    }

    pub fn entries(&self) -> io::Result<Vec<(K, V)>> {
        let (mut keys, mut values) =
            (vec![0_u8; BATCH * size_of::<K>()], vec![0_u8; BATCH * size_of::<V>()]);
        let (mut entries, mut position) = (Vec::new(), 0_u64);
        let mut attr = self.batch(keys.as_mut_ptr() as u64, values.as_mut_ptr() as u64, BATCH);
        attr.next = &raw mut position as u64;
        loop {
            // SAFETY: both buffers hold `count` items; a hash or array keeps its place in four bytes.
            let is_last = match unsafe { bpf(bpf_cmd::BPF_MAP_LOOKUP_BATCH, &mut attr) } {
                Err(error) if error.kind() == io::ErrorKind::NotFound => true,
                other => other.map(|_| false)?,
            };
            let pairs = keys
                .chunks(size_of::<K>())
                .zip(values.chunks(size_of::<V>()))
                .take(attr.count as usize);
            entries.extend(pairs.filter_map(|(key, value)| from_bytes(key).zip(from_bytes(value))));
            if is_last {
                return Ok(entries);
            }
            (attr.from, attr.count) = (attr.next, BATCH as u32);
        }
    }

    fn batch(&self, keys: u64, values: u64, count: usize) -> BatchAttr {
        BatchAttr {
            keys,
            values,
            count: count as u32,
            map: raw(self.fd.as_fd()),
            ..BatchAttr::default()
        }
    }
}

/// # Safety
/// `key` and `value` must have the map's sizes.
pub(super) unsafe fn update(map: BorrowedFd<'_>, key: &[u8], value: &[u8]) -> io::Result<()> {
    let mut attr = ElementAttr {
        map: raw(map),
        key: key.as_ptr() as u64,
        value: value.as_ptr() as u64,
        padding: 0,
    };
    // SAFETY: by the caller's word.
    unsafe { bpf(bpf_cmd::BPF_MAP_UPDATE_ELEM, &mut attr).map(drop) }
}

/// # Safety
/// `key` must have the map's size.
pub(super) unsafe fn delete(map: BorrowedFd<'_>, key: &[u8]) -> io::Result<()> {
    let mut attr =
        ElementAttr { map: raw(map), key: key.as_ptr() as u64, ..ElementAttr::default() };
    // SAFETY: by the caller's word.
    match unsafe { bpf(bpf_cmd::BPF_MAP_DELETE_ELEM, &mut attr) } {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}

pub fn ring_buffer(fd: OwnedFd) -> Result<RingBuf<MapData>> {
    Ok(RingBuf::try_from(aya::maps::Map::RingBuf(MapData::from_fd(fd)?))?)
}

/// An array of counters in memory shared with the kernel, so that reading takes no system call.
pub struct SharedArray<V> {
    start: NonNull<V>,
    length: usize,
}

impl<V: Stored + FromBytes> SharedArray<V> {
    pub fn new(map: Map<u32, V>) -> Result<Self> {
        const { assert!(size_of::<V>().is_multiple_of(8)) };
        let length = map.capacity as usize;
        let bytes = NonZeroUsize::new(length * size_of::<V>()).context("the array is empty")?;
        // SAFETY: the kernel chooses a fresh address, and refuses a map that is no such array.
        let start = unsafe {
            mmap(
                None,
                bytes,
                ProtFlags::PROT_READ | ProtFlags::PROT_WRITE,
                MapFlags::MAP_SHARED,
                &map.fd,
                0,
            )
        }?;
        Ok(Self { start: start.cast(), length })
    }

    pub fn capacity(&self) -> usize {
        self.length
    }

    /// Its fields may be from different instants.
    pub fn get(&self, index: usize) -> Option<V> {
        // SAFETY: the index is in the mapping, and any bytes are a `V`.
        (index < self.length).then(|| unsafe { self.start.add(index).read_volatile() })
    }

    pub fn set(&mut self, index: usize, value: V) {
        if index < self.length {
            // SAFETY: the index is in the mapping.
            unsafe { self.start.add(index).write_volatile(value) };
        }
    }
}

impl<V> Drop for SharedArray<V> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing else points into it.
        let _ = unsafe { munmap(self.start.cast(), self.length * size_of::<V>()) };
    }
}
