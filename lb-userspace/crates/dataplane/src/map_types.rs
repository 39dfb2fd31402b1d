//! Tells the kernel the types of a map's keys and values, so that `bpftool` can show them by name.

use std::sync::LazyLock;

use super::btf::Btf;
use super::object::OBJECT;
use super::sys::{self, MapTypes};

/// The object's BTF, in the form that this kernel takes.
static TYPES: LazyLock<Option<Btf>> = LazyLock::new(|| {
    let mut object = aya_obj::Object::parse(OBJECT).ok()?;
    Btf::parse(&object.fixup_and_sanitize_btf(aya::features().btf()?).ok()??.to_bytes())
});

/// For an array each of whose values has this many `elements`. None if the object's `MapValues` does not list the map, or
/// the kernel takes no BTF.
pub(super) fn of(map: &str, elements: usize) -> Option<MapTypes> {
    let stem = map.strip_prefix("lb_")?.trim_end_matches(|it: char| !it.is_alphabetic());
    let (element, _) = TYPES.as_ref()?.member("MapValues", stem)?;
    let mut btf = TYPES.clone()?;
    let key = btf.add_u32();
    let value = if elements == 1 { element } else { btf.add_array(element, key, elements as u32) };
    Some(MapTypes { btf: sys::load_btf(&btf.to_bytes()).ok()?, key: key.0, value: value.0 })
}
