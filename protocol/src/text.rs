//! Text files as people really save them.

/// Decodes a config or PEM file to text with `\n` line ends and a final newline.
///
/// It takes UTF-8 and UTF-16, each with or without a byte order mark. Bytes in any other encoding,
/// such as a comment in GBK, become U+FFFD and never swallow the end of their line.
pub fn decode(bytes: &[u8]) -> String {
    let text = match utf16_order(bytes) {
        Some(unit) => {
            let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
            String::from_utf16_lossy(&units)
        }
        None => String::from_utf8_lossy(bytes).into_owned(),
    };
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // Joining files with `cat` leaves byte order marks in the middle.
    text.lines().flat_map(|line| [line.trim_start_matches('\u{feff}'), "\n"]).collect()
}

/// How to read one code unit, if `bytes` is UTF-16.
fn utf16_order(bytes: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    // Without a mark, the zero halves of ASCII characters give it away: other text has no zeros.
    let zeros = |from| bytes.iter().skip(from).step_by(2).filter(|&&byte| byte == 0).count();
    match bytes {
        [0xff, 0xfe, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] => Some(u16::from_be_bytes),
        _ if (zeros(0) + zeros(1)) * 16 <= bytes.len() => None,
        _ if zeros(1) >= zeros(0) => Some(u16::from_le_bytes),
        _ => Some(u16::from_be_bytes),
    }
}

/// `text` with its control characters escaped, so that it is safe in a log or terminal.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if steers_terminal(character) {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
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

/// Whether `character` could move the cursor, start a line or reorder what is shown.
pub fn steers_terminal(character: char) -> bool {
    let separates_or_reorders = matches!(
        character,
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
    );
    character.is_control() || separates_or_reorders
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "# 节点一\nkey = 1\n";

    #[test]
    fn every_way_of_saving_reads_the_same() {
        for mark in ["", "\u{feff}"] {
            for end in ["\n", "\r\n", "\r"] {
                for body in [CLEAN, CLEAN.trim_end()] {
                    let text = format!("{mark}{}", body.replace('\n', end));
                    let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                    let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                    for bytes in [text.as_bytes(), &little, &big] {
                        assert_eq!(decode(bytes), CLEAN, "{bytes:02x?}");
                    }
                }
            }
        }
    }

    #[test]
    fn a_gbk_comment_keeps_to_its_line() {
        let text = decode(b"# \xbd\xda\xb5\xe3\nkey = 1");
        assert_eq!(text.lines().nth(1), Some("key = 1"));
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(printable("a\x1b[2J\n节"), "a\\u{1b}[2J\\n节");
    }
}
