//! What an agent has changed on its host. It is pinned, so it lasts exactly as long as those changes: until a reboot.

use std::net::IpAddr;

use anyhow::{Context, Result};
use bytemuck::{Pod, Zeroable};
use lb_common::agent::MAX_VIPS;
use lb_common::flow::Address;
use lb_model::config::Prefix;

use super::mapped::Mapped;
use super::pins::{JOURNAL_PIN, Pins, create_pinned};

/// Room to replace all VIPs, and for the settings.
const RECORDS: usize = 3 * MAX_VIPS;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostChange {
    Held(IpAddr),
    /// By a local route.
    HeldPrefix(Prefix),
    Set {
        setting: String,
        before: i32,
    },
}

/// The kind is stored last, so a record that has one is whole.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Record {
    address: Address,
    setting: [u8; 32],
    /// Or a prefix's length.
    before: i32,
    kind: u32,
}

const HELD: u32 = 1;
const SET: u32 = 2;
const HELD_PREFIX: u32 = 3;

impl Record {
    fn new(change: &HostChange) -> Self {
        match change {
            HostChange::Held(vip) => Self { address: (*vip).into(), kind: HELD, ..Self::zeroed() },
            HostChange::HeldPrefix(prefix) => Self {
                address: prefix.network().into(),
                before: prefix.length().into(),
                kind: HELD_PREFIX,
                ..Self::zeroed()
            },
            HostChange::Set { setting, before } => {
                let mut record = Self { before: *before, kind: SET, ..Self::zeroed() };
                record.setting.iter_mut().zip(setting.bytes()).for_each(|(to, from)| *to = from);
                record
            }
        }
    }

    fn change(&self) -> Option<HostChange> {
        let setting = || String::from_utf8_lossy(&self.setting).trim_end_matches('\0').to_owned();
        match self.kind {
            HELD => Some(HostChange::Held(self.address.into())),
            HELD_PREFIX => {
                Some(HostChange::HeldPrefix(Prefix::around(self.address.into(), self.before as u8)))
            }
            SET => Some(HostChange::Set { setting: setting(), before: self.before }),
            _ => None,
        }
    }
}

pub struct Journal(Mapped<Record>);

impl Journal {
    pub fn open(pins: &Pins) -> Result<Self> {
        let pin = pins.path(JOURNAL_PIN);
        if pin.exists() {
            Mapped::open(&pin, Some(RECORDS))
        } else {
            create_pinned(pins, JOURNAL_PIN, RECORDS)
        }
        .map(Self)
    }

    pub fn changes(&self) -> impl Iterator<Item = HostChange> {
        (0..RECORDS).filter_map(|index| self.0.get(index).change())
    }

    fn find(&self, change: Option<&HostChange>) -> Option<usize> {
        (0..RECORDS).find(|&index| self.0.get(index).change().as_ref() == change)
    }

    pub fn record(&mut self, change: &HostChange) -> Result<()> {
        let index = self
            .find(Some(change))
            .or_else(|| self.find(None))
            .context("the agent has made too many changes")?;
        self.0.set(index, &Record::new(change));
        Ok(())
    }

    pub fn erase(&mut self, change: &HostChange) {
        if let Some(index) = self.find(Some(change)) {
            self.0.set(index, &Record { kind: 0, ..self.0.get(index) });
        }
    }
}
