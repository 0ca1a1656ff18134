//! `amesh completions`

use clap_complete::aot::{Shell, generate};

use super::{Failure, print};

/// Print a completion script for a shell
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  mkdir -p ~/.local/share/bash-completion/completions
  amesh completions bash > ~/.local/share/bash-completion/completions/amesh

  mkdir -p ~/.zfunc   # and in ~/.zshrc, before compinit: fpath+=~/.zfunc
  amesh completions zsh > ~/.zfunc/_amesh

  mkdir -p ~/.config/fish/completions
  amesh completions fish > ~/.config/fish/completions/amesh.fish")]
pub struct Args {
    /// The shell that will read the script
    shell: Shell,
}

pub fn run(args: Args, mut command: clap::Command) -> Result<(), Failure> {
    // The generator panics on a failed write, so it gets a buffer and not the pipe.
    let mut script = Vec::new();
    generate(args.shell, &mut command, "amesh", &mut script);
    print(script)
}
