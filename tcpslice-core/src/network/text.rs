//! From the bytes of a file, as any editor saves them, to text.

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use unicode_normalization::UnicodeNormalization;

use super::FileError;
use crate::units::Rate;

/// A hundred thousand flows, each written out, take about 10 MiB, and twice that in UTF-16.
pub const MAX_FILE_BYTES: usize = 32 << 20;

pub fn decode(bytes: &[u8]) -> Result<String, FileError> {
    if bytes.len() > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES >> 20;
        return Err(FileError::whole(format!("the file is larger than the limit of {limit} MiB")));
    }
    // A byte-order mark overrides this. Format 1 also allows UTF-16 without one, which the zero byte
    // of its first character gives away.
    let unmarked = match bytes {
        [_, 0, ..] => UTF_16LE,
        [0, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let (text, _, is_damaged) = unmarked.decode(bytes);
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // UTF-32 reads as UTF-16 with a zero after each character.
    match text.find(|it| it == '\0' || is_damaged && it == char::REPLACEMENT_CHARACTER) {
        None => Ok(text),
        Some(at) => Err(FileError {
            line: Some(text[..at].split('\n').count()),
            message:
                "this line is neither UTF-8 nor UTF-16 (a legacy code page, or UTF-32?); save the \
                      file as UTF-8"
                    .to_owned(),
        }),
    }
}

/// Two spellings of one name (é as one character or as two) become the same.
pub fn normalize_name(name: &str) -> String {
    if name.is_ascii() { name.trim().to_owned() } else { name.trim().nfc().collect() }
}

/// Text from outside, made safe for a terminal and short enough for a message.
pub fn printable(text: &str) -> String {
    const MOST_CHARACTERS: usize = 200;
    let mut shown = String::new();
    for character in text.chars().take(MOST_CHARACTERS) {
        if is_invisible(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    if text.chars().nth(MOST_CHARACTERS).is_some() {
        shown.push('…');
    }
    shown
}

/// Control characters, and those that reorder the text around them.
pub fn is_invisible(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The candidate that `word` is most likely a slip for.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.to_lowercase().chars().take(64).collect();
    let scored = candidates.into_iter().map(|name| (strsim::jaro_winkler(&word, name), name));
    scored
        .filter(|(score, _)| *score > 0.7)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name)
}

/// The fix for an unknown `word`: its nearest candidate, or else the first few of them.
pub fn suggest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str> + Clone) -> String {
    if let Some(name) = nearest(word, candidates.clone()) {
        return format!("did you mean `{name}`?");
    }
    let known: Vec<&str> = candidates.into_iter().take(16).collect();
    if known.is_empty() {
        "none is defined".to_owned()
    } else {
        format!("use one of: {}", known.join(", "))
    }
}

/// A name as a key of TOML.
pub fn toml_key(name: &str) -> String {
    let entry = toml::Table::from_iter([(name.to_owned(), 0.into())]).to_string();
    entry.trim_end_matches(" = 0\n").to_owned()
}

/// A rate as a file gives it, with its quotes, and to the bit.
pub fn toml_rate(rate: Rate) -> String {
    let (unit, bps) = if rate < Rate(1e6) { ("kbit", 1e3) } else { ("mbit", 1e6) };
    format!("\"{}{unit}\"", rate.0.round() / bps)
}

/// FNV-1a. Ids that are made from it stand in pinned maps, so this must never change.
pub(super) fn hash(name: &str) -> u32 {
    name.bytes().fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}
