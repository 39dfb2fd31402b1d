//! Repairs the source lines in an object's `.BTF.ext`; see the kernel's `Documentation/bpf/btf.rst`.
//!
//! LLVM gives an empty `asm!` a line of its own, and the kernel refuses two lines for one instruction.

use anyhow::{Context, Result, ensure};

/// The header's words: the magic number, its own length, and the offset and length of functions, lines and relocations.
const HEADER_WORDS: usize = 8;
const LINES_OFFSET: usize = 4;
const LINES_LEN: usize = 5;
const RELOCATIONS_OFFSET: usize = 6;
const RELOCATIONS_LEN: usize = 7;
/// An instruction's offset, a file, a line's text, and its number and column.
type Record = [u32; 4];

/// Keeps the last line of each instruction.
pub fn deduplicate(section: &[u8]) -> Result<Vec<u8>> {
    let words: Vec<_> = section.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
    let header = words.first_chunk::<HEADER_WORDS>().context("the object has no source lines")?;
    ensure!(
        header[1] as usize == size_of_val(header) && header[RELOCATIONS_LEN] == 0,
        "`.BTF.ext` has an unknown layout"
    );
    let start = HEADER_WORDS + header[LINES_OFFSET] as usize / 4;
    ensure!(
        words.get(start) == Some(&(size_of::<Record>() as u32)),
        "the source lines have an unknown layout"
    );
    let (mut repaired, mut rest) = (words[..=start].to_vec(), &words[start + 1..]);
    while let Some((&[name, count], after)) = rest.split_first_chunk() {
        let records;
        (records, rest) =
            after.split_at_checked(4 * count as usize).context("the source lines are cut off")?;
        let records: &[Record] = records.as_chunks().0;
        let kept: Vec<_> = records.chunk_by(|one, next| one[0] == next[0]).filter_map(<[_]>::last).collect();
        repaired.extend([name, kept.len() as u32]);
        repaired.extend(kept.into_iter().flatten());
    }
    repaired[LINES_LEN] = 4 * (repaired.len() - start) as u32;
    repaired[RELOCATIONS_OFFSET] = header[LINES_OFFSET] + repaired[LINES_LEN];
    Ok(repaired.into_iter().flat_map(u32::to_le_bytes).collect())
}
