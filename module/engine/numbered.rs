// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Enumerations whose numbers and names are part of the netlink interface.

/// Defines an enum from `Variant = number, "name";` lines.
macro_rules! numbered {
    (
        $(#[$doc:meta])*
        pub enum $name:ident: $repr:ty {
            $($(#[$variant_doc:meta])* $variant:ident = $number:literal, $text:literal;)*
        }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_doc])* #[doc = concat!("(`", $text, "`)")] $variant = $number,)*
        }

        #[allow(dead_code, reason = "the module needs the numbers, and the tool the names")]
        impl $name {
            /// Every variant, in order.
            pub const ALL: &'static [Self] = &[$(Self::$variant),*];

            /// The number on the wire.
            pub const fn number(self) -> $repr {
                self as $repr
            }

            /// The variant that has this number.
            pub const fn from_number(number: $repr) -> Option<Self> {
                match number {
                    $($number => Some(Self::$variant),)*
                    _ => None,
                }
            }

            /// The name in the netlink spec.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }
    };
}
