//! Random certificate chains, judged by amesh and by `openssl verify`.
//!
//! Set `AMESH_CHAINS` to try more than the usual number of seeds.

use std::{collections::BTreeMap, fs, path::Path, process::Command};

use amesh_protocol::tls::{
    Certificate, Endpoint, KeyType, PrivateKey, TlsFailure,
    issue::{self, Template},
};
use fastrand::Rng;
use tempfile::TempDir;
use x509_cert::{
    der::{
        asn1::{Ia5String, OctetString},
        oid::db::rfc5280::{ANY_EXTENDED_KEY_USAGE, ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH},
    },
    ext::pkix::{
        AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage, KeyUsage, KeyUsages::*,
        NameConstraints, SubjectAltName, SubjectKeyIdentifier, constraints::name::GeneralSubtree,
        name::GeneralName,
    },
    name::Name,
};

use crate::support::tls::{Draft, Holder, day, extension, has_openssl};

/// The deliberate differences of `docs/certificates.md` that the generator can produce.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
enum Difference {
    LeafWithoutDigitalSignature,
    CaAsLeaf,
    Version1Leaf,
    RequiredPolicy,
    UnmarkedCaInCaFile,
}

impl Difference {
    fn explains(self, ours: &Result<(), TlsFailure>) -> bool {
        let says = |words| ours.as_ref().is_err_and(|failure| failure.to_string().contains(words));
        match self {
            Self::LeafWithoutDigitalSignature => says("without digitalSignature"),
            Self::CaAsLeaf => says("is a CA's certificate"),
            Self::Version1Leaf => *ours == Err(TlsFailure::Version1),
            Self::RequiredPolicy => says("requireExplicitPolicy"),
            Self::UnmarkedCaInCaFile => ours.is_ok(),
        }
    }
}

struct Case {
    leaf: Certificate,
    sent: Vec<Certificate>,
    ca_file: Vec<Certificate>,
    crls: String,
    differences: Vec<Difference>,
}

struct Generator {
    rng: Rng,
    keys: Vec<PrivateKey>,
    differences: Vec<Difference>,
}

impl Generator {
    fn new(seed: u64, keys: &[PrivateKey]) -> Self {
        let (mut rng, mut keys) = (Rng::with_seed(seed), keys.to_vec());
        rng.shuffle(&mut keys);
        Self { rng, keys, differences: Vec::new() }
    }

