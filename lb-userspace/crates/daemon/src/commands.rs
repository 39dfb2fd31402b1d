//! Carries out a command: all of it, or none.

use std::cell::OnceCell;
use std::time::Instant;

use anyhow::Result;
use lb_dataplane::{Census, FlowCount, Round};
use lb_host::net::Topology;
use lb_model::api::{AddService, Edit, Receipt, Reload};
use lb_model::change::Change;
use lb_model::config::{BackendAddress, Service, ServiceName};
use lb_model::overrides::Overrides;
use lb_model::plan::Roster;
use lb_model::problem::{Problem, count};

use super::admission;
use super::desired::{Blank, Desired};
use super::owner::Owner;
use super::preview::{self, Moves};
use super::removal::Step;

/// What a command wants changed.
pub struct Draft {
    pub overrides: Overrides,
    /// Backends that go at once, without draining.
    pub evicted: Vec<(ServiceName, BackendAddress)>,
    /// Those of them that may go only if they have no flows.
    pub unused: Vec<(ServiceName, BackendAddress)>,
    pub receipt: Receipt,
    /// One scan of the flow table serves the whole command.
    census: OnceCell<Census>,
}

/// What a command did, with the work that need not hold up the owner.
#[derive(Default)]
pub struct Outcome {
    pub receipt: Receipt,
    /// The data path has the change once every table has reached this.
    pub round: Round,
    pub moves: Option<Moves>,
}

impl Owner {
    pub fn edit(&mut self, edit: &Edit) -> Result<Step, Problem> {
        let drafted = self.draft(edit)?;
        if drafted.0.unused.is_empty() {
            self.finish_edit(drafted).map(Step::Done)
        } else {
            self.remove_if_unused(edit, drafted.0.unused)
        }
    }

    pub fn finish_edit(
        &mut self,
        (draft, desired, roster): (Draft, Desired, Roster),
    ) -> Result<Outcome, Problem> {
        self.commit(desired, roster)?;
        log(&draft.receipt.changes);
        Ok(Outcome { receipt: draft.receipt, round: self.writer.round(), moves: None })
    }

    /// Works out and checks what an edit would change.
    pub fn draft(&mut self, edit: &Edit) -> Result<(Draft, Desired, Roster), Problem> {
        let mut draft = Draft {
            overrides: Overrides::clone(&self.desired.overrides),
            evicted: Vec::new(),
            unused: Vec::new(),
            receipt: Receipt::default(),
            census: OnceCell::new(),
        };
        match edit {
            Edit::Backend(verb, request) => self.draft_backend(&mut draft, *verb, request)?,
            Edit::AddService(request) => self.draft_service(&mut draft, request)?,
            Edit::RemoveService(request) => self.draft_removal(&mut draft, &request.service)?,
        }
        let desired = self.desired.with(std::mem::take(&mut draft.overrides))?;
        let mut roster = desired.roster(&self.roster)?;
        roster.recheck_returned(&self.roster, Instant::now());
        for (service, backend) in &draft.evicted {
            roster.evict(service, *backend);
        }
        let before = self.desired.config.warnings();
        draft
            .receipt
            .warnings
            .extend(desired.config.warnings().into_iter().filter(|it| !before.contains(it)));
        self.admit(&desired, &roster)?;
        Ok((draft, desired, roster))
    }

    fn draft_service(&self, draft: &mut Draft, request: &AddService) -> Result<(), Problem> {
        let AddService { name, vips, mode, algorithm } = request.clone();
        let service = Service { mode, algorithm, ..Service::new(name, vips) };
        let change = match self.desired.config.service(&service.name) {
            Some(it) if (&it.vips, it.mode, it.algorithm) == (&service.vips, mode, algorithm) => {
                "already there"
            }
            Some(_) => {
                return Err(Problem::new(format!("service {} exists, with other settings", service.name))
                    .help(
                        "choose another name, or remove it first; the config file can change it in place",
                    ));
            }
            None => {
                // Rebasing would take a service with a VIP of the file's for that service.
                let mut config = lb_model::config::Config::clone(&self.desired.config);
                config.services.push(service.clone());
                config.validate()?;
                draft.overrides.add_service(&service);
                "added"
            }
        };
        draft.receipt.changes.push(Change::of_service(&service.name, change));
        Ok(())
    }

    fn draft_removal(&self, draft: &mut Draft, selector: &str) -> Result<(), Problem> {
        let Ok(service) = self.desired.config.select(selector) else {
            let change =
                format!("there is no service {}; nothing to remove", lb_model::problem::Quoted(selector));
            draft.receipt.changes.push(Change { service: None, backend: None, change });
            return Ok(());
        };
        let flows: u32 =
            self.flows_of(draft, &service.name)?.iter().flatten().map(|(_, flows)| flows.live).sum();
        draft.overrides.remove_service(&self.desired.file, service);
        draft
            .receipt
            .changes
            .push(Change::of_service(&service.name, format!("removed, with {}", count(flows, "live flow"))));
        Ok(())
    }

