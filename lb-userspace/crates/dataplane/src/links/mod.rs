//! How the program gets its packets: by a pinned XDP link on each interface, or from another program that calls it.

mod gro;
mod modes;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use lb_host::net::Link;
use lb_host::nic::frames;
use lb_model::config::XdpMode;
use lb_model::problem::Problem;

use self::modes::Group;
use super::pins::{Pins, Role};
use super::program::Linkage;
use super::sharing::{Caller, Sharing, describe};
use super::{FailureCounts, sys};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    pub ifindex: u32,
    pub is_native: bool,
    /// With `--into`: the id of the program that is attached.
    pub caller: Option<u32>,
}

#[derive(Default)]
pub struct Links {
    held: Vec<(Attachment, OwnedFd)>,
    /// With `--into`. Then none is held.
    caller: Option<Caller>,
    /// The last process's, until `attach` has put the program where this one wants it.
    former_caller: Option<Caller>,
    linkage: Linkage,
    failures: Arc<FailureCounts>,
}

fn pin_name(ifindex: u32) -> String {
    format!("link_{ifindex}")
}

fn is_gone(link: &OwnedFd) -> bool {
    sys::link_info(link.as_fd()).is_ok_and(|info| info.ifindex == 0)
}

impl Links {
    /// Opens the links that an earlier process pinned. `all` are this namespace's interfaces.
    pub fn adopt(pins: &Pins, all: &[Link]) -> Result<Self> {
        let mut held = Vec::new();
        for ifindex in pins.numbered("link")? {
            let fd = sys::open_pin(&pins.path(&pin_name(ifindex))).context("cannot open a pinned link")?;
            let info = sys::link_info(fd.as_fd())?;
            if info.ifindex == 0 {
                pins.remove(&pin_name(ifindex))?;
                continue;
            }
            let attached = all.iter().find(|link| link.index == ifindex).and_then(|link| link.xdp);
            let Some(attached) = attached.filter(|attached| attached.program_id == info.program_id) else {
                let error = format!(
                    "the data path in {} belongs to another network namespace",
                    pins.folder().display()
                );
                return Err(Problem::new(error)
                    .help("run this there, or give this instance its own --pin-dir")
                    .into());
            };
            held.push((Attachment { ifindex, is_native: attached.is_native, caller: None }, fd));
        }
        if pins.role() == Some(Role::Balancer) {
            let is_held = |link: &&Link| held.iter().any(|(it, _)| it.ifindex == link.index);
            frames::warn_of_lost_redirects(&all.iter().filter(is_held).collect::<Vec<_>>());
        }
        Ok(Self { held, caller: Caller::adopt(pins, all)?, ..Self::default() })
    }

    /// Says how the next `attach` is to share the interfaces. It changes nothing in the kernel.
    pub fn share(&mut self, sharing: Sharing, pins: Option<&Pins>, wanted: &[&Link]) -> Result<(), Problem> {
        if sharing.into.is_some() && !self.held.is_empty() {
            return Err(Problem::new("the running data path is attached by itself; it keeps forwarding")
                .help("leave out --into; or run `lb detach`, which ends its connections, and attach the other program"));
        }
        if let Some(slot) = &sharing.into {
            slot.admit(pins)?;
            if let Some(bare) = wanted.iter().find(|link| link.xdp.is_none()) {
                return Err(Problem::new(format!("{} has no XDP program that could call lb", bare.name))
                    .help("attach the other program first, or leave out --into"));
            }
        }
        self.linkage = Linkage { frames: sharing.frames()?, next: sharing.next };
        if self.caller.as_ref().map(|it| &it.slot) != sharing.into.as_ref() {
            self.former_caller = std::mem::replace(&mut self.caller, sharing.into.map(Caller::new));
        }
        Ok(())
    }

    pub(super) fn linkage(&self) -> &Linkage {
        &self.linkage
    }

    /// The slot of `--into`.
    pub fn caller_slot(&self) -> Option<String> {
        self.caller.as_ref().map(|caller| caller.slot.to_string())
    }

    /// Whether packets may be in a program that an earlier process loaded.
    pub(super) fn may_forward(&self) -> bool {
        !self.held.is_empty() || self.caller.is_some() || self.former_caller.is_some()
    }

