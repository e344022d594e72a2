//! The tests' upstream as a program, for pods and the demo.

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::io::Result<()> {
    let terminated = tallygate_runtime::signal::termination()?;
    tallygate_e2e::upstream::Upstream::start(&std::env::args().nth(1).unwrap_or("127.0.0.1:8080".into()));
    terminated.cancelled().await;
    Ok(())
}
