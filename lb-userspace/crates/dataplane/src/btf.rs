//! Reads the members of structs from BTF, and adds types to it. aya reads BTF too, but does not show members.
//!
//! The format is in the kernel's `Documentation/bpf/btf.rst`.

use anyhow::{Context, Result, bail, ensure};

const PATH: &str = "/sys/kernel/btf/vmlinux";
const MAGIC: u16 = 0xeb9f;
const INTEGER: u32 = 1;
const ARRAY: u32 = 3;
const STRUCT: u32 = 4;

#[derive(Clone, Copy)]
pub struct TypeId(pub u32);

#[derive(Clone)]
pub struct Btf {
    /// The magic number, the version and the flags.
    preamble: u32,
    types: Vec<u32>,
    type_count: u32,
    strings: Vec<u8>,
}

/// A type's name and kind, and the words after its first three.
type Record<'a> = (u32, u32, &'a [u32]);

impl Btf {
    pub fn of_kernel() -> Result<Self> {
        let bytes = std::fs::read(PATH).with_context(|| format!("cannot read {PATH}"))?;
        Self::parse(&bytes).with_context(|| format!("{PATH} is malformed"))
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let header = bytes.first_chunk::<24>().filter(|it| it[..2] == MAGIC.to_ne_bytes())?;
        let words = bytemuck::pod_read_unaligned::<[u32; 6]>(header);
        let [_, header_len, types, types_len, strings, strings_len] = words.map(|it| it as usize);
        let section = |at: usize, len: usize| bytes.get(header_len + at..header_len + at + len);
        let mut btf = Self {
            preamble: words[0],
            types: bytemuck::pod_collect_to_vec(section(types, types_len)?),
            type_count: 0,
            strings: section(strings, strings_len)?.to_vec(),
        };
        btf.type_count = btf.records().count() as u32;
        Some(btf)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let (types_len, strings_len) = (size_of_val(&*self.types) as u32, self.strings.len() as u32);
        let header = [self.preamble, 24, 0, types_len, types_len, strings_len];
        [bytemuck::bytes_of(&header), bytemuck::cast_slice(&self.types), &self.strings].concat()
    }

    /// They end before a type of a kind that is unknown.
    fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let mut rest = self.types.as_slice();
        std::iter::from_fn(move || {
            let (&[name, info, _], after) = rest.split_first_chunk()?;
            let (kind, count) = (info >> 24 & 0x1f, info as usize & 0xffff);
            let details;
            (details, rest) = after.split_at_checked(detail_words(kind, count)?)?;
            Some((name, kind, details))
        })
    }

    fn is_named(&self, string: u32, name: &str) -> bool {
        let rest = self.strings.get(string as usize..).and_then(|it| it.strip_prefix(name.as_bytes()));
        rest.is_some_and(|rest| rest.first() == Some(&0))
    }

    /// Its type, and its offset in bits.
    pub fn member(&self, structure: &str, member: &str) -> Option<(TypeId, u32)> {
        let structs =
            self.records().filter(|&(name, kind, _)| kind == STRUCT && self.is_named(name, structure));
        let mut members = structs.flat_map(|(_, _, details)| details.as_chunks().0);
        members.find(|[name, _, _]| self.is_named(*name, member)).map(|&[_, id, bits]| (TypeId(id), bits))
    }

    /// In bytes.
    pub fn offset(&self, structure: &str, member: &str) -> Result<u64> {
        let Some((_, bits)) = self.member(structure, member) else {
            bail!("the kernel's BTF lacks {structure}.{member}")
        };
        ensure!(bits >> 24 == 0, "{structure}.{member} is a bit field");
        Ok(u64::from(bits / 8))
    }

    fn add(&mut self, words: &[u32]) -> TypeId {
        self.types.extend(words);
        self.type_count += 1;
        TypeId(self.type_count)
    }

    pub fn add_u32(&mut self) -> TypeId {
        let name = self.strings.len() as u32;
        self.strings.extend(b"u32\0");
        self.add(&[name, INTEGER << 24, 4, u32::BITS])
    }

    pub fn add_array(&mut self, element: TypeId, index: TypeId, len: u32) -> TypeId {
        self.add(&[0, ARRAY << 24, 0, element.0, index.0, len])
    }
}

/// The words that follow a type's first three.
fn detail_words(kind: u32, count: usize) -> Option<usize> {
    Some(match kind {
        // Pointers, forward declarations, typedefs, qualifiers, functions, floats and type tags.
        2 | 7..=12 | 16 | 18 => 0,
        // Variables and declaration tags too.
        INTEGER | 14 | 17 => 1,
        ARRAY => 3,
        // Enums and prototypes.
        6 | 13 => 2 * count,
        // Unions, sections and 64-bit enums too.
        STRUCT | 5 | 15 | 19 => 3 * count,
        _ => return None,
    })
}
