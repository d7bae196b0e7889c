//! Shell completions and man pages, made from either program's command line.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Command, Subcommand};
use clap_complete::Shell;
use reelfs::printable;

#[derive(Subcommand)]
pub enum Manual {
    /// Print completions for a shell
    Completions {
        /// Which one
        shell: Shell,
    },
    /// Write the man pages into a folder
    #[command(hide = true)]
    Man { folder: PathBuf },
}

impl Manual {
    pub fn write(self, mut command: Command) -> Result<()> {
        match self {
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut command, env!("CARGO_BIN_NAME"), &mut script);
                Ok(crate::output::print(&String::from_utf8(script)?)?)
            }
            Self::Man { folder } => clap_mangen::generate_to(command, &folder).with_context(|| {
                format!("cannot write in {}; give a folder of yours", printable(&folder))
            }),
        }
    }
}
