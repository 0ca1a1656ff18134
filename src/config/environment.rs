//! Settings from environment variables: `AMESH_P2P_LISTEN` is `listen` under `[p2p]`.

use std::ffi::OsString;

use super::ConfigError;

const PREFIX: &str = "AMESH_";

/// One variable that sets a key, or all the tables of a repeated section.
pub(super) struct Variable {
    pub name: String,
    /// `section.key`, or the repeated section.
    pub key: String,
    pub value: String,
}

/// The variable for `key`.
pub(crate) fn name_of(key: &str) -> String {
    format!("{PREFIX}{}", key.replace('.', "_").to_uppercase())
}

/// Variables that the commands read or set, and that are no keys.
const OTHERS: [&str; 4] = ["AMESH_NODE", "AMESH_TOPIC", "AMESH_FROM_NODE", "AMESH_FROM_CLIENT"];
/// A name within this many edits of a key's is taken for a typo.
const TYPO_DISTANCE: usize = 2;

/// Picks the settings among `variables`, with a warning for each of ours that is ignored. The sections
/// in `repeated` are arrays of tables.
///
/// A name that starts with a section or is nearly a key's is an error, so that a typo cannot leave a
/// port open. An empty variable counts as unset, for the same reason.
pub(super) fn settings(
    variables: impl IntoIterator<Item = (OsString, OsString)>,
    known: &[&str],
    repeated: &[&str],
) -> Result<(Vec<Variable>, Vec<String>), ConfigError> {
    let section_of = |key: &&str| key.split('.').next().unwrap_or_default().to_owned();
    let single = known.iter().filter(|key| !repeated.contains(&&*section_of(key)));
    let keys = Vec::from_iter(single.chain(repeated).map(|&key| (name_of(key), key)));
    let (mut settings, mut warnings) = (Vec::<Variable>::new(), Vec::new());
    for (name, value) in variables {
        let name = name.to_string_lossy().into_owned();
        let upper = name.to_uppercase();
        let is_in_section = |key| upper.starts_with(&(name_of(&section_of(key)) + "_"));
        let error = |cause: &str| ConfigError::new(cause).at_key(&name);
        let value = value.to_str().map(|it| it.trim_start_matches('\u{feff}').trim());
        match keys.iter().find(|(known, _)| *known == upper) {
            _ if value == Some("") => {}
            Some((_, key)) if settings.iter().any(|it| it.key == *key) => {
                return Err(error("it is set twice, in different letter case"));
            }
            Some((_, key)) => {
                let value = value.ok_or_else(|| error("the value is not UTF-8"))?.to_owned();
                settings.push(Variable { name, key: (*key).to_owned(), value });
            }
            None if !upper.starts_with(PREFIX) || OTHERS.contains(&&*upper) => {}
            None if is_from_kubernetes(&upper, value.unwrap_or_default()) => {}
            None => {
                let distances =
                    keys.iter().map(|(it, _)| (strsim::damerau_levenshtein(it, &upper), it));
                let (distance, nearest) = distances.min().expect("some keys are known");
                let unknown =
                    error(&format!("unknown variable; the nearest known one is {nearest}"));
                if distance <= TYPO_DISTANCE || known.iter().any(is_in_section) {
                    return Err(unknown);
                }
                warnings.push(unknown.to_string());
            }
        }
    }
    Ok((settings, warnings))
}

/// Kubernetes sets `AMESH_SDK_PORT` and others by itself, for a service that is called `amesh-sdk`.
fn is_from_kubernetes(name: &str, value: &str) -> bool {
    let is_number = |rest: &str| rest.starts_with(|it: char| it.is_ascii_digit());
    name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || name.ends_with("_PORT") && value.contains("://")
        || name.split("_PORT_").skip(1).any(is_number)
}
