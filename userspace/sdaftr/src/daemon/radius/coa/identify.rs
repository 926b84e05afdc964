// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the one subscriber that all identifiers of a request match (RFC 5176, section 3).

use std::collections::BTreeSet;
use std::net::IpAddr;

use sdaftr_engine::prefix::HOST_LEN;
use sdaftr_protocols::radius::accounting::{nas_of, printable};
use sdaftr_protocols::radius::softwire::Configuration;
use sdaftr_protocols::radius::{attribute, read_prefix, Attributes};
use sdaftr_protocols::Softwire;

use super::Nak;
use crate::daemon::radius::accounting::sessions::is_same_nas;
use crate::daemon::radius::{rows, Radius};
use crate::daemon::worker::Kernel;
use crate::history::accounts::Account;
use crate::model::{Prefix, Row};
use sdaftr_common::error::Result;
use sdaftr_common::netlink::route::Destination;

/// The attributes by which a request can name a NAS and a subscriber.
pub(super) const IDENTIFIERS: [u8; 9] = [
    attribute::NAS_IDENTIFIER,
    attribute::NAS_IP_ADDRESS,
    attribute::NAS_IPV6_ADDRESS,
    attribute::USER_NAME,
    attribute::ACCT_SESSION_ID,
    attribute::FRAMED_IP_ADDRESS,
    attribute::FRAMED_IPV6_ADDRESS,
    attribute::FRAMED_IPV6_PREFIX,
    attribute::DELEGATED_IPV6_PREFIX,
];

/// A subscriber that has a row from RADIUS, or an account, or both.
pub(super) struct Subscriber {
    /// The row's prefix, or else the account's.
    pub(super) prefix: Prefix,
    pub(super) row: Option<Row>,
    account: Option<Account>,
}

impl Subscriber {
    pub(super) fn account_prefix(&self) -> Option<Prefix> {
        self.account.as_ref()?.prefix
    }
}

/// What a request says of its subscriber.
struct Identifiers {
    /// The prefixes and addresses. A BNG names the WAN's too, which need not be any B4's.
    prefixes: Vec<Prefix>,
    names: Vec<String>,
    sessions: Vec<String>,
    ipv4: Vec<Vec<u8>>,
    binding: Option<Softwire>,
}

impl Identifiers {
    fn read(attributes: &Attributes) -> Result<Self, Nak> {
        let texts = |kind| attributes.all(kind).map(printable).collect::<Vec<_>>();
        let address = |value: &[u8]| {
            let octets = <[u8; 16]>::try_from(value).ok()?;
            Some(Prefix::new(IpAddr::from(octets), HOST_LEN))
        };
        let prefixes = [
            attribute::DELEGATED_IPV6_PREFIX,
            attribute::FRAMED_IPV6_PREFIX,
        ]
        .into_iter();
        let prefixes = prefixes.flat_map(|kind| attributes.all(kind));
        let prefixes = prefixes.map(|value| read_prefix(value).map(Prefix::of_ipv6));
        let prefixes = prefixes.chain(attributes.all(attribute::FRAMED_IPV6_ADDRESS).map(address));
        let mut prefixes: Vec<_> = prefixes.collect::<Option<_>>().ok_or(Nak::InvalidValue)?;
        let names = texts(attribute::USER_NAME);
        prefixes.extend(names.iter().filter_map(|name| as_prefix(name)));
        Ok(Self {
            prefixes,
            names,
            sessions: texts(attribute::ACCT_SESSION_ID),
            ipv4: attributes
                .all(attribute::FRAMED_IP_ADDRESS)
                .map(Vec::from)
                .collect(),
            binding: Configuration::read(attributes)
                .map_err(|_| Nak::InvalidValue)?
                .map(|given| given.softwire),
        })
    }

    fn fit(
        &self,
        Subscriber {
            prefix,
            row,
            account,
        }: &Subscriber,
        is_disconnect: bool,
    ) -> bool {
        let is_its_name = |name: &String| {
            row.as_ref().is_some_and(|row| row.id() == Some(name))
                || account
                    .as_ref()
                    .is_some_and(|account| account.name == *name)
                || as_prefix(name).is_some_and(|named| named.bits.overlaps(prefix.bits))
        };
        let is_its_session = |id: &String| {
            account
                .as_ref()
                .is_some_and(|account| account.session == *id)
        };
        let is_its_ipv4 = |ipv4: &Vec<u8>| {
            row.as_ref()
                .is_some_and(|row| row.ipv4().octets() == **ipv4)
        };
        // In a CoA request the binding is the new one, and names nobody.
        let is_its_binding = |binding: &Softwire| {
            let place = |row: &Row| (row.ipv4(), row.fields.ports.shape());
            !is_disconnect
                || row.as_ref().map(place) == Some((binding.ipv4, binding.ports_or_all().shape()))
        };
        self.names.iter().all(is_its_name)
            && self.sessions.iter().all(is_its_session)
            && self.ipv4.iter().all(is_its_ipv4)
            && self.binding.iter().all(is_its_binding)
    }
}

