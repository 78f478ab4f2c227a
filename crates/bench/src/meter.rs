//! CPU time and memory as the kernel counts them, and the machine's signature speed.

use std::{collections::HashMap, ffi::OsString, hint::black_box};

use earnest_coordinator::Daemon;
use ed25519_dalek::{Signer, SigningKey};
use serde::Serialize;

use crate::BenchError;

fn read(path: &str) -> Result<String, BenchError> {
    std::fs::read_to_string(path).map_err(|_| BenchError::Meter(path.into()))
}

/// A thread's time on a CPU, in seconds.
fn cpu_seconds(thread: &str) -> Result<f64, BenchError> {
    let nanos =
        read(&format!("{thread}/schedstat"))?.split(' ').next().and_then(|nanos| nanos.parse::<f64>().ok());
    nanos.map(|nanos| nanos / 1e9).ok_or_else(|| BenchError::Meter(thread.into()))
}

/// Counts the CPU time that some processes use from now on.
pub(crate) struct CpuMeter {
    processes: Vec<u32>,
    before: HashMap<OsString, f64>,
}

impl CpuMeter {
    pub(crate) fn start(processes: impl IntoIterator<Item = Option<u32>>) -> Result<Self, BenchError> {
        let mut meter = Self { processes: processes.into_iter().flatten().collect(), before: HashMap::new() };
        meter.before = meter.by_thread()?;
        Ok(meter)
    }

    /// A process's own total is kept only to a hundredth of a second, which is too coarse for one block.
    /// The daemons' threads end only after ten idle seconds, so none that has worked is missed.
    fn by_thread(&self) -> Result<HashMap<OsString, f64>, BenchError> {
        let mut times = HashMap::new();
        for tasks in self.processes.iter().map(|pid| format!("/proc/{pid}/task")) {
            for thread in std::fs::read_dir(&tasks).map_err(|_| BenchError::Meter(tasks))?.flatten() {
                times.extend(
                    cpu_seconds(&thread.path().to_string_lossy())
                        .map(|seconds| (thread.file_name(), seconds)),
                );
            }
        }
        Ok(times)
    }

    pub(crate) fn seconds(&self) -> Result<f64, BenchError> {
        Ok(self.by_thread()?.iter().map(|(thread, now)| now - self.before.get(thread).unwrap_or(&0.0)).sum())
    }
}

/// The most memory that a daemon has had resident.
pub(crate) fn peak_mib(daemon: &Daemon) -> Result<f64, BenchError> {
    let path = format!("/proc/{}/status", daemon.pid().unwrap_or(0));
    let kib = read(&path)?
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok());
    kib.map(|kib| round(kib / 1024.0, 1)).ok_or(BenchError::Meter(path))
}

pub(crate) fn round(figure: f64, decimals: i32) -> f64 {
    (figure * 10f64.powi(decimals)).round() / 10f64.powi(decimals)
}

/// What one core does with ed25519 in a CPU-second.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Signatures {
    /// Signatures made.
    pub sign_per_second: f64,
    /// Signatures checked strictly, one at a time.
    pub verify_per_second: f64,
    /// The cores that the benchmark may use.
    pub cores: usize,
    /// Two-party deals a second if each cost only the signing and checking of its six transactions.
    pub deals_limit: f64,
}

/// Signatures made and checked so far, each as a count and its CPU-seconds.
#[derive(Default)]
pub(crate) struct SignatureSamples {
    signed: (f64, f64),
    verified: (f64, f64),
}

fn sample((count, seconds): &mut (f64, f64), work: impl Fn()) -> Result<(), BenchError> {
    let began = cpu_seconds("/proc/thread-self")?;
    let mut spent = 0.0;
    for _ in 0..1000 {
        (0..100).for_each(|_| work());
        *count += 100.0;
        spent = cpu_seconds("/proc/thread-self")? - began;
        if spent >= 0.1 {
            break;
        }
    }
    *seconds += spent;
    Ok(())
}

impl SignatureSamples {
    /// Signs and checks in turn, for about 0.6 s.
    pub(crate) fn take(&mut self) -> Result<(), BenchError> {
        let (key, message) = (SigningKey::from_bytes(&[1; 32]), [2; 64]);
        let (public, signature) = (key.verifying_key(), key.sign(&message));
        for _ in 0..3 {
            sample(&mut self.signed, || _ = black_box(key.sign(black_box(&message))))?;
            sample(&mut self.verified, || {
                _ = black_box(public.verify_strict(black_box(&message), &signature))
            })?;
        }
        Ok(())
    }

    pub(crate) fn rates(&self) -> Signatures {
        let [sign, verify] = [self.signed, self.verified].map(|(count, seconds)| (count / seconds).round());
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let deals_limit = (cores as f64 / (6.0 * (1.0 / sign + 1.0 / verify))).round();
        Signatures { sign_per_second: sign, verify_per_second: verify, cores, deals_limit }
    }
}