    /// None after a failed write, when the backends' ids are unknown.
    pub fn flows_of(
        &self,
        draft: &Draft,
        service: &ServiceName,
    ) -> Result<Option<Vec<(BackendAddress, FlowCount)>>> {
        let Some(placed) = &self.progress.placed else { return Ok(None) };
        let now = self.data_path.clock.now()?;
        let census = draft.census.get_or_init(|| self.data_path.maps.census(now));
        let pools =
            self.roster.pools.iter().zip(placed.iter()).filter(|(pool, _)| pool.service.name == *service);
        let members = pools.flat_map(|(pool, placed)| pool.members.iter().zip(&placed.backends));
        Ok(Some(members.map(|(member, placed)| (member.backend.address, census.of(placed.id))).collect()))
    }

    pub fn reload(&mut self, Reload { dry_run, reset }: Reload) -> Result<Outcome> {
        let blank = if self.desired.file.services.is_empty() { Blank::Accept } else { Blank::Refuse };
        let desired = match &self.desired.shared {
            Some(shared) => Desired::load_shared(&self.source, shared.clone(), reset)?,
            None => Desired::load(&self.source, blank, Overrides::clone(&self.desired.overrides), reset)?,
        };
        if desired.config.capacity != self.desired.config.capacity {
            return Err(Problem::new("max_flows, max_nat_flows and max_services cannot change in a reload")
                .because("they size the maps, which are made at start-up")
                .help("restart instead, which keeps every connection: `systemctl restart lb`, or SIGUSR2 and `lb run`")
                .into());
        }
        let roster = desired.roster(&self.roster)?;
        self.admit(&desired, &roster)?;
        let mut outcome = preview::outcome((&self.desired, &self.roster), (&desired, &roster));
        if !dry_run {
            self.writer.distrust_maps();
            self.data_path.program.repair()?;
            self.observer.forget_host_ports();
            self.commit(desired, roster)?;
            log(&outcome.receipt.changes);
            // After a SIGHUP nobody else sees them.
            outcome.receipt.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            tracing::info!(changes = outcome.receipt.changes.len(), "reloaded");
            outcome.round = self.writer.round();
        }
        Ok(outcome)
    }

    pub fn admit(&mut self, desired: &Desired, roster: &Roster) -> Result<()> {
        self.admit_host(desired)?;
        admission::admit_backends(&mut self.observer.netlink, &self.observer.topology, &self.roster, roster)
    }

    pub fn admit_host(&mut self, desired: &Desired) -> Result<()> {
        let (before, config) = (&self.desired.config, &desired.config);
        let netlink = &mut self.observer.netlink;
        let has_new_nat = config.translates() && (!before.translates() || before.nat != config.nat);
        if before.interfaces != config.interfaces
            || has_new_nat
            || !config.held_addresses().is_subset(&before.held_addresses())
        {
            let topology = Topology::read(netlink, &config.interfaces)?;
            if before.interfaces != config.interfaces {
                admission::admit_interfaces(config, &topology, &self.links, self.xdp_mode)?;
            }
            admission::admit_addresses(config, &topology)?;
            // Flows that a change has ended cannot be brought back if an address then fails.
            lb_host::net::rehearse(
                netlink,
                &topology,
                &(&config.held_addresses() - &before.held_addresses()),
            )?;
        }
        Ok(())
    }

    pub fn commit(&mut self, desired: Desired, roster: Roster) -> Result<()> {
        self.save(&desired)?;
        let before = (self.desired.clone(), self.roster.clone());
        self.switch_to(desired, roster).inspect_err(|_| {
            let stored = self.save(&before.0);
            if let Err(error) = self.switch_to(before.0, before.1).and(stored.map_err(Into::into)) {
                tracing::error!(error = format!("{error:#}"), "cannot undo a change that failed");
            }
        })
    }

    fn switch_to(&mut self, desired: Desired, roster: Roster) -> Result<()> {
        if let Some(indexes) = self.amended_pools(&desired, &roster) {
            return self.amend(desired, roster, &indexes);
        }
        let (before, config) = (&self.desired.config, &desired.config);
        let is_rerouted =
            before.interfaces != config.interfaces || before.vip_addresses() != config.vip_addresses();
        // An address that could not be held before must not block every other change.
        let must_hold = !config.held_addresses().is_subset(&before.held_addresses());
        (self.desired, self.roster) = (desired, roster);
        if is_rerouted {
            self.attach()?;
        }
        self.observer.follow(&self.roster, &self.desired.config, is_rerouted)?;
        self.reconcile(must_hold)
    }
}

pub fn log(changes: &[Change]) {
    for Change { service, backend, change } in changes {
        let backend = backend.as_ref().map(tracing::field::display);
        tracing::info!(service = service.as_ref().map(tracing::field::display), backend, "{change}");
    }
}
