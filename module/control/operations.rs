// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells netlink which commands there are, and which attributes each takes.

use kernel::prelude::*;

use crate::engine::netlink::attr::{Kind, Spec};
use crate::engine::netlink::{Attr, Command};
use crate::sys::genl::{Operation, Policy, Rule};

pub(super) fn all() -> Result<KVec<Operation>> {
    let mut operations = KVec::new();
    for &command in Command::ALL {
        for (is_dump, attrs) in [(false, command.request()), (true, command.dump_request())] {
            let Some(attrs) = attrs else { continue };
            let is_taken = |spec: &&Spec| attrs.iter().any(|attr| attr.number() == spec.number);
            let operation = Operation {
                command: command.number(),
                is_dump,
                policy: policy(&mut Attr::SPECS.iter().filter(is_taken))?,
            };
            operations.push(operation, GFP_KERNEL)?;
        }
    }
    Ok(operations)
}

fn policy(specs: &mut dyn Iterator<Item = &Spec>) -> Result<Policy> {
    let mut allowed = Policy::default();
    for spec in specs {
        let rule = match spec.kind {
            Kind::Flag => Rule::Flag,
            Kind::U8 => Rule::U8,
            Kind::U16 => Rule::U16,
            Kind::U32 => Rule::U32,
            Kind::Uint => Rule::Uint,
            Kind::Address6 => Rule::ExactLen(16),
            Kind::Binary(len) => Rule::MaxLen(len.try_into()?),
            Kind::Text(len) => Rule::NulString(len.try_into()?),
            Kind::Nest(inner) => Rule::Nested(policy(&mut inner.iter())?),
        };
        allowed.allow(spec.number, rule)?;
    }
    Ok(allowed)
}