    /// Whether the data path in `folder` serves this interface. Takes no lock and holds no link.
    pub fn is_pinned(folder: &Path, link: &Link) -> std::io::Result<bool> {
        let is_called = Pins::path_in(folder, &Caller::note_of(link.index)).is_symlink();
        Ok(is_called || Pins::path_in(folder, &pin_name(link.index)).try_exists()?)
    }

    pub fn attachments(&self) -> impl Iterator<Item = &Attachment> {
        let called = self.caller.iter().flat_map(|caller| &caller.attachments);
        self.held.iter().map(|(attachment, _)| attachment).chain(called)
    }

    pub fn is_attached(&self, ifindex: u32) -> bool {
        self.attachments().any(|it| it.ifindex == ifindex)
    }

    /// Of a balancer's interfaces.
    pub fn failures(&self) -> &Arc<FailureCounts> {
        &self.failures
    }

    fn attachment(&self, link: &Link) -> Option<&Attachment> {
        self.attachments().find(|attachment| attachment.ifindex == link.index)
    }

    /// What can be known to be wrong without trying.
    pub fn admit(&self, link: &Link, mode: XdpMode) -> Result<(), Problem> {
        let name = &link.name;
        match (self.attachment(link), link.xdp) {
            (Some(ours), _) if mode != XdpMode::Auto && ours.is_native != (mode == XdpMode::Native) => {
                Err(Problem::new(format!("the running data path on {name} is not in {mode} mode"))
                    .because("the mode cannot change without detaching")
                    .help("use --xdp auto to keep it, or run `lb detach` first, which ends its connections"))
            }
            (None, Some(other)) if self.caller.is_none() => Err(Problem::new(format!("{name} already has an XDP program"))
                .because(format!("{} is attached, and an interface takes only one", describe(other.program_id)))
                .help(match &self.former_caller {
                    Some(caller) => format!("give --into {} again, as the running data path has it", caller.slot),
                    None => format!(
                        "to keep both, have it call lb with --into ARRAY:INDEX, or detach it and give its pin to --next; \
                         else stop what attached it, or run `ip link set {name} {} off`; for a dead lb, run `lb detach` with its --pin-dir",
                        if other.is_native { "xdp" } else { "xdpgeneric" }
                    ),
                })),
            _ if link.mac.is_none() => Err(Problem::new(format!("{name} is not an Ethernet interface"))
                .help("name the interface that the clients' packets arrive on")),
            _ => Ok(()),
        }
    }

