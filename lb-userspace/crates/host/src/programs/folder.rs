//! The folder of `--allow-exec`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use lb_model::config::Config;
use lb_model::problem::Problem;
use nix::unistd::geteuid;

const ANY_EXECUTE: u32 = 0o111;
const GROUP_WRITE: u32 = 0o020;
const OTHERS_WRITE: u32 = 0o002;

/// Its path has no links in it.
pub struct Folder(PathBuf);

impl Folder {
    pub fn open(given: &Path) -> Result<Self, Problem> {
        let refusal = Problem::new(format!("cannot use {} for --allow-exec", given.display()))
            .help("give a folder that holds only the programs that checks and notify may run");
        match fs::canonicalize(given) {
            Ok(path) if path.is_dir() => Ok(Self(path)),
            Ok(_) => Err(refusal.because("it is not a folder")),
            Err(error) => Err(refusal.because(error)),
        }
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The file that `program` leads to, if that lies in the folder.
    pub fn find(&self, program: &str) -> Result<PathBuf, Problem> {
        let (named, folder) = (self.0.join(program), self.0.display());
        let missing = |error| {
            Problem::new(format!("cannot find {}: {error}", named.display()))
                .help(format!("put the program in {folder}"))
        };
        let path = fs::canonicalize(&named).map_err(missing)?;
        if !path.starts_with(&self.0) {
            return Err(Problem::new(format!(
                "{} is outside {folder}, the folder of --allow-exec",
                path.display()
            ))
            .help("copy it there, or write a script there that calls it; a link is not enough"));
        }
        let file = fs::metadata(&path).map_err(missing)?;
        if !file.is_file() || file.mode() & ANY_EXECUTE == 0 {
            return Err(Problem::new(format!("{} is not an executable file", path.display()))
                .help("name a program, and give it mode 755"));
        }
        Ok(path)
    }

    /// The first of the folder, the config's programs and the folders between that another user can change.
    pub fn writable_by_others(&self, config: &Config) -> Option<PathBuf> {
        let is_exposed = |path: &&Path| {
            fs::metadata(path).is_ok_and(|it| {
                let has_other_owner = it.uid() != 0 && it.uid() != geteuid().as_raw();
                has_other_owner
                    || it.mode() & OTHERS_WRITE != 0
                    || it.gid() != 0 && it.mode() & GROUP_WRITE != 0
            })
        };
        let names: std::collections::BTreeSet<_> = config.programs().collect();
        let programs: Vec<_> = names.into_iter().filter_map(|program| self.find(program).ok()).collect();
        let within = programs.iter().flat_map(|path| path.ancestors().take_while(|&it| it != self.0));
        std::iter::once(self.path()).chain(within).find(is_exposed).map(Path::to_owned)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn only_executable_files_that_really_lie_in_the_folder_are_found() {
        let top = tempfile::tempdir().unwrap();
        let at = |name: &str| top.path().join(name);
        for name in ["allowed/good", "allowed/sub/deep", "allowed/text", "allowed-not/other"] {
            fs::create_dir_all(at(name).parent().unwrap()).unwrap();
            fs::write(at(name), "").unwrap();
            let mode = if name.ends_with("text") { 0o644 } else { 0o755 };
            fs::set_permissions(at(name), fs::Permissions::from_mode(mode)).unwrap();
        }
        for (link, target) in [
            ("alias", "allowed"),
            ("allowed/near", "sub/deep"),
            ("allowed/far", "../allowed-not/other"),
            ("allowed/door", "../allowed-not"),
        ] {
            symlink(target, at(link)).unwrap();
        }
        let folder = Folder::open(&at("alias")).unwrap();
        let absolute = |name| at(name).display().to_string();
        for program in
            ["good", "./good", "sub/deep", "near", &absolute("allowed/good"), &absolute("alias/good")]
        {
            assert!(folder.find(program).unwrap().starts_with(folder.path()), "{program}");
        }
        for (program, expected) in [
            ("far", "is outside"),
            ("door/other", "is outside"),
            ("../allowed-not/other", "is outside"),
            (&absolute("allowed-not/other"), "is outside"),
            ("text", "not an executable"),
            ("sub", "not an executable"),
            ("sh", "cannot find"),
        ] {
            assert!(folder.find(program).unwrap_err().error.contains(expected), "{program}");
        }
    }
}
