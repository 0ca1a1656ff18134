//! The limits that a CA's certificate puts on the names below it (RFC 5280, 4.2.1.10).

use std::mem::discriminant;

use x509_cert::{
    der::oid::{
        AssociatedOid, ObjectIdentifier,
        db::{rfc3280::EMAIL_ADDRESS, rfc4519::COMMON_NAME},
    },
    ext::pkix::{
        NameConstraints, SubjectAltName, constraints::name::GeneralSubtrees, name::GeneralName,
    },
};

use super::{
    Path,
    budget::{Budget, too_complex},
    restrictions::forbidden,
};
use crate::tls::{
    Certificate, TlsFailure,
    name::{self, NormalName},
};

/// A name in a certificate, or the base of a subtree. Host names are in lower case.
enum Name {
    Directory(NormalName),
    Dns(String),
    Email(String),
    Uri(String),
    /// An address, followed in a base by its mask.
    Ip(Vec<u8>),
    /// A form that cannot be matched. Only a constraint of the same type bears on it.
    Other(Option<ObjectIdentifier>),
}

pub fn check(path: &Path<'_>, budget: &mut Budget) -> Result<(), TlsFailure> {
    for (index, &ca) in path.0.iter().enumerate().skip(1) {
        spend(budget, extension_len(ca, NameConstraints::OID))?;
        let Some(constraints) = ca.extension::<NameConstraints>()? else { continue };
        let permitted = bases(ca, constraints.permitted_subtrees)?;
        let excluded = bases(ca, constraints.excluded_subtrees)?;
        for (depth, &below) in path.0[..index].iter().enumerate() {
            if depth > 0 && below.is_self_issued() {
                continue;
            }
            spend(budget, extension_len(below, SubjectAltName::OID))?;
            for name in names(below, depth == 0)? {
                spend(budget, 1 + permitted.len() + excluded.len())?;
                if !is_allowed(&name, &permitted, &excluded).ok_or_else(|| unsupported(ca))? {
                    let what = format!(
                        "has {} outside the name constraints of {}; reissue it within them",
                        name.form(),
                        ca.label()
                    );
                    return Err(forbidden(below, &what));
                }
            }
        }
    }
    Ok(())
}

/// `None` if it cannot be told.
fn is_allowed(name: &Name, permitted: &[Name], excluded: &[Name]) -> Option<bool> {
    let is_same_form = |base: &&Name| match (name, base) {
        (Name::Other(ours), Name::Other(theirs)) => ours == theirs,
        _ => discriminant(name) == discriminant(base),
    };
    let mut is_permitted = None;
    for base in permitted.iter().filter(is_same_form) {
        *is_permitted.get_or_insert(false) |= name.is_within(base)?;
    }
    for base in excluded.iter().filter(is_same_form) {
        if name.is_within(base)? {
            return Some(false);
        }
    }
    Some(is_permitted.unwrap_or(true))
}

fn bases(ca: &Certificate, subtrees: Option<GeneralSubtrees>) -> Result<Vec<Name>, TlsFailure> {
    let mut bases = Vec::new();
    for subtree in subtrees.unwrap_or_default() {
        if subtree.minimum != 0 || subtree.maximum.is_some() {
            return Err(unsupported(ca));
        }
        bases.push(Name::from(subtree.base));
    }
    Ok(bases)
}

/// The subject, the alternative names, and what in the subject may be taken for one.
fn names(certificate: &Certificate, is_leaf: bool) -> Result<Vec<Name>, TlsFailure> {
    let alternatives = certificate.extension::<SubjectAltName>()?.unwrap_or_default();
    let mut names: Vec<_> = alternatives.0.into_iter().map(Name::from).collect();
    let subject = certificate.fields().subject();
    if is_leaf && !names.iter().any(|name| matches!(name, Name::Dns(_))) {
        let hosts = name::attributes(subject, COMMON_NAME).filter(|name| is_host_name(name));
        names.extend(hosts.map(|host| Name::Dns(host.to_ascii_lowercase())));
    }
    names.extend(name::attributes(subject, EMAIL_ADDRESS).map(|address| Name::email(&address)));
    if !subject.is_empty() {
        names.push(Name::Directory(NormalName::new(subject)));
    }
    Ok(names)
}

