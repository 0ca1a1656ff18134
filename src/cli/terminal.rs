//! Writing to a terminal or a pipe.

use std::io::{self, Write};

pub use amesh_protocol::text::{printable, printable_json};

use super::Failure;

/// Writes `output` to stdout as it is. Unlike `print!`, it does not panic on a closed pipe.
pub fn print(output: impl AsRef<[u8]>) -> Result<(), Failure> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(output.as_ref()).and_then(|()| stdout.flush()).map_err(Failure::stdout)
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
