//! The `amesh` command.

/// glibc's allocator keeps the memory of small objects once they are freed, such as a flood of topics.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    amesh::cli::main()
}
