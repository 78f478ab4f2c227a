//! `earnest init`.

use std::{
    fs::{self, OpenOptions},
    io::Write,
    path::{Path, PathBuf},
};

use earnest_service::{ServiceError, resolve_path};

use crate::{
    output::{Exit, Failure, print_json, say},
    serve::{
        agent_setup::{SealArgs, from_home},
        key_guard::{KeyGuard, holds_key},
    },
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Your name in the deal files that you propose
    #[arg(long, default_value = "alice")]
    name: String,
    /// The configuration file to write
    #[arg(long, value_name = "FILE", env = "EARNEST_CONFIG", default_value = "agent.toml")]
    config: PathBuf,
    /// The data folder to make, relative to that file [default: the file's name, with -data for .toml]
    #[arg(long, value_name = "FOLDER")]
    data: Option<String>,
    #[command(flatten)]
    seal: SealArgs,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

fn config_text(name: &str, data: &str, passphrase_file: Option<&Path>, key: &str) -> String {
    let passphrase = match passphrase_file {
        Some(file) => format!("passphrase_file = {}", quoted(&file.to_string_lossy())),
        None => {
            "# passphrase_file = \"passphrase\" # for an encrypted key; or EARNEST_PASSPHRASE; or a prompt"
                .into()
        }
    };
    let (name, data, example_key) = (quoted(name), quoted(data), "0".repeat(64));
    let blanks = [
        ("{key}", key),
        ("{name}", &name),
        ("{data}", &data),
        ("{passphrase}", &passphrase),
        ("{example_key}", &example_key),
    ];
    // One blank to a line, so that braces in a name or a path are left alone.
    let fill = |line: &str| match blanks.iter().find(|(blank, _)| line.contains(blank)) {
        Some((blank, value)) => line.replace(blank, value) + "\n",
        None => format!("{line}\n"),
    };
    include_str!("agent.toml").lines().map(fill).collect()
}

pub(crate) fn init(args: &Args) -> Result<Exit, Failure> {
    earnest_core::check_name(&args.name).map_err(Failure::input)?;
    let file = from_home(&args.config);
    let folder = file.parent().unwrap_or(Path::new(""));
    let stem = file.file_stem().unwrap_or_default().to_string_lossy();
    let written_data = args.data.clone().unwrap_or_else(|| format!("{stem}-data"));
    let data = resolve_path(folder, written_data.as_ref());
    if file.symlink_metadata().is_ok() {
        let file = file.display();
        return Err(Failure::input(format!("{file} exists already; give --config to write another")));
    } else if holds_key(&data) {
        let data = data.display();
        return Err(Failure::input(format!("{data} holds a key already; give --data to make another")));
    }
    let passphrase_file = args.seal.passphrase_file().map(std::path::absolute).transpose();
    let passphrase_file = passphrase_file.map_err(Failure::input)?;

    // The file is claimed first, so that no key is made for a configuration that cannot be written.
    fs::create_dir_all(folder).map_err(ServiceError::at(folder))?;
    let mut config =
        OpenOptions::new().write(true).create_new(true).open(&file).map_err(ServiceError::at(&file))?;
    let written = args.seal.make_key(&data).and_then(|key| {
        let text = config_text(&args.name, &written_data, passphrase_file.as_deref(), &key);
        config.write_all(text.as_bytes()).map_err(ServiceError::at(&file))?;
        Ok(key)
    });
    let key = written.inspect_err(|_| _ = fs::remove_file(&file))?;
    KeyGuard::note_new(&file, &data, &key);

    let (file, data) = (file.display().to_string(), data.display().to_string());
    if args.json {
        print_json(&serde_json::json!({ "name": args.name, "key": key, "config": file, "data": data }));
    } else {
        say!("Made a key in {data}, and wrote {file}. Your public key is\n\n  {key}\n");
        say!("Add your chains and peers to that file, and run `earnest party-agent --config {file}`.");
    }
    Ok(Exit::Held)
}
