//! Files that hold a password, a passphrase or a token, as editors save them.

use std::{io, path::Path};

use encoding_rs::Encoding;
use zeroize::Zeroizing;

use crate::{ServiceError, read_private};

/// All of an owner-only file. One that begins with a byte-order mark is text, and comes as UTF-8 without the mark.
pub fn read_unmarked(path: &Path) -> Result<Zeroizing<Vec<u8>>, ServiceError> {
    let bytes = read_private(path)?;
    let text = Encoding::for_bom(&bytes).and_then(|(encoding, mark)| {
        encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..])
    });
    Ok(text.map(|text| Zeroizing::new(text.into_owned().into_bytes())).unwrap_or(bytes))
}

/// The first line of an owner-only text file.
pub fn read_secret(path: &Path) -> Result<Zeroizing<String>, ServiceError> {
    let bytes = read_unmarked(path)?;
    let text = str::from_utf8(&bytes).map_err(|_| {
        ServiceError::at(path)(io::Error::new(io::ErrorKind::InvalidData, "it is not text; save it as UTF-8"))
    })?;
    Ok(Zeroizing::new(text.lines().next().unwrap_or_default().into()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Sealed, write_private};

    #[test]
    fn a_password_is_the_same_however_its_file_was_saved() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("password");
        let utf16 = |unit: fn(u16) -> [u8; 2]| "\u{feff} pâss \r\n".encode_utf16().flat_map(unit).collect();
        let plain = [" pâss ", " pâss \n", "\u{feff} pâss \r\nnote\r\n"].map(Vec::from);
        for saved in plain.into_iter().chain([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]) {
            write_private(&path, &saved).unwrap();
            assert_eq!(*read_secret(&path).unwrap(), " pâss ");
        }
        write_private(&path, b"p\xe2ss").unwrap();
        assert!(read_secret(&path).unwrap_err().to_string().contains("save it as UTF-8"));
        assert_eq!(*read_unmarked(&path).unwrap(), b"p\xe2ss");
    }

    #[test]
    fn a_secret_that_was_sealed_under_the_mark_opens_without_it() {
        let sealed = Sealed::new(b"key", "\u{feff}pass".as_bytes()).unwrap().unwrap();
        assert_eq!(*sealed.open(b"pass").unwrap(), b"key");
        assert!(sealed.open(b"other").is_none());
    }
}
