//! Writing to a terminal or a pipe.

use std::{
    borrow::Cow,
    io::{self, Write},
};

use super::Failure;

/// Writes `output` to stdout as it is. Unlike `print!`, it does not panic on a closed pipe.
pub fn print(output: impl AsRef<[u8]>) -> Result<(), Failure> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(output.as_ref()).and_then(|()| stdout.flush()).map_err(Failure::stdout)
}

/// Escapes whatever in `text` could move the cursor, start a line or reorder what is shown.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(steers_terminal) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if steers_terminal(character) {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    Cow::Owned(escaped)
}

pub(super) fn steers_terminal(character: char) -> bool {
    let separates_or_reorders = matches!(
        character,
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
    );
    character.is_control() || separates_or_reorders
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_and_controls_are_escaped() {
        assert_eq!(printable("订单 \"é\" a\\b"), "订单 \"é\" a\\b");
        assert_eq!(printable("a\r\n\u{1b}[2J\u{9b}\u{202e}"), r"a\r\n\u{1b}[2J\u{9b}\u{202e}");
    }
}
