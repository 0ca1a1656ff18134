//! `amesh key`

use std::path::{Path, PathBuf};

use amesh_protocol::private::{Curve, TopicKey};
use clap::{ValueEnum, ValueHint};

use super::{Failure, print};
use crate::{file::read_file, pki::NewFiles};

/// Make a key pair for a private topic
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Subscribers hold the private key. Publishers hold the public key of each subscriber.

Examples:
  amesh key orders                 writes orders.pem and orders.public.pem
  amesh key --public orders.pem    prints the public key again")]
pub struct Args {
    /// Where to write: NAME.pem is the private key, and NAME.public.pem the public one
    #[arg(value_hint = ValueHint::FilePath)]
    name: PathBuf,
    /// The type of key; the FISCO SDKs know only secp256k1
    #[arg(long, value_enum, ignore_case = true, default_value = "secp256k1")]
    key_type: TopicKeyType,
    /// Write nothing: print the public key of the existing private key NAME
    #[arg(long, conflicts_with = "key_type")]
    public: bool,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum TopicKeyType {
    Secp256k1,
    Ed25519,
}

pub fn run(Args { name, key_type, public }: Args) -> Result<(), Failure> {
    if name.is_dir() || name.file_name().is_none() {
        let example = name.join("orders");
        return Err(Failure::usage(format!("name a file, not a folder: {}", example.display())));
    }
    let mut private = name.clone();
    if name.extension().is_none_or(|ending| ending != "pem") {
        private.as_mut_os_string().push(".pem");
    }
    if public {
        return print(read(if name.exists() { &name } else { &private })?.public_key().to_pem());
    }
    let key = TopicKey::generate(match key_type {
        TopicKeyType::Secp256k1 => Curve::Secp256k1,
        TopicKeyType::Ed25519 => Curve::Ed25519,
    });
    let public = private.with_extension("public.pem");
    let mut files = NewFiles::default();
    files.add_secret(private.clone(), key.to_pem());
    files.add(public.clone(), key.public_key().to_pem());
    files.create().map_err(Failure::usage)?;
    print(format!(
        "{}  for the subscriber\n{}  for publishers\n",
        private.display(),
        public.display()
    ))
}

fn read(path: &Path) -> Result<TopicKey, Failure> {
    let fault = |why: String| Failure::usage(format!("{}: {why}", path.display()));
    let pem = read_file(path).map_err(|why| fault(why.to_string()))?;
    TopicKey::from_pem(pem).map_err(|why| fault(why.to_string()))
}
