//! Picks native or generic mode for the interfaces that get the program, so that no frame is lost to the choice.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use lb_host::net::Link;
use lb_host::nic::{Nic, native, redirects};
use lb_model::config::XdpMode;
use lb_model::problem::Problem;

use super::Attachment;
use crate::sys;

type Attached = (Attachment, OwnedFd);

const SLOWER: &str = "using generic XDP, which is several times slower than native";

/// A balancer's interfaces. It may send a frame from any of them to any other.
pub(super) struct Group<'a> {
    /// Those that have the program, which keep their mode: a change would hand their packets to the host for a moment.
    pub held: Vec<(&'a Link, &'a Attachment)>,
    pub fresh: Vec<&'a Link>,
    pub mode: XdpMode,
}

impl Group<'_> {
    fn links(&self) -> impl Iterator<Item = &Link> {
        self.held.iter().map(|(link, _)| *link).chain(self.fresh.iter().copied())
    }

    /// Why generic mode is ruled out, if it is.
    fn refusal(&self, why: &str) -> Option<Problem> {
        if let Some((native, _)) = self.held.iter().find(|(_, attachment)| attachment.is_native) {
            let names: Vec<_> = self.fresh.iter().map(|link| link.name.as_str()).collect();
            let error = format!("cannot add {} while {} runs in native mode", names.join(", "), native.name);
            Some(Problem::new(error).because(format!("frames between them would be lost: {why}")).help(
                "stop lb with SIGTERM, which ends its connections, and start it with all the interfaces and --xdp auto",
            ))
        } else if self.mode == XdpMode::Native {
            Some(
                Problem::new("cannot run these interfaces together in native mode")
                    .because(format!("frames between them would be lost: {why}"))
                    .help("use --xdp auto, which runs them all in generic mode, or only one interface"),
            )
        } else {
            None
        }
    }

    /// Why they cannot all run natively, as far as can be told without trying.
    fn known_obstacle(&self) -> Option<String> {
        let nics = Nic::drivers_of(self.links());
        let unfit = |nic: &Nic| {
            if native::is_missing(nic) {
                Some(format!("{} has no native XDP", nic.link.name))
            } else if self.mode == XdpMode::Auto && !nic.runs_natively {
                native::headroom(nic).map(|finding| finding.what)
            } else {
                None
            }
        };
        let generic = self.held.iter().find(|(_, attachment)| !attachment.is_native);
        (generic.map(|(link, _)| format!("{} runs in generic mode", link.name)))
            .or_else(|| nics.iter().find_map(unfit))
            .or_else(|| redirects::obstacle(&nics))
    }

    fn is_free(&self) -> bool {
        self.fresh.is_empty() || self.links().count() == 1 || self.mode == XdpMode::Generic
    }

    /// What can be known to be wrong without trying.
    pub fn admit(&self) -> Result<(), Problem> {
        if self.is_free() {
            return Ok(());
        }
        self.known_obstacle().and_then(|why| self.refusal(&why)).map_or(Ok(()), Err)
    }

    pub fn attach(&self, program: BorrowedFd) -> Result<Vec<Attached>, Problem> {
        if self.is_free() {
            return self.fresh.iter().map(|link| attach(program, link, self.mode)).collect();
        }
        let why = match self.known_obstacle().map_or_else(|| self.try_native(program), Err) {
            Ok(attached) => return Ok(attached),
            Err(why) => why,
        };
        if let Some(refusal) = self.refusal(&why) {
            return Err(refusal);
        }
        let attached =
            self.fresh.iter().map(|link| attach_generic(program, link)).collect::<Result<_, _>>()?;
        tracing::warn!(reason = why, "{SLOWER}, on every interface, since frames must pass between them");
        Ok(attached)
    }

    /// Attaches to all or to none. Some drivers say whether they take redirects only once they have a program.
    fn try_native(&self, program: BorrowedFd) -> Result<Vec<Attached>, String> {
        let mut attached = Vec::new();
        let refused = self.fresh.iter().find_map(|link| {
            let error = attach_in(program, link, true).map(|it| attached.push(it)).err()?;
            let (why, help) = native::explain_refusal(link, &error);
            Some(format!("{} refuses native mode ({why}; {help})", link.name))
        });
        let Some(why) = refused.or_else(|| redirects::obstacle(&Nic::drivers_of(self.links()))) else {
            return Ok(attached);
        };
        for (_, link) in attached {
            // Closing the link detaches too, but perhaps not before the next attach.
            sys::detach(link.as_fd()).ok();
        }
        Err(why)
    }
}