    fn group<'a>(&'a self, wanted: &[&'a Link], mode: XdpMode) -> Group<'a> {
        let held = wanted.iter().filter_map(|&link| Some((link, self.attachment(link)?))).collect();
        Group {
            held,
            fresh: wanted.iter().copied().filter(|link| self.attachment(link).is_none()).collect(),
            mode,
        }
    }

    /// The same for all of a balancer's interfaces together.
    pub fn admit_together(&self, wanted: &[&Link], mode: XdpMode) -> Result<(), Problem> {
        if self.caller.is_some() { modes::admit_called(wanted) } else { self.group(wanted, mode).admit() }
    }

    /// The same for a program that adds or removes tunnel headers.
    pub fn admit_tunnels(&self, link: &Link, mode: XdpMode) -> Result<(), Problem> {
        let is_native = self.attachment(link).map_or(mode == XdpMode::Native, |it| it.is_native);
        if is_native { modes::admit_tunnels(link) } else { Ok(()) }
    }

    /// Attaches to those of `wanted` that lack the program: to all, or to none. Returns their indexes.
    pub fn attach(
        &mut self,
        pins: &Pins,
        program: BorrowedFd,
        wanted: &[&Link],
        mode: XdpMode,
    ) -> Result<Vec<u32>> {
        let indexes = match &mut self.caller {
            Some(caller) => caller.join(pins, program, wanted)?,
            None => self.attach_links(pins, program, wanted, mode)?,
        };
        if let Some(former) = self.former_caller.take() {
            former.leave(pins)?;
            if self.caller.is_none() {
                Caller::remove_notes(pins)?;
            }
        }
        let is_agent = pins.role() == Some(Role::Agent);
        self.keep_gro_off(pins);
        if !is_agent {
            self.failures.watch(wanted.iter().map(|link| link.index).collect());
        }
        indexes.iter().for_each(|&ifindex| frames::warn_of_lost_frames(ifindex, is_agent));
        Ok(indexes)
    }

    fn attach_links(
        &mut self,
        pins: &Pins,
        program: BorrowedFd,
        wanted: &[&Link],
        mode: XdpMode,
    ) -> Result<Vec<u32>> {
        let (group, is_agent) = (self.group(wanted, mode), pins.role() == Some(Role::Agent));
        group.fresh.iter().try_for_each(|link| self.admit(link, mode))?;
        let mut fresh = if is_agent {
            // An agent redirects only second chances, and has a slow path for those.
            let attach = |link: &&Link| {
                self.admit_tunnels(link, mode).and_then(|()| modes::attach(program, link, mode))
            };
            group.fresh.iter().map(attach).collect::<Result<_, _>>()?
        } else {
            group.attach(program)?
        };
        let indexes: Vec<_> = fresh.iter().map(|(attachment, _)| attachment.ifindex).collect();
        let pinned = fresh.iter().try_for_each(|(it, fd)| sys::pin(fd, &pins.path(&pin_name(it.ifindex))));
        self.held.append(&mut fresh);
        if let Err(error) = pinned {
            self.retain(pins, |ifindex| !indexes.contains(&ifindex))?;
            return Err(error).context("cannot pin an XDP link");
        }
        Ok(indexes)
    }

    /// A failure must not stop the rest; `lb doctor` names each interface that still merges packets.
    fn keep_gro_off(&self, pins: &Pins) {
        let generic: Vec<_> = self.attachments().filter(|it| !it.is_native).map(|it| it.ifindex).collect();
        // An agent's host takes merged packets gladly.
        if pins.role() != Some(Role::Agent)
            && let Err(error) = gro::keep_off_beneath(pins, &generic)
        {
            tracing::warn!(error = format!("{error:#}"), "cannot change the offloads beneath an interface");
        }
    }

    /// Whether something else has taken the program off an interface, or the interface is gone.
    pub fn has_detached(&self) -> bool {
        self.held.iter().any(|(_, link)| is_gone(link))
            || self.caller.as_ref().is_some_and(Caller::is_outdated)
    }

    /// The ids of the programs that something else has put in the place of this one.
    pub fn other_programs(&self, own: u32) -> Vec<u32> {
        let infos = self.held.iter().filter_map(|(_, link)| sys::link_info(link.as_fd()).ok());
        let attached =
            infos.filter(|info| info.ifindex != 0 && info.program_id != own).map(|info| info.program_id);
        attached.chain(self.caller.as_ref().and_then(|caller| caller.intruder(own))).collect()
    }

    /// Leaves alone the links that have this program already.
    pub fn replace_program(&self, program: BorrowedFd) -> Result<()> {
        let replace = |(_, link): &(Attachment, OwnedFd)| {
            let is_current = sys::link_info(link.as_fd())?.program_id == sys::program_id(program)?;
            if is_current { Ok(()) } else { sys::replace_program(link.as_fd(), program) }
        };
        // That slot is about to be emptied in any case.
        self.former_caller.iter().for_each(|former| drop(former.put(program)));
        self.caller.iter().try_for_each(|caller| caller.put(program))?;
        self.held.iter().try_for_each(replace).context("cannot replace the XDP program")
    }

    /// Detaches from the other interfaces, and forgets those that are gone.
    pub fn retain(&mut self, pins: &Pins, keep: impl Fn(u32) -> bool) -> Result<()> {
        let before = self.attachments().count();
        self.caller.iter_mut().try_for_each(|caller| caller.retain(pins, &keep))?;
        for (attachment, link) in self.held.extract_if(.., |(it, link)| !keep(it.ifindex) || is_gone(link)) {
            // Unpinning alone would detach a moment later.
            sys::detach(link.as_fd()).context("cannot detach the XDP program")?;
            pins.remove(&pin_name(attachment.ifindex))?;
        }
        if self.attachments().count() < before {
            self.keep_gro_off(pins);
        }
        Ok(())
    }

    pub fn detach_all(&mut self, pins: &Pins) -> Result<()> {
        self.caller.iter().try_for_each(|caller| caller.leave(pins))?;
        self.retain(pins, |_| false)
    }
}
