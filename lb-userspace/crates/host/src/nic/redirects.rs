//! Whether a frame that arrives on one interface can leave by another.
//!
//! From generic mode it always can. From native mode the first driver must redirect it, and the second must run
//! natively too and take redirected frames. So several interfaces run natively all together, or not at all.

use super::card::Nic;
use super::finding::Finding;

/// For kernels that do not tell: the drivers of Linux 6.1 that have native XDP and lack one of the two halves.
const CANNOT_REDIRECT: &[&str] = &["ixgbevf", "nicvf"];
const TAKE_NO_REDIRECTS: &[&str] = &["ixgbevf", "mlx4_en", "nfp", "nicvf"];

/// Why these interfaces cannot pass frames to each other in native mode, even if each takes the program.
pub fn obstacle(nics: &[Nic]) -> Option<String> {
    if nics.len() < 2 {
        return None;
    }
    // A frame fills several buffers on its way only if both ends allow such a large one.
    let moves_jumbo_frames = nics.iter().filter(|nic| nic.has_jumbo_frames()).count() > 1;
    let cards = nics.iter().flat_map(Nic::with_members).filter(|nic| nic.driver != "bonding");
    cards.into_iter().find_map(|nic| {
        let lack = if !redirects(nic) {
            "cannot redirect frames to another interface"
        } else if !takes_redirects(nic) {
            "cannot send frames that another interface redirects"
        } else if moves_jumbo_frames && nic.has_jumbo_frames() && !takes_jumbo_redirects(nic) {
            "cannot send jumbo frames that another interface redirects, on this kernel"
        } else {
            return None;
        };
        Some(format!("in native mode {} ({}) {lack}", nic.link.name, nic.driver))
    })
}

fn redirects(nic: &Nic) -> bool {
    match nic.abilities {
        // Some drivers claim nothing until their queues or MTU suit XDP, which has findings of its own.
        Some(abilities) if abilities.is_native => abilities.redirects,
        _ => !CANNOT_REDIRECT.contains(&nic.driver.as_str()),
    }
}

/// Many drivers claim to take redirects only while they are up and run a program. A veth's claim follows its peer's
/// settings, which can be mended at any time.
fn has_told_all(nic: &Nic) -> bool {
    nic.runs_natively && nic.link.is_up && nic.driver != "veth"
}

fn takes_redirects(nic: &Nic) -> bool {
    match nic.abilities {
        Some(abilities) if has_told_all(nic) => abilities.takes_redirects,
        _ => !TAKE_NO_REDIRECTS.contains(&nic.driver.as_str()),
    }
}

/// A kernel that tells no abilities, before 6.3, redirects no frame of several buffers.
fn takes_jumbo_redirects(nic: &Nic) -> bool {
    nic.abilities.is_some_and(|it| it.takes_multi_buffer_redirects || !has_told_all(nic))
}

/// The same for the modes that they run in now. None if no frame between them is lost.
pub fn loss(nics: &[Nic]) -> Option<String> {
    let native = nics.iter().find(|nic| nic.runs_natively)?;
    match nics.iter().find(|nic| nic.runs_generically()) {
        Some(generic) => Some(format!(
            "{} runs in native mode, and {} in generic mode",
            native.link.name, generic.link.name
        )),
        None => obstacle(nics),
    }
}

/// For all of a balancer's interfaces together.
pub fn examine(nics: &[Nic]) -> Option<Finding> {
    if let Some(why) = loss(nics) {
        let help = "stop lb with SIGTERM, which ends its connections, and start it with --xdp auto";
        let finding = Finding::fault("redirect", "frames that must leave by another interface are lost");
        return Some(finding.because(why).help(help));
    }
    let why = obstacle(nics)?;
    let help = "reach clients and backends through one interface, with VLANs if need be";
    Some(
        Finding::warning("redirect", "these interfaces need the slower generic mode").because(why).help(help),
    )
}
