//! The actors of an amesh node.
