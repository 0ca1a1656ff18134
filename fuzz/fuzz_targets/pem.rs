//! PEM files of every kind, both as text and as the DER inside them.

#![no_main]

use amesh_fuzz::assert_printable;
use amesh_protocol::private::{TopicKey, TopicPublicKey};
use amesh_protocol::tls::{Certificate, PrivateKey, RevocationList, pem};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    read(data);
    for label in ["PRIVATE KEY", "EC PRIVATE KEY", "RSA PRIVATE KEY", "PUBLIC KEY", "X509 CRL"] {
        let file = pem::encode(label, data);
        match pem::decode(file.as_bytes(), label) {
            Ok(blocks) => assert_eq!(blocks, [data]),
            // A key store or a PKCS bundle is refused under any label.
            Err(error) => assert!(error.to_string().contains("`openssl pkcs"), "{error}"),
        }
        read(file.as_bytes());
    }
});

fn read(file: &[u8]) {
    Certificate::from_pem(file).err().into_iter().for_each(assert_printable);
    RevocationList::from_pem(file).err().into_iter().for_each(assert_printable);
    match PrivateKey::from_pem(file) {
        Ok(key) => {
            let again = PrivateKey::from_pem(key.pem().as_bytes()).unwrap();
            assert_eq!(again.public_key(), key.public_key());
        }
        Err(error) => assert_printable(error),
    }
    if let Ok(key) = TopicKey::from_pem(file) {
        assert_eq!(TopicKey::from_pem(key.to_pem()).unwrap().public_key(), key.public_key());
    }
    for key in TopicPublicKey::all_from_pem(file).into_iter().flatten() {
        assert_eq!(TopicPublicKey::from_pem(key.to_pem()).unwrap(), key);
    }
}
