//! Compiles the `.proto` files with protox, so that building needs no `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=stagger");
    let files = ["scheduler", "device_manager", "gateway", "archive"]
        .map(|f| format!("stagger/v1/{f}.proto"));
    tonic_prost_build::configure().bytes(".").compile_fds(protox::compile(files, ["."])?)?;
    Ok(())
}
