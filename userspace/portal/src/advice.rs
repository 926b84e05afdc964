// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Each refusal, in words that tell a subscriber what to do.

use sdaftr_http::StatusCode;

/// Defines the problems from `Variant, status, "the API's name", "advice";` lines.
macro_rules! problems {
    ($($variant:ident, $status:ident, $name:literal, $advice:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Problem {
            $($variant,)*
        }

        impl Problem {
            /// The problem behind a refusal of the API.
            pub fn named(name: &str) -> Option<Self> {
                let all = [$((Self::$variant, $name),)*];
                all.into_iter().find(|&(_, own)| own == name).map(|(problem, _)| problem)
            }

            pub fn status(self) -> StatusCode {
                match self {
                    $(Self::$variant => StatusCode::$status,)*
                }
            }

            pub fn advice(self) -> &'static str {
                match self {
                    $(Self::$variant => $advice,)*
                }
            }
        }
    };
}

problems! {
    OutOfOrder, SERVICE_UNAVAILABLE, "",
        "This page is out of order just now. Your open ports go on working. Try again in a few minutes.";
    WrongHost, MISDIRECTED_REQUEST, "",
        "This page has another address. Use the link below.";
    OtherSite, FORBIDDEN, "",
        "Nothing was changed, because the request did not come from this page. Open the page, and make the change there.";
    OverIpv4, FORBIDDEN, "",
        "You have reached this page over IPv4, which does not show who you are. Turn IPv6 on, on this device and on your router, and try again.";
    SilentProxy, BAD_GATEWAY, "",
        "This page cannot tell where your request has come from. Please let your provider know.";
    NoSuchPage, NOT_FOUND, "",
        "There is no such page. Use the link below.";
    BrokenForm, BAD_REQUEST, "",
        "The form did not arrive whole. Fill it in again.";
    BadPort, UNPROCESSABLE_ENTITY, "",
        "The public port must be a number from 1 to 65535. Leave it empty to get a free one.";
    BadDevicePort, UNPROCESSABLE_ENTITY, "",
        "The device's port must be a number from 1 to 65535. The manual of your server or game names it.";
    BadHost, UNPROCESSABLE_ENTITY, "bad-host",
        "Enter the device's IPv4 address in your home network, such as 192.168.1.20. Your router's list of devices shows it.";
    Stranger, FORBIDDEN, "no-subscriber",
        "This page does not know your connection. Open it at home, through your own router, and without a VPN or mobile data.";
    Blocked, FORBIDDEN, "blocked",
        "Your connection is suspended, so no port can be opened. Please contact your provider.";
    Stateless, CONFLICT, "stateless",
        "Your own router has this port. Forward it in your router's settings.";
    NoPorts, CONFLICT, "no-ports",
        "You have no IPv4 ports at the moment. Visit any site that uses IPv4, and then load this page again.";
    ForeignPort, CONFLICT, "foreign-port",
        "That public port is not one of yours. Choose one of the ports listed on this page, or leave the field empty.";
    PortTaken, CONFLICT, "port-taken",
        "That public port is not free. Choose another one, or close the one that is open first.";
    HostTaken, CONFLICT, "host-taken",
        "Another public port leads to that device and port already. Use that one, or close it first.";
    Quota, CONFLICT, "quota",
        "You have opened as many ports as your plan allows. Close one first, or ask your provider for more.";
    NotYours, CONFLICT, "not-yours",
        "Your provider has opened that port. Ask your provider to close it.";
    AlreadyClosed, NOT_FOUND, "no-reservation",
        "That port is not open on your connection. The list on this page is up to date.";
    TooFast, TOO_MANY_REQUESTS, "too-fast",
        "Too many requests have come from your connection. Wait a few seconds, and try again.";
    TooManyChanges, TOO_MANY_REQUESTS, "too-many-changes",
        "You have made many changes today. You can still close ports, and open more tomorrow.";
    Busy, SERVICE_UNAVAILABLE, "busy",
        "Nothing was changed, because the service is being updated. Try again in a minute.";
}
