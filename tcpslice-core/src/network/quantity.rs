//! Numbers with units, as people type them.
//!
//! Letter case is free wherever it cannot change the meaning. It can only in `b` against `B`.

use super::text::printable;
use crate::units::{Data, Rate, Time};

const BYTE: f64 = 8.0;

pub fn rate(text: &str) -> Result<Rate, String> {
    let example = "100mbit";
    let (number, unit) = split(text, example)?;
    let per_second = ["/second", "/sec", "/s", "ps"].iter().find_map(|suffix| strip(&unit, suffix));
    let (scale, base) = prefix(per_second.unwrap_or(&unit));
    let one_case = unit == unit.to_lowercase() || unit == unit.to_uppercase();
    let bits = match base {
        "b" | "B" if per_second.is_none() || (one_case && strip(&unit, "ps").is_some()) => {
            return Err(format!(
                "`{}` is ambiguous: it means bytes to tc and bits to most people; write \
                 `{example}` or `100Mbps` for bits, or `100MB/s` for bytes",
                printable(text)
            ));
        }
        "b" => 1.0,
        "B" => BYTE,
        _ => spelled_out(base).ok_or_else(|| unknown_unit(text, "rate", example))?,
    };
    finite(text, number * scale * bits).map(Rate)
}

/// One rate, or two like `5mbit..80mbit`. Returns the least and the most.
pub fn rate_range(text: &str) -> Result<[Rate; 2], String> {
    if text.split_once(['-', '–']).is_some_and(|(a, b)| rate(a).is_ok() && rate(b).is_ok()) {
        return Err(format!("write `{}` with two dots, like `5mbit..80mbit`", printable(text)));
    }
    let (least, most) = text.split_once("..").unwrap_or((text, text));
    if least.trim().is_empty() || most.trim().is_empty() || most.starts_with('.') {
        let whole = printable(text);
        return Err(format!("`{whole}` is no rate or range; write it like `5mbit..80mbit`"));
    }
    let [least, most] = [rate(least)?, rate(most)?];
    if least > most {
        return Err(format!("`{}` falls; write the least rate first", printable(text)));
    }
    Ok([least, most])
}

pub fn data(text: &str) -> Result<Data, String> {
    let example = "1518B";
    let (number, unit) = split(text, example)?;
    let (scale, base) = prefix(&unit);
    let bits = match base {
        "B" => BYTE,
        "b" => {
            return Err(format!(
                "`{}` is ambiguous: `b` means bytes to tc and bits to most people; write `B` for \
                 bytes or `bit` for bits",
                printable(text)
            ));
        }
        _ => spelled_out(base).ok_or_else(|| unknown_unit(text, "size", example))?,
    };
    finite(text, number * scale * bits).map(Data)
}

pub fn time(text: &str) -> Result<Time, String> {
    let example = "1ms";
    let (number, unit) = split(text, example)?;
    // Dividing gives the same float as the decimal fraction; multiplying by 1e-3 need not.
    let seconds = match unit.to_lowercase().as_str() {
        "ns" | "nsec" | "nanosecond" | "nanoseconds" => number / 1e9,
        "us" | "µs" | "μs" | "usec" | "microsecond" | "microseconds" => number / 1e6,
        "ms" | "msec" | "millisecond" | "milliseconds" => number / 1e3,
        "s" | "sec" | "secs" | "second" | "seconds" => number,
        "min" | "minute" | "minutes" => number * 60.0,
        "h" | "hour" | "hours" => number * 3600.0,
        _ => return Err(unknown_unit(text, "time", example)),
    };
    finite(text, seconds).map(Time)
}

