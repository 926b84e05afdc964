// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sets of ports.
//!
//! A [`PortSet`] keeps the [`Form`] in which the operator wrote it: a range, a PSID or a mask. All
//! arithmetic is done on its [`Shape`], which is either one [`Run`] of consecutive ports, or the ports
//! that fit a mask. For bitmaps, a shape can be cut into a [`Word`] for every 64 ports.

mod words;

use core::fmt;

pub use words::Word;

/// The first port that is not a system port (RFC 6335, section 6).
pub const FIRST_USER_PORT: u16 = 1024;

/// The number of ports from [`FIRST_USER_PORT`] on. The pool lends these of each address.
pub const USER_PORTS: u32 = (1 << 16) - FIRST_USER_PORT as u32;

/// A port set, in the form that the operator wrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// The whole address.
    All,
    /// Consecutive ports.
    Range(Run),
    /// The set of RFC 7597, section 5.1.
    Psid {
        /// The set's number, right-aligned.
        psid: u16,
        /// The number of bits in `psid`.
        length: u8,
        /// The number of port bits to the left of the PSID.
        offset: u8,
    },
    /// The ports for which `port & mask == value`.
    Mask {
        /// The bits that identify the subscriber.
        mask: u16,
        /// The subscriber's value of those bits.
        value: u16,
    },
}

/// Why a [`Form`] names no set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FormError {
    /// The range ends before it starts.
    Backwards,
    /// A port has too few bits for this length and offset.
    PsidTooWide,
    /// The PSID has more bits than its length.
    PsidTooLarge {
        /// The largest PSID of that length.
        largest: u16,
    },
    /// The value has bits that the mask lacks.
    ValueOutsideMask {
        /// The mask.
        mask: u16,
        /// The value without those bits.
        masked: u16,
    },
}

impl fmt::Display for FormError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Backwards => f.write_str("the range ends before it starts"),
            Self::PsidTooWide => f.write_str("the PSID's length and offset exceed 16 bits"),
            Self::PsidTooLarge { largest } => {
                write!(f, "the largest PSID of that length is {largest}")
            }
            Self::ValueOutsideMask { mask, masked } => write!(
                f,
                "the value has bits outside the mask; write mask={mask:#06x}/{masked:#06x}"
            ),
        }
    }
}

/// A valid, non-empty set of ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortSet(Form);

impl PortSet {
    /// A whole address.
    #[allow(dead_code, reason = "for the tools")]
    pub const ALL: Self = Self(Form::All);

    /// Checks a written set.
    pub fn new(form: Form) -> Result<Self, FormError> {
        match form {
            Form::Range(run) if run.first > run.last => Err(FormError::Backwards),
            Form::Mask { mask, value } if value & !mask != 0 => Err(FormError::ValueOutsideMask {
                mask,
                masked: value & mask,
            }),
            Form::Psid { length, offset, .. } if length.saturating_add(offset) > 16 => {
                Err(FormError::PsidTooWide)
            }
            Form::Psid { psid, length, .. } if psid > low_bits(length.into()) => {
                let largest = low_bits(length.into());
                Err(FormError::PsidTooLarge { largest })
            }
            Form::Psid {
                length: 0,
                offset: 0,
                ..
            } => Ok(Self(Form::All)),
            _ => Ok(Self(form)),
        }
    }

    /// Restores a set from its own [`PortSet::form`].
    pub(super) fn from_checked(form: Form) -> Self {
        Self(form)
    }

    /// The set as it was written.
    pub fn form(self) -> Form {
        self.0
    }

    /// The set, ready for arithmetic.
    #[inline(always)]
    pub fn shape(self) -> Shape {
        match self.0 {
            Form::All => Shape::Range(Run::EVERY_PORT),
            Form::Range(run) => Shape::Range(run),
            Form::Mask { mask, value } => Shape::masked(mask, value, 0),
            Form::Psid {
                psid,
                length,
                offset,
            } => {
                let below_offset = 16u32.saturating_sub(offset.into());
                let below_psid = below_offset.saturating_sub(length.into());
                Shape::masked(
                    low_bits(below_offset) & !low_bits(below_psid),
                    psid.checked_shl(below_psid).unwrap_or(0),
                    // The PSID's offset bits may not all be zero. Without an offset, this wraps to
                    // 0.
                    low_bits(below_offset).wrapping_add(1),
                )
            }
        }
    }

    /// Whether the set leaves no port of its address to anyone else.
    pub fn is_whole_address(self) -> bool {
        self.shape() == Shape::Range(Run::EVERY_PORT)
    }
}

impl From<Run> for PortSet {
    fn from(run: Run) -> Self {
        Self(Form::Range(Run {
            first: run.first.min(run.last),
            ..run
        }))
    }
}

