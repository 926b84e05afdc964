// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Fields and checksums, worked out without the code under test.

/// Spaces are ignored.
pub fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

pub fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

pub fn long(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(bytes[at..at + 4].try_into().unwrap())
}

pub fn set_word(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// The Internet checksum of parts that each start at an even offset. It is 0 if they hold theirs.
pub fn checksum(parts: &[&[u8]]) -> u16 {
    let words = parts.iter().flat_map(|part| part.chunks(2));
    let mut sum: u64 = words
        .map(|word| u64::from(word[0]) << 8 | u64::from(*word.get(1).unwrap_or(&0)))
        .sum();
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    !(sum as u16)
}

/// That of an IPv4 header.
pub fn header_len(packet: &[u8]) -> usize {
    usize::from(packet[0] & 15) * 4
}

/// It is empty for ICMP.
pub fn pseudo_header(packet: &[u8]) -> Vec<u8> {
    let len = word(packet, 2).wrapping_sub(header_len(packet) as u16);
    match packet[9] {
        1 => Vec::new(),
        protocol => [&packet[12..20], &[0, protocol], &len.to_be_bytes()].concat(),
    }
}

/// Where a packet has the checksum of ICMP, TCP or UDP, unless it ends before that.
pub fn checksum_at(packet: &[u8]) -> Option<usize> {
    let offset = match packet[9] {
        1 => 2,
        6 => 16,
        17 => 6,
        _ => return None,
    };
    Some(header_len(packet) + offset).filter(|at| at + 2 <= packet.len())
}

/// By how much that checksum is wrong, if there is one.
pub fn residue(packet: &[u8]) -> Option<u16> {
    checksum_at(packet).filter(|&at| packet[9] != 17 || word(packet, at) != 0)?;
    Some(checksum(&[&pseudo_header(packet), &packet[header_len(packet)..]]) % 0xffff)
}

/// Sets the checksum of an IPv4 header, if it is all there.
pub fn seal_header(packet: &mut [u8]) -> Option<()> {
    packet.first()?;
    let len = Some(header_len(packet)).filter(|len| (20..=packet.len()).contains(len))?;
    set_word(packet, 10, 0);
    set_word(packet, 10, checksum(&[&packet[..len]]));
    Some(())
}

/// Sets the length and the checksums of an IPv4 packet, which no mutation would get right.
pub fn seal(packet: &mut [u8]) -> Option<()> {
    set_word(
        packet,
        2,
        Some(packet.len() as u16).filter(|&len| len >= 20)?,
    );
    seal_header(packet)?;
    let is_whole = word(packet, 6) & 0x3fff == 0;
    let at = checksum_at(packet).filter(|_| is_whole)?;
    set_word(packet, at, 0);
    let sum = checksum(&[&pseudo_header(packet), &packet[header_len(packet)..]]);
    set_word(packet, at, if sum == 0 { 0xffff } else { sum });
    Some(())
}
