//! Writes traced packets as pcapng.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use lb_model::api::TracedPacket;
use lb_model::problem::Problem;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;

pub struct Capture {
    path: PathBuf,
    writer: PcapNgWriter<BufWriter<File>>,
    interfaces: Vec<String>,
}

fn failure(path: &Path, error: &anyhow::Error) -> Problem {
    Problem::new(format!("cannot write {}", path.display()))
        .because(error.root_cause())
        .help("give -w a file in a directory that can be written to, and that has room")
}

impl Capture {
    pub fn create(path: &Path) -> Result<Self, Problem> {
        let create = || -> Result<Self> {
            // It holds clients' data.
            let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
            let mut writer = PcapNgWriter::new(BufWriter::new(file))?;
            writer.get_mut().flush()?;
            Ok(Self { path: path.into(), writer, interfaces: Vec::new() })
        };
        create().map_err(|error| failure(path, &error))
    }

    /// The file is whole after each packet, so the trace may be interrupted.
    pub fn add(&mut self, packet: &TracedPacket, comment: &str) -> Result<(), Problem> {
        self.write(packet, comment).map_err(|error| failure(&self.path, &error))
    }

    fn write(&mut self, packet: &TracedPacket, comment: &str) -> Result<()> {
        let known = self.interfaces.iter().position(|name| *name == packet.interface);
        let interface_id = known.unwrap_or(self.interfaces.len()) as u32;
        if known.is_none() {
            self.interfaces.push(packet.interface.clone());
            self.writer.write_pcapng_block(InterfaceDescriptionBlock {
                linktype: DataLink::ETHERNET,
                snaplen: lb_common::trace::SNAP_LEN as u32,
                options: vec![InterfaceDescriptionOption::IfName(packet.interface.as_str().into())],
            })?;
        }
        self.writer.write_pcapng_block(EnhancedPacketBlock {
            interface_id,
            timestamp: Duration::from_micros(packet.time_us),
            original_len: packet.length,
            data: hex::decode(packet.frame.as_deref().unwrap_or_default())?.into(),
            options: vec![EnhancedPacketOption::Common(CommonOption::Comment(comment.into()))],
        })?;
        Ok(self.writer.get_mut().flush()?)
    }
}