fn low_bits(count: u32) -> u16 {
    !u16::MAX.checked_shl(count).unwrap_or(0)
}

/// Consecutive ports, both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Run {
    /// The lowest port.
    pub first: u16,
    /// The highest port.
    pub last: u16,
}

impl Run {
    /// Ports 0 to 65535.
    pub const EVERY_PORT: Self = Self {
        first: 0,
        last: u16::MAX,
    };

    /// The last port minus the first.
    pub fn width(self) -> u16 {
        self.last.saturating_sub(self.first)
    }
}

/// What every [`Form`] reduces to. Sorting puts the sets of one mask and floor side by side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    /// One run of consecutive ports.
    Range(Run),
    /// The ports that fit a mask: runs of equal length, none of which touch.
    Masked {
        /// The bits that all members share. Never 0.
        mask: u16,
        /// The bound below which no port is a member: 0, or one bit above all those of `mask`.
        floor: u16,
        /// The value of the shared bits.
        value: u16,
    },
}

impl Shape {
    fn masked(mask: u16, value: u16, floor: u16) -> Self {
        let comb = Self::Masked { mask, floor, value };
        let (first, last) = (comb.first(), value | !mask);
        if mask == 0 || comb.run_around(first).last == last {
            Self::Range(Run { first, last })
        } else {
            comb
        }
    }

    /// Whether the port is a member.
    pub fn contains(self, port: u16) -> bool {
        match self {
            Self::Range(run) => (run.first..=run.last).contains(&port),
            Self::Masked { mask, floor, value } => port & mask == value && port >= floor,
        }
    }

    /// The lowest member.
    pub fn first(self) -> u16 {
        match self {
            Self::Range(run) => run.first,
            Self::Masked { floor, value, .. } => floor | value,
        }
    }

    /// The highest member.
    pub fn last(self) -> u16 {
        match self {
            Self::Range(run) => run.last,
            Self::Masked { mask, value, .. } => value | !mask,
        }
    }

    /// The number of members.
    pub fn size(self) -> u32 {
        match self {
            Self::Range(run) => u32::from(run.width()).saturating_add(1),
            Self::Masked { mask, floor, .. } => {
                (1u32 << mask.count_zeros()).saturating_sub(members_below(mask, floor))
            }
        }
    }

    /// The member at a position, counted from 0. Beyond the last member, the count starts again.
    pub fn nth(self, position: u32) -> u16 {
        let position = position.checked_rem(self.size()).unwrap_or(0);
        match self {
            Self::Range(run) => run.first.wrapping_add(position as u16),
            Self::Masked { mask, floor, value } => {
                // The position's bits go into the places that the mask leaves free.
                let position = position.wrapping_add(members_below(mask, floor));
                let free = (0..16)
                    .map(|place| 1 << place)
                    .filter(|bit| mask & bit == 0);
                let set = free
                    .zip(0..16)
                    .filter(|(_, place)| (position >> place) & 1 != 0);
                set.fold(value, |port, (bit, _)| port | bit)
            }
        }
    }

    /// The run that holds `member`.
    pub fn run_around(self, member: u16) -> Run {
        match self {
            Self::Range(run) => run,
            Self::Masked { mask, .. } => {
                let free = low_bits(mask.trailing_zeros());
                Run {
                    first: member & !free,
                    last: member | free,
                }
            }
        }
    }

    /// The runs, lowest first.
    pub fn runs(self) -> impl Iterator<Item = Run> {
        core::iter::successors(Some(self.run_around(self.first())), move |run| match self {
            Self::Range(_) => None,
            // With the shared bits set, a carry passes through them.
            Self::Masked { mask, value, .. } => (run.last | mask)
                .checked_add(1)
                .map(|next| self.run_around((next & !mask) | value)),
        })
    }
}

/// How many ports that fit the mask lie below the floor.
fn members_below(mask: u16, floor: u16) -> u32 {
    u32::from(floor) >> mask.count_ones()
}

/// The widest run in a union of disjoint sets, and the lowest of those that tie.
///
/// `set_at` gives the set of the union that holds a port.
pub fn widest_run(
    sets: impl Iterator<Item = Shape>,
    set_at: impl Fn(u16) -> Option<Shape>,
) -> Option<Run> {
    let run_at = |port: Option<u16>| Some(set_at(port?)?.run_around(port?));
    let mut sets = sets.peekable();
    let first = sets.next()?;
    if sets.peek().is_none() {
        return first.runs().next();
    }
    core::iter::once(first)
        .chain(sets)
        .flat_map(Shape::runs)
        .filter(|run| run_at(run.first.checked_sub(1)).is_none())
        .map(|mut run| {
            while let Some(next) = run_at(run.last.checked_add(1)) {
                run.last = next.last;
            }
            run
        })
        .max_by_key(|run| (run.width(), !run.first))
}