fn attach_in(program: BorrowedFd, link: &Link, is_native: bool) -> std::io::Result<Attached> {
    sys::attach_xdp(program, link.index, is_native)
        .map(|fd| (Attachment { ifindex: link.index, is_native, caller: None }, fd))
}

fn attach_generic(program: BorrowedFd, link: &Link) -> Result<Attached, Problem> {
    attach_in(program, link, false).map_err(|error| {
        Problem::new(format!("cannot attach to {}", link.name))
            .because(error)
            .help("check that no other XDP program is on it, or on a bond that it is part of")
    })
}

/// For an interface whose mode does not depend on another's.
pub(super) fn attach(program: BorrowedFd, link: &Link, mode: XdpMode) -> Result<Attached, Problem> {
    let name = &link.name;
    let (why, help) = match (mode, lack_of_headroom(link)) {
        (XdpMode::Generic, _) => return attach_generic(program, link),
        (XdpMode::Auto, Some(advice)) => advice,
        _ => match attach_in(program, link, true) {
            Ok(attached) => return Ok(attached),
            Err(error) => native::explain_refusal(link, &error),
        },
    };
    if mode == XdpMode::Native {
        return Err(Problem::new(format!("cannot attach to {name} in native mode"))
            .because(why)
            .help(format!("{help}; or use --xdp generic, which is several times slower")));
    }
    let attached = attach_generic(program, link)?;
    tracing::warn!(interface = %name, reason = why, help, "{SLOWER}");
    Ok(attached)
}

/// The fault and its remedy.
fn lack_of_headroom(link: &Link) -> Option<(String, String)> {
    if !native::may_lack_headroom(link) {
        return None;
    }
    let finding = Nic::drivers_of([link]).iter().find_map(native::headroom)?;
    Some((finding.what, finding.help.unwrap_or_default()))
}

/// Refuses to add or remove tunnel headers on an interface that runs natively, or will, and has no room for them.
pub(super) fn admit_tunnels(link: &Link) -> Result<(), Problem> {
    let Some((why, _)) = lack_of_headroom(link) else { return Ok(()) };
    Err(Problem::new(format!("modes \"ipip\" and \"gue\" cannot work on {} in native mode", link.name))
        .because(why)
        .help(
            "start with --xdp auto, after `lb detach` if the program is attached; that ends its connections",
        ))
}

/// With `--into` another program has picked the modes, so they can only be checked.
pub(super) fn admit_called(links: &[&Link]) -> Result<(), Problem> {
    let is_native = |link: &&&Link| link.xdp.is_some_and(|xdp| xdp.is_native);
    let obstacle = match (links.iter().find(is_native), links.iter().find(|link| !is_native(link))) {
        (Some(native), Some(generic)) => {
            Some(format!("{} runs in native mode, and {} does not", native.name, generic.name))
        }
        (Some(_), None) if links.len() > 1 => redirects::obstacle(&Nic::drivers_of(links.iter().copied())),
        _ => None,
    };
    obstacle.map_or(Ok(()), |why| {
        Err(Problem::new("cannot be called on these interfaces together")
            .because(format!("frames between them would be lost: {why}"))
            .help("attach the other program to all of them in generic mode, or serve only one"))
    })
}
