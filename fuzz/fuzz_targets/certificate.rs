//! A certificate from a stranger: each port accepts only what its CA signed.

#![no_main]

use std::{fs, sync::LazyLock};

use amesh_fuzz::{assert_printable, node_file};
use amesh_protocol::tls::{Certificate, Credentials, Endpoint, Signed};

/// Each port, and the one certificate among the seeds that it trusts. A CA is nobody's leaf.
static PORTS: LazyLock<[(Endpoint, Certificate); 2]> = LazyLock::new(|| {
    let read = |name| fs::read(node_file(name)).expect("the node folder exists");
    let load = |files: [_; 3]| {
        let [chain, key, roots] = files.map(read);
        Credentials::from_pem(&chain, &key, &roots).unwrap()
    };
    let leaf = |name| Certificate::from_pem(&read(name)).unwrap().remove(0);
    let peer = Endpoint::peer(load(["node.crt", "node.key", "ca.crt"]), true).unwrap();
    let sdk = Endpoint::sdk_port(load(["sdk-port.crt", "sdk-port.key", "sdk-ca.crt"]), true);
    [(peer, leaf("node.crt")), (sdk, leaf("sdk/sdk.crt"))]
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    for (port, genuine) in PORTS.iter() {
        let now = genuine.not_after() - 1;
        match port.verify(&[data.into()], now) {
            Ok(_) => {
                let signed = |der| Signed::parse(der).unwrap().body;
                assert_eq!(signed(data), signed(genuine.der()));
            }
            Err(failure) => assert_printable(failure),
        }
        // The same bytes, offered as an issuer.
        let chain = [genuine.der().clone(), data.into()];
        port.verify(&chain, now).err().into_iter().for_each(assert_printable);
    }
});
