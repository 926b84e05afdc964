// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Random numbers and keyed hashes.

use super::bindings as c;

/// A number that outsiders cannot predict.
pub fn random() -> u64 {
    // SAFETY: Has no preconditions.
    unsafe { c::get_random_u64() }
}

/// The same, for half the cost.
pub fn random_u32() -> u32 {
    // SAFETY: Has no preconditions.
    unsafe { c::get_random_u32() }
}

/// The secret of a hash that outsiders cannot make collide.
pub struct HashKey(c::siphash_key_t);

impl HashKey {
    /// A new secret.
    pub fn random() -> Self {
        let key = [random(), random()];
        Self(c::siphash_key_t { key })
    }

    /// Hashes some bytes with SipHash.
    pub fn hash(&self, bytes: &[u8]) -> u64 {
        // SAFETY: Both pointers come from references, and the length is the slice's.
        unsafe { c::__siphash_unaligned(bytes.as_ptr().cast(), bytes.len(), &self.0) }
    }
}
