//! Whom a rule is about.

use std::{fmt, str::FromStr};

use crate::{
    identity::NodeId,
    name::{Identity, Name},
};

/// On which side of a node somebody is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub enum Kind {
    /// One of its own clients, on any port.
    Client,
    /// A peer.
    Node,
}

impl Kind {
    /// Its word in a rule.
    pub fn label(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Node => "node",
        }
    }
}

/// A client or a peer, as rules see it. A client with no certificate has neither name nor ID.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Principal {
    /// Which of the two it is.
    pub kind: Kind,
    /// The name of its certificate.
    pub name: Option<Name>,
    /// The ID of its key.
    pub id: Option<NodeId>,
}

impl Principal {
    /// The holder of a certificate, or of none.
    pub fn new(kind: Kind, identity: Option<&Identity>) -> Self {
        Self { kind, name: identity.map(|it| it.name.clone()), id: identity.map(|it| it.id) }
    }
}

/// One entry of a rule's list, such as `client:billing` or `node:agencyA/*`.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Selector {
    kind: Kind,
    scope: Scope,
}

#[derive(Clone, PartialEq, Eq, Debug)]
enum Scope {
    All,
    Under(Name),
    Name(Name),
    Id(NodeId),
}

/// Why text is not a [`Selector`].
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
pub enum SelectorError {
    /// It does not say which kind it means.
    #[error("{0:?} must start with client: or node:, like \"client:billing\" or \"node:bank\"")]
    Kind(String),
    /// No certificate could have that name.
    #[error(
        "{0:?} is no name or ID; a * stands alone or after a CA's name, like \"node:*\" or \
         \"node:agencyA/*\""
    )]
    Name(String),
}

impl Selector {
    /// Whether it includes `principal`.
    pub fn matches(&self, principal: &Principal) -> bool {
        let name = principal.name.as_ref();
        self.kind == principal.kind
            && match &self.scope {
                Scope::All => true,
                Scope::Under(authority) => name.is_some_and(|name| name.is_under(authority)),
                Scope::Name(wanted) => name == Some(wanted),
                Scope::Id(id) => principal.id == Some(*id),
            }
    }

    /// A principal of which no more is known than this says.
    pub fn to_principal(&self) -> Principal {
        let (name, id) = match &self.scope {
            Scope::All => (None, None),
            // No rule can name this one: a part that is empty is written as `%`, and only alone.
            Scope::Under(authority) => (Name::parse(&format!("{authority}/%%")), None),
            Scope::Name(name) => (Some(name.clone()), None),
            Scope::Id(id) => (None, Some(*id)),
        };
        Principal { kind: self.kind, name, id }
    }

    /// Whether it names a key of this kind.
    pub fn is_id_of(&self, kind: Kind) -> bool {
        self.kind == kind && matches!(self.scope, Scope::Id(_))
    }

    /// Whether it names certificates of this kind.
    pub fn is_name_of(&self, kind: Kind) -> bool {
        self.kind == kind && matches!(self.scope, Scope::Name(_) | Scope::Under(_))
    }
}

impl FromStr for Selector {
    type Err = SelectorError;

    fn from_str(text: &str) -> Result<Self, SelectorError> {
        let (word, rest) = text.split_once(':').unwrap_or_default();
        let is_named = |kind: &Kind| word.trim().eq_ignore_ascii_case(kind.label());
        let kind = [Kind::Client, Kind::Node].into_iter().find(is_named);
        let kind = kind.ok_or_else(|| SelectorError::Kind(text.to_owned()))?;
        let scope = match (rest.trim(), rest.trim().strip_suffix("/*"), rest.parse()) {
            ("*", ..) => Some(Scope::All),
            (_, Some(authority), _) => Name::parse(authority).map(Scope::Under),
            (.., Ok(id)) => Some(Scope::Id(id)),
            (name, ..) => Name::parse(name).map(Scope::Name),
        };
        Ok(Self { kind, scope: scope.ok_or_else(|| SelectorError::Name(text.to_owned()))? })
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:", self.kind.label())?;
        match &self.scope {
            Scope::All => f.write_str("*"),
            Scope::Under(authority) => write!(f, "{authority}/*"),
            Scope::Name(name) => name.fmt(f),
            Scope::Id(id) => id.fmt(f),
        }
    }
}
