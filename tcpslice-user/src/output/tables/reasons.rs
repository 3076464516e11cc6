//! The reasons of many flows, in few lines.

use std::collections::HashMap;

/// Flows of one slice whose reasons differ only in their figures.
pub struct Alike<'a> {
    first: String,
    slice: &'a str,
    pub count: usize,
    /// That of the first flow.
    pub reason: &'a str,
}

impl<'a> Alike<'a> {
    /// Each flow is its name, its slice and its reason. The groups keep the order of their first flows.
    pub fn groups(flows: impl IntoIterator<Item = (String, &'a str, &'a str)>) -> Vec<Self> {
        let (mut groups, mut places) = (Vec::new(), HashMap::new());
        for (first, slice, reason) in flows {
            let is_word = |word: &&str| word.parse::<f64>().is_err() && !word.ends_with('%');
            let words: Vec<&str> = reason.split(' ').filter(is_word).collect();
            let place = *places.entry((slice, words)).or_insert_with(|| {
                groups.push(Self { first, slice, count: 0, reason });
                groups.len() - 1
            });
            groups[place].count += 1;
        }
        groups
    }

    fn names(&self) -> String {
        match (self.count - 1, self.slice) {
            (0, _) => self.first.clone(),
            (more, "") => format!("{} and {more} more", self.first),
            (more, slice) => format!("{} and {more} more of slice {slice}", self.first),
        }
    }

    pub fn explained(&self) -> String {
        format!("{}: {}", self.names(), self.reason)
    }

    pub fn refused(&self) -> String {
        let verb = if self.count == 1 { "is" } else { "are" };
        format!("{} {verb} refused: {}", self.names(), self.reason)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reasons_are_one_line_if_only_their_figures_differ() {
        let flows = [
            ("a", "video", "65% are demoted at 1.5 ms on r0->r1"),
            ("b", "video", "65% are demoted at 1.5 ms on r1->r2"),
            ("c", "video", "7% are demoted at 12 ms on r0->r1"),
            ("d", "calls", "65% are demoted at 1.5 ms on r0->r1"),
        ];
        let groups = Alike::groups(flows.map(|(name, slice, why)| (name.to_owned(), slice, why)));
        let names = Vec::from_iter(groups.iter().map(Alike::names));
        assert_eq!(names, ["a and 1 more of slice video", "b", "d"]);
    }
}
