//! How a durable subscription stands.

use amesh_protocol::amop::durable::News;

use super::Error;

/// How a [`DurableSubscription`](super::DurableSubscription) stands. Counts run from when it was made.
#[derive(Clone, PartialEq, Eq, Debug, Default)]
#[non_exhaustive]
pub struct DurableStatus {
    /// The nodes that it reads from. One whose link has just broken still counts.
    pub sources: usize,
    /// Messages that it will never get, because they expired unread or are damaged.
    pub missed: u64,
    /// How often a node has been found to have a store that was restored from a backup or wiped.
    pub replaced_stores: u64,
    /// The name of the last such node.
    pub last_replaced: Option<String>,
    /// How often a node has refused it: by a rule, by a limit, or because it was forgotten there.
    pub refusals: u64,
    /// The last of those: which node, and why.
    pub last_refusal: Option<String>,
    is_forbidden: bool,
    /// Whether the node has said how many sources there are.
    pub(super) is_confirmed: bool,
    pub(super) is_unsupported: bool,
}

impl DurableStatus {
    pub(super) fn apply(&mut self, news: News) {
        match news {
            News::Sources(count) => (self.sources, self.is_confirmed) = (count, true),
            News::Missed(count) => self.missed = self.missed.saturating_add(count),
            News::Replaced(node) => {
                (self.replaced_stores, self.last_replaced) = (self.replaced_stores + 1, Some(node))
            }
            News::Refused { cause, is_forbidden } => {
                (self.refusals, self.last_refusal) = (self.refusals + 1, Some(cause));
                self.is_forbidden = is_forbidden;
            }
        }
    }

    /// Why a new subscription has failed. One that no node stores yet has not.
    pub(super) fn failure(&self) -> Option<Error> {
        match &self.last_refusal {
            _ if self.is_unsupported => Some(Error::Unsupported("durable subscriptions")),
            _ if self.sources > 0 => None,
            Some(_) if self.is_forbidden => Some(Error::Forbidden),
            cause => cause.clone().map(Error::Store),
        }
    }
}
