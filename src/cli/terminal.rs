//! Writing to a terminal or a pipe.

use std::io::{self, Write};

pub use amesh_protocol::text::printable;
use amesh_protocol::text::steers_terminal;

use super::Failure;

/// Writes `output` to stdout as it is. Unlike `print!`, it does not panic on a closed pipe.
pub fn print(output: impl AsRef<[u8]>) -> Result<(), Failure> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(output.as_ref()).and_then(|()| stdout.flush()).map_err(Failure::stdout)
}

/// The same JSON with nothing in it that a terminal would act on.
///
/// JSON escapes only the ASCII controls. The others can stand only in strings, where an escape
/// means the same.
pub fn printable_json(json: String) -> String {
    let is_left = |character| character > '~' && steers_terminal(character);
    if !json.contains(is_left) {
        return json;
    }
    let mut escaped = String::with_capacity(json.len());
    for character in json.chars() {
        if is_left(character) {
            escaped += &format!("\\u{:04x}", u32::from(character));
        } else {
            escaped.push(character);
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_and_controls_are_escaped() {
        assert_eq!(printable("订单 \"é\" a\\b"), "订单 \"é\" a\\b");
        assert_eq!(printable("a\r\n\u{1b}[2J\u{9b}\u{202e}"), r"a\r\n\u{1b}[2J\u{9b}\u{202e}");
    }

    #[test]
    fn escaped_json_means_the_same() {
        let name = "订单\u{1b}\u{7f}\u{9b}\u{202e}";
        let json = printable_json(serde_json::to_string(name).unwrap());
        assert_eq!(json, r#""订单\u001b\u007f\u009b\u202e""#);
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), name);
    }
}
