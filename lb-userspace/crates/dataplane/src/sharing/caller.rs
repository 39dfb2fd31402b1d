//! `--into`: another program is attached, and calls ours from a slot of its program array.
//!
//! The array is always opened by its pin, since the other program may make a new one when it restarts.

use std::fmt;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::Result;
use lb_host::net::{Link, Netlink};
use lb_model::problem::{Problem, Quoted};

use super::others::{Frames, calls, describe, open_pin_of};
use crate::program::ENTRY_PIN;
use crate::{Attachment, Pins, sys};

/// Notes among the pins: the slot, and one for each interface that is served through it.
const SLOT_NOTE: &str = "into";
const INTERFACE_NOTE: &str = "called";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallerSlot {
    pub array: PathBuf,
    pub index: u32,
}

impl FromStr for CallerSlot {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let parse = || {
            let (array, index) = text.rsplit_once(':')?;
            Some(Self { array: std::path::absolute(array).ok()?, index: index.trim().parse().ok()? })
        };
        parse().ok_or_else(|| {
            Problem::new(format!("{} is not a slot of a program array", Quoted(text)))
                .help("give the array's pin and an index, as in /sys/fs/bpf/firewall/chain:1")
        })
    }
}

impl fmt::Display for CallerSlot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.array.display(), self.index)
    }
}

impl CallerSlot {
    fn open(&self) -> io::Result<OwnedFd> {
        let array = open_pin_of("map", &self.array)?;
        let info = sys::map_info(array.as_fd())?;
        if !info.is_program_array {
            return Err(io::Error::other("the map is not a program array"));
        }
        if self.index >= info.entries {
            return Err(io::Error::other(format!("the array's last slot is {}", info.entries - 1)));
        }
        Ok(array)
    }

    fn unusable(&self, cause: impl fmt::Display) -> Problem {
        Problem::new(format!("cannot be called from {self}")).because(cause).help(
            "start the other XDP program first, and give --into the pin of its program array and a free slot",
        )
    }

    pub(super) fn frames(&self) -> Result<Frames, Problem> {
        let array = self.open().map_err(|error| self.unusable(error))?;
        Frames::of_array(array.as_fd()).map_err(|_| self.unusable("the array does not take XDP programs"))
    }

    /// The id of the program in it. Fails if the array is gone.
    fn occupant(&self) -> io::Result<Option<u32>> {
        sys::slot(self.open()?.as_fd(), self.index)
    }

    /// Refuses a slot that holds another program than one that these pins have.
    pub(crate) fn admit(&self, pins: Option<&Pins>) -> Result<(), Problem> {
        let Some(occupant) = self.occupant().map_err(|error| self.unusable(error))? else { return Ok(()) };
        if pins.is_some_and(|pins| is_ours(pins, occupant)) {
            return Ok(());
        }
        Err(Problem::new(format!("{self} already holds {}", describe(occupant))).help(
            "give --into a free slot; if that is another lb, stop it, or run `lb detach` with its --pin-dir",
        ))
    }
}

fn is_ours(pins: &Pins, program: u32) -> bool {
    let id_of = |name: &String| sys::program_id(sys::open_pin(&pins.path(name)).ok()?.as_fd()).ok();
    pins.names()
        .unwrap_or_default()
        .iter()
        .any(|name| name.starts_with(ENTRY_PIN) && id_of(name) == Some(program))
}

pub(crate) struct Caller {
    pub slot: CallerSlot,
    /// Whether our program has been put in the slot, by this process or an earlier one.
    is_joined: bool,
    program_id: Option<u32>,
    wanted: Vec<u32>,
    /// Those of the wanted interfaces whose packets reach our program.
    pub attachments: Vec<Attachment>,
}

fn attachment(link: &Link) -> Option<Attachment> {
    link.xdp.map(|xdp| Attachment {
        ifindex: link.index,
        is_native: xdp.is_native,
        caller: Some(xdp.program_id),
    })
}

impl Caller {
    pub fn new(slot: CallerSlot) -> Self {
        Self { slot, is_joined: false, program_id: None, wanted: Vec::new(), attachments: Vec::new() }
    }

