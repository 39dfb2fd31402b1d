//! Finds the other end of a veth pair, which is usually in another namespace.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::nsid::{NsidAttribute, NsidMessage};
use nix::sched::{CloneFlags, setns};
use rustc_hash::FxHashSet;

use super::finding::word;
use crate::net::ethtool::{Channels, Features};
use crate::net::{Link, Netlink, PeerEnd};

#[derive(Debug, Default)]
pub struct Peer {
    pub link: Link,
    pub features: Features,
    pub channels: Channels,
    /// What `nsenter --net=` takes, unless it is in this namespace.
    pub namespace: Option<PathBuf>,
}

impl Peer {
    pub fn read(end: PeerEnd) -> Result<Self, String> {
        let Some(id) = end.namespace else { return Self::here(end.index).map_err(|it| it.to_string()) };
        let (path, file) = find_namespace(id)
            .ok_or("it is in a network namespace that this process cannot see, such as a container's host")?;
        let visit = move || {
            setns(file, CloneFlags::CLONE_NEWNET)?;
            Self::here(end.index)
        };
        let peer = std::thread::spawn(visit).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        let peer =
            peer.map_err(|error| format!("cannot enter its namespace, {}: {error}", path.display()))?;
        Ok(Self { namespace: Some(path), ..peer })
    }

    fn here(index: u32) -> io::Result<Self> {
        let link = Link::all(&mut Netlink::open()?)?.into_iter().find(|it| it.index == index);
        let link = link.ok_or(io::ErrorKind::NotFound)?;
        let (features, channels) = (Features::of(&link.name)?, Channels::of(&link.name)?);
        Ok(Self { link, features, channels, namespace: None })
    }

    /// `program PEER arguments`, to be run from here.
    pub fn command(&self, program: &str, arguments: &str) -> String {
        let enter = self.namespace.as_ref().map(|path| format!("nsenter --net={} ", word(path.display())));
        format!("{}{program} {} {arguments}", enter.unwrap_or_default(), word(&self.link.name))
    }
}

fn entries(folder: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The kernel gives only a number, so each namespace that has a name, a process or an open file is asked for its own.
fn find_namespace(id: i32) -> Option<(PathBuf, File)> {
    let mut netlink = Netlink::open().ok()?;
    let is_process =
        |path: &PathBuf| path.file_name().is_some_and(|it| it.as_encoded_bytes()[0].is_ascii_digit());
    let processes = || entries("/proc").filter(is_process);
    let mut seen = FxHashSet::default();
    let is_new_namespace = |path: &PathBuf| {
        fs::read_link(path).is_ok_and(|to| to.to_string_lossy().starts_with("net:[") && seen.insert(to))
    };
    let held =
        processes().map(|it| it.join("ns/net")).chain(processes().flat_map(|it| entries(it.join("fd"))));
    entries("/run/netns").chain(held.filter(is_new_namespace)).find_map(|path| {
        // By now the descriptor may be a pipe's.
        let file =
            File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(&path).ok()?;
        let mut question = NsidMessage::default();
        question.attributes.push(NsidAttribute::Fd(file.as_raw_fd() as u32));
        let Message::NewNsId(answer) = netlink.request(Message::GetNsId(question), 0).ok()?.pop()? else {
            return None;
        };
        answer.attributes.contains(&NsidAttribute::Id(id)).then_some((path, file))
    })
}
