//! Whose call or job it is.

use std::{
    borrow::Cow,
    fmt,
    hash::{Hash, Hasher},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::Arc,
};

/// Whose call or job it is: a string, an integer or an IP address.
///
/// Integers are equal whatever their type, and never equal to a string. A key is never a metric
/// label, so there may be millions.
///
/// ```
/// use taskwright::Key;
///
/// assert_eq!(Key::from(7_u8), Key::from(7_i64));
/// assert_ne!(Key::from(7), Key::from("7"));
/// ```
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(Value);

/// Integers are kept as bytes, since their alignment would make every key a third larger.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Value {
    Negative([u8; 16]),
    NotNegative([u8; 16]),
    Text(Arc<str>),
    Address(IpAddr),
}

/// Leaves the variant out, since each write costs the hasher about as much as a short key does.
impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Negative(bytes) | Self::NotNegative(bytes) => state.write(bytes),
            Self::Text(text) => text.hash(state),
            Self::Address(address) => address.hash(state),
        }
    }
}

#[cfg(feature = "redis")]
impl Key {
    /// Other keys differ from each other as they are displayed, but may look like a text.
    pub(crate) fn is_text(&self) -> bool {
        matches!(self.0, Value::Text(_))
    }
}

#[cfg(feature = "http")]
impl Key {
    /// Returns a key of fixed size from which this one cannot be read: the first 128 bits of a SHA-256.
    ///
    /// Processes find a client's quota in Redis by it, so what is hashed must never change.
    #[inline]
    pub(crate) fn digest(&self) -> Self {
        use sha2::{Digest, Sha256};
        let hash = |kind: u8, bytes: &[u8]| {
            Sha256::new().chain_update([kind]).chain_update(bytes).finalize()
        };
        let hash = match &self.0 {
            Value::Negative(bytes) => hash(b'-', bytes),
            Value::NotNegative(bytes) => hash(b'+', bytes),
            Value::Text(text) => hash(b't', text.as_bytes()),
            Value::Address(IpAddr::V4(address)) => hash(b'4', &address.octets()),
            Value::Address(IpAddr::V6(address)) => hash(b'6', &address.octets()),
        };
        Self(Value::NotNegative(*hash.first_chunk().expect("a SHA-256 has 32 bytes")))
    }
}

macro_rules! keys_from {
    ($($type:ty),+ => |$source:ident| $value:expr) => {$(
        impl From<$type> for Key {
            fn from($source: $type) -> Self {
                Self($value)
            }
        }
    )+};
}

keys_from!(&str, String, Box<str>, Cow<'_, str> => |text| Value::Text(text.into()));
keys_from!(&String => |text| Value::Text(text.as_str().into()));
keys_from!(Arc<str> => |text| Value::Text(text));
keys_from!(IpAddr => |address| Value::Address(address));
keys_from!(Ipv4Addr, Ipv6Addr => |address| Value::Address(address.into()));
keys_from!(u8, u16, u32, u64, u128, usize => |n| Value::NotNegative((n as u128).to_be_bytes()));
keys_from!(i8, i16, i32, i64, i128, isize => |n| {
    let bytes = (n as i128).to_be_bytes();
    if n < 0 { Value::Negative(bytes) } else { Value::NotNegative(bytes) }
});

/// What a loop over a list gives.
macro_rules! keys_from_references {
    ($($type:ty),+) => {$(
        impl From<&$type> for Key {
            fn from(source: &$type) -> Self {
                Clone::clone(source).into()
            }
        }
    )+};
}

keys_from_references!(Key, &str, Arc<str>, IpAddr, Ipv4Addr, Ipv6Addr);
keys_from_references!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize);

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Value::Negative(bytes) => i128::from_be_bytes(*bytes).fmt(f),
            Value::NotNegative(bytes) => u128::from_be_bytes(*bytes).fmt(f),
            Value::Text(text) => text.fmt(f),
            Value::Address(address) => address.fmt(f),
        }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Value::Text(text) => write!(f, "Key({text:?})"),
            _ => write!(f, "Key({self})"),
        }
    }
}
