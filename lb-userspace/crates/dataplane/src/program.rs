//! One set of the balancer's programs: the one that is attached, and the array of its stages.
//!
//! Both are pinned under a fingerprint of the object and the maps. Another release or other maps get an array of their
//! own, which is filled before the links are switched, so old and new stages never mix. A restart that changes neither
//! keeps the attached program, since some drivers reset their queues when that is replaced.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;

use anyhow::{Context, Result};
use aya::{Ebpf, EbpfLoader};
use lb_common::stage::{Feature, NEXT_SLOT, Stage};
use lb_common::symbol::Symbol;
use lb_model::api::NextProgram;

use super::flows::FlowTable;
use super::nat::NatTable;
use super::object::{self, Definition, Symbols};
use super::ring::SlowPath;
use super::sharing::{Frames, Next};
use super::{Maps, Pins, Ring, sys};

/// The stems of a program set's pins, in the order in which they are removed.
pub(super) const ENTRY_PIN: &str = "entry_";
const STAGES_PIN: &str = "stages_";

/// What other programs in the chain demand of ours.
#[derive(Clone, Default)]
pub(super) struct Linkage {
    pub frames: Frames,
    /// The pin of `--next`.
    pub next: Option<PathBuf>,
}

impl Linkage {
    fn symbols(&self) -> Symbols<'static> {
        vec![(Symbol::HasNext, Definition::Number(self.next.is_some().into()))]
    }
}

pub struct Program {
    entry: OwnedFd,
    id: u32,
    fingerprint: String,
    stages: Stages,
    next: Option<Next>,
}

/// The program array, and what this process has put in it.
struct Stages {
    array: OwnedFd,
    loaded: Vec<(Stage, OwnedFd)>,
    slow_path: SlowPath,
    linkage: Linkage,
}

/// Stages that are loaded, but in no slot yet.
pub(super) struct Verified(Vec<(Stage, OwnedFd)>);

impl Program {
    /// With the stages that the maps need, and no trace or drop log.
    pub(super) fn load(
        pins: &Pins,
        maps: &Maps,
        old_flows: Option<&FlowTable>,
        linkage: &Linkage,
    ) -> Result<Self> {
        let fingerprint =
            object::fingerprint(linkage.frames, &[maps.symbols(old_flows)?, linkage.symbols()].concat())?;
        let fingerprint = format!("{fingerprint:016x}");
        let [entry_pin, stages_pin] = [ENTRY_PIN, STAGES_PIN].map(|stem| format!("{stem}{fingerprint}"));
        // The entry is pinned last and attached only then, so an array without one is not in use.
        let is_pinned = pins.path(&entry_pin).exists() && pins.path(&stages_pin).exists();
        let array = if is_pinned {
            sys::open_pin(&pins.path(&stages_pin))
        } else {
            pins.remove(&entry_pin).and_then(|()| pins.remove(&stages_pin))?;
            // The kernel empties a program array once it has no descriptor and no pin.
            let create = sys::create_program_array("lb_stages", NEXT_SLOT + 1);
            create.and_then(|array| sys::pin(&array, &pins.path(&stages_pin)).map(|()| array))
        };
        let array = array.context("cannot pin the array of stages")?;
        let next = linkage.next.as_deref().map(|pin| Next::start(pin, array.as_fd())).transpose()?;
        let mut stages =
            Stages { array, loaded: Vec::new(), slow_path: SlowPath::create()?, linkage: linkage.clone() };

        // Together, so that no stage of the last process is left to share a packet's scratch space with these.
        let (nat, picks, guards) = (maps.nat(), maps.picks(), maps.guards());
        let (mut features, mut symbols) = (vec![Feature::Core], maps.symbols(old_flows)?);
        if let Some(nat) = &nat {
            features.push(Feature::Nat);
            symbols.extend(nat.symbols(may_displace(maps)));
        }
        if let Some(picks) = &picks {
            features.push(Feature::Pick);
            symbols.extend(picks.symbols());
        }
        if let Some(guards) = &guards {
            features.push(Feature::Guard);
            symbols.extend(guards.symbols());
        }
        let mut ebpf = stages.load(&features, symbols)?;
        maps.cpus.set_tracing(false);
        let optional =
            [Feature::Nat, Feature::Pick, Feature::Guard, Feature::Trace, Feature::DropLog].into_iter();
        optional.filter(|it| !features.contains(it)).try_for_each(|it| stages.unload(it))?;
        let entry = if is_pinned {
            sys::open_pin(&pins.path(&entry_pin))
        } else {
            let entry = object::load(&mut ebpf, "lb_balance")?;
            sys::pin(&entry, &pins.path(&entry_pin)).map(|()| entry)
        };
        let entry = entry.context("cannot pin the XDP program")?;
        Ok(Self { id: sys::program_id(entry.as_fd())?, entry, fingerprint, stages, next })
    }

    pub fn id(&self) -> u32 {
        self.id
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.entry.as_fd()
    }

    /// Call it once no packet is in another program set.
    pub(super) fn unpin_others(&self, pins: &Pins) -> Result<()> {
        let names = pins.names()?;
        for stem in [ENTRY_PIN, STAGES_PIN] {
            let is_other = |name: &&String| name.strip_prefix(stem).is_some_and(|it| it != self.fingerprint);
            names.iter().filter(is_other).try_for_each(|name| pins.remove(name))?;
        }
        Ok(())
    }

