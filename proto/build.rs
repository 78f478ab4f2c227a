//! Compiles every .proto file with protox, so that building needs no protoc.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=earnest");
    let mut files = Vec::new();
    for package in fs::read_dir("earnest")? {
        for file in fs::read_dir(package?.path().join("v1"))? {
            files.push(file?.path());
        }
    }
    files.sort();
    let descriptors = protox::compile(files, ["."])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;

    // The command line prints these as its JSON.
    let printed =
        ["Summary", "Details", "Signer", "Leg", "WorstCase", "Moment", "ChainStatus", "Balance", "Party"];
    let responses = [
        "GetStatusResponse",
        "GetBalancesResponse",
        "UnconfirmedPayment",
        "SettleResponse",
        "RecoverResponse",
        "Owed",
        "Reference",
        "GetAddressResponse",
    ];
    let mut builder = tonic_prost_build::configure();
    for message in printed.iter().chain(&responses) {
        builder =
            builder.type_attribute(format!(".earnest.agent.v1.{message}"), "#[derive(serde::Serialize)]");
    }
    builder
        .field_attribute(
            ".earnest.agent.v1.Summary.phase",
            "#[serde(serialize_with = \"crate::phase_name\")]",
        )
        .field_attribute(".earnest.agent.v1.Details.summary", "#[serde(flatten)]")
        .compile_fds(descriptors)?;
    Ok(())
}
