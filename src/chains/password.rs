//! The password of a key file.

use std::path::Path;

use zeroize::Zeroizing;

use crate::output::Failure;

/// The first line of a file, or else what the user types.
pub(super) fn read(file: Option<&Path>, prompt: &str) -> Result<Zeroizing<String>, Failure> {
    match file {
        Some(path) => Ok(earnest_service::read_secret(path)?),
        None => (rpassword::prompt_password(prompt).map(Zeroizing::new)).map_err(|error| {
            Failure::input(format!("cannot ask for a password ({error}); give --password-file"))
        }),
    }
}

/// The same for a new key, which is typed twice.
pub(super) fn choose(file: Option<&Path>) -> Result<Zeroizing<String>, Failure> {
    let password = read(file, "New password: ")?;
    if password.is_empty() || password != read(file, "Again: ")? {
        return Err(Failure::input("the passwords are empty or differ"));
    }
    Ok(password)
}
