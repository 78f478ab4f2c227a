//! A disk that fills up, loses power, tears its writes and flips bits.

use std::{
    collections::BTreeMap,
    io,
    sync::{Arc, LazyLock, Mutex, MutexGuard},
};

use earnest_service::lock;
use redb::{BackendError, Database, StorageBackend};

use crate::store::database::Disk;

const PAGE: usize = 4096;

/// A sparse file. Copies share their pages.
#[derive(Clone, Debug, Default)]
pub struct Image {
    pages: BTreeMap<u64, Arc<[u8; PAGE]>>,
    length: u64,
}

/// Splits a range of bytes into each page's number, the place in it, and the place in the range.
fn spans(offset: u64, length: usize) -> impl Iterator<Item = (u64, std::ops::Range<usize>, usize)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (at, from) = (offset + done as u64, done);
        let start = at as usize % PAGE;
        let count = (PAGE - start).min(length - done);
        done += count;
        (count > 0).then_some((at / PAGE as u64, start..start + count, from))
    })
}

impl Image {
    /// Flips one bit of a byte that is not zero. `choose` picks a number below the one that it is given.
    pub fn flip_bit(&mut self, mut choose: impl FnMut(usize) -> usize) {
        let mut pages: Vec<_> = self.pages.values_mut().filter(|page| ***page != [0; PAGE]).collect();
        let place = choose(pages.len());
        let mut bytes: Vec<_> = Arc::make_mut(pages[place]).iter_mut().filter(|byte| **byte != 0).collect();
        let place = choose(bytes.len());
        *bytes[place] ^= 1 << choose(8);
    }

    fn read(&self, offset: u64, out: &mut [u8]) {
        for (number, span, from) in spans(offset, out.len()) {
            let out = &mut out[from..from + span.len()];
            match self.pages.get(&number) {
                Some(page) => out.copy_from_slice(&page[span]),
                None => out.fill(0),
            }
        }
    }

    fn write(&mut self, offset: u64, data: &[u8]) {
        for (number, span, from) in spans(offset, data.len()) {
            let page = self.pages.entry(number).or_insert_with(|| Arc::new([0; PAGE]));
            Arc::make_mut(page)[span.clone()].copy_from_slice(&data[from..from + span.len()]);
        }
    }
}

/// What a power cut leaves of the writes since the last sync.
#[derive(Clone, Copy, Debug)]
pub enum Survivors {
    /// None of them.
    None,
    /// All of them.
    All,
    /// The header's pages whole, and the first sector of every other.
    Torn,
}

#[derive(Debug, Default)]
struct Platter {
    current: Image,
    synced: Image,
    /// Counts power cuts. A handle from before one can do nothing.
    epoch: u64,
    is_full: bool,
    /// Cuts the power in place of the sync that is this many away.
    fuse: Option<(u32, Survivors)>,
}

impl Platter {
    fn cut_power(&mut self, survivors: Survivors) {
        match survivors {
            Survivors::None => self.current.pages = self.synced.pages.clone(),
            Survivors::All => {}
            Survivors::Torn => {
                for (number, page) in self.current.pages.iter_mut().skip(1) {
                    match self.synced.pages.get(number) {
                        Some(old) if Arc::ptr_eq(old, page) => {}
                        old => Arc::make_mut(page)[512..]
                            .copy_from_slice(&old.map_or(&[0; PAGE], Arc::as_ref)[512..]),
                    }
                }
            }
        }
        self.synced = self.current.clone();
        self.epoch += 1;
        self.fuse = None;
    }
}

/// A disk that holds one database. Its clones are the same disk.
#[derive(Clone, Debug)]
pub struct SimDisk(Arc<Mutex<Platter>>);

/// A new database is made under another name and renamed, so no fault can leave half of one.
static EMPTY_DATABASE: LazyLock<Image> = LazyLock::new(|| {
    let disk = SimDisk::holding(Image::default());
    drop(disk.open());
    disk.image()
});

impl Default for SimDisk {
    fn default() -> Self {
        Self::new()
    }
}

impl SimDisk {
    /// One with an empty database.
    pub fn new() -> Self {
        Self::holding(EMPTY_DATABASE.clone())
    }

    /// One with this file.
    pub fn holding(image: Image) -> Self {
        Self(Arc::new(Mutex::new(Platter { current: image.clone(), synced: image, ..Platter::default() })))
    }

    fn platter(&self) -> MutexGuard<'_, Platter> {
        lock(&self.0)
    }

    /// The file as it was last synced.
    pub fn image(&self) -> Image {
        self.platter().synced.clone()
    }

    /// While it is full, every write fails.
    pub fn set_full(&self, is_full: bool) {
        self.platter().is_full = is_full;
    }

    /// Whoever has the file open can do no more with it.
    pub fn cut_power(&self, survivors: Survivors) {
        self.platter().cut_power(survivors);
    }

    /// Has the power fail in the middle of a commit.
    pub fn light_fuse(&self, syncs: u32, survivors: Survivors) {
        self.platter().fuse = Some((syncs, survivors));
    }

    /// How many there have been.
    pub fn power_cuts(&self) -> u64 {
        self.platter().epoch
    }
}

impl Disk for SimDisk {
    fn open(&self) -> Result<Database, redb::Error> {
        let file = OpenFile { disk: self.clone(), epoch: self.power_cuts() };
        Ok(crate::store::rescue::checking_builder().set_cache_size(1 << 20).create_with_backend(file)?)
    }

    fn set_aside(&self) -> io::Result<String> {
        let empty = EMPTY_DATABASE.clone();
        let mut platter = self.platter();
        (platter.current, platter.synced) = (empty.clone(), empty);
        Ok("another file".into())
    }

    fn contents(&self) -> Option<Vec<u8>> {
        let image = &self.platter().current;
        let mut bytes = vec![0; image.length as usize];
        image.read(0, &mut bytes);
        Some(bytes)
    }
}

#[derive(Debug)]
struct OpenFile {
    disk: SimDisk,
    epoch: u64,
}

impl OpenFile {
    fn platter(&self, writes: bool) -> io::Result<MutexGuard<'_, Platter>> {
        match self.disk.platter() {
            platter if platter.epoch != self.epoch => Err(io::Error::other("the power is off")),
            platter if platter.is_full && writes => Err(io::ErrorKind::StorageFull.into()),
            platter => Ok(platter),
        }
    }
}

impl StorageBackend for OpenFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.platter(false)?.current.length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.platter(false)?.current.read(offset, out);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let image = &mut self.platter(true)?.current;
        image.length = length;
        image.pages.split_off(&length.div_ceil(PAGE as u64));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let mut platter = self.platter(false)?;
        match platter.fuse {
            Some((0, survivors)) => {
                platter.cut_power(survivors);
                return Err(io::Error::other("the power is off").into());
            }
            fuse => platter.fuse = fuse.map(|(syncs, survivors)| (syncs - 1, survivors)),
        }
        platter.synced = platter.current.clone();
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.platter(true)?.current.write(offset, data);
        Ok(())
    }
}
