//! The limits of `lb agent`.

pub const MAX_VIPS: usize = 1024;
/// Networks that tunnels may come from.
pub const MAX_NETWORKS: usize = 256;
