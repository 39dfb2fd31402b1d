//! Searches a trie in a map; see `lb_common::trie`.

use bytemuck::Zeroable;
use lb_common::flow::Address;
use lb_common::trie::{Link, MAX_DEPTH, Node, Nodes};

use crate::bpf::hint::{cold_path, opaque};
use crate::bpf::pointer::{Ptr, field};

struct InMap<const N: usize>(Ptr<[Node; N]>);

impl<const N: usize> Nodes for InMap<N> {
    /// Field by field, or LLVM would copy it to the stack.
    #[inline(always)]
    fn node(&self, index: usize) -> Node {
        let node = self.0.at(index);
        Node {
            bits: field!(node, bits).read(),
            mask: field!(node, mask).read(),
            outside: field!(node, outside).read(),
            own_slot: Link::zeroed(),
            first_slot: field!(node, first_slot).read(),
            slot_mask: field!(node, slot_mask).read(),
            shift: field!(node, shift).read(),
            half: field!(node, half).read(),
        }
    }

    #[inline(always)]
    fn slot(&self, index: usize) -> Link {
        self.0.part_at::<Link>(index).read()
    }
}

/// The value of the longest prefix that has the address.
#[inline(always)]
pub fn search<const N: usize>(nodes: Ptr<[Node; N]>, root: Link, address: &Address) -> usize {
    let [front, back] = address.halves();
    if root == Link::zeroed() { 0 } else { walk(nodes, root, front, back) }
}

/// The same, with no call for a search that ends in the first node, as most do.
#[inline(always)]
pub fn search_inline<const N: usize>(nodes: Ptr<[Node; N]>, root: Link, address: &Address) -> usize {
    let link = if root.is_node() { InMap(nodes).step(root, address) } else { root };
    if link.is_node() {
        cold_path();
        return search(nodes, link, address);
    }
    link.as_value().into()
}

/// As a function of its own, it leaves the verifier one case to go on with.
#[inline(never)]
fn walk<const N: usize>(nodes: Ptr<[Node; N]>, root: Link, front: u64, back: u64) -> usize {
    InMap(nodes).search(root, &Address::from_halves([front, back]), opaque(MAX_DEPTH)).into()
}
