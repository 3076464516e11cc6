//! How large a network file may be.
//!
//! A short file can ask for much, as its numbers multiply: hosts by hosts, slices by links, flows by
//! the length of their paths. So the products have limits too, and each is checked before the memory
//! or the time is spent. `docs/network-file.md` lists them all.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use super::table::{FileError, Result};

const MOST_BYTES_TO_READ: usize = 600_000_000;

/// The TOML parser builds the whole document before anything can be checked, and that takes from 1 to
/// 250 times the size of the text. Its lexer needs no memory, so the cost is added up first.
pub(super) fn check_cost_of_reading(source: &str) -> Result<()> {
    // These are the sizes of the parser's own structures, with the room that they keep for growth.
    const TOKEN_BYTES: usize = 48;
    const ITEM_BYTES: usize = 100;
    const ENTRY_BYTES: usize = 300;
    const TABLE_BYTES: usize = 500;
    let cost = |kind: TokenKind| match kind {
        TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket | TokenKind::Dot => TABLE_BYTES,
        TokenKind::Equals => ENTRY_BYTES,
        TokenKind::Comma => ITEM_BYTES,
        _ => 0,
    };
    let mut bytes = 0;
    let past_the_limit = Source::new(source).lex().find(|token| {
        bytes += TOKEN_BYTES + cost(token.kind());
        bytes > MOST_BYTES_TO_READ
    });
    past_the_limit.map_or(Ok(()), |token| {
        let message = format!(
            "the file has so many keys and values that reading it would pass the limit of {} MB of \
             memory here; write flows that are alike as one with a `count`",
            MOST_BYTES_TO_READ / 1_000_000
        );
        Err(FileError::at(source, token.span().start(), message))
    })
}