fn as_prefix(name: &str) -> Option<Prefix> {
    name.parse::<Prefix>().ok().filter(|prefix| !prefix.is_ipv4)
}

impl Radius {
    /// The subscriber that a request is about. `None` if the request adds one.
    pub(super) fn identify(
        &self,
        kernel: &mut Kernel,
        attributes: &Attributes,
        is_disconnect: bool,
    ) -> Result<Result<Option<Subscriber>, Nak>> {
        let given = match Identifiers::read(attributes) {
            Ok(given) => given,
            Err(nak) => return Ok(Err(nak)),
        };
        let bound = given.binding.map(|binding| Prefix::of_ipv6(binding.prefix));
        let named = given
            .prefixes
            .iter()
            .copied()
            .chain(bound)
            .map(|prefix| self.subscribers_in(prefix));
        // Each prefix that has a subscriber must have the same one.
        let in_all = named
            .filter(|found| !found.is_empty())
            .reduce(|all, found| &all & &found);
        let has_match = given
            .prefixes
            .iter()
            .any(|&prefix| !self.subscribers_in(prefix).is_empty());
        let candidates = match in_all.clone() {
            _ if !has_match && !given.prefixes.is_empty() => BTreeSet::new(),
            Some(candidates) => candidates,
            None if is_disconnect && bound.is_some() => BTreeSet::new(),
            None if !given.names.is_empty() || !given.sessions.is_empty() => {
                self.subscribers_named(&given)
            }
            None if bound.is_some() => BTreeSet::new(),
            None => return Ok(Err(Nak::MissingAttribute)),
        };
        let mut found = Vec::new();
        for prefix in candidates {
            let mut accounts = self
                .accounting
                .iter()
                .flat_map(|accounting| accounting.sessions.overlapping(prefix));
            let account = accounts.next().map(|(_, account)| account.clone());
            let subscriber = Subscriber {
                prefix,
                row: rows::dynamic(kernel, prefix)?.pop(),
                account,
            };
            let exists = subscriber.row.is_some() || subscriber.account.is_some();
            found.extend(
                Some(subscriber)
                    .filter(|subscriber| exists && given.fit(subscriber, is_disconnect)),
            );
            if found.len() > 1 {
                return Ok(Err(Nak::SeveralFound));
            }
        }
        let is_about_its_binding = |bound: Prefix| {
            given.prefixes.is_empty()
                || given
                    .prefixes
                    .iter()
                    .any(|prefix| prefix.bits.overlaps(bound.bits))
        };
        let adds = !is_disconnect && in_all.is_none() && bound.is_some_and(is_about_its_binding);
        let found = found.pop();
        let account = found
            .as_ref()
            .and_then(|subscriber| subscriber.account.as_ref());
        Ok(match found.is_some() || adds {
            _ if !self.is_for_us(kernel, attributes, account)? => Err(Nak::WrongNas),
            true => Ok(found),
            false => Err(Nak::NotFound),
        })
    }

    /// Whether the NAS that a request names is this node, or the BNG of the subscriber's session.
    fn is_for_us(
        &self,
        kernel: &mut Kernel,
        attributes: &Attributes,
        account: Option<&Account>,
    ) -> Result<bool> {
        let nas = nas_of(attributes);
        if account.is_some_and(|account| is_same_nas(&account.nas, &nas)) {
            return Ok(true);
        }
        let [identifier, addresses @ ..] = &nas;
        for address in addresses.iter().flat_map(|text| text.parse()) {
            if kernel.client.rtnetlink.destination_of(address)? != Destination::Local {
                return Ok(false);
            }
        }
        Ok(identifier.is_empty() || *identifier == self.config.nas_identifier)
    }

    /// The subscribers that a prefix overlaps. One that has a row goes by its row's prefix, and
    /// any other by the first prefix of its session.
    fn subscribers_in(&self, prefix: Prefix) -> BTreeSet<Prefix> {
        let rows_in = |prefix| {
            self.refreshes
                .overlapping(prefix)
                .map(|(subscriber, _)| subscriber)
        };
        let mut found: BTreeSet<_> = rows_in(prefix).collect();
        if let Some(accounting) = &self.accounting {
            for (own, _) in accounting.sessions.overlapping(prefix) {
                let session = accounting.sessions.session_of(own);
                let row = [own]
                    .iter()
                    .chain(session)
                    .find_map(|&one| rows_in(one).next());
                found.extend(row.or(session.iter().min().copied()));
            }
        }
        found
    }

    fn subscribers_named(&self, given: &Identifiers) -> BTreeSet<Prefix> {
        let rows = self
            .refreshes
            .iter()
            .filter(|(_, (_, id))| given.names.iter().any(|name| **name == **id));
        let accounts = self
            .accounting
            .iter()
            .flat_map(|accounting| accounting.sessions.accounts());
        let accounts = accounts.filter(|(_, account)| {
            given.names.contains(&account.name) || given.sessions.contains(&account.session)
        });
        let of_accounts = accounts.flat_map(|(prefix, _)| self.subscribers_in(prefix));
        rows.map(|(&subscriber, _)| subscriber)
            .chain(of_accounts)
            .collect()
    }
}