    fn one_in(&mut self, count: usize) -> bool {
        self.rng.usize(..count) == 0
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    fn case(mut self) -> Case {
        let has_crls = self.one_in(4);
        let mut cas = vec![self.ca("CN=root,O=bank".parse().unwrap(), None)];
        for depth in 1..=self.rng.usize(..4) {
            let issuer = &cas[depth - 1];
            // OpenSSL cannot tell the lists of two CAs with one name apart.
            let name = match !has_crls && self.one_in(8) {
                true => issuer.certificate.fields().subject().clone(),
                false => self.name(&format!("ca{depth}")),
            };
            cas.push(self.ca(name, Some(issuer)));
        }
        let leaf = self.leaf(cas.last().unwrap());
        let crls = if has_crls { self.crls(&cas, &leaf) } else { String::new() };

        // The CA file may hold an intermediate in place of the root.
        let top = if !has_crls && self.one_in(6) { self.rng.usize(..cas.len()) } else { 0 };
        if cas[top].certificate.is_ca().is_none() {
            self.differences.push(Difference::UnmarkedCaInCaFile);
        }
        let mut ca_file = vec![cas[top].certificate.clone()];
        let first_sent = top + usize::from(self.rng.bool());
        let mut sent: Vec<_> = cas[first_sent..].iter().map(|ca| ca.certificate.clone()).collect();
        if !sent.is_empty() && self.one_in(20) {
            sent.remove(self.rng.usize(..sent.len()));
        }
        for _ in 0..self.rng.usize(..3) {
            sent.push(self.spare(&cas));
        }
        if self.one_in(3) {
            ca_file.push(Draft::ca("CN=other root").self_signed().certificate);
        }
        if top == 0 && self.one_in(6) {
            ca_file.push(expired_copy(&cas[0], &cas[0]));
        }
        self.rng.shuffle(&mut sent);
        self.rng.shuffle(&mut ca_file);
        Case { leaf, sent, ca_file, crls, differences: self.differences }
    }

    fn name(&mut self, common_name: &str) -> Name {
        let above = self.pick(&["O=bank", "O=bank", "OU=it,O=BANK", "O=shop"]);
        let mail = self.pick(&["", "", "", "EMAIL=a@bank.test,", "EMAIL=a@mail.shop.test,"]);
        format!("{mail}CN={common_name},{above}").parse().unwrap()
    }

    fn ca(&mut self, subject: Name, issuer: Option<&Holder>) -> Holder {
        let (mut template, key) = self.template(subject);
        if self.one_in(25)
            && issuer.is_none_or(|it| *it.certificate.fields().subject() != template.subject)
        {
            return Holder { certificate: self.sign(template, issuer, &key), key };
        }
        if self.one_in(20) {
            // CA:TRUE, with a path length of 1000.
            template.extensions.push(extension("2.5.29.19", true, "30070101ff020203e8"));
        } else if !self.one_in(30) {
            let path_len_constraint =
                self.pick(&[None, None, None, None, Some(0), Some(1), Some(2)]);
            let ca = issuer.is_none() || !self.one_in(30);
            let path_len_constraint = path_len_constraint.filter(|_| ca);
            template = template.with(BasicConstraints { ca, path_len_constraint }, true).unwrap();
        }
        if self.rng.bool() {
            let signing = if self.one_in(15) { DigitalSignature } else { KeyCertSign };
            template = template.with(KeyUsage(signing | CRLSign), true).unwrap();
        }
        if self.one_in(3) {
            let permitted_subtrees = (!self.one_in(3)).then(|| self.subtrees());
            let excluded_subtrees =
                (permitted_subtrees.is_none() || self.one_in(4)).then(|| self.subtrees());
            let constraints = NameConstraints { permitted_subtrees, excluded_subtrees };
            template = template.with(constraints, self.rng.bool()).unwrap();
        }
        match self.rng.usize(..25) {
            // anyPolicy, inhibitAnyPolicy, inhibitPolicyMapping and requireExplicitPolicy.
            0..5 => template.extensions.push(extension("2.5.29.32", true, "300830060604551d2000")),
            5 => template.extensions.push(extension("2.5.29.54", true, "020100")),
            6 => template.extensions.push(extension("2.5.29.36", true, "3003810100")),
            7 => {
                template.extensions.push(extension("2.5.29.36", true, "3003800100"));
                self.differences.push(Difference::RequiredPolicy);
            }
            _ => {}
        }
        let template = self.with_common_extensions(template, issuer, 10);
        Holder { certificate: self.sign(template, issuer, &key), key }
    }

    fn leaf(&mut self, issuer: &Holder) -> Certificate {
        let common_name = self.pick(&["node", "node", "node.bank.test", "node.shop.test"]);
        let subject = self.name(common_name);
        let (mut template, key) = self.template(subject);
        if self.one_in(15) {
            self.differences.push(Difference::Version1Leaf);
            return self.sign(template, Some(issuer), &key);
        }
        if !self.one_in(4) {
            let ca = self.one_in(25);
            self.differences.extend(ca.then_some(Difference::CaAsLeaf));
            template =
                template.with(BasicConstraints { ca, path_len_constraint: None }, true).unwrap();
        }
        if self.rng.bool() {
            let usage = match self.one_in(6) {
                true => self.pick(&[KeyEncipherment, KeyAgreement, DataEncipherment]),
                false => DigitalSignature,
            };
            let is_odd = usage != DigitalSignature;
            self.differences.extend(is_odd.then_some(Difference::LeafWithoutDigitalSignature));
            template = template.with(KeyUsage(usage.into()), self.rng.bool()).unwrap();
        }
        if self.one_in(12) {
            let kind = self.pick(&["03020780", "03020640", "030206c0", "03020520"]);
            template.extensions.push(extension("2.16.840.1.113730.1.1", false, kind));
        }
        let template = self.with_common_extensions(template, Some(issuer), 2);
        self.sign(template, Some(issuer), &key)
    }

    fn template(&mut self, subject: Name) -> (Template, PrivateKey) {
        let key = self.keys.pop().unwrap();
        let (from, until) = match self.rng.usize(..60) {
            0 => (-9, -2),
            1 => (2, 9),
            _ => (-9, self.rng.i64(10..100)),
        };
        let template = Template {
            subject,
            public_key: key.public_key().clone(),
            not_before: day(from),
            not_after: day(until),
            extensions: Vec::new(),
        };
        (template, key)
    }

    /// One in `rarity` gets alternative names, and one in `rarity` an extended key usage.
    fn with_common_extensions(
        &mut self,
        mut template: Template,
        issuer: Option<&Holder>,
        rarity: usize,
    ) -> Template {
        if self.one_in(5 * rarity) {
            // serverAuth, clientAuth, and a purpose of the form 2.25.UUID.
            let purposes = "302a06082b0601050507030106082b06010505070302\
                            06146983f09da7ebcfdee0c7a1a7b2c0948cc8f9d776";
            template.extensions.push(extension("2.5.29.37", false, purposes));
        } else if self.one_in(rarity) {
            let both = &[ID_KP_SERVER_AUTH, ID_KP_CLIENT_AUTH][..];
            let usages =
                [both, both, both, both, &both[..1], &both[1..], &[ANY_EXTENDED_KEY_USAGE]];
            template = template.with(ExtendedKeyUsage(self.pick(&usages).into()), false).unwrap();
        }
        if self.one_in(rarity) {
            let names = (0..self.rng.usize(1..4)).map(|_| self.alternative_name()).collect();
            template = template.with(SubjectAltName(names), self.one_in(4)).unwrap();
        }
        if self.one_in(8) {
            template.extensions.push(extension("1.2.3.4", self.one_in(6), "0500"));
        }
        // Without these, OpenSSL takes the first certificate with the right name for the issuer.
        let id =
            |key: &amesh_protocol::tls::PublicKey| OctetString::new(key.fingerprint()).unwrap();
        let own = id(&template.public_key);
        let theirs = issuer.map_or(own.clone(), |issuer| id(issuer.key.public_key()));
        let theirs = AuthorityKeyIdentifier { key_identifier: Some(theirs), ..Default::default() };
        template.with(SubjectKeyIdentifier(own), false).unwrap().with(theirs, false).unwrap()
    }

    fn sign(
        &mut self,
        template: Template,
        issuer: Option<&Holder>,
        own: &PrivateKey,
    ) -> Certificate {
        let Some(issuer) = issuer else { return template.sign(&template.subject, own).unwrap() };
        let name = self.spelling(issuer.certificate.fields().subject());
        let key = if self.one_in(60) { self.keys.pop().unwrap() } else { issuer.key.clone() };
        template.sign(&name, &key).unwrap()
    }

    /// Now and then in other letter case, or with "bank" as a PrintableString.
    fn spelling(&mut self, name: &Name) -> Name {
        let bank = self.pick(&["O=bank", "O=bank", "O=bank", "O=Bank", "O=#130462616e6b"]);
        name.to_string().replace("O=bank", bank).parse().unwrap()
    }

    fn alternative_name(&mut self) -> GeneralName {
        match self.rng.usize(..5) {
            0 => GeneralName::DnsName(self.text(&["bank.test", "A.Bank.test", "abank.test"])),
            1 => {
                GeneralName::Rfc822Name(self.text(&["a@bank.test", "A@BANK.test", "b@x.bank.test"]))
            }
            2 => GeneralName::UniformResourceIdentifier(self.text(&[
                "spiffe://bank.test/node",
                "https://a.bank.test:8/",
                "https://shop.test",
            ])),
            3 => self.address(&["7f000001", "7f010001", "00000000000000000000000000000001"]),
            _ => GeneralName::DirectoryName(self.name("alias")),
        }
    }

    fn subtrees(&mut self) -> Vec<GeneralSubtree> {
        let hosts = ["bank.test", ".bank.test", ".TEST", "shop.test"];
        let subtree = |_| {
            let base = match self.rng.usize(..6) {
                0 => GeneralName::DnsName(self.text(&hosts)),
                1 if self.one_in(4) => GeneralName::Rfc822Name(self.text(&["a@Bank.test"])),
                1 => GeneralName::Rfc822Name(self.text(&hosts)),
                2 => GeneralName::UniformResourceIdentifier(self.text(&hosts)),
                3 => self.address(&["7f000000ff000000", "7f000000ffff0000"]),
                _ => {
                    let base = self.pick(&["O=bank", "O=bank", "OU=IT,O=bank", "O=shop"]);
                    GeneralName::DirectoryName(self.spelling(&base.parse().unwrap()))
                }
            };
            GeneralSubtree { base, minimum: 0, maximum: None }
        };
        (0..3).map(subtree).collect()
    }

    fn text(&mut self, choices: &[&str]) -> Ia5String {
        Ia5String::new(self.pick(choices)).unwrap()
    }

    fn address(&mut self, choices: &[&str]) -> GeneralName {
        GeneralName::IpAddress(OctetString::new(hex::decode(self.pick(choices)).unwrap()).unwrap())
    }

    /// A certificate that no valid path uses.
    fn spare(&mut self, cas: &[Holder]) -> Certificate {
        let (index, stranger) =
            (self.rng.usize(..cas.len()), Draft::ca("CN=old root").self_signed());
        match self.rng.usize(..3) {
            0 => stranger.certificate,
            1 if index > 0 => expired_copy(&cas[index], &cas[index - 1]),
            _ => expired_copy(&cas[index], &stranger),
        }
    }

    /// A list from each CA, which `openssl verify -crl_check_all` insists on.
    fn crls(&mut self, cas: &[Holder], leaf: &Certificate) -> String {
        let children = cas[1..].iter().map(|ca| &ca.certificate).chain([leaf]);
        let mut crls = String::new();
        for (ca, child) in cas.iter().zip(children) {
            let mut signer = Draft::ca("CN=unused");
            signer.template.subject = self.spelling(ca.certificate.fields().subject());
            let serial = if self.one_in(5) { child.serial() } else { &[7] };
            let signer = signer.self_signed().certificate;
            crls += &issue::revocation_list(&signer, &ca.key, [serial], day(-1)).unwrap();
        }
        crls
    }
}

fn expired_copy(ca: &Holder, issuer: &Holder) -> Certificate {
    let fields = ca.certificate.fields();
    let template = Template {
        subject: fields.subject().clone(),
        public_key: ca.key.public_key().clone(),
        not_before: day(-30),
        not_after: day(-20),
        extensions: fields.extensions().cloned().unwrap_or_default(),
    };
    template.sign(issuer.certificate.fields().subject(), &issuer.key).unwrap()
}

impl Case {
    fn amesh(&self, purpose: &str) -> Result<(), TlsFailure> {
        let own = Draft::node().self_signed();
        let mut credentials = amesh_protocol::tls::Credentials::new(
            vec![own.certificate],
            own.key,
            self.ca_file.clone(),
        )
        .map_err(|error| TlsFailure::Other(error.to_string()))?;
        if !self.crls.is_empty() {
            credentials = credentials.with_crls(self.crls.as_bytes()).unwrap();
        }
        let endpoint = match purpose {
            "sslclient" => Endpoint::sdk_port(credentials, false),
            _ => Endpoint::sdk_client(credentials, true),
        };
        let chain: Vec<_> =
            [&self.leaf].into_iter().chain(&self.sent).map(|it| it.der().clone()).collect();
        endpoint.verify(&chain, day(0)).map(drop)
    }

