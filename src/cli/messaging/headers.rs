//! The option `-H`.

use crate::{cli::Failure, client::Headers};

#[derive(Debug, clap::Args)]
pub struct HeaderOption {
    /// A header to send with each message; may be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME:VALUE")]
    headers: Vec<String>,
}

impl HeaderOption {
    pub fn parse(&self) -> Result<Headers, Failure> {
        let mut headers = Headers::new();
        for header in &self.headers {
            let (name, value) = header.split_once(':').ok_or_else(|| {
                Failure::usage(format!("the header {header:?} has no colon; write NAME:VALUE"))
            })?;
            headers.append(name.trim(), value.trim()).map_err(Failure::usage)?;
        }
        Ok(headers)
    }
}
