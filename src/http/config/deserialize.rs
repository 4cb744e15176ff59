//! Reads a config's fields with serde.
//!
//! Every value is first turned into text, so that `8`, `"8"` and `" 8\r"` are the same, from a file
//! or from the environment. Errors name the field themselves, since few formats do.

use std::{collections::BTreeMap, fmt, marker::PhantomData, str::FromStr, time::Duration};

use serde::{
    Deserialize, Deserializer,
    de::{DeserializeSeed, Error, MapAccess, Visitor},
};

use super::{ConfigError, Rate, parse_with_units};

/// A type that a field can have.
pub(in crate::http) trait FromText: Sized {
    /// The error is the cause, without the field's name.
    fn from_text(text: &str) -> Result<Self, String>;
}

impl FromText for Duration {
    fn from_text(text: &str) -> Result<Self, String> {
        let duration = match text.parse() {
            Ok(seconds) => Self::try_from_secs_f64(seconds).ok(),
            Err(_) => parse_with_units(text),
        };
        duration.ok_or_else(|| {
            format!(
                "expected a time such as \"30s\" or \"500ms\", or a number of seconds, got {text:?}"
            )
        })
    }
}

fn whole_number<T: FromStr>(text: &str, max: impl fmt::Display) -> Result<T, String> {
    text.parse().map_err(|_| format!("expected a whole number from 1 to {max}, got {text:?}"))
}

impl FromText for u32 {
    fn from_text(text: &str) -> Result<Self, String> {
        whole_number(text, Self::MAX)
    }
}

impl FromText for usize {
    fn from_text(text: &str) -> Result<Self, String> {
        whole_number(text, Self::MAX)
    }
}

impl FromText for Rate {
    fn from_text(text: &str) -> Result<Self, String> {
        text.parse().map_err(|error: ConfigError| error.cause)
    }
}

/// Neither TOML nor the environment has a null, so an empty value and "none" stand for it.
impl<T: FromText> FromText for Option<T> {
    fn from_text(text: &str) -> Result<Self, String> {
        let is_none = text.is_empty() || text.eq_ignore_ascii_case("none");
        if is_none { Ok(None) } else { T::from_text(text).map(Some) }
    }
}

/// Reads the field called `name`.
pub(in crate::http) fn field<'de, T: FromText, D: Deserializer<'de>>(
    name: &'static str,
    deserializer: D,
) -> Result<T, D::Error> {
    field_with(name, deserializer, T::from_text)
}

/// Reads the field called `name`, for one that its type's [`FromText`] does not suit.
pub(in crate::http) fn field_with<'de, T, D: Deserializer<'de>>(
    name: &'static str,
    deserializer: D,
    from_text: impl FnOnce(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    let text = deserializer.deserialize_any(Text { field: name })?;
    from_text(unquoted(&text)).map_err(|cause| D::Error::custom(ConfigError::new(name, cause)))
}

/// Takes off the spaces around a value, and the quotes that some readers of env files leave on it.
fn unquoted(text: &str) -> &str {
    let text = text.trim();
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or_else(|| inside('\'')).map_or(text, str::trim)
}

/// Declares, for each field, a function of that name for `#[serde(deserialize_with)]`.
macro_rules! field_readers {
    ($($name:ident),+) => {$(
        pub(super) fn $name<'de, T, D>(deserializer: D) -> Result<T, D::Error>
        where
            T: crate::http::config::deserialize::FromText,
            D: serde::Deserializer<'de>,
        {
            crate::http::config::deserialize::field(stringify!($name), deserializer)
        }
    )+};
}
pub(in crate::http) use field_readers;

struct Text {
    field: &'static str,
}

impl<'de> Visitor<'de> for Text {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a string or a number for `{}`", self.field)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_unit<E: Error>(self) -> Result<String, E> {
        Ok(String::new())
    }

    fn visit_none<E: Error>(self) -> Result<String, E> {
        Ok(String::new())
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<String, D::Error> {
        deserializer.deserialize_any(self)
    }
}

/// Reads the field called `name`, which has a table for each of the user's names. An error says which
/// table it is in.
pub(in crate::http) fn tables<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    name: &'static str,
    deserializer: D,
) -> Result<BTreeMap<String, T>, D::Error> {
    deserializer.deserialize_any(Tables { field: name, table: PhantomData })
}

struct Tables<T> {
    field: &'static str,
    table: PhantomData<T>,
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for Tables<T> {
    type Value = BTreeMap<String, T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a table for `{}`", self.field)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut tables = BTreeMap::new();
        while let Some(name) = map.next_key::<String>()? {
            let table =
                map.next_value_seed(Table { field: self.field, name: &name, table: PhantomData })?;
            tables.insert(name, table);
        }
        Ok(tables)
    }

    /// YAML gives this for a heading with nothing under it.
    fn visit_unit<E: Error>(self) -> Result<Self::Value, E> {
        Ok(BTreeMap::new())
    }
}

/// Reads one of the [`Tables`], and puts its name into an error. Done any later, that would lose the
/// position that the format gives to the error.
struct Table<'a, T> {
    field: &'static str,
    name: &'a str,
    table: PhantomData<T>,
}

impl<'de, T: Deserialize<'de>> DeserializeSeed<'de> for Table<'_, T> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<T, D::Error> {
        T::deserialize(deserializer).map_err(|error| {
            let Self { field, name, .. } = self;
            D::Error::custom(format_args!("in `{field}.{name}`: {}", error.to_string().trim_end()))
        })
    }
}
