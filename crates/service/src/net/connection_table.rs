//! How many connections a port holds, and which one makes way for a new one.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv6Addr},
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::time::Instant;

/// Open files that a daemon needs before it has any connection.
const OWN_FILES: u64 = 32;
/// Each connection takes memory, however many files the system allows.
const MOST_SEATS: u64 = 4096;

/// Raises the limit on open files as far as is allowed, and returns it.
fn open_file_limit() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // Where that is refused, the present limit serves.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Who a connection is from. One IPv6 customer has a whole /64.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Source(IpAddr);

impl From<IpAddr> for Source {
    fn from(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            four => four,
        })
    }
}

/// A connection, as far as its seat goes.
#[derive(Clone, Copy)]
pub(super) struct Seat<Id> {
    pub(super) id: Id,
    pub(super) source: Source,
    pub(super) idle_since: Option<Instant>,
}

/// What becomes of a new connection.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Admission<Id> {
    Free,
    InPlaceOf(Id),
    Refused,
}

/// A port's limits.
#[derive(Clone, Copy, Debug)]
pub(super) struct ConnectionTable {
    pub(super) total: usize,
    pub(super) per_source: usize,
}

impl ConnectionTable {
    /// The limits for a port of this process.
    pub(super) fn new() -> Self {
        Self::within(open_file_limit())
    }

    /// No daemon has more than three ports, so a quarter of the files stay free for its own dialling.
    fn within(files: u64) -> Self {
        let total = (files.saturating_sub(OWN_FILES) / 4).clamp(2, MOST_SEATS) as usize;
        Self { total, per_source: total / 2 }
    }

    /// Finds room for a connection from `source`, beside those that are `seated`.
    pub(super) fn admit<Id: Copy>(self, source: Source, seated: &[Seat<Id>]) -> Admission<Id> {
        let own = seated.iter().filter(|seat| seat.source == source).count();
        let is_over_share = own >= self.per_source;
        if !is_over_share && seated.len() < self.total {
            return Admission::Free;
        }
        let rivals = seated.iter().filter(|seat| !is_over_share || seat.source == source);
        let longest_idle = rivals.filter(|seat| seat.idle_since.is_some()).min_by_key(|seat| seat.idle_since);
        let displaced =
            longest_idle.or_else(|| of_largest_source(seated, own + 1).filter(|_| !is_over_share));
        displaced.map_or(Admission::Refused, |seat| Admission::InPlaceOf(seat.id))
    }
}

/// A connection of the source that has the most, if that is more than `least`. Without this, two sources
/// could hold a port with calls that never end.
fn of_largest_source<Id>(seated: &[Seat<Id>], least: usize) -> Option<&Seat<Id>> {
    let mut counts = HashMap::<Source, usize>::new();
    for seat in seated {
        *counts.entry(seat.source).or_default() += 1;
    }
    let (largest, _) =
        counts.into_iter().filter(|(_, count)| *count > least).max_by_key(|(_, count)| *count)?;
    seated.iter().find(|seat| seat.source == largest)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn source(text: &str) -> Source {
        text.parse::<IpAddr>().unwrap().into()
    }

    /// Each of `seated` is a host's number and, unless it is busy, the second since which it is idle.
    fn admit(host: u8, seated: &[(u8, Option<u64>)]) -> Admission<usize> {
        let (zero, from) = (Instant::now(), |host| source(&format!("192.0.2.{host}")));
        let seat = |(id, &(host, idle)): (usize, &(u8, Option<u64>))| Seat {
            id,
            source: from(host),
            idle_since: idle.map(|second| zero + Duration::from_secs(second)),
        };
        let seated: Vec<_> = seated.iter().enumerate().map(seat).collect();
        ConnectionTable { total: 4, per_source: 2 }.admit(from(host), &seated)
    }

    #[test]
    fn a_source_past_its_share_displaces_only_its_own_idle_connections() {
        assert_eq!(admit(1, &[(1, None), (2, Some(0))]), Admission::Free);
        assert_eq!(admit(1, &[(2, Some(0)), (1, Some(2)), (1, Some(1))]), Admission::InPlaceOf(2));
        assert_eq!(admit(1, &[(2, Some(0)), (1, None), (1, None)]), Admission::Refused);
    }

    #[test]
    fn a_full_port_gives_up_its_longest_idle_and_then_its_greediest() {
        assert_eq!(admit(9, &[(1, None), (2, Some(5)), (3, Some(4)), (4, None)]), Admission::InPlaceOf(2));
        assert_eq!(admit(9, &[(1, None), (2, None), (2, None), (3, None)]), Admission::InPlaceOf(1));
        assert_eq!(admit(9, &[(1, None), (2, None), (3, None), (4, None)]), Admission::Refused);
    }

    #[test]
    fn three_full_ports_leave_files_to_spare() {
        assert_eq!([64, 1024, u64::MAX].map(|files| ConnectionTable::within(files).total), [8, 248, 4096]);
    }

    #[test]
    fn one_network_of_ipv6_is_one_source() {
        assert_eq!(source("2001:db8::1"), source("2001:db8::ffff:2"));
        assert_ne!(source("2001:db8::1"), source("2001:db8:0:1::1"));
        assert_eq!(source("::ffff:192.0.2.1"), source("192.0.2.1"));
    }
}
