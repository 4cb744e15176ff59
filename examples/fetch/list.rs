//! Reads a list of URLs. It refuses what it cannot decode, since a guess would fetch a wrong URL.

use std::path::Path;

use anyhow::{Context, anyhow};

/// One URL from each line that is neither blank nor a `#` comment.
pub fn read(path: &Path) -> anyhow::Result<Vec<String>> {
    let name = path.display();
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {name}"))?;
    let mut text = String::new();
    decode(&bytes, &mut text).map_err(|cause| {
        let line = 1 + text.replace("\r\n", "\n").matches(['\n', '\r']).count();
        anyhow!("{name}, line {line}: {cause}; save the file as UTF-8")
    })?;
    let lines = text.trim_start_matches('\u{feff}').split(['\n', '\r']).map(str::trim);
    Ok(lines.filter(|line| !line.is_empty() && !line.starts_with('#')).map(String::from).collect())
}

/// Fills `text` up to the first fault, and gives the cause of that.
fn decode(bytes: &[u8], text: &mut String) -> Result<(), String> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err("the text is UTF-32".to_owned()),
        [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes, text),
        [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes, text),
        _ => decode_utf8(bytes, text),
    }
}

fn decode_utf8(bytes: &[u8], text: &mut String) -> Result<(), String> {
    // A NUL is valid UTF-8, but says more about the file than an invalid byte before it would.
    if let Some(nul) = bytes.iter().position(|&byte| byte == 0) {
        text.push_str(&String::from_utf8_lossy(&bytes[..nul]));
        return Err("a NUL byte, as in UTF-16 or UTF-32 without a byte-order mark".to_owned());
    }
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        if let Some(byte) = chunk.invalid().first() {
            return Err(format!("the byte {byte:#04X} is not UTF-8, and may be Windows-1252"));
        }
    }
    Ok(())
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16, text: &mut String) -> Result<(), String> {
    let (pairs, rest) = bytes.as_chunks();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match decoded {
            Ok('\0') => return Err("a NUL character in UTF-16".to_owned()),
            Ok(character) => text.push(character),
            Err(error) => {
                return Err(format!(
                    "the lone surrogate {:#06X} in UTF-16",
                    error.unpaired_surrogate()
                ));
            }
        }
    }
    if rest.is_empty() { Ok(()) } else { Err("UTF-16 with an odd number of bytes".to_owned()) }
}
