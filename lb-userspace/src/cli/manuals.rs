//! `lb generate`.

use std::fs;
use std::path::{Path, PathBuf};

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;
use lb_model::problem::Problem;

use crate::console::output::print;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    what: What,
}

#[derive(clap::Subcommand)]
enum What {
    /// Write a man page for each command
    Man {
        /// The folder for them, such as /usr/local/share/man/man8
        dir: PathBuf,
    },
    /// Print the completions for a shell
    Completions {
        /// The shell that will read them
        #[arg(ignore_case = true)]
        shell: Shell,
    },
}

pub fn run(args: &Args, mut lb: Command) -> Result<(), Problem> {
    match &args.what {
        What::Man { dir } => {
            let mut lb = lb.disable_help_subcommand(true);
            lb.build();
            fs::create_dir_all(dir).and_then(|()| write_pages(&lb, dir)).map_err(|error| {
                Problem::new(format!("cannot write man pages in {}", dir.display()))
                    .because(error)
                    .help("give a folder that you may write to")
            })
        }
        What::Completions { shell } => {
            // Through a buffer, since the generator panics if its reader goes away.
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut lb, "lb", &mut script);
            print(String::from_utf8_lossy(&script).trim_end())
        }
    }
}

fn write_pages(command: &Command, dir: &Path) -> std::io::Result<()> {
    let man = Man::new(command.clone()).section("8").source(concat!("lb ", env!("CARGO_PKG_VERSION")));
    let mut page = Vec::new();
    man.render(&mut page)?;
    // What follows the options in `--help` holds indented commands, which must keep their lines.
    let page =
        String::from_utf8_lossy(&page).replace(".SH EXTRA\n", ".SH NOTES\n").replace("\n  ", "\n.br\n  ");
    fs::write(dir.join(man.get_filename()), page)?;
    command.get_subcommands().filter(|it| !it.is_hide_set()).try_for_each(|it| write_pages(it, dir))
}
