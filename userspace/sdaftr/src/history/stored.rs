// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The records of a history, as its tables have them. Their fields are named as the columns are, in the
//! file and in the shared history alike.

use std::net::{Ipv4Addr, Ipv6Addr};

use rusqlite::{Connection, Params};
use serde::{Deserialize, Serialize};

use super::accounts::Named;
use super::{time_of, Holding, Micros, Tenure};
use crate::model::{Block, Row};
use sdaftr_common::error::Result;

/// A record of one of the history's tables.
pub(crate) trait Stored: Sized {
    const TABLE: &str;
    const COLUMNS: &str;

    fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Self>;

    fn id(&self) -> i64;

    /// The records that the rest of a query picks, as in `WHERE id = ?`.
    fn select(connection: &Connection, rest: &str, values: impl Params) -> Result<Vec<Self>> {
        let query = format!("SELECT {} FROM {} {rest}", Self::COLUMNS, Self::TABLE);
        let mut query = connection.prepare_cached(&query)?;
        let records = query.query_map(values, Self::read)?;
        Ok(records.collect::<rusqlite::Result<_>>()?)
    }
}

/// Defines a record from its table's name, and its columns after `id`.
macro_rules! records {
    ($($name:ident in $table:literal { $($column:ident: $type:ty,)* })*) => {$(
        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub(crate) struct $name {
            pub(crate) id: i64,
            $(pub(crate) $column: $type,)*
        }

        impl Stored for $name {
            const TABLE: &str = $table;
            const COLUMNS: &str = concat!("id" $(, ", ", stringify!($column))*);

            fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Self> {
                let mut places = 1..;
                Ok(Self {
                    id: row.get(0)?,
                    $($column: row.get(places.next().unwrap_or_default())?,)*
                })
            }

            fn id(&self) -> i64 {
                self.id
            }
        }
    )*};
}

records! {
    StoredRun in "runs" {
        began: Micros,
        ended: Micros,
        cause: String,
    }
    StoredHolding in "holdings" {
        device: String,
        is_block: bool,
        ipv4: u32,
        first_port: u16,
        ports: String,
        ipv6: String,
        mode: String,
        aftr: String,
        label: String,
        began_run: i64,
        began: Micros,
        ended_run: Option<i64>,
        ended: Option<Micros>,
    }
    StoredMove in "moves" {
        device: String,
        prefix: String,
        b4: String,
        began_run: i64,
        began: Micros,
        ended_run: Option<i64>,
        ended: Option<Micros>,
    }
    StoredAccount in "accounts" {
        device: String,
        prefix: String,
        name: String,
        began: Micros,
        ended: Option<Micros>,
    }
}

impl StoredHolding {
    /// The record as a row. That of a block has only the subscriber, the address and the ports.
    pub(crate) fn row(&self) -> Result<Row> {
        let ipv4 = Ipv4Addr::from(self.ipv4).to_string();
        Row::parse(&[
            &self.ipv6,
            &ipv4,
            &self.ports,
            &self.mode,
            &self.aftr,
            &self.label,
        ])
    }

    /// What is certain of the holding within a run. `row` is [`Self::row`], and `learned_b4` any address
    /// that its subscriber had taken.
    pub(super) fn tenure(
        &self,
        row: Row,
        run: &StoredRun,
        learned_b4: Option<Ipv6Addr>,
        account: Option<Named>,
    ) -> Tenure {
        let b4 = learned_b4.or(row.fields.configured_b4());
        let began = Some(self.began).filter(|_| self.began_run == run.id);
        let ended = self.ended.filter(|_| self.ended_run == Some(run.id));
        let (opened, closed) = account
            .as_ref()
            .map(|named| (named.began, named.ended))
            .unzip();
        Tenure {
            device: self.device.clone(),
            holding: match self.is_block {
                true => Holding::Block(Block {
                    subscriber: row.subscriber(),
                    b4,
                    ipv4: row.ipv4(),
                    ports: row.ports(),
                }),
                false => Holding::Row { binding: row, b4 },
            },
            account: account.map(|named| named.name),
            from: time_of(
                [began, opened]
                    .into_iter()
                    .flatten()
                    .fold(run.began, Micros::max),
            ),
            until: time_of(
                [ended, closed.flatten()]
                    .into_iter()
                    .flatten()
                    .fold(run.ended, Micros::min),
            ),
            nodes: Vec::new(),
        }
    }
}
