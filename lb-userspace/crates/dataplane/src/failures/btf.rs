//! Finds where the running kernel keeps the members of its structs, from its BTF. aya reads BTF too, but does not show
//! members.

use anyhow::{Context, Result, bail, ensure};

const PATH: &str = "/sys/kernel/btf/vmlinux";
const MAGIC: u16 = 0xeb9f;
const STRUCT: u32 = 4;

pub struct Btf {
    types: Vec<u32>,
    strings: Vec<u8>,
}

impl Btf {
    pub fn of_kernel() -> Result<Self> {
        let bytes = std::fs::read(PATH).with_context(|| format!("cannot read {PATH}"))?;
        Self::parse(&bytes).with_context(|| format!("{PATH} is malformed"))
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let header = bytes.first_chunk::<24>().filter(|it| it[..2] == MAGIC.to_ne_bytes())?;
        let [_, header_len, types, types_len, strings, strings_len] =
            bytemuck::pod_read_unaligned::<[u32; 6]>(header).map(|it| it as usize);
        let section = |at: usize, len: usize| bytes.get(header_len + at..header_len + at + len);
        Some(Self {
            types: bytemuck::pod_collect_to_vec(section(types, types_len)?),
            strings: section(strings, strings_len)?.to_vec(),
        })
    }

    fn is_named(&self, string: u32, name: &str) -> bool {
        let rest = self.strings.get(string as usize..).and_then(|it| it.strip_prefix(name.as_bytes()));
        rest.is_some_and(|rest| rest.first() == Some(&0))
    }

    /// In bytes.
    pub fn offset(&self, structure: &str, member: &str) -> Result<u64> {
        let mut rest = self.types.as_slice();
        while let Some((&[name, info, _], after)) = rest.split_first_chunk() {
            let (kind, count) = (info >> 24 & 0x1f, info as usize & 0xffff);
            let details;
            (details, rest) =
                after.split_at_checked(detail_words(kind, count)?).context("BTF ends within a type")?;
            if kind == STRUCT
                && self.is_named(name, structure)
                && let Some(&[_, _, bits]) =
                    details.as_chunks().0.iter().find(|[it, _, _]| self.is_named(*it, member))
            {
                ensure!(bits >> 24 == 0, "{structure}.{member} is a bit field");
                return Ok(u64::from(bits / 8));
            }
        }
        bail!("the kernel's BTF lacks {structure}.{member}")
    }
}

/// The words that follow a type's first three; see the kernel's `Documentation/bpf/btf.rst`.
fn detail_words(kind: u32, count: usize) -> Result<usize> {
    Ok(match kind {
        // Pointers, forward declarations, typedefs, qualifiers, functions, floats and type tags.
        2 | 7..=12 | 16 | 18 => 0,
        // Integers, variables and declaration tags.
        1 | 14 | 17 => 1,
        // Arrays.
        3 => 3,
        // Enums and prototypes.
        6 | 13 => 2 * count,
        // Structs, unions, sections and 64-bit enums.
        STRUCT | 5 | 15 | 19 => 3 * count,
        _ => bail!("the kernel's BTF has a type of the unknown kind {kind}"),
    })
}