    fn openssl(&self, purpose: &str, dir: &Path) -> Result<(), String> {
        let mut command = Command::new("openssl");
        command.current_dir(dir).args(["verify", "-no-CApath", "-no-CAstore", "-partial_chain"]);
        command.args(["-purpose", purpose]);
        let pem = |all: &[Certificate]| all.iter().map(Certificate::pem).collect::<String>();
        for (option, contents) in [
            ("-CAfile", pem(&self.ca_file)),
            ("-untrusted", pem(&self.sent)),
            ("-CRLfile", self.crls.clone()),
        ] {
            if !contents.is_empty() {
                fs::write(dir.join(&option[1..]), contents).unwrap();
                command.args([option, &option[1..]]);
            }
        }
        command.args((!self.crls.is_empty()).then_some("-crl_check_all"));
        fs::write(dir.join("leaf"), self.leaf.pem()).unwrap();
        let output = command.arg("leaf").output().unwrap();
        match output.status.code() {
            Some(0) => Ok(()),
            Some(2) => Err(String::from_utf8_lossy(&output.stderr).into_owned()),
            _ => panic!("openssl gave no verdict: {output:?}"),
        }
    }
}

#[test]
fn amesh_and_openssl_agree_but_for_the_documented_differences() {
    if !has_openssl() {
        return;
    }
    use KeyType::*;
    let types = [Ed25519, Secp256k1, P256, P384, P521, Rsa];
    let keys: Vec<_> =
        [types; 2].as_flattened().iter().map(|&it| PrivateKey::generate(it).unwrap()).collect();
    let seeds = std::env::var("AMESH_CHAINS").map_or(600, |count| count.parse().unwrap());
    let dir = TempDir::new().unwrap();
    let (mut verdicts, mut disagreements) = (BTreeMap::<_, u64>::new(), Vec::new());
    for seed in 0..seeds {
        let case = Generator::new(seed, &keys).case();
        let purpose = ["sslclient", "sslserver"][seed as usize % 2];
        let (ours, theirs) = (case.amesh(purpose), case.openssl(purpose, dir.path()));
        if ours.is_ok() == theirs.is_ok() {
            *verdicts
                .entry(ours.as_ref().map_or_else(TlsFailure::label, |()| "ok"))
                .or_default() += 1;
        } else if case.differences.iter().any(|difference| difference.explains(&ours)) {
            *verdicts.entry("deliberate difference").or_default() += 1;
        } else {
            disagreements.push(format!("seed {seed}: amesh {ours:?}, openssl {theirs:?}"));
        }
    }
    assert!(disagreements.is_empty(), "{}", disagreements.join("\n"));
    println!("{verdicts:#?}");
    assert!(verdicts["ok"] > seeds / 8, "too few chains are valid: {verdicts:?}");
    for label in [
        "bad_signature",
        "expired",
        "missing_intermediate",
        "not_yet_valid",
        "restricted_certificate",
        "revoked",
        "unsupported_certificate",
        "wrong_purpose",
    ] {
        assert!(verdicts.contains_key(label), "no chain was refused as {label}: {verdicts:?}");
    }
}
