//! A client's address as its key.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use http::HeaderMap;

use crate::Key;

/// One subscriber usually has a whole /64, and can send each request from another address in it.
const NETWORK_MASK: u128 = u128::MAX << 64;

/// The key of the client that a request came from, by its IP address.
///
/// `peer` is the other end of the connection. `trusted_proxies` is the number of your own proxies and
/// load balancers that a request passes, each of which adds an address to `X-Forwarded-For`. The
/// client's is that many from the right. With 0, the header is ignored.
///
/// ```
/// use std::net::IpAddr;
/// use http::HeaderMap;
/// use taskwright::{Key, http::client_ip};
///
/// let load_balancer: IpAddr = "10.0.0.1".parse()?;
/// let mut headers = HeaderMap::new();
/// // The client has made up the first address, and the load balancer has added the second.
/// headers.insert("x-forwarded-for", "192.0.2.1, 203.0.113.7".parse()?);
/// assert_eq!(client_ip(load_balancer, &headers, 1), Key::from("203.0.113.7".parse::<IpAddr>()?));
/// # anyhow::Ok(())
/// ```
///
/// All addresses of an IPv6 /64 are one client. If the header has too few entries, or that one is no
/// address, the key is that of `peer`.
///
/// <div class="warning">
///
/// If `trusted_proxies` is too high, a client can choose its own key. If it is too low, all clients
/// share the key of a proxy.
///
/// </div>
pub fn client_ip(peer: IpAddr, headers: &HeaderMap, trusted_proxies: usize) -> Key {
    // The header is split as bytes, so that nothing that a client has put on the left can spoil it.
    let lines = headers.get_all("x-forwarded-for").into_iter().rev();
    let mut from_right = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
    let forwarded = trusted_proxies.checked_sub(1).and_then(|index| parse(from_right.nth(index)?));
    // A socket that listens on both versions shows an IPv4 client in the form of an IPv6 address.
    match forwarded.unwrap_or(peer).to_canonical() {
        IpAddr::V4(address) => address.into(),
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & NETWORK_MASK).into(),
    }
}

/// Some proxies add the client's port, or put brackets around an IPv6 address.
fn parse(entry: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(entry).ok()?.trim();
    let without_port = text.trim_matches(['[', ']']).parse().ok();
    without_port.or_else(|| Some(text.parse::<SocketAddr>().ok()?.ip()))
}