    /// What an earlier process noted. `all` are this namespace's interfaces.
    pub fn adopt(pins: &Pins, all: &[Link]) -> Result<Option<Self>> {
        let Some(slot) = pins.note(SLOT_NOTE) else { return Ok(None) };
        let wanted = pins.numbered(INTERFACE_NOTE)?;
        let attachments =
            all.iter().filter(|link| wanted.contains(&link.index)).filter_map(attachment).collect();
        Ok(Some(Self { is_joined: true, wanted, attachments, ..Self::new(slot.parse()?) }))
    }

    /// The name of the note that says that an interface is served through a slot.
    pub fn note_of(ifindex: u32) -> String {
        format!("{INTERFACE_NOTE}_{ifindex}")
    }

    fn reached<'a>(&self, links: impl Iterator<Item = &'a Link>) -> Vec<Attachment> {
        let Some(own) = self.program_id else { return Vec::new() };
        let is_in_slot = || self.slot.occupant().is_ok_and(|occupant| occupant == Some(own));
        let is_reached =
            |it: &Attachment| it.caller.and_then(|first| calls(first, own)).unwrap_or_else(is_in_slot);
        let mut reached: Vec<_> = links
            .filter(|it| self.wanted.contains(&it.index))
            .filter_map(attachment)
            .filter(is_reached)
            .collect();
        reached.sort_by_key(|it| it.ifindex);
        reached
    }

    fn reached_now(&self) -> io::Result<Vec<Attachment>> {
        Ok(self.reached(Link::all(&mut Netlink::open()?)?.iter()))
    }

    /// Does nothing before the first `join`, or while the array is gone.
    pub fn put(&self, program: BorrowedFd) -> Result<()> {
        let Some(array) = self.slot.open().ok().filter(|_| self.is_joined) else { return Ok(()) };
        if sys::slot(array.as_fd(), self.slot.index)? != Some(sys::program_id(program)?) {
            sys::set_slot(array.as_fd(), self.slot.index, program).map_err(|error| {
                let problem = self.slot.unusable(format!("the kernel refuses our program there: {error}"));
                problem.help("if the other program has changed between xdp and xdp.frags, restart lb")
            })?;
        }
        Ok(())
    }

    /// Puts the program in the slot. Returns the interfaces that it has just begun to serve.
    pub fn join(&mut self, pins: &Pins, program: BorrowedFd, wanted: &[&Link]) -> Result<Vec<u32>> {
        pins.write_note(SLOT_NOTE, &self.slot.to_string())?;
        for link in wanted {
            pins.write_note(&Self::note_of(link.index), &link.name)?;
        }
        (self.is_joined, self.program_id) = (true, Some(sys::program_id(program)?));
        self.wanted = pins.numbered(INTERFACE_NOTE)?;
        self.put(program)?;
        let reached = self.reached_now()?;
        let before = std::mem::replace(&mut self.attachments, reached);
        Ok(self
            .attachments
            .iter()
            .map(|it| it.ifindex)
            .filter(|&index| before.iter().all(|it| it.ifindex != index))
            .collect())
    }

    /// Whether `join` has something to do.
    pub fn is_outdated(&self) -> bool {
        self.slot.occupant().is_ok_and(|occupant| occupant.is_none())
            || self.reached_now().is_ok_and(|reached| reached != self.attachments)
    }

    pub fn intruder(&self, own: u32) -> Option<u32> {
        self.slot.occupant().ok()?.filter(|&occupant| occupant != own)
    }

    /// Forgets the other interfaces, and those whose packets no longer reach our program.
    pub fn retain(&mut self, pins: &Pins, keep: impl Fn(u32) -> bool) -> Result<()> {
        self.wanted
            .extract_if(.., |&mut ifindex| !keep(ifindex))
            .try_for_each(|it| pins.remove(&Self::note_of(it)))?;
        let reached = self.reached_now()?;
        self.attachments.retain(|old| reached.iter().any(|it| it.ifindex == old.ifindex));
        Ok(())
    }

    /// Empties the slot, unless it holds another's program.
    pub fn leave(&self, pins: &Pins) -> Result<()> {
        if self.slot.occupant().ok().flatten().is_some_and(|occupant| is_ours(pins, occupant)) {
            sys::clear_slot(self.slot.open()?.as_fd(), self.slot.index)?;
        }
        Ok(())
    }

    pub fn remove_notes(pins: &Pins) -> Result<()> {
        pins.numbered(INTERFACE_NOTE)?
            .into_iter()
            .try_for_each(|ifindex| pins.remove(&Self::note_of(ifindex)))?;
        pins.remove(SLOT_NOTE)
    }
}