    /// Loads NAT's stages for the maps' NAT table, or takes them out if there is none.
    pub(super) fn follow_nat(&mut self, maps: &Maps) -> Result<()> {
        let Some(nat) = maps.nat() else { return self.stages.unload(Feature::Nat) };
        self.enable(Feature::Nat, maps, nat.symbols(may_displace(maps))).map(drop)
    }

    /// The same, for the services that pick.
    pub(super) fn follow_picks(&mut self, maps: &Maps) -> Result<()> {
        let Some(picks) = maps.picks() else { return self.stages.unload(Feature::Pick) };
        self.enable(Feature::Pick, maps, picks.symbols()).map(drop)
    }

    /// The same, for the lists, the rates and the wide prefixes.
    pub(super) fn follow_guards(&mut self, maps: &Maps) -> Result<()> {
        let Some(guards) = maps.guards() else { return self.stages.unload(Feature::Guard) };
        self.enable(Feature::Guard, maps, guards.symbols()).map(drop)
    }

    pub fn next(&self) -> Option<&NextProgram> {
        self.next.as_ref().map(|next| &next.status)
    }

    /// Switches to the program that is at the pin of `--next` now. Returns whether its status has changed.
    pub fn follow_next(&mut self) -> bool {
        self.next.as_mut().is_some_and(|next| next.follow(self.stages.array.as_fd()))
    }

    /// Has the kernel take NAT's stages for another table, so that `install` is quick.
    pub(super) fn verify_nat(&self, maps: &Maps, nat: &NatTable) -> Result<Verified> {
        let symbols = [maps.symbols(None)?, nat.symbols(may_displace(maps))].concat();
        Ok(self.stages.verify(&[Feature::Nat], symbols)?.1)
    }

    pub(super) fn install(&mut self, stages: Verified) -> Result<()> {
        self.stages.install(stages)
    }

    /// Fills a feature's slots. `own` are the symbols that only it uses.
    pub(super) fn enable(&mut self, feature: Feature, maps: &Maps, own: Symbols) -> Result<Ebpf> {
        self.stages.load(&[feature], [maps.symbols(None)?, own].concat())
    }

    pub(super) fn disable(&mut self, feature: Feature) -> Result<()> {
        self.stages.unload(feature)
    }

    /// The names of the stages that something else has taken out or replaced.
    pub fn missing_stages(&self) -> Vec<&'static str> {
        self.stages.missing().map(|(stage, _)| stage.program()).collect()
    }

    /// Puts those back.
    pub fn repair(&self) -> Result<()> {
        self.stages.missing().try_for_each(|(stage, program)| self.stages.put(*stage, program))
    }

    /// Its records start with the path of the packet that is to be split.
    pub fn slow_path(&self) -> Result<Ring> {
        self.stages.slow_path.reader()
    }
}

/// Version 1's program may share the NAT table until its migration has ended.
fn may_displace(maps: &Maps) -> bool {
    maps.version() > 1
}

impl Stages {
    fn of(feature: Feature) -> impl DoubleEndedIterator<Item = Stage> {
        Stage::ALL.iter().copied().filter(move |stage| stage.feature() == feature)
    }

    /// Fills no slot unless the kernel takes all of the features' programs.
    fn load(&mut self, features: &[Feature], symbols: Symbols) -> Result<Ebpf> {
        let (ebpf, programs) = self.verify(features, symbols)?;
        self.install(programs)?;
        Ok(ebpf)
    }

    fn verify(&self, features: &[Feature], symbols: Symbols) -> Result<(Ebpf, Verified)> {
        let array = vec![(Symbol::Stages, Definition::Map(self.array.as_fd()))];
        let symbols = [symbols, self.slow_path.symbols(), self.linkage.symbols(), array].concat();
        let mut ebpf = object::link_for(self.linkage.frames, &mut EbpfLoader::new(), &symbols)?;
        let load = |stage: Stage| Ok((stage, object::load(&mut ebpf, stage.program())?));
        let programs = features.iter().copied().flat_map(Self::of).map(load).collect::<Result<Vec<_>>>()?;
        Ok((ebpf, Verified(programs)))
    }

    fn install(&mut self, Verified(programs): Verified) -> Result<()> {
        programs.iter().try_for_each(|(stage, program)| self.put(*stage, program))?;
        self.loaded.retain(|(old, _)| programs.iter().all(|(new, _)| old != new));
        self.loaded.extend(programs);
        Ok(())
    }

    fn missing(&self) -> impl Iterator<Item = &(Stage, OwnedFd)> {
        self.loaded.iter().filter(|(stage, program)| {
            sys::slot(self.array.as_fd(), *stage as u32).ok().flatten()
                != sys::program_id(program.as_fd()).ok()
        })
    }

    fn put(&self, stage: Stage, program: &OwnedFd) -> Result<()> {
        sys::set_slot(self.array.as_fd(), stage as u32, program.as_fd())
            .with_context(|| format!("cannot switch the stage {} on", stage.program()))
    }

    fn unload(&mut self, feature: Feature) -> Result<()> {
        self.loaded.retain(|(stage, _)| stage.feature() != feature);
        Self::of(feature).rev().try_for_each(|stage| {
            sys::clear_slot(self.array.as_fd(), stage as u32)
                .with_context(|| format!("cannot switch the stage {} off", stage.program()))
        })
    }
}
