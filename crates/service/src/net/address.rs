//! Addresses to listen on, as people write them.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

use serde::{Deserialize, Deserializer, de::Error};

/// Reads `IP:PORT` or `HOST:PORT`. A host stands for its first address, an IPv4 one if it has any.
pub fn parse(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    if let Ok(address) = text.parse() {
        return Ok(address);
    }
    let parts = text.rsplit_once(':').filter(|(host, _)| !host.is_empty() && !host.contains([':', '/']));
    let Some((host, Ok(port))) = parts.map(|(host, port)| (host, port.parse::<u16>())) else {
        return Err(format!(
            "{text:?} is not HOST:PORT; write it as localhost:7400, 0.0.0.0:7400 or [::1]:7400"
        ));
    };
    if host.eq_ignore_ascii_case("localhost") {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    // The resolver would take 127.1 or 0 for an address, and 0 is every interface.
    if !host.rsplit('.').next().is_some_and(|last| last.starts_with(char::is_alphabetic)) {
        return Err(format!("{host:?} is neither a host's name nor an address of four numbers"));
    }
    let found = (host, port).to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| {
        format!("no host is called {host:?}; write localhost, or an IP address of this machine")
    })
}

/// For `#[serde(deserialize_with = "earnest_service::address::deserialize")]`, on an address or an optional one.
pub fn deserialize<'de, D: Deserializer<'de>, T: From<SocketAddr>>(deserializer: D) -> Result<T, D::Error> {
    parse(&String::deserialize(deserializer)?).map(T::from).map_err(D::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn localhost_is_loopback_and_nothing_doubtful_is_guessed() {
        for (text, address) in [(" LocalHost:7400 ", "127.0.0.1:7400"), ("[::1]:0", "[::1]:0")] {
            assert_eq!(parse(text).unwrap().to_string(), address);
        }
        for text in
            ["7400", ":7400", "0:7400", "127.1:7400", "localhost", "localhost:74000", "http://localhost:1"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
