//! Which ciphers, groups and signatures are offered.

use std::sync::{Arc, LazyLock};

use rustls::{
    SignatureScheme, SupportedCipherSuite, Tls12CipherSuite,
    crypto::{
        CipherSuiteCommon, CryptoProvider, SupportedKxGroup,
        aws_lc_rs::{cipher_suite::*, default_provider, kx_group},
    },
    pki_types::SignatureVerificationAlgorithm,
};
use webpki::aws_lc_rs::*;

use super::secp256k1::{Ecdsa, KeyExchange};

pub type Algorithms = &'static [&'static dyn SignatureVerificationAlgorithm];

/// The key exchange groups on offer.
#[derive(Clone, Copy)]
pub enum Groups {
    /// For amesh.
    Native,
    /// In TASSL, the OpenSSL fork under FISCO's nodes and some SDKs, X25519's number means SM2.
    Foreign,
    /// For a caller that has none of the others. A rustls server would prefer P-384 wherever it
    /// is shared, at the price of a second hello and a slower exchange.
    LastResort,
}

impl Groups {
    pub fn list(self) -> Vec<&'static dyn SupportedKxGroup> {
        match self {
            Self::Native => vec![kx_group::X25519, kx_group::SECP256R1, &KeyExchange],
            Self::Foreign => vec![kx_group::SECP256R1, &KeyExchange],
            Self::LastResort => vec![kx_group::SECP384R1, kx_group::X25519],
        }
    }

    /// What a dial offers. Under TLS 1.2 it also limits the curve of the other side's certificate.
    pub fn dial_list(self) -> Vec<&'static dyn SupportedKxGroup> {
        [self.list(), vec![kx_group::SECP384R1]].concat()
    }
}

pub fn provider(kx_groups: Vec<&'static dyn SupportedKxGroup>) -> Arc<CryptoProvider> {
    let tls13 =
        [TLS13_AES_128_GCM_SHA256, TLS13_AES_256_GCM_SHA384, TLS13_CHACHA20_POLY1305_SHA256];
    let cipher_suites = tls13.into_iter().chain(TLS12_SUITES.iter().map(Into::into)).collect();
    Arc::new(CryptoProvider { cipher_suites, kx_groups, ..default_provider() })
}

/// Records that one TLS 1.2 connection may send. It cannot change keys, so rustls closes it then.
///
/// The stock limit for AES-GCM, 2^24, would cut off a FISCO SDK, which needs a record per message,
/// within minutes at full speed. At 2^34 full records an observer's chance of telling them from
/// random is still about 2^-41, by the bound that rustls documents for this field.
const TLS12_RECORDS: u64 = 1 << 34;

/// Fastest first.
static TLS12_SUITES: LazyLock<[Tls12CipherSuite; 6]> = LazyLock::new(|| {
    let suites = [
        TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
        TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
        TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
        TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
        TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
    ];
    suites.map(|suite| {
        let SupportedCipherSuite::Tls12(stock) = suite else { unreachable!("all are of TLS 1.2") };
        let confidentiality_limit = stock.common.confidentiality_limit.max(TLS12_RECORDS);
        Tls12CipherSuite {
            common: CipherSuiteCommon { confidentiality_limit, ..stock.common },
            ..*stock
        }
    })
});

/// What a certificate, request or revocation list may be signed with.
pub static CERTIFICATE_ALGORITHMS: Algorithms = &[
    ED25519,
    &Ecdsa::Sha256,
    &Ecdsa::Sha384,
    &Ecdsa::Sha512,
    ECDSA_P256_SHA256,
    ECDSA_P256_SHA384,
    ECDSA_P256_SHA512,
    ECDSA_P384_SHA256,
    ECDSA_P384_SHA384,
    ECDSA_P384_SHA512,
    ECDSA_P521_SHA256,
    ECDSA_P521_SHA384,
    ECDSA_P521_SHA512,
    RSA_PKCS1_2048_8192_SHA256,
    RSA_PKCS1_2048_8192_SHA384,
    RSA_PKCS1_2048_8192_SHA512,
    RSA_PKCS1_2048_8192_SHA256_ABSENT_PARAMS,
    RSA_PSS_2048_8192_SHA256_LEGACY_KEY,
    RSA_PSS_2048_8192_SHA384_LEGACY_KEY,
    RSA_PSS_2048_8192_SHA512_LEGACY_KEY,
];

/// A way to sign a handshake.
pub struct Scheme {
    pub name: SignatureScheme,
    /// In TLS 1.2 an ECDSA scheme names only the hash, so any curve may use it.
    pub tls12: Algorithms,
    pub tls13: Algorithms,
}

const fn both(name: SignatureScheme, algorithms: Algorithms) -> Scheme {
    Scheme { name, tls12: algorithms, tls13: algorithms }
}

const fn tls12_only(name: SignatureScheme, algorithms: Algorithms) -> Scheme {
    Scheme { name, tls12: algorithms, tls13: &[] }
}

/// What a handshake may be signed with, in order of preference.
pub static SCHEMES: &[Scheme] = &[
    both(SignatureScheme::ED25519, &[ED25519]),
    Scheme {
        name: SignatureScheme::ECDSA_NISTP256_SHA256,
        tls12: &[ECDSA_P256_SHA256, &Ecdsa::Sha256, ECDSA_P384_SHA256, ECDSA_P521_SHA256],
        // TLS 1.3 has no number for secp256k1. Between two amesh ends it borrows this one.
        tls13: &[ECDSA_P256_SHA256, &Ecdsa::Sha256],
    },
    Scheme {
        name: SignatureScheme::ECDSA_NISTP384_SHA384,
        tls12: &[ECDSA_P384_SHA384, &Ecdsa::Sha384, ECDSA_P256_SHA384, ECDSA_P521_SHA384],
        tls13: &[ECDSA_P384_SHA384],
    },
    Scheme {
        name: SignatureScheme::ECDSA_NISTP521_SHA512,
        tls12: &[ECDSA_P521_SHA512, &Ecdsa::Sha512, ECDSA_P256_SHA512, ECDSA_P384_SHA512],
        tls13: &[ECDSA_P521_SHA512],
    },
    both(SignatureScheme::RSA_PSS_SHA256, &[RSA_PSS_2048_8192_SHA256_LEGACY_KEY]),
    both(SignatureScheme::RSA_PSS_SHA384, &[RSA_PSS_2048_8192_SHA384_LEGACY_KEY]),
    both(SignatureScheme::RSA_PSS_SHA512, &[RSA_PSS_2048_8192_SHA512_LEGACY_KEY]),
    tls12_only(SignatureScheme::RSA_PKCS1_SHA256, &[RSA_PKCS1_2048_8192_SHA256]),
    tls12_only(SignatureScheme::RSA_PKCS1_SHA384, &[RSA_PKCS1_2048_8192_SHA384]),
    tls12_only(SignatureScheme::RSA_PKCS1_SHA512, &[RSA_PKCS1_2048_8192_SHA512]),
];
