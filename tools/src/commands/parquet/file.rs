//! One Parquet file, written a row at a time.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use parquet::basic::Compression;
use parquet::data_type::{ByteArray, ByteArrayType, Int64Type};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;

/// What a buffered value takes beside its text.
const VALUE_BYTES: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ParquetType {
    /// Text, or null.
    Text,
    /// One text or more.
    List,
    Number,
}

struct ColumnBuffer {
    name: String,
    data_type: ParquetType,
    texts: Vec<ByteArray>,
    numbers: Vec<i64>,
    /// Parquet's levels: whether each entry has a value, and whether it continues a list.
    defined: Vec<i16>,
    repeated: Vec<i16>,
}

/// A store may have more predicates than a process may have open files, so this opens its file for each write.
struct Appender(PathBuf);

impl Write for Appender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        File::options().create(true).append(true).open(&self.0)?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) struct ParquetFile {
    path: PathBuf,
    columns: Vec<ColumnBuffer>,
    writer: Option<SerializedFileWriter<Appender>>,
    /// About the memory of the rows that are not yet written.
    pub buffered: usize,
}

impl ParquetFile {
    pub(super) fn new(path: PathBuf, columns: impl IntoIterator<Item = (String, ParquetType)>) -> Self {
        let column = |(name, data_type)| ColumnBuffer {
            name,
            data_type,
            texts: Vec::new(),
            numbers: Vec::new(),
            defined: Vec::new(),
            repeated: Vec::new(),
        };
        Self { path, columns: columns.into_iter().map(column).collect(), writer: None, buffered: 0 }
    }

    /// Gives a column its values for the next row. None at all is a null.
    pub(super) fn push(&mut self, column: usize, values: impl IntoIterator<Item = String>) {
        let column = &mut self.columns[column];
        let before = column.texts.len();
        for value in values {
            self.buffered += VALUE_BYTES + value.len();
            column.texts.push(value.into_bytes().into());
        }
        let added = column.texts.len() - before;
        // A null takes one entry too.
        column.defined.extend((0..added.max(1)).map(|_| i16::from(added > 0)));
        column.repeated.extend((0..added.max(1)).map(|index| i16::from(index > 0)));
    }

    pub(super) fn push_number(&mut self, column: usize, number: i64) {
        self.columns[column].numbers.push(number);
    }

    fn start(&self) -> Result<SerializedFileWriter<Appender>> {
        let field = |ColumnBuffer { name, data_type, .. }: &ColumnBuffer| match data_type {
            ParquetType::Text => format!("optional binary {name} (STRING);"),
            ParquetType::List => format!(
                "required group {name} (LIST) {{ repeated group list {{ required binary element (STRING); }} }}"
            ),
            ParquetType::Number => format!("required int64 {name};"),
        };
        let schema = format!("message rows {{ {} }}", self.columns.iter().map(field).collect::<String>());
        let schema = parquet::schema::parser::parse_message_type(&schema)?;
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY);
        Ok(SerializedFileWriter::new(Appender(self.path.clone()), Arc::new(schema), Arc::new(properties.build()))?)
    }

    /// Writes the buffered rows as a row group.
    pub(super) fn flush(&mut self) -> Result<()> {
        let mut writer = self.writer.take().map_or_else(|| self.start(), Ok)?;
        if std::mem::take(&mut self.buffered) > 0 {
            let mut group = writer.next_row_group()?;
            for column in &mut self.columns {
                let Some(mut out) = group.next_column()? else { break };
                let texts = std::mem::take(&mut column.texts);
                let numbers = std::mem::take(&mut column.numbers);
                let defined = std::mem::take(&mut column.defined);
                let repeated = std::mem::take(&mut column.repeated);
                match column.data_type {
                    ParquetType::Number => out.typed::<Int64Type>().write_batch(&numbers, None, None),
                    data_type => out.typed::<ByteArrayType>().write_batch(
                        &texts,
                        Some(&defined),
                        (data_type == ParquetType::List).then_some(&repeated),
                    ),
                }?;
                out.close()?;
            }
            group.close()?;
        }
        self.writer = Some(writer);
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.flush()?;
        Ok(self.writer.map(SerializedFileWriter::close).transpose().map(drop)?)
    }
}
