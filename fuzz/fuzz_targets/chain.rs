//! Chains with good signatures and any names and extensions: the verdict is quick, and sound.
//!
//! Random bytes never get past a signature, so the input describes the certificates instead.

#![no_main]

use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

use amesh_fuzz::assert_printable;
use amesh_protocol::tls::{
    Certificate, Credentials, Endpoint, KeyType, PrivateKey, issue::Template,
};
use libfuzzer_sys::arbitrary::{Result, Unstructured};
use x509_cert::{der::asn1::OctetString, ext::Extension, name::Name};

const TIME_LIMIT: Duration = Duration::from_millis(50);
const NOW: u64 = 1_000_000;

/// The first is the root's, in both lists.
const NAMES: [&str; 4] = ["CN=root", "CN=a,O=bank", "CN=A,O=Bank", "CN=b.bank.test"];
static KEYS: LazyLock<[PrivateKey; 6]> = LazyLock::new(|| {
    use KeyType::*;
    [Ed25519, Ed25519, Ed25519, P521, P521, Secp256k1].map(|it| PrivateKey::generate(it).unwrap())
});

/// Basic constraints, key usage, extended key usage, alternative names, name and policy constraints.
const EXTENSIONS: [&str; 6] =
    ["2.5.29.19", "2.5.29.15", "2.5.29.37", "2.5.29.17", "2.5.29.30", "2.5.29.36"];

static PORT: LazyLock<Endpoint> = LazyLock::new(|| {
    let root = template(name(0), &KEYS[0]).sign(&name(0), &KEYS[0]).unwrap();
    let credentials = Credentials::new(vec![root.clone()], KEYS[0].clone(), vec![root]);
    Endpoint::sdk_port(credentials.unwrap(), false)
});

fn name(index: usize) -> Name {
    NAMES[index].parse().unwrap()
}

fn template(subject: Name, key: &PrivateKey) -> Template {
    let public_key = key.public_key().clone();
    Template { subject, public_key, not_before: 0, not_after: 2 * NOW, extensions: Vec::new() }
}

fn extension(oid: &str, value: Vec<u8>) -> Extension {
    let (extn_id, extn_value) = (oid.parse().unwrap(), OctetString::new(value).unwrap());
    Extension { extn_id, critical: true, extn_value }
}

fn wrap(tag: u8, contents: &[u8]) -> Vec<u8> {
    let length = match contents.len() {
        short @ ..0x80 => vec![short as u8],
        long @ ..0x100 => vec![0x81, long as u8],
        long => vec![0x82, (long >> 8) as u8, long as u8],
    };
    [&[tag], &length[..], contents].concat()
}

/// A certificate, with the indices of its own key and of its signer's.
fn certificate(input: &mut Unstructured<'_>) -> Result<(Certificate, usize, usize)> {
    let (key, signer) = (input.choose_index(KEYS.len())?, input.choose_index(KEYS.len())?);
    let mut template = template(name(input.choose_index(NAMES.len())?), &KEYS[key]);
    template.not_after = NOW - 1 + input.int_in_range(0..=15)?;
    if input.ratio(3, 4)? {
        template.extensions.push(extension(EXTENSIONS[0], wrap(0x30, &[0x01, 0x01, 0xff])));
    }
    for _ in 0..input.int_in_range(0..=2)? {
        // A few bytes stand for a long list, inside the wrappings that lists have.
        let length = input.int_in_range(0..=24)?;
        let mut value = input.bytes(length)?.repeat(1 << input.int_in_range(0..=8)?);
        for &tag in *input.choose(&[&[][..], &[0x30], &[0xa0, 0x30], &[0xa1, 0x30]])? {
            value = wrap(tag, &value);
        }
        template.extensions.push(extension(input.choose(&EXTENSIONS)?, value));
    }
    let issuer = name(input.choose_index(NAMES.len())?);
    Ok((template.sign(&issuer, &KEYS[signer]).unwrap(), key, signer))
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut input = Unstructured::new(data);
    let mut certificates = Vec::new();
    while certificates.len() < 11
        && !input.is_empty()
        && let Ok(next) = certificate(&mut input)
    {
        certificates.push(next);
    }
    let chain: Vec<_> = certificates.iter().map(|(it, ..)| it.der().clone()).collect();
    let port = &*PORT;

    // A busy machine makes one run slow, but not three.
    let is_quick = |_| {
        let start = Instant::now();
        drop(port.verify(&chain, NOW));
        start.elapsed() < TIME_LIMIT
    };
    assert!((0..3).any(is_quick), "the verdict took over {TIME_LIMIT:?}");

    match port.verify(&chain, NOW) {
        Err(failure) => assert_printable(failure),
        Ok(verified) => {
            assert!(verified.expiry >= NOW);
            let mut trusted_keys = vec![0];
            for _ in &certificates {
                for (ca, key, signer) in &certificates[1..] {
                    if trusted_keys.contains(signer) && ca.is_ca() == Some(true) {
                        trusted_keys.push(*key);
                    }
                }
            }
            assert!(trusted_keys.contains(&certificates[0].2), "no CA of ours signed the leaf");
        }
    }
});
