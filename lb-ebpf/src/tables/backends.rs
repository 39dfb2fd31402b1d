//! The backends and their paths.

use lb_common::backend::{Backend, BackendId, MAX_BACKENDS};
use lb_common::flow::Address;
use lb_common::path::{Encap, Path};
use lb_common::symbol::Symbol;

use crate::bpf::link::Value;
use crate::bpf::pointer::{Ptr, field};

type Backends = Value<[Backend; MAX_BACKENDS], { Symbol::Backends.mark() }>;
type Paths = Value<[Path; 2 * MAX_BACKENDS], { Symbol::Paths.mark() }>;

#[inline(always)]
pub fn get(id: BackendId) -> Backend {
    Backends::get().at(id.index()).load()
}

/// The path that `backend`, as read by `get`, has in use.
#[inline(always)]
pub fn path_in_use(id: BackendId, backend: Backend) -> Ptr<Path> {
    Paths::get().at(backend.path_index(id))
}

#[inline(always)]
pub fn path(id: BackendId) -> Ptr<Path> {
    path_in_use(id, get(id))
}

#[inline(always)]
pub fn is_own_host(id: BackendId) -> bool {
    field!(path(id), encap).read() == Encap::OWN_HOST
}

#[inline(always)]
pub fn address(id: BackendId) -> Address {
    field!(path(id), destination).address()
}
