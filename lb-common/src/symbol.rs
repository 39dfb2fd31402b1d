//! The maps and constants that the daemon links into the programs.
//!
//! The object holds a mark in place of each, in an instruction that loads a 64-bit constant. Before it loads the object,
//! the daemon rewrites that instruction to give a map, the address of a map's only value, or a number.

/// The verifier allows no variable offset from here on, which limits the maps that are reached by address.
pub const MAX_VALUE_BYTES: usize = 1 << 29;

#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Symbol {
    // Arrays of one large value, reached by address. A lookup would make LLVM spill registers, as any call does.
    VipMaps,
    Services,
    Tables,
    Backends,
    Paths,
    Flows,
    OldFlows,
    Picks,
    Persistence,
    QuicIds,
    Guards,

    // Other maps.
    Clients,
    OldClients,
    Cpus,
    Fragments,
    Loads,
    Histories,
    Stages,
    Scratch,
    SlowPath,
    NatRecords,
    NatIndex,
    NatFragments,
    NatSources,
    NatClientAcks,
    TraceFilter,
    TraceDraft,
    TraceRing,
    ServiceDrops,

    // Numbers.
    JiffyLength,
    /// One with `--next`, and else zero.
    HasNext,
    TableCount,
    BucketCount,
    /// Zero, except while the flows move out of a table of another size.
    OldBucketCount,
    NatRecordCount,
    /// Zero while a program of layout version 1, which finds no displaced record, may share the NAT table.
    NatMayDisplace,
}

impl Symbol {
    pub const fn mark(self) -> u64 {
        0x6c62_6d61_7000_0000 + self as u64
    }
}
