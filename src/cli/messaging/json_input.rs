//! Stdin under `--json`: one object on each line, in UTF-8 or UTF-16.

use std::io::{self, Cursor};

use base64::{Engine, engine::general_purpose::STANDARD as BASE64};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, error::Category};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, Chain};

use super::input_error::{too_long, unreadable};
use crate::cli::Failure;

/// The longest JSON escape of one byte: `\u0000`.
const JSON_GROWTH: u64 = 6;

/// Bytes allowed for a record's other members.
const JSON_OVERHEAD: u64 = 4096;

const RULE: &str = r#"--json takes one object on each line, like {"payload":"hello"}"#;
const WITHOUT_JSON: &str = "to send each line as it is, leave out --json";
const NOT_UNICODE: &str = "it is not valid UTF-8 or UTF-16; convert the input to UTF-8";

/// The payloads of a stream of records.
pub struct JsonInput<R> {
    /// The bytes that showed the encoding, and then the rest.
    input: Chain<Cursor<Vec<u8>>, R>,
    encoding: Encoding,
    max_message: u64,
    lines: u64,
}

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

impl<R: AsyncBufRead + Unpin> JsonInput<R> {
    pub fn new(input: R, max_message: u64) -> Self {
        let input = Cursor::new(Vec::new()).chain(input);
        Self { input, encoding: Encoding::Utf8, max_message, lines: 0 }
    }

    pub async fn next(&mut self) -> Result<Option<Vec<u8>>, Failure> {
        if self.lines == 0 {
            self.detect_encoding().await.map_err(unreadable)?;
        }
        let limit = self.max_message.saturating_mul(JSON_GROWTH).saturating_add(JSON_OVERHEAD);
        let limit = limit.saturating_mul(self.encoding.newline().len() as u64);
        loop {
            let line = self.line(limit).await.map_err(unreadable)?;
            if line.is_empty() {
                return Ok(None);
            }
            self.lines += 1;
            let place = || format!("line {} of stdin", self.lines);
            let fault = |cause| Failure::usage(format!("{}: {cause}", place()));
            if line.len() as u64 > limit {
                // A whole file on one line is long, but a higher limit would not help it.
                return Err(match line.iter().find(|byte| byte.is_ascii_graphic()) {
                    Some(b'[') => fault(array_error()),
                    _ => too_long(&place(), self.max_message),
                });
            }
            let line = self.encoding.decode(line).ok_or_else(|| fault(NOT_UNICODE.into()))?;
            // Joining files with `cat` leaves byte order marks in the middle.
            let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii_end();
            if line.is_empty() {
                continue;
            }
            let payload = parse_record(line).map_err(fault)?;
            if payload.len() as u64 > self.max_message {
                return Err(too_long(&place(), self.max_message));
            }
            return Ok(Some(payload));
        }
    }

    /// JSON starts with a byte order mark or an ASCII character, half of which is zero in UTF-16.
    async fn detect_encoding(&mut self) -> io::Result<()> {
        let (start, rest) = self.input.get_mut();
        rest.take(2).read_to_end(start.get_mut()).await?;
        self.encoding = match start.get_ref()[..] {
            [0xff, 0xfe] | [_, 0] => Encoding::Utf16Le,
            [0xfe, 0xff] | [0, _] => Encoding::Utf16Be,
            _ => Encoding::Utf8,
        };
        Ok(())
    }

    /// The next line with its end. It is cut short once it is over `limit` bytes.
    async fn line(&mut self, limit: u64) -> io::Result<Vec<u8>> {
        let newline = self.encoding.newline();
        let mut input = (&mut self.input).take(limit.saturating_add(1));
        let mut line = Vec::new();
        // In UTF-16 the byte of a newline is also half of other characters.
        while input.read_until(b'\n', &mut line).await? > 0 {
            let rest_of_unit = line.len() % newline.len();
            if rest_of_unit > 0 {
                (&mut input).take(rest_of_unit as u64).read_to_end(&mut line).await?;
            }
            if line.ends_with(newline) {
                break;
            }
        }
        Ok(line)
    }
}

