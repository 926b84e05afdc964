// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Carries out requests as `module/control` does, and checks what each promises.

use std::net::SocketAddrV4;

use sdaftr_engine::nat::pcp::{self, LeaseRequest};
use sdaftr_engine::nat::{lists, reservations, Kind, List, ListError, MappingReport, Walk};
use sdaftr_engine::netlink::attr::Attrs;
use sdaftr_engine::netlink::{lease, nat, row, settings, trace, Attr, Command};
use sdaftr_engine::platform::ReadGuard;
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::settings::reservation::Reservation;

use super::Node;

impl Node {
    pub(super) fn run(&mut self, command: Command, attrs: Attrs<'_>) {
        self.try_run(command, attrs);
    }

    fn try_run(&mut self, command: Command, attrs: Attrs<'_>) -> Option<()> {
        use Command::*;
        let nest = |attr| attrs.require::<Attrs<'_>>(attr).ok();
        let rig = &mut self.device.rig;
        match command {
            DeviceSet => {
                let new = settings::read(nest(Attr::Settings)?, &rig.settings).ok()?;
                rig.settings = new.check().ok().map(|()| new)?;
                rig.nat.note_change();
                rig.walk(Walk::reconcile);
            }
            RowAdd | LoadCommit => self.add_rows(attrs, command == LoadCommit)?,
            RowDel => {
                let selectors = attrs
                    .all(Attr::Row)
                    .map(|attrs| row::read_selector(attrs.ok()?).ok());
                self.remove_rows(&selectors.collect::<Option<Vec<_>>>()?)?
            }
            PrefixAdd | PrefixDel => self.change_list(command == PrefixAdd, attrs)?,
            MappingFlush => {
                let filter = nat::read_filter(nest(Attr::Mapping)?).ok()?;
                rig.walk(|walk, cx| _ = walk.flush(cx, &filter));
                let is_reserved =
                    |left: &MappingReport| (left.kind == Kind::Reserved).then_some(()).ok_or(*left);
                rig.walk(|walk, cx| walk.list_mappings(cx, &filter, is_reserved).unwrap());
            }
            ReservationAdd | ReservationDel => {
                let reservation = nat::read_reservation(nest(Attr::Mapping)?).ok()?;
                self.change_reservation(command == ReservationAdd, &reservation)?
            }
            SubscriberForget => {
                let prefix = attrs.require(Attr::Prefix).ok()?;
                rig.with_context(|cx| rig.nat.forget(cx, prefix))
                    .then_some(())?;
                assert!(rig.mappings().iter().all(|left| left.subscriber != prefix));
            }
            SubscriberGet => {
                let b4 = attrs.require(Attr::Ipv6).ok()?;
                rig.with_context(|cx| {
                    let address = pcp::public_address(cx, b4);
                    assert!(address.ok().is_none_or(|address| cx.is_shared_out(address)));
                })
            }
            LeaseSet => self.lease(&lease::read_request(nest(Attr::Lease)?).ok()?)?,
            Trace => {
                let packet = trace::read_packet(nest(Attr::Packet)?).ok()?;
                let before = self.device.totals();
                self.device.rig.with_context(|cx| {
                    _ = packet.trace(cx, &sdaftr_engine::verdict::trace::OpenNetwork)
                });
                self.device.assert_no_growth(before);
            }
            _ => {}
        }
        Some(())
    }

    pub(super) fn list(&self, list: List) -> Vec<Prefix> {
        lists::members(&self.device.rig.nat, list)
            .iter(&ReadGuard::new())
            .collect()
    }

    fn change_list(&self, adds: bool, attrs: Attrs<'_>) -> Option<()> {
        let list: List = attrs.require(Attr::List).ok()?;
        let prefix: Prefix = attrs.require(Attr::Prefix).ok()?;
        (prefix.to_ipv4().is_some() == list.is_ipv4()).then_some(())?;
        let (rig, mut expected) = (&self.device.rig, self.list(list));
        let result = match adds {
            true => lists::add(&rig.nat, list, prefix, None, &rig.table),
            false => lists::remove(&rig.nat, list, prefix, attrs.has(Attr::Force)),
        };
        if result.is_ok() && !adds {
            rig.walk(Walk::reconcile);
        }
        if list == List::Pool {
            let pool = self.list(list);
            assert!(pool.windows(2).all(|pair| !pair[0].overlaps(pair[1])));
            let is_open = pool.contains(&prefix) && !lists::is_draining(&rig.nat, prefix);
            assert!(result.is_err() || is_open == adds);
            return Some(());
        }
        if result != Err(ListError::NoMemory) {
            assert_eq!(result.is_ok(), expected.contains(&prefix) != adds);
        }
        if result.is_ok() {
            expected.retain(|&other| other != prefix);
            expected.extend(adds.then_some(prefix));
            expected.sort();
        }
        assert_eq!(self.list(list), expected);
        Some(())
    }

    fn change_reservation(&mut self, adds: bool, reservation: &Reservation) -> Option<()> {
        let (rig, outside) = (&self.device.rig, reservation.outside);
        let change = if adds {
            reservations::add
        } else {
            reservations::remove
        };
        rig.with_context(|cx| change(cx, reservation)).ok()?;
        let mut mappings = rig.mappings();
        mappings.retain(|mapping| {
            (mapping.protocol, mapping.outside) == (reservation.protocol, outside)
        });
        let found = mappings
            .first()
            .map(|mapping| (mapping.kind, mapping.inside));
        assert_eq!(
            found,
            adds.then_some((Kind::Reserved, reservation.inside.unwrap_or(outside)))
        );
        self.ends.push(outside);
        Some(())
    }

    fn lease(&mut self, request: &LeaseRequest) -> Option<()> {
        let rig = &self.device.rig;
        let grant = rig.with_context(|cx| pcp::handle(cx, request)).ok()?;
        (request.lifetime != 0).then_some(())?;
        let step = request.inside.port() - grant.inside_port;
        assert!(step < grant.count);
        let (address, port) = (*grant.outside.ip(), grant.outside.port().wrapping_add(step));
        self.device.assert_owns(request.b4, address, Some(port));
        let outside = SocketAddrV4::new(address, port);
        let wanted = (request.protocol, request.inside, outside);
        assert!(rig
            .mappings()
            .iter()
            .any(|m| (m.protocol, m.inside, m.outside) == wanted));
        self.ends.push(outside);
        Some(())
    }
}