fn is_host_name(text: &str) -> bool {
    let is_label = |label: &str| {
        let is_plain =
            label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        is_plain && !label.is_empty() && !label.starts_with('-') && !label.ends_with('-')
    };
    text.contains('.') && text.split('.').all(is_label)
}

impl Name {
    fn email(address: &str) -> Self {
        let (mailbox, host) = address.split_at(address.rfind('@').unwrap_or(0));
        Self::Email(mailbox.to_owned() + &host.to_ascii_lowercase())
    }

    /// `None` if it cannot be told.
    fn is_within(&self, base: &Self) -> Option<bool> {
        // A base with a leading dot stands for the hosts below it, and any other for one host.
        let is_host = |host: &str, base: &str| match base.starts_with('.') {
            true => host.ends_with(base),
            false => host == base,
        };
        Some(match (self, base) {
            (Self::Directory(name), Self::Directory(base)) => name.starts_with(base),
            (Self::Dns(name), Self::Dns(base)) => name.strip_suffix(base).is_some_and(|rest| {
                base.is_empty() || base.starts_with('.') || rest.is_empty() || rest.ends_with('.')
            }),
            (Self::Email(address), Self::Email(base)) => {
                let (_, host) = address.rsplit_once('@')?;
                address == base || is_host(host, base.strip_prefix('@').unwrap_or(base))
            }
            (Self::Uri(uri), Self::Uri(base)) => {
                let authority = uri.split_once("://")?.1.split(['/', '?', '#']).next()?;
                is_host(authority.rsplit('@').next()?.split(':').next()?, base)
            }
            (Self::Ip(address), Self::Ip(base)) => {
                let (network, mask) = base.split_at(base.len() / 2);
                let mut bytes = address.iter().zip(network).zip(mask);
                address.len() * 2 == base.len() && bytes.all(|((a, n), mask)| (a ^ n) & mask == 0)
            }
            _ => return None,
        })
    }

    fn form(&self) -> &'static str {
        match self {
            Self::Directory(_) => "a directory name",
            Self::Dns(_) => "a host name",
            Self::Email(_) => "an e-mail address",
            Self::Uri(_) => "a URI",
            Self::Ip(_) => "an IP address",
            Self::Other(_) => "a name",
        }
    }
}

impl From<GeneralName> for Name {
    fn from(name: GeneralName) -> Self {
        match name {
            GeneralName::DirectoryName(name) => Self::Directory(NormalName::new(&name)),
            GeneralName::DnsName(host) => Self::Dns(host.as_str().to_ascii_lowercase()),
            GeneralName::Rfc822Name(address) => Self::email(address.as_str()),
            GeneralName::UniformResourceIdentifier(uri) => {
                Self::Uri(uri.as_str().to_ascii_lowercase())
            }
            GeneralName::IpAddress(bytes) => Self::Ip(bytes.as_bytes().to_vec()),
            GeneralName::OtherName(other) => Self::Other(Some(other.type_id)),
            GeneralName::EdiPartyName(_) | GeneralName::RegisteredId(_) => Self::Other(None),
        }
    }
}

/// Decoding is charged by the byte, since every path decodes again.
fn extension_len(certificate: &Certificate, oid: ObjectIdentifier) -> usize {
    let extensions = certificate.extensions().iter().filter(|it| it.extn_id == oid);
    extensions.map(|it| it.extn_value.as_bytes().len()).sum()
}

fn spend(budget: &mut Budget, checks: usize) -> Result<(), TlsFailure> {
    budget.name_checks = budget.name_checks.checked_sub(checks).ok_or_else(too_complex)?;
    Ok(())
}

fn unsupported(ca: &Certificate) -> TlsFailure {
    TlsFailure::Unsupported(format!(
        "this form of the name constraints of {}; it matches directory names, host names, \
         e-mail addresses, URIs and IP addresses",
        ca.label()
    ))
}