impl Encoding {
    fn newline(self) -> &'static [u8] {
        match self {
            Self::Utf8 => b"\n",
            Self::Utf16Le => b"\n\0",
            Self::Utf16Be => b"\0\n",
        }
    }

    /// `line` in UTF-8. Nothing is replaced, since that would change a payload.
    fn decode(self, line: Vec<u8>) -> Option<Vec<u8>> {
        let unit = match self {
            Self::Utf8 => return Some(line),
            Self::Utf16Le => u16::from_le_bytes,
            Self::Utf16Be => u16::from_be_bytes,
        };
        let (pairs, []) = line.as_chunks() else { return None };
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().map(String::into_bytes)
    }
}

/// Other members, such as those that `sub --json` adds, are ignored.
#[derive(Deserialize)]
struct Record {
    payload: Option<Value>,
    payload_base64: Option<Value>,
}

/// The payload in a line of JSON.
pub fn parse_record(line: &[u8]) -> Result<Vec<u8>, String> {
    // Checked first, because serde would read an array as the members of a record, in order.
    if !line.trim_ascii_start().starts_with(b"{") {
        return Err(not_an_object(line));
    }
    let record: Record = serde_json::from_slice(line).map_err(|error| malformed(line, &error))?;
    match (record.payload, record.payload_base64) {
        (Some(Value::String(text)), None) => Ok(text.into_bytes()),
        (None, Some(Value::String(base64))) => BASE64.decode(base64).map_err(|_| {
            r#""payload_base64" is not base64; use the standard alphabet, with = padding"#.into()
        }),
        (Some(_), None) => Err(
            r#""payload" is not a string; to send JSON as text, use jq -c '.payload |= tojson'"#
                .into(),
        ),
        (None, Some(_)) => Err(r#""payload_base64" is not a string; put it in quotes"#.into()),
        (Some(_), Some(_)) => {
            Err(r#"the object has both "payload" and "payload_base64"; keep one"#.into())
        }
        (None, None) => {
            Err(format!(r#"the object has no "payload" or "payload_base64"; {WITHOUT_JSON}"#))
        }
    }
}

fn not_an_object(line: &[u8]) -> String {
    if line.contains(&0) {
        return NOT_UNICODE.into();
    }
    // Unlike a line such as "[INFO] started", an array is JSON as far as it goes.
    let is_json = match serde_json::from_slice::<IgnoredAny>(line) {
        Ok(_) => true,
        Err(error) => error.is_eof(),
    };
    if is_json && line.trim_ascii_start().starts_with(b"[") {
        array_error()
    } else {
        format!("it is not a JSON object, and {RULE}; {WITHOUT_JSON}")
    }
}

fn array_error() -> String {
    format!("it is a JSON array, but {RULE}; split it with jq -c '.[]'")
}

fn malformed(line: &[u8], error: &serde_json::Error) -> String {
    if line.contains(&0) || str::from_utf8(line).is_err() {
        return NOT_UNICODE.into();
    }
    let mut values = serde_json::Deserializer::from_slice(line).into_iter::<IgnoredAny>();
    if let (Some(Ok(_)), Some(Ok(_))) = (values.next(), values.next()) {
        return format!("it holds several JSON values, but {RULE}; split them with jq -c .");
    }
    // serde's own line number is always 1.
    let text = error.to_string();
    let cause = text.rsplit_once(" at line ").map_or(text.as_str(), |(cause, _)| cause);
    match error.classify() {
        Category::Eof => format!(
            "the object does not end on this line, but {RULE}; if it is pretty-printed, use jq -c ."
        ),
        _ => format!("not valid JSON at column {}: {cause}; {RULE}", error.column()),
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncWriteExt, BufReader};

    use super::*;

    /// `text` in each encoding, with and without a byte order mark.
    fn encodings(text: &str) -> Vec<Vec<u8>> {
        let mut all = Vec::new();
        for text in [text.to_owned(), format!("\u{feff}{text}")] {
            all.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            all.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
            all.push(text.into_bytes());
        }
        all
    }

    /// The payloads, and the error that ended them. The bytes come one at a time.
    async fn read(bytes: &[u8], max_message: u64) -> (Vec<String>, String) {
        let mut input = JsonInput::new(BufReader::with_capacity(1, bytes), max_message);
        let mut payloads = Vec::new();
        loop {
            match input.next().await {
                Ok(Some(payload)) => payloads.push(String::from_utf8(payload).unwrap()),
                Ok(None) => return (payloads, String::new()),
                Err(failure) => return (payloads, failure.to_string()),
            }
        }
    }

    #[tokio::test]
    async fn every_encoding_gives_the_same_payloads() {
        // In UTF-16 these hold the bytes of a newline, within one character and across two.
        let awkward = "上\u{a0a}\u{100}\u{a05}\u{100}😊";
        let text =
            format!("\r\n{{\"payload\":\"{awkward}\"}}\r\n\n{{\"payload_base64\":\"YQ==\"}}");
        for bytes in encodings(&text) {
            assert_eq!(read(&bytes, 100).await, (vec![awkward.into(), "a".into()], String::new()));
        }
        for bytes in encodings("") {
            assert_eq!(read(&bytes, 100).await, (vec![], String::new()));
        }
    }

    #[tokio::test]
    async fn a_line_is_given_as_soon_as_it_has_come() {
        for bytes in encodings("{\"payload\":\"a\"}\n") {
            let (mut writer, reader) = tokio::io::duplex(100);
            writer.write_all(&bytes).await.unwrap();
            let mut input = JsonInput::new(BufReader::new(reader), 100);
            assert_eq!(input.next().now_or_never().unwrap().unwrap().unwrap(), b"a");
        }
    }

    #[tokio::test]
    async fn the_limit_is_on_the_payload_in_every_encoding() {
        let escaped = r"\u0000".repeat(2000);
        for excess in [2001, 20_000] {
            let long = "a".repeat(excess);
            let text = format!("{{\"payload\":\"{escaped}\"}}\n\n{{\"payload\":\"{long}\"}}\n");
            for bytes in encodings(&text) {
                let (payloads, error) = read(&bytes, 2000).await;
                assert_eq!(payloads, ["\0".repeat(2000)]);
                assert_eq!(error, "line 3 of stdin is over the 2000 bytes of --max-message");
            }
        }
    }

    #[tokio::test]
    async fn each_mistake_is_named_with_its_line() {
        let long_array = format!("[{}1]", "1,".repeat(5000));
        for (text, cause) in [
            (r#"[{"payload":"a"}]"#, "a JSON array"),
            ("[\n  {\"payload\": \"a\"}\n]", "jq -c '.[]'"),
            (r#"["a", null]"#, "a JSON array"),
            (&long_array, "a JSON array"),
            ("{\n  \"payload\": \"a\"\n}", "pretty-printed"),
            (r#"{"payload":"a"} {"payload":"b"}"#, "several JSON values"),
            (r#"{"a":1}"#, r#"no "payload""#),
            (r#"{"payload":{"a":1}}"#, "tojson"),
            (r#"{"payload_base64":1}"#, "not a string"),
            (r#"{"payload_base64":"a-b"}"#, "not base64"),
            (r#"{"payload":"a","payload_base64":"YQ=="}"#, "both"),
            (r#"{"payload":"a","payload":"b"}"#, "duplicate"),
            ("{'payload':'a'}", "not valid JSON at column 2"),
            ("[INFO] started", "not a JSON object"),
            ("\"a\"", "leave out --json"),
        ] {
            for bytes in encodings(&format!("{{\"payload\":\"ok\"}}\r\n{text}\r\n")) {
                let (payloads, error) = read(&bytes, 100).await;
                assert_eq!(payloads, ["ok"]);
                assert!(error.starts_with("line 2 of stdin: ") && error.contains(cause), "{error}");
                assert!(!error.contains("line 1"), "{error}");
            }
        }
    }

    #[tokio::test]
    async fn text_that_is_not_unicode_is_refused_and_not_repaired() {
        let gbk = b"{\"payload\":\"\xbd\xda\"}".to_vec();
        let utf32 = "{}".chars().flat_map(|c| u32::from(c).to_le_bytes()).collect();
        let half_a_pair = b"{\0\x3d\xd8}\0".to_vec();
        let half_a_unit = b"{\0}".to_vec();
        for bytes in [gbk, utf32, half_a_pair, half_a_unit] {
            assert_eq!(read(&bytes, 100).await.1, format!("line 1 of stdin: {NOT_UNICODE}"));
        }
    }
}
