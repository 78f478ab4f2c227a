//! Compiles every .proto file with protox, so that building needs no protoc.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;
use tonic_prost_build::FileDescriptorSet;

/// How many values the released `Action` has.
const RELEASED_ACTIONS: usize = 10;
/// The field of a file's descriptor that lists its enums.
const ENUMS_FIELD: i32 = 5;

/// Users may match on every variant of the Rust enum `Action`, so it keeps its released values. `AnyAction` has all
/// that the schema has, and can grow.
fn split_actions(descriptors: &mut FileDescriptorSet) -> Option<()> {
    let file = descriptors.file.iter_mut().find(|file| file.package() == "earnest.deal.v1")?;
    let place = file.enum_type.iter().position(|listed| listed.name() == "Action")?;
    // The generator looks up each item's comment by its path.
    let comments = &mut file.source_code_info.as_mut()?.location;
    let mut copies = comments.clone();
    copies.retain(|comment| comment.path.starts_with(&[ENUMS_FIELD, place as i32]));
    copies.iter_mut().for_each(|comment| comment.path[1] = file.enum_type.len() as i32);
    comments.extend(copies);

    let released = &mut file.enum_type[place];
    let mut whole = released.clone();
    released.value.truncate(RELEASED_ACTIONS);
    whole.name = Some("AnyAction".into());
    whole.value.iter_mut().for_each(|value| value.name = Some(format!("ANY_{}", value.name())));
    file.enum_type.push(whole);
    Some(())
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=earnest");
    let mut files = Vec::new();
    for package in fs::read_dir("earnest")? {
        for file in fs::read_dir(package?.path().join("v1"))? {
            files.push(file?.path());
        }
    }
    files.sort();
    let mut descriptors = protox::compile(files, ["."])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    split_actions(&mut descriptors).ok_or("the schema has no Action")?;

    // The command line prints these as its JSON.
    let printed =
        ["Summary", "Details", "Signer", "Leg", "WorstCase", "Moment", "ChainStatus", "Balance", "Party"];
    let responses = [
        "GetStatusResponse",
        "GetBalancesResponse",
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
    for growing in ["deal.v1.AnyAction", "deal.v1.AnyDeal.kind", "deal.v1.Pricing", "agent.v1.Refusal"] {
        builder = builder.enum_attribute(format!(".earnest.{growing}"), "#[non_exhaustive]");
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
