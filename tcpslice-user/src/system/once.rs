//! Warnings that a retry or another connection would only repeat.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

/// Logs each text once in the life of the process. Texts are kept, so no stranger may choose them.
pub fn warn_once(text: String) {
    static SAID: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let mut said = SAID.lock().unwrap_or_else(PoisonError::into_inner);
    if !said.contains(&text) {
        tracing::warn!("{text}");
        said.insert(text);
    }
}
