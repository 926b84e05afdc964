// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How each option is written.

use sdaftr_engine::netlink::attr::Kind;
use sdaftr_engine::netlink::{settings, SettingsAttr};
use sdaftr_engine::settings::{MSS_CLAMP_AUTO, MSS_CLAMP_OFF};

use super::NONE;

/// How an option is written.
pub(super) struct Syntax {
    /// Keywords, and the numbers that stand for them on the wire.
    pub(super) words: &'static [(&'static str, u32)],
    /// What the option takes besides its keywords, such as a number.
    pub(super) other: Option<&'static str>,
    pub(super) help: &'static str,
}

pub(super) fn syntax(option: SettingsAttr) -> Syntax {
    use SettingsAttr::*;
    const SECONDS: Option<&str> = Some("SECONDS");
    const SWITCH: &[(&str, u32)] = &[("on", 1), ("off", 0)];
    const NO_INTERFACE: &[(&str, u32)] = &[(NONE, 0)];
    const LIST: Option<&str> = Some("DEV[,DEV]...");
    let (words, other, help): (&[_], _, _) = match option {
        Local => (&[], Some("ADDR"), "The AFTR's IPv6 address"),
        IcmpType => (
            &[("none", settings::ICMP_TYPE_NONE as u32)],
            Some("N"),
            "The ICMP type of \"port restricted\"; none sends ICMPv6",
        ),
        PathMtu => (&[], Some("N"), "The IPv6 MTU of the access network"),
        Df => (
            &[("fragment", 0), ("reject", 1)],
            None,
            "What an oversize packet with DF gets",
        ),
        MssClamp => (
            &[("auto", MSS_CLAMP_AUTO), ("off", MSS_CLAMP_OFF)],
            Some("N"),
            "The highest TCP MSS; auto is path-mtu - 80",
        ),
        Hairpin => (SWITCH, None, "Whether subscribers can send to each other"),
        ReassemblyMemory => (
            &[],
            Some("MIB"),
            "Memory for the fragments of each direction",
        ),
        ReassemblyTimeout => (&[], SECONDS, "How long fragments wait"),
        Mode => (
            &[("strict", 0), ("compat", 1)],
            None,
            "The mode of rows that name none; compat translates",
        ),
        SubscriberMask => (
            &[],
            Some("N"),
            "The prefix length of a subscriber without a row",
        ),
        MaxSoftwires => (&[], Some("N"), "B4 addresses at a time for each subscriber"),
        MigrateInterval => (
            &[],
            SECONDS,
            "The least time between changes of a B4 address",
        ),
        Filtering => (
            &[("endpoint-independent", 0), ("address-dependent", 1)],
            None,
            "Who can send to a mapping",
        ),
        InsideRanges => (
            &[(NONE, 0)],
            Some("PREFIX[,PREFIX]..."),
            "The IPv4 prefixes from which the NAT translates, besides 192.0.0.0/29",
        ),
        UdpTimeout => (&[], SECONDS, "How long a UDP mapping may be idle"),
        DnsTimeout => (
            &[],
            SECONDS,
            "How long a UDP mapping that has sent only to port 53 may be idle; at most udp-timeout",
        ),
        IcmpTimeout => (&[], SECONDS, "How long a ping's mapping may be idle"),
        TcpTimeout => (
            &[],
            SECONDS,
            "How long an established TCP connection may be idle",
        ),
        TcpOpeningTimeout => (
            &[],
            SECONDS,
            "How long a TCP connection may be idle during its handshake",
        ),
        TcpClosingTimeout => (
            &[],
            SECONDS,
            "How long a TCP connection may be idle after both FINs, or a reset",
        ),
        MaxMappings => (&[], Some("N"), "Mappings for each subscriber and protocol"),
        MappingRate => (
            &[],
            Some("N"),
            "New mappings a second for each subscriber and protocol",
        ),
        DeviceMaxMappings => (&[], Some("N"), "Mappings for the device"),
        BlockSize => (&[], Some("N"), "Ports in a block of the pool"),
        MaxBlocks => (&[], Some("N"), "Blocks for each subscriber"),
        MaxReservations => (&[], Some("N"), "Reservations for each subscriber"),
        BlockRest => (
            &[],
            SECONDS,
            "How long a block is idle before it goes back to the pool",
        ),
        MaxLeases => (
            &[],
            Some("N"),
            "Ports that each subscriber can map by PCP and NAT-PMP",
        ),
        RequestRate => (
            &[],
            Some("N"),
            "PCP and NAT-PMP requests a second for each subscriber",
        ),
        AlgFtp => (SWITCH, None, "Translation of active FTP"),
        AlgRtsp => (SWITCH, None, "Translation of RTSP with RTP"),
        AlgPptp => (SWITCH, None, "Translation of PPTP with GRE"),
        AlgEsp => (SWITCH, None, "Translation of IPsec's ESP"),
        Pair => (
            &[(NONE, 0), ("first", 1), ("second", 2)],
            None,
            "The device's place in a pair of nodes, which the section standby sets",
        ),
        FlowLog => (
            &[("off", 0), ("mappings", 1), ("destinations", 2)],
            None,
            "What the collectors are told of each translated flow",
        ),
        ErrorRate => (&[], Some("N"), "ICMP errors a second for each subscriber"),
        DeviceErrorRate => (&[], Some("N"), "ICMP errors a second for the device"),
        FastAccess => (
            NO_INTERFACE,
            LIST,
            "Interfaces that face subscribers, for the fast path",
        ),
        FastInternet => (
            NO_INTERFACE,
            LIST,
            "Interfaces that face the Internet, for the fast path",
        ),
        Underlay => (
            NO_INTERFACE,
            Some("DEV"),
            "The VRF or interface by which tunnel packets come and go",
        ),
    };
    Syntax { words, other, help }
}

impl Syntax {
    pub(super) fn usage(&self) -> String {
        let words = self.words.iter().map(|&(word, _)| word);
        words.chain(self.other).collect::<Vec<_>>().join("|")
    }

    pub(super) fn word_for(&self, number: u32) -> Option<&'static str> {
        self.words
            .iter()
            .find(|word| word.1 == number)
            .map(|word| word.0)
    }

    pub(super) fn number_for(&self, word: &str) -> Option<u32> {
        self.words
            .iter()
            .find(|known| known.0 == word)
            .map(|known| known.1)
    }
}

pub(super) fn kind(option: SettingsAttr) -> Kind {
    let spec = SettingsAttr::SPECS
        .iter()
        .find(|spec| spec.number == option.number());
    spec.map_or(Kind::U32, |spec| spec.kind)
}
