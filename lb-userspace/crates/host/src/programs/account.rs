//! The user that programs run as.

use std::io;

use lb_model::problem::{Problem, Quoted};
use nix::sys::prctl;
use nix::unistd::{Gid, Uid, User, geteuid, setgroups, setresgid, setresuid};
use serde::{Deserialize, Serialize};

const DEFAULT_USER: &str = "nobody";
/// The ids of `nobody` on a host that lists no users, such as a bare container.
const OVERFLOW_ID: u32 = 65_534;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Account {
    name: String,
    user: u32,
    group: u32,
}

impl Account {
    pub fn named(name: Option<&str>) -> Result<Self, Problem> {
        let name = name.unwrap_or(DEFAULT_USER);
        let refusal = Problem::new(format!("programs cannot run as user {}", Quoted(name)))
            .help("give --exec-user a user of their own, as made by `useradd --system lb-exec`");
        let (user, group) = match User::from_name(name) {
            Ok(Some(user)) => (user.uid.as_raw(), user.gid.as_raw()),
            _ if name == DEFAULT_USER => (OVERFLOW_ID, OVERFLOW_ID),
            Ok(None) => return Err(refusal.because("there is no such user")),
            Err(error) => return Err(refusal.because(error)),
        };
        if user == 0 || group == 0 {
            return Err(refusal.because("it is root, or its group is"));
        }
        Ok(Self { name: name.to_owned(), user, group })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether this process runs as that user already.
    pub fn is_current(&self) -> bool {
        geteuid().as_raw() == self.user
    }

    /// Makes this process the user's, with no capabilities and no way to gain any.
    pub(super) fn enter(&self) -> io::Result<()> {
        prctl::set_no_new_privs()?;
        if !self.is_current() {
            let (user, group) = (Uid::from_raw(self.user), Gid::from_raw(self.group));
            setgroups(&[])?;
            setresgid(group, group, group)?;
            setresuid(user, user, user)?;
        }
        // A change of user clears them only for root, and never the inheritable ones.
        keep_capabilities(0)
    }
}

/// Gives up every capability of this thread whose bit is not in `mask`.
pub fn keep_capabilities(mask: u64) -> io::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    // The version and the thread. Then the effective, permitted and inheritable sets, for each half of the bits.
    let (mut header, mut halves) = ([VERSION_3, 0], [[0_u32; 3]; 2]);
    let mut call = |number, halves: &mut [[u32; 3]; 2]| {
        // SAFETY: both buffers have the size and layout that version 3 of capget(2) and capset(2) uses.
        nix::errno::Errno::result(unsafe { libc::syscall(number, header.as_mut_ptr(), halves.as_mut_ptr()) })
    };
    call(libc::SYS_capget, &mut halves)?;
    for (sets, kept) in halves.iter_mut().zip([mask as u32, (mask >> 32) as u32]) {
        *sets = sets.map(|set| set & kept);
    }
    call(libc::SYS_capset, &mut halves)?;
    Ok(())
}
