// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What netlink checks of a request before we see it.
//!
//! C header: `include/net/netlink.h`

use kernel::prelude::*;

use crate::sys::bindings as c;

/// What one attribute must hold.
pub enum Rule {
    /// Nothing.
    Flag,
    /// One byte.
    U8,
    /// Two bytes.
    U16,
    /// Four bytes.
    U32,
    /// Four or eight bytes.
    Uint,
    /// This many bytes.
    ExactLen(i16),
    /// At most this many bytes.
    MaxLen(u16),
    /// At most this many bytes, and then a NUL.
    NulString(u16),
    /// Attributes that follow this policy.
    Nested(Policy),
}

/// The attributes that are allowed. Netlink refuses any other.
#[derive(Default)]
pub struct Policy {
    table: KVec<c::nla_policy>,
    /// What the table points into. Moving a policy does not move its table.
    nested: KVec<Policy>,
}

impl Policy {
    /// Allows the attribute with this number.
    pub fn allow(&mut self, number: u16, rule: Rule) -> Result {
        while self.table.len() <= number.into() {
            self.table.push(c::nla_policy::default(), GFP_KERNEL)?;
        }
        let mut entry = c::nla_policy::default();
        entry.type_ = match rule {
            Rule::Flag => c::NLA_FLAG,
            Rule::U8 => c::NLA_U8,
            Rule::U16 => c::NLA_U16,
            Rule::U32 => c::NLA_U32,
            Rule::Uint => c::NLA_UINT,
            Rule::ExactLen(len) => {
                entry.validation_type = c::NLA_VALIDATE_RANGE as u8;
                entry.__bindgen_anon_1.__bindgen_anon_1.min = len;
                entry.__bindgen_anon_1.__bindgen_anon_1.max = len;
                c::NLA_BINARY
            }
            Rule::MaxLen(len) => {
                entry.len = len;
                c::NLA_BINARY
            }
            Rule::NulString(len) => {
                entry.len = len;
                c::NLA_NUL_STRING
            }
            Rule::Nested(policy) => {
                let (table, highest) = policy.as_raw();
                self.nested.push(policy, GFP_KERNEL)?;
                entry.__bindgen_anon_1.nested_policy = table;
                entry.len = highest as u16;
                c::NLA_NESTED
            }
        } as u8;
        *self.table.get_mut(usize::from(number)).ok_or(EINVAL)? = entry;
        Ok(())
    }

    /// The table, and the highest number in it.
    pub(super) fn as_raw(&self) -> (*const c::nla_policy, u32) {
        match self.table.len().checked_sub(1) {
            Some(highest) => (self.table.as_ptr(), highest as u32),
            None => (core::ptr::null(), 0),
        }
    }
}
