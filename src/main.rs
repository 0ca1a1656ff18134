//! The `amesh` command.

fn main() -> std::process::ExitCode {
    amesh::cli::main()
}
