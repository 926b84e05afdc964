// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's options on the wire.

use super::attr::{Attrs, Full, ReadError, Writer};
use super::nat::write_prefix;
use super::PrefixListAttr;
use super::SettingsAttr::{self, *};
use crate::engine::prefix::Prefix;
use crate::engine::settings::inside_ranges;
use crate::engine::settings::Settings;

/// The `icmp-type` that stands for none. Type 0 is the echo reply, so it can have no other use.
pub const ICMP_TYPE_NONE: u8 = 0;

/// Writes every option.
pub fn write(writer: &mut Writer<'_>, settings: &Settings) -> Result<(), Full> {
    writer.put_some(Local, settings.local)?;
    writer.put(IcmpType, settings.icmp_type.unwrap_or(ICMP_TYPE_NONE))?;
    writer.put(ErrorRate, settings.error_rate)?;
    writer.put(DeviceErrorRate, settings.device_error_rate)?;
    writer.put(PathMtu, settings.path_mtu)?;
    writer.put(Df, u8::from(settings.reject_df))?;
    writer.put(MssClamp, settings.mss_clamp)?;
    writer.put(Hairpin, u8::from(settings.hairpin))?;
    writer.put(ReassemblyMemory, settings.reassembly_memory)?;
    writer.put(ReassemblyTimeout, settings.reassembly_timeout)?;
    writer.put(Mode, settings.mode)?;
    writer.put(SubscriberMask, settings.subscriber_mask)?;
    writer.put(MaxSoftwires, settings.max_softwires)?;
    writer.put(MigrateInterval, settings.migrate_interval)?;
    writer.put(Filtering, u8::from(settings.filter_by_address))?;
    writer.put(UdpTimeout, settings.udp_timeout)?;
    writer.put(IcmpTimeout, settings.icmp_timeout)?;
    writer.put(TcpTimeout, settings.tcp_timeout)?;
    writer.put(TcpOpeningTimeout, settings.tcp_opening_timeout)?;
    writer.put(TcpClosingTimeout, settings.tcp_closing_timeout)?;
    writer.put(MaxMappings, settings.max_mappings)?;
    writer.put(MappingRate, settings.mapping_rate)?;
    writer.put(DeviceMaxMappings, settings.device_max_mappings)?;
    writer.put(BlockSize, settings.block_size)?;
    writer.put(MaxBlocks, settings.max_blocks)?;
    writer.put(BlockRest, settings.block_rest)?;
    writer.put(MaxLeases, settings.max_leases)?;
    writer.put(RequestRate, settings.request_rate)?;
    writer.put(AlgFtp, u8::from(settings.alg_ftp))?;
    writer.put(AlgRtsp, u8::from(settings.alg_rtsp))?;
    writer.put(AlgPptp, u8::from(settings.alg_pptp))?;
    writer.put(AlgEsp, u8::from(settings.alg_esp))?;
    writer.put(DnsTimeout, settings.dns_timeout)?;
    writer.put(Pair, settings.pair)?;
    writer.put(FlowLog, settings.flow_log)?;
    writer.put(MaxReservations, settings.max_reservations)?;
    write_inside_ranges(writer, &settings.inside_ranges)
}

/// Writes the option `inside-ranges`.
pub fn write_inside_ranges(
    writer: &mut Writer<'_>,
    ranges: &inside_ranges::InsideRanges,
) -> Result<(), Full> {
    writer.nest(InsideRanges, |writer| {
        ranges.iter().try_for_each(|(address, len)| {
            writer.nest(PrefixListAttr::Prefix, |writer| {
                write_prefix(writer, Prefix::of_ipv4(address, len), true)
            })
        })
    })
}

