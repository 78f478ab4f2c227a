//! Copies all that a restore needs to a new folder.

use std::{io, path::PathBuf, sync::Arc};

use earnest_service::{read_private, write_private};

use super::{lookup::Lookup, reload::ConfigFile};
use crate::{
    Home,
    driver::disk,
    refusal::Refusal,
    store::{identity, tables},
};

pub(crate) async fn back_up(
    lookup: &Lookup,
    home: &Home,
    file: Option<Arc<dyn ConfigFile>>,
    path: PathBuf,
) -> Result<(), Refusal> {
    if !path.is_absolute() {
        return Err(Refusal::bad("a backup needs an absolute path"));
    } else if path.exists() {
        return Err(Refusal::bad(format!("{} exists already; name a new folder", path.display())));
    }
    let key = read_private(&home.join(identity::FILE)).map_err(Refusal::bad)?;
    let copy = move |read: &_| {
        let target = Home::open(&path).map_err(io::Error::other)?;
        tables::copy(read, &disk::open_file(&target.join(tables::FILE))?)?;
        if let Some(file) = file {
            file.copy_into(&path).map_err(io::Error::other)?;
        }
        // The key goes last, so that an agent refuses a backup that was cut short.
        Ok(write_private(&target.join(identity::FILE), &key).map_err(io::Error::other)?)
    };
    lookup.read_disk(copy).await.map_err(|refusal| match refusal {
        Refusal::Disk(why) => Refusal::bad(format!("the backup could not be made: {why}")),
        other => other,
    })
}
