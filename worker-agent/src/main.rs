//! The `limpet-agent` binary. The code is in the library, so that other programs can embed the agent.

fn main() -> std::process::ExitCode {
    limpet_agent::main()
}