/// The number, and the unit without its spaces.
fn split(text: &str, example: &str) -> Result<(f64, String), String> {
    let (trimmed, shown) = (text.trim(), || printable(text));
    if trimmed.contains(',') {
        return Err(format!(
            "`{}` has a comma, which could be a decimal mark or separate thousands; write \
             decimals with a point, and thousands with nothing",
            shown()
        ));
    }
    let numeric = |c: char| c.is_ascii_digit() || "+-._eE".contains(c);
    let (digits, unit) = trimmed.split_at(trimmed.find(|c| !numeric(c)).unwrap_or(trimmed.len()));
    let Ok(number) = digits.replace('_', "").parse::<f64>() else {
        return Err(format!(
            "`{}` does not begin with a number; write it like `{example}`",
            shown()
        ));
    };
    if number < 0.0 {
        return Err(format!("`{}` is negative", shown()));
    }
    let unit: String = unit.split_whitespace().collect();
    if unit.is_empty() {
        return Err(format!("`{}` has no unit; write it like `{example}`", shown()));
    }
    Ok((number.abs(), unit))
}

fn strip<'a>(unit: &'a str, suffix: &str) -> Option<&'a str> {
    let (head, tail) = unit.split_at_checked(unit.len().checked_sub(suffix.len())?)?;
    tail.eq_ignore_ascii_case(suffix).then_some(head)
}

/// Prefixes are decimal, as in tc's rates, unless they end in `i`.
fn prefix(unit: &str) -> (f64, &str) {
    let Some(power) = unit.chars().next().and_then(|c| "kmgt".find(c.to_ascii_lowercase())) else {
        return (1.0, unit);
    };
    let (base, rest) = match unit[1..].strip_prefix(['i', 'I']) {
        Some(rest) => (1024_f64, rest),
        None => (1000_f64, &unit[1..]),
    };
    (base.powi(power as i32 + 1), rest)
}

fn spelled_out(unit: &str) -> Option<f64> {
    match unit.to_lowercase().as_str() {
        "bit" | "bits" => Some(1.0),
        "byte" | "bytes" => Some(BYTE),
        _ => None,
    }
}

fn unknown_unit(text: &str, kind: &str, example: &str) -> String {
    format!("`{}` has no unit of {kind}; write it like `{example}`", printable(text))
}

fn finite(text: &str, value: f64) -> Result<f64, String> {
    if value.is_finite() { Ok(value) } else { Err(format!("`{}` is too large", printable(text))) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_same_value() {
        for text in [
            "100mbit",
            "100Mbps",
            "100 Mbit/s",
            "0.1Gbit",
            " 100 MBIT ",
            "1e8bit",
            "12.5MB/s",
            "100Mb/s",
            "100\u{a0}Mbit / s",
        ] {
            assert_eq!(rate(text), Ok(Rate(1e8)), "{text}");
        }
        for text in ["500us", "500 µs", "500μs", "0.5ms", "0.5 MS", "500000ns"] {
            assert_eq!(time(text), Ok(Time(0.0005)), "{text}");
        }
        for text in ["2048B", "2KiB", "2.048 kB", "2048 Bytes", "16384bit"] {
            assert_eq!(data(text), Ok(Data(16_384.0)), "{text}");
        }
    }

    #[test]
    fn each_fault_names_its_cause() {
        for (text, cause) in [
            ("100mbps", "bytes to tc"),
            ("100MBPS", "bytes to tc"),
            ("100", "no unit"),
            ("0,5mbit", "comma"),
            ("-1mbit", "negative"),
            ("NaN mbit", "number"),
            ("1e999mbit", "too large"),
            ("5ms", "no unit of rate"),
        ] {
            assert!(rate(text).unwrap_err().contains(cause), "{text}");
        }
        assert!(data("1518b").unwrap_err().contains("ambiguous"));
    }

    proptest::proptest! {
        #[test]
        fn any_text_gives_an_error_or_a_usable_value(text in "[-+0-9.eE_, ]{0,8}[kKmMiIbBtps/µé ]{0,7}\\PC?") {
            let values = [rate(&text).map(|v| v.0), time(&text).map(|v| v.0), data(&text).map(|v| v.0)];
            assert!(values.iter().flatten().all(|value| value.is_finite() && value.is_sign_positive()));
        }

        #[test]
        fn what_is_printed_reads_back(value in 1e3..1e12) {
            assert!((rate(&Rate(value).to_string()).unwrap().0 / value - 1.0).abs() < 1e-3);
            let seconds = value / 1e9;
            assert!((time(&Time(seconds).to_string()).unwrap().0 / seconds - 1.0).abs() < 1e-3);
        }
    }
}
