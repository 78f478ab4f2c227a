//! What every daemon does as a process: its logs, signals, connections and files.

mod connections;
mod launch;
mod logs;
mod paths;
mod settings;
mod signals;
