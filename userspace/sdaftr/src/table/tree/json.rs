// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The syntax of JSON. As in RFC 7951, each item of a list is a member with the list's name.

use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::{Name, Stop, Stream, Walker};

pub(in crate::table) fn read(stream: Stream<'_, '_>, walker: &mut Walker<'_>) -> Result<(), Stop> {
    let (mut parser, mut stop) = (serde_json::Deserializer::from_reader(stream), None);
    let root = Value {
        walker,
        name: None,
        is_item: false,
        stop: &mut stop,
    };
    let parsed = root.deserialize(&mut parser).and_then(|()| parser.end());
    parsed.map_err(|error| match stop {
        Some(stop) => stop,
        None if error.is_eof() => Stop::cut_off(),
        None => {
            let message = error.to_string();
            let cause = message.rsplit_once(" at line ");
            let cause = cause.map_or(&*message, |(cause, _)| cause);
            Stop::Fault(format!("JSON: {cause}"))
        }
    })
}

/// A value that is about to be read.
struct Value<'a, 'walker> {
    walker: &'a mut Walker<'walker>,
    /// `None` for the value that is the whole file.
    name: Option<Name<'a>>,
    is_item: bool,
    /// Why the walker has stopped, since serde's errors hold only text.
    stop: &'a mut Option<Stop>,
}

impl<'walker> Value<'_, 'walker> {
    /// Takes a step with the walker, unless the value is the whole file.
    fn walk<E: de::Error>(
        &mut self,
        step: impl FnOnce(&mut Walker<'walker>, Name<'_>) -> Result<(), Stop>,
    ) -> Result<(), E> {
        let walked = self.name.map_or(Ok(()), |name| step(self.walker, name));
        walked.map_err(|stop| {
            *self.stop = Some(stop);
            E::custom("stopped")
        })
    }

    fn inner<'a>(&'a mut self, name: Name<'a>, is_item: bool) -> Value<'a, 'walker> {
        Value {
            walker: self.walker,
            name: Some(name),
            is_item,
            stop: self.stop,
        }
    }

    fn scalar<E: de::Error>(mut self, text: Option<&str>) -> Result<(), E> {
        self.walk(|walker, name| {
            walker.open(name)?;
            text.map_or(Ok(()), |text| walker.text(text))?;
            walker.close()
        })
    }
}

impl<'de> DeserializeSeed<'de> for Value<'_, '_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Value<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<(), A::Error> {
        self.walk(Walker::open)?;
        while let Some(key) = members.next_key::<String>()? {
            let (module, local) = match key.starts_with(super::METADATA) {
                true => ("", super::METADATA),
                false => key.split_once(':').unwrap_or(("", &key)),
            };
            members.next_value_seed(self.inner(Name { module, local }, false))?;
        }
        self.walk(|walker, _| walker.close())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        let (module, local) = ("", "");
        let name = *self.name.get_or_insert(Name { module, local });
        let mut is_empty = true;
        while items.next_element_seed(self.inner(name, true))?.is_some() {
            is_empty = false;
        }
        match is_empty && !self.is_item {
            true => self.walk(Walker::empty_list),
            false if is_empty => self.scalar(None),
            false => Ok(()),
        }
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        self.scalar(Some(text))
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<(), E> {
        self.scalar(Some(&number.to_string()))
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<(), E> {
        self.scalar(Some(&number.to_string()))
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<(), E> {
        self.scalar(Some(&format!("{number:?}")))
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        self.scalar(Some(&value.to_string()))
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        self.scalar(None)
    }
}
