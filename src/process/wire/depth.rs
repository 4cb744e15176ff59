//! How deeply encoded MessagePack nests, and the stack that this takes.

/// The most levels of arrays and maps in a task, an output or an error.
pub(super) const MAX_DEPTH: usize = 1024;

/// The stack allowed for each level. It is generous, because a debug build's frames for a wide
/// struct or an untagged enum are large. Pages that stay untouched cost nothing.
const STACK_PER_LEVEL: usize = 128 << 10;

/// A value of at most this depth needs no more stack than any other call, so it never gets a new
/// one.
const SHALLOW: usize = 8;

#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("it is nested deeper than the limit of {MAX_DEPTH} levels")]
    TooDeep,
    #[error("its bytes are not exactly one MessagePack value")]
    Malformed,
}

/// Runs `f`, which recurses through `depth` levels, on a stack that is large enough.
pub(super) fn with_stack_for<R>(depth: usize, f: impl FnOnce() -> R) -> R {
    let bytes = depth * STACK_PER_LEVEL;
    if depth <= SHALLOW { f() } else { stacker::maybe_grow(bytes, bytes, f) }
}

/// Returns the depth of the one value in `bytes`, if that is at most `limit`. It does not recurse,
/// so it is safe on input of any depth.
pub(super) fn measure(mut bytes: &[u8], limit: usize) -> Result<usize, Refusal> {
    // `left` counts the values still to come at this level, and `outer` those at each level around
    // it.
    let mut left = 1_u64;
    let mut outer = Vec::new();
    let mut deepest = 0;
    loop {
        while left > 0 {
            left -= 1;
            if let Head::Container(values) = skip_head(&mut bytes).ok_or(Refusal::Malformed)? {
                outer.push(std::mem::replace(&mut left, values));
                deepest = deepest.max(outer.len());
                if deepest > limit {
                    return Err(Refusal::TooDeep);
                }
            }
        }
        match outer.pop() {
            Some(values) => left = values,
            None if bytes.is_empty() => return Ok(deepest),
            None => return Err(Refusal::Malformed),
        }
    }
}

/// What a MessagePack value begins with.
enum Head {
    Scalar,
    /// An array or a map, with the number of values inside it. A map's keys count as values.
    Container(u64),
}

/// Skips a whole scalar, or only the head of an array or a map. Returns `None` if the bytes are not
/// MessagePack.
#[inline]
fn skip_head(bytes: &mut &[u8]) -> Option<Head> {
    let marker = *bytes.split_off_first()?;
    let mut length = |width: usize| {
        let digits = bytes.split_off(..width)?;
        Some(digits.iter().fold(0, |length, &digit| length << 8 | u64::from(digit)))
    };
    let payload = match marker {
        // Small integers, nil and booleans.
        0x00..=0x7f | 0xe0..=0xff | 0xc0 | 0xc2 | 0xc3 => return Some(Head::Scalar),
        // Maps.
        0x80..=0x8f => return Some(Head::Container(2 * u64::from(marker - 0x80))),
        0xde..=0xdf => return Some(Head::Container(2 * length(2 << (marker - 0xde))?)),
        // Arrays.
        0x90..=0x9f => return Some(Head::Container(u64::from(marker - 0x90))),
        0xdc..=0xdd => return Some(Head::Container(length(2 << (marker - 0xdc))?)),
        // Strings.
        0xa0..=0xbf => u64::from(marker - 0xa0),
        0xd9..=0xdb => length(1 << (marker - 0xd9))?,
        // Binary data.
        0xc4..=0xc6 => length(1 << (marker - 0xc4))?,
        // Extensions, which have a type byte.
        0xc7..=0xc9 => 1 + length(1 << (marker - 0xc7))?,
        0xd4..=0xd8 => 1 + (1 << (marker - 0xd4)),
        // Floats, unsigned integers and signed ones.
        0xca..=0xcb => 4 << (marker - 0xca),
        0xcc..=0xcf => 1 << (marker - 0xcc),
        0xd0..=0xd3 => 1 << (marker - 0xd0),
        0xc1 => return None,
    };
    bytes.split_off(..usize::try_from(payload).ok()?)?;
    Some(Head::Scalar)
}
