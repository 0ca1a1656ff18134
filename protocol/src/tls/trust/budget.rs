//! A limit on the work of checking one chain.

use crate::tls::TlsFailure;

/// What is left of the work that one chain may cause.
pub struct Budget {
    signatures: usize,
    pub name_checks: usize,
}

impl Budget {
    /// An honest chain needs a signature for each certificate, and a few dozen name checks.
    pub fn new() -> Self {
        Self { signatures: 32, name_checks: 100_000 }
    }

    pub fn spend_signatures(&mut self, count: usize) -> Result<(), TlsFailure> {
        self.signatures = self.signatures.checked_sub(count).ok_or_else(too_complex)?;
        Ok(())
    }
}

pub fn too_complex() -> TlsFailure {
    TlsFailure::Unsupported("a chain that takes this much work to check".into())
}
