//! An array map in this process's memory.

use std::marker::PhantomData;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, ensure};
use bytemuck::Pod;
use memmap2::{MmapOptions, MmapRaw};

use super::{map_types, sys};

const WORD: usize = size_of::<u64>();

/// The data path shares this memory, so all access is by whole atomic words.
pub struct Mapped<T> {
    fd: OwnedFd,
    memory: MmapRaw,
    len: usize,
    values: PhantomData<T>,
}

impl<T: Pod> Mapped<T> {
    const WORDS: usize = {
        assert!(size_of::<T>().is_multiple_of(WORD), "the kernel pads values to whole words");
        size_of::<T>() / WORD
    };

    pub fn create(name: &str, len: usize) -> Result<Self> {
        Self::create_in(name, len, len)
    }

    /// As one value, for the program to reach by its address.
    pub fn create_whole(name: &str, len: usize) -> Result<Self> {
        Self::create_in(name, len, 1)
    }

    fn create_in(name: &str, len: usize, entries: usize) -> Result<Self> {
        let mebibytes = (size_of::<T>() * len) >> 20;
        let (size, types) = ((size_of::<T>() * (len / entries)) as u32, map_types::of(name, len / entries));
        // The types only help people, so a map that the kernel refuses with them does without.
        let typed = types.and_then(|types| sys::create_typed_array(name, size, entries as u32, &types).ok());
        let fd = (typed.map_or_else(|| sys::create_array(name, size, entries as u32), Ok))
            .with_context(|| format!("cannot create the map {name} of {mebibytes} MiB"))?;
        Self::map(fd, len)
    }

    /// Checks the layout, which the kernel and aya would take on trust.
    pub fn open(pin: &Path, len: Option<usize>) -> Result<Self> {
        let fd = sys::open_pin(pin).with_context(|| format!("cannot open {}", pin.display()))?;
        let info = sys::map_info(fd.as_fd())?;
        let (size, each) = (info.value_size as usize, size_of::<T>());
        let found = size / each * info.entries as usize;
        let fits = info.is_mappable_array
            && (size == each || info.entries == 1 && size.is_multiple_of(each))
            && len.is_none_or(|len| len == found);
        ensure!(fits, "{} does not have the layout of its version", pin.display());
        Self::map(fd, found)
    }

    fn map(fd: OwnedFd, len: usize) -> Result<Self> {
        let memory =
            MmapOptions::new().len(len * size_of::<T>()).map_raw(&fd).context("cannot map a BPF array")?;
        Ok(Self { fd, memory, len, values: PhantomData })
    }

    pub(super) fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    /// For a map that older pins may lack. One that it makes is left to `pin_if_new`.
    pub(super) fn open_or_create(pin: &Path, name: &str, len: usize) -> Result<Self> {
        if pin.exists() { Self::open(pin, Some(len)) } else { Self::create(name, len) }
    }

    pub(super) fn pin_if_new(&self, pin: &Path) -> Result<()> {
        if pin.exists() { Ok(()) } else { self.pin(pin) }
    }

    pub fn pin(&self, pin: &Path) -> Result<()> {
        sys::pin(&self.fd, pin).with_context(|| format!("cannot pin {}", pin.display()))
    }

    #[expect(clippy::len_without_is_empty, reason = "a map is never empty")]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn all_words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping has this many words, lives as long as `self`, and is never accessed but atomically.
        unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), self.len * Self::WORDS) }
    }

    pub fn words(&self, index: usize) -> &[AtomicU64] {
        &self.all_words()[index * Self::WORDS..][..Self::WORDS]
    }

    /// Starts to bring a value's first cache line into the cache.
    pub(super) fn prefetch(&self, index: usize) {
        prefetch(&self.all_words()[index * Self::WORDS]);
    }

    pub fn get(&self, index: usize) -> T {
        let mut value = T::zeroed();
        load(self.words(index), bytemuck::bytes_of_mut(&mut value));
        value
    }

    /// Earlier stores are visible to the data path before this one.
    pub fn set(&self, index: usize, value: &T) {
        store(self.words(index), bytemuck::bytes_of(value));
    }
}

pub fn prefetch<T>(place: &T) {
    // SAFETY: the instruction only hints, and every x86-64 CPU has it.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(place).cast());
    }
    // SAFETY: the instruction only hints.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) place, options(nostack, readonly, preserves_flags));
    }
}

pub fn load(words: &[AtomicU64], bytes: &mut [u8]) {
    for (word, bytes) in words.iter().zip(bytes.as_chunks_mut::<WORD>().0) {
        *bytes = word.load(Ordering::Acquire).to_ne_bytes();
    }
}

/// Leaves equal words alone, so that the data path keeps them in its cache.
pub fn store(words: &[AtomicU64], bytes: &[u8]) {
    for (word, bytes) in words.iter().zip(bytes.as_chunks::<WORD>().0) {
        let value = u64::from_ne_bytes(*bytes);
        if word.load(Ordering::Relaxed) != value {
            word.store(value, Ordering::Release);
        }
    }
}

pub fn equals(words: &[AtomicU64], bytes: &[u8]) -> bool {
    let values = bytes.as_chunks::<WORD>().0.iter().map(|bytes| u64::from_ne_bytes(*bytes));
    words.iter().map(|word| word.load(Ordering::Relaxed)).eq(values)
}