/// Reads the option `inside-ranges`, if `attrs` has it.
pub fn read_inside_ranges(
    attrs: Attrs<'_>,
) -> Result<Option<inside_ranges::InsideRanges>, ReadError> {
    let Some(list) = attrs.get::<Attrs<'_>>(InsideRanges)? else {
        return Ok(None);
    };
    let mut ranges = inside_ranges::InsideRanges::NONE;
    for prefix in list.all::<Prefix>(PrefixListAttr::Prefix) {
        let added = (prefix?.to_ipv4()).and_then(|(address, len)| ranges.add(address, len));
        added.ok_or(ReadError::Invalid(InsideRanges.name()))?;
    }
    Ok(Some(ranges))
}

/// The `old` options, with those in `attrs` changed. The result is not checked yet.
pub fn read(attrs: Attrs<'_>, old: &Settings) -> Result<Settings, ReadError> {
    let number = |option: SettingsAttr, old: u32| Ok(attrs.get(option)?.unwrap_or(old));
    let switch = |option: SettingsAttr, old: bool| match attrs.get::<u8>(option)? {
        None => Ok(old),
        Some(value @ (0 | 1)) => Ok(value == 1),
        Some(_) => Err(ReadError::Invalid(option.name())),
    };
    let icmp_type = attrs.get(IcmpType)?.or(old.icmp_type);
    Ok(Settings {
        local: attrs.get(Local)?.or(old.local),
        icmp_type: icmp_type.filter(|&kind| kind != ICMP_TYPE_NONE),
        error_rate: number(ErrorRate, old.error_rate)?,
        device_error_rate: number(DeviceErrorRate, old.device_error_rate)?,
        path_mtu: number(PathMtu, old.path_mtu)?,
        reject_df: switch(Df, old.reject_df)?,
        mss_clamp: number(MssClamp, old.mss_clamp)?,
        hairpin: switch(Hairpin, old.hairpin)?,
        reassembly_memory: number(ReassemblyMemory, old.reassembly_memory)?,
        reassembly_timeout: number(ReassemblyTimeout, old.reassembly_timeout)?,
        mode: attrs.get(Mode)?.unwrap_or(old.mode),
        filter_by_address: switch(Filtering, old.filter_by_address)?,
        subscriber_mask: attrs.get(SubscriberMask)?.unwrap_or(old.subscriber_mask),
        max_softwires: number(MaxSoftwires, old.max_softwires)?,
        migrate_interval: number(MigrateInterval, old.migrate_interval)?,
        udp_timeout: number(UdpTimeout, old.udp_timeout)?,
        dns_timeout: number(DnsTimeout, old.dns_timeout)?,
        inside_ranges: read_inside_ranges(attrs)?.unwrap_or(old.inside_ranges),
        icmp_timeout: number(IcmpTimeout, old.icmp_timeout)?,
        tcp_timeout: number(TcpTimeout, old.tcp_timeout)?,
        tcp_opening_timeout: number(TcpOpeningTimeout, old.tcp_opening_timeout)?,
        tcp_closing_timeout: number(TcpClosingTimeout, old.tcp_closing_timeout)?,
        max_mappings: number(MaxMappings, old.max_mappings)?,
        mapping_rate: number(MappingRate, old.mapping_rate)?,
        device_max_mappings: number(DeviceMaxMappings, old.device_max_mappings)?,
        block_size: number(BlockSize, old.block_size)?,
        max_blocks: number(MaxBlocks, old.max_blocks)?,
        max_reservations: number(MaxReservations, old.max_reservations)?,
        block_rest: number(BlockRest, old.block_rest)?,
        max_leases: number(MaxLeases, old.max_leases)?,
        request_rate: number(RequestRate, old.request_rate)?,
        alg_ftp: switch(AlgFtp, old.alg_ftp)?,
        alg_rtsp: switch(AlgRtsp, old.alg_rtsp)?,
        alg_pptp: switch(AlgPptp, old.alg_pptp)?,
        alg_esp: switch(AlgEsp, old.alg_esp)?,
        pair: attrs.get(Pair)?.unwrap_or(old.pair),
        flow_log: attrs.get(FlowLog)?.unwrap_or(old.flow_log),
    })
}
