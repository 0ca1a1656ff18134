//! A holder's name is the common names on its verified path, below the root.

use crate::support::tls::{Draft, Holder, day, peer};

/// The name under which a node with `ca_file` admits `chain`, whose leaf comes first.
fn name(chain: &[&Holder], ca_file: &[&Holder]) -> String {
    let own = Draft::node().by(ca_file[0]);
    let chain = Vec::from_iter(chain.iter().map(|it| it.certificate.der().clone()));
    peer(own.credentials(&[], ca_file)).verify(&chain, day(0)).unwrap().identity.name.to_string()
}

#[test]
fn an_intermediate_names_only_what_lies_under_it() {
    let root = Draft::ca("CN=root").self_signed();
    assert_eq!(name(&[&Draft::node().named("bank").by(&root)], &[&root]), "bank");
    let agency = Draft::ca("CN=agencyA").by(&root);
    for (common_name, expected) in [
        ("node0", "agencyA/node0"),
        ("../bank", "agencyA/..%2Fbank"),
        ("*", "agencyA/%2A"),
        ("%2A", "agencyA/%252A"),
        ("x\rbank\0", "agencyA/x%0Dbank%00"),
    ] {
        assert_eq!(
            name(&[&Draft::node().named(common_name).by(&agency), &agency], &[&root]),
            expected
        );
    }
    // Nor can a name from the root pass for one under the agency.
    assert_eq!(
        name(&[&Draft::node().named("agencyA/node0").by(&root)], &[&root]),
        "agencyA%2Fnode0"
    );
}

#[test]
fn only_a_self_signed_root_of_the_ca_file_is_left_out() {
    let root = Draft::ca("CN=root").self_signed();
    let agency = Draft::ca("CN=agencyA").by(&root);
    let bank = |issuer| Draft::node().named("bank").by(issuer);

    // Its own CA with the root's name, with no common name, or with its own name.
    for (subject, expected) in [("CN=root", "root"), ("O=x", "O=x"), ("CN=agencyA", "agencyA")] {
        let below = Draft::ca(subject).by(&agency);
        let leaf = Draft::node().named("bank").by(&below);
        assert_eq!(name(&[&leaf, &below, &agency], &[&root]), format!("agencyA/{expected}/bank"));
        // Whether the CA file has them makes no difference, nor whether they are sent.
        assert_eq!(name(&[&leaf], &[&root, &agency, &below]), format!("agencyA/{expected}/bank"));
    }
    let self_signed = Draft::ca("CN=agencyA").with_key_of(&agency).self_signed();
    assert_eq!(name(&[&bank(&agency), &self_signed, &agency], &[&root]), "agencyA/bank");
    assert_eq!(name(&[&bank(&agency)], &[&agency]), "agencyA/bank");

    // A new root that the old one has signed is still a root where the CA file has it.
    let new = Draft::ca("CN=new root").days(-1, 50).self_signed();
    let crossed = Draft::ca("CN=new root").with_key_of(&new).by(&root);
    assert_eq!(name(&[&bank(&new), &crossed], &[&root, &new]), "bank");
}
