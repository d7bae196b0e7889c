//! How both programs speak to their user.

use std::io::{self, Write};
use std::process::ExitCode;

/// Tells the user something. Unlike `eprintln!`, it survives a closed pipe.
pub fn say(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{}: {message}", env!("CARGO_BIN_NAME"));
}

/// Writes a command's result. A reader that has seen enough, like `head`, is no error.
pub fn print(text: &str) -> io::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}

pub fn exit_with(result: anyhow::Result<()>) -> ExitCode {
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            say(format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}
