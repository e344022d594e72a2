//! `tallygate-shell`.

fn main() -> std::process::ExitCode {
    tallygate_shell::program::main()
}
