// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The syntax of XML.

use std::fmt::Display;

use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};
use quick_xml::name::ResolveResult;
use quick_xml::NsReader;

use super::{Name, Stop, Stream, Walker, METADATA};

/// The mark that ends a message of NETCONF 1.0 (RFC 6242, section 4.3).
const END_OF_MESSAGE: &str = "]]>]]>";

pub(in crate::table) fn read(stream: Stream<'_, '_>, walker: &mut Walker<'_>) -> Result<(), Stop> {
    let (mut parser, mut buffer) = (NsReader::from_reader(stream), Vec::new());
    parser.config_mut().expand_empty_elements = true;
    loop {
        buffer.clear();
        let event = parser.read_resolved_event_into(&mut buffer);
        let (namespace, event) = event.map_err(fault)?;
        match event {
            Event::Start(element) => open(&element, &namespace, walker)?,
            Event::End(_) => walker.close()?,
            Event::Text(text)
                if utf8(&text)?.trim() == END_OF_MESSAGE && walker.open.is_empty() => {}
            Event::Text(text) => walker.text(utf8(&text)?)?,
            Event::CData(text) => walker.text(utf8(&text)?)?,
            Event::GeneralRef(entity) => {
                let reference = format!("&{};", utf8(&entity)?);
                walker.text(&unescape(&reference).map_err(fault)?)?;
            }
            Event::DocType(_) => return Err(fault("a DOCTYPE could add values, and is not read")),
            Event::Eof => return Ok(()),
            _ => walker.position.mark(),
        }
    }
}

fn open(
    element: &BytesStart<'_>,
    namespace: &ResolveResult<'_>,
    walker: &mut Walker<'_>,
) -> Result<(), Stop> {
    let module = match namespace {
        ResolveResult::Bound(namespace) => utf8(namespace.as_ref())?,
        ResolveResult::Unbound => "",
        ResolveResult::Unknown(prefix) => utf8(prefix)?,
    };
    let local = utf8(element.local_name().into_inner())?;
    walker.open(Name { module, local })?;
    for attribute in element.attributes() {
        let attribute = attribute.map_err(fault)?;
        let local = utf8(attribute.key.local_name().into_inner())?;
        // These operations of NETCONF leave the element in the configuration.
        let adds = matches!(&*attribute.value, b"merge" | b"replace" | b"create");
        if attribute.key.as_namespace_binding().is_some() || (local == "operation" && adds) {
            continue;
        }
        for local in [METADATA, local] {
            walker.open(Name { module: "", local })?;
        }
        walker.close().and_then(|()| walker.close())?;
    }
    Ok(())
}

fn utf8(bytes: &[u8]) -> Result<&str, Stop> {
    std::str::from_utf8(bytes).map_err(fault)
}

fn fault(cause: impl Display) -> Stop {
    Stop::Fault(format!("XML: {:.200}", cause.to_string()))
}
