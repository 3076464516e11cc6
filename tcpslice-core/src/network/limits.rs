//! How large a network file may be.
//!
//! A short file can ask for much, as its numbers multiply: hosts by hosts, slices by links, flows by
//! the length of their paths. So the products have limits too, and each is checked before the memory
//! or the time is spent. `docs/network-file.md` lists them all.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use super::table::{FileError, Result, Value};

pub(super) struct Limit {
    pub most: usize,
    what: &'static str,
    fix: &'static str,
}

const NAME_THE_ENDS: &str = "name its `servers` or `clients`";
const SPLIT_THE_FILE: &str = "give each part of the network its own file";

/// Twice what a controller takes.
pub(super) const FLOWS: Limit = Limit { most: 200_000, what: "flows", fix: SPLIT_THE_FILE };

/// An IP packet crosses at most 255 routers, which leaves room for rings of switches between them.
pub(super) const LINKS_OF_A_PATH: Limit =
    Limit { most: 1_000, what: "links on one path", fix: "add a link that shortens it" };

/// The analysis keeps a few hundred bytes for each, and visits them all in each of its rounds.
pub(super) const LINKS_OF_FLOWS: Limit = Limit {
    most: 2_000_000,
    what: "links on the paths of all flows together",
    fix: SPLIT_THE_FILE,
};

/// Each takes a search for its path.
pub(super) const PAIRS: Limit = Limit {
    most: 500_000,
    what: "pairs of hosts between which slices reserve room",
    fix: NAME_THE_ENDS,
};

/// Each takes about 50 bytes, and a reload holds two files at once.
pub(super) const LINKS_OF_WAYS: Limit = Limit {
    most: 5_000_000,
    what: "links on the paths on which slices reserve room",
    fix: NAME_THE_ENDS,
};

/// Each is a reservation, which costs every plan as much as a flow does.
pub(super) const RESERVATIONS: Limit = Limit {
    most: 200_000,
    what: "reservations, of which a slice has one on each rated link that it can cross",
    fix: NAME_THE_ENDS,
};

/// A step looks at one link or address, in a few nanoseconds.
pub(super) const SEARCH_STEPS: Limit =
    Limit { most: 500_000_000, what: "steps in the search for paths", fix: SPLIT_THE_FILE };

impl Limit {
    pub fn check(&self, count: usize, at: Value<'_>) -> Result<()> {
        let Self { most, what, fix } = self;
        if count > *most {
            return Err(at.error(format!("too many {what}; the limit is {most}; {fix}")));
        }
        Ok(())
    }
}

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
             memory here; {SPLIT_THE_FILE}, or write any flows that are alike as one with a `count`",
            MOST_BYTES_TO_READ / 1_000_000
        );
        Err(FileError::at(source, token.span().start(), message))
    })
}
