//! Lists of items, of which equal ones are stored once.
//!
//! The router builds a list of messages for each receiver. The receivers of one topic end up with
//! the same [`List`], and so can share one batch, however many they are.

/// Names a list. The default is the empty one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default, Debug)]
pub(super) struct List(u32);

/// Names an item.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub(super) struct Item(u32);

/// A list is its last item, and the list before that.
#[derive(Default)]
struct Node {
    before: List,
    item: Item,
    /// The latest list that was made by appending to this one.
    after: List,
}

pub(super) struct Lists<T> {
    items: Vec<T>,
    nodes: Vec<Node>,
    path: Vec<Item>,
}

impl<T> Lists<T> {
    pub fn new() -> Self {
        Self { items: Vec::new(), nodes: vec![Node::default()], path: Vec::new() }
    }

    #[inline]
    pub fn add(&mut self, item: T) -> Item {
        self.items.push(item);
        Item(self.items.len() as u32 - 1)
    }

    #[inline]
    pub fn get(&self, item: Item) -> &T {
        &self.items[item.0 as usize]
    }

    /// `list` with `item` at its end. An item is appended to all its lists before the next is.
    #[inline]
    pub fn append(&mut self, list: List, item: Item) -> List {
        let after = self.nodes[list.0 as usize].after;
        if after != List::default() && self.nodes[after.0 as usize].item == item {
            return after;
        }
        let longer = List(self.nodes.len() as u32);
        self.nodes.push(Node { before: list, item, after: List::default() });
        self.nodes[list.0 as usize].after = longer;
        longer
    }

    pub fn items(&mut self, mut list: List) -> impl ExactSizeIterator<Item = &T> {
        self.path.clear();
        while list != List::default() {
            let node = &self.nodes[list.0 as usize];
            self.path.push(node.item);
            list = node.before;
        }
        self.path.iter().rev().map(|item| &self.items[item.0 as usize])
    }

    pub fn clear(&mut self) {
        // More than a batch of the smallest messages needs.
        const KEPT: usize = 4096;
        self.items.clear();
        self.items.shrink_to(KEPT);
        self.nodes.clear();
        self.nodes.shrink_to(KEPT);
        self.nodes.push(Node::default());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn receivers_of_the_same_items_have_the_same_list() {
        let (mut lists, mut receivers) = (Lists::new(), [List::default(); 4]);
        for (letter, to) in [('a', &[0, 1, 2][..]), ('b', &[2]), ('c', &[0, 2, 3, 1])] {
            let item = lists.add(letter);
            for &receiver in to {
                receivers[receiver] = lists.append(receivers[receiver], item);
            }
        }
        assert_eq!(receivers[0], receivers[1]);
        assert_eq!(
            [0, 2, 3].map(|it| String::from_iter(lists.items(receivers[it]))),
            ["ac", "abc", "c"]
        );
    }
}
