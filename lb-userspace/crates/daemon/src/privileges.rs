//! Says what is missing before the kernel answers with a bare "permission denied".

use lb_model::problem::Problem;

#[derive(Clone, Copy)]
pub struct Capability(&'static str, u32);

impl Capability {
    pub const SETGID: Self = Self("CAP_SETGID", 6);
    pub const SETUID: Self = Self("CAP_SETUID", 7);
    pub const NET_ADMIN: Self = Self("CAP_NET_ADMIN", 12);
    pub const NET_RAW: Self = Self("CAP_NET_RAW", 13);
    pub const SYS_ADMIN: Self = Self("CAP_SYS_ADMIN", 21);
    pub const PERFMON: Self = Self("CAP_PERFMON", 38);
    pub const BPF: Self = Self("CAP_BPF", 39);
    pub const FOR_LAB: &[Self] = &[Self::SYS_ADMIN, Self::NET_ADMIN, Self::NET_RAW];
    pub const FOR_XDP: &[Self] = &[Self::NET_ADMIN, Self::NET_RAW, Self::PERFMON, Self::BPF];
    /// To run programs as another user.
    pub const FOR_PROGRAMS: &[Self] = &[Self::SETGID, Self::SETUID];

    /// For those that the systemd unit grants, and that this run has no use for. Keeping them breaks nothing.
    pub fn give_up(unused: &[Self]) {
        lb_host::programs::keep_capabilities(unused.iter().fold(u64::MAX, |mask, it| mask & !(1 << it.1)))
            .ok();
    }

    /// The names of those that this process lacks.
    pub fn missing(needed: &[Self]) -> Vec<&'static str> {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let effective = status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
        // Where it cannot be read, the kernel's own refusal will have to do.
        let has = |capability: Self| effective.is_none_or(|bits| bits >> capability.1 & 1 != 0);
        let is_missing = |it: &&Self| !(has(**it) || it.1 >= Self::PERFMON.1 && has(Self::SYS_ADMIN));
        needed.iter().filter(is_missing).map(|it| it.0).collect()
    }
}

pub fn require(command: &str, needed: &[Capability]) -> Result<(), Problem> {
    let missing = Capability::missing(needed);
    if missing.is_empty() {
        return Ok(());
    }
    Err(Problem::new(format!("`lb {command}` needs root privileges"))
        .because(format!("this process lacks {}", missing.join(", ")))
        .help("run it with sudo, or grant it those capabilities"))
}
