use std::net::IpAddr;

use http::{HeaderMap, HeaderName, HeaderValue};
use taskwright::{Key, http::client_ip};

const PEER: &str = "10.0.0.1";

fn key_of(peer: &str, lines: &[&[u8]], trusted_proxies: usize) -> Key {
    let name = HeaderName::from_static("x-forwarded-for");
    let line = |line: &&[u8]| (name.clone(), HeaderValue::from_bytes(line).unwrap());
    client_ip(peer.parse().unwrap(), &HeaderMap::from_iter(lines.iter().map(line)), trusted_proxies)
}

fn address(text: &str) -> Key {
    text.parse::<IpAddr>().unwrap().into()
}

#[test]
fn the_client_is_as_many_entries_from_the_right_as_there_are_proxies() {
    let on_one_line: &[&[u8]] = &[b"192.0.2.1, 192.0.2.2,192.0.2.3"];
    let on_two_lines: &[&[u8]] = &[b"192.0.2.1", b"192.0.2.2 ,\t192.0.2.3"];
    for lines in [on_one_line, on_two_lines] {
        let keys = [0, 1, 2, 3, 4, usize::MAX].map(|proxies| key_of(PEER, lines, proxies));
        assert_eq!(keys, [PEER, "192.0.2.3", "192.0.2.2", "192.0.2.1", PEER, PEER].map(address));
    }
    assert_eq!(key_of(PEER, &[], 1), address(PEER));
}

#[test]
fn nothing_that_a_client_sends_changes_its_key() {
    for forged in [&b"198.51.100.9"[..], b"", b",,,", b"unknown", b"\xff\xfe", b"\"[::1"] {
        let appended = [forged, b", 192.0.2.7"].concat();
        assert_eq!(key_of(PEER, &[&appended], 1), address("192.0.2.7"));
        assert_eq!(key_of(PEER, &[forged, b"192.0.2.7"], 1), address("192.0.2.7"));
        assert_eq!(key_of(PEER, &[forged], 0), address(PEER));
    }
}

#[test]
fn an_address_is_the_same_client_in_each_form_and_an_ipv6_network_is_one() {
    for entry in ["192.0.2.7:51234", "::ffff:192.0.2.7", "[::ffff:192.0.2.7]:80"] {
        assert_eq!(key_of(PEER, &[entry.as_bytes()], 1), address("192.0.2.7"), "{entry}");
    }
    for entry in ["2001:db8:0:1::5", "[2001:DB8:0:1:ffff::]", "[2001:db8:0:1::9]:443"] {
        assert_eq!(key_of(PEER, &[entry.as_bytes()], 1), address("2001:db8:0:1::"), "{entry}");
    }
    assert_eq!(key_of("::ffff:192.0.2.7", &[], 0), address("192.0.2.7"));
    assert_eq!(key_of("2001:db8:0:2::5", &[], 0), address("2001:db8:0:2::"));
    assert_eq!(key_of(PEER, &[b"unknown"], 1), address(PEER));
}
