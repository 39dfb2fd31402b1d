//! Reads a text file of bounded size. It is the model's only I/O.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use crate::problem::Problem;

const MAX_BYTES: u64 = 8 << 20;

/// For what the daemon reads while it runs: a pipe or a terminal would keep it waiting.
pub fn read_at_once(path: &Path) -> Result<String, Problem> {
    if std::fs::metadata(path).is_ok_and(|it| it.file_type().is_fifo()) {
        return Err(Problem::new(format!("cannot read {}", path.display()))
            .because("it is a pipe, and a reload must be able to read it again")
            .help("give a regular file"));
    }
    read_opened(File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path), path)
}

/// A file of bounded size, as text.
pub fn read_text(path: &Path) -> Result<String, Problem> {
    read_opened(File::open(path), path)
}

fn read_opened(file: std::io::Result<File>, path: &Path) -> Result<String, Problem> {
    let failure = || Problem::new(format!("cannot read {}", path.display()));
    let mut bytes = Vec::new();
    file.and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| failure().because(error).help("check the path and its permissions"))?;
    if bytes.len() as u64 > MAX_BYTES {
        let problem = failure().because(format!("it is larger than the limit of {} MiB", MAX_BYTES >> 20));
        return Err(problem.help("check that this is the right file"));
    }
    String::from_utf8(bytes).map_err(|error| {
        let line = line_of(error.as_bytes(), error.utf8_error().valid_up_to());
        Problem::new("this is not UTF-8 text")
            .help("save the file as UTF-8")
            .at(format!("{}:{line}", path.display()))
    })
}

pub(super) fn line_of(bytes: &[u8], offset: usize) -> usize {
    bytes[..offset.min(bytes.len())].split(|&byte| byte == b'\n').count()
}
