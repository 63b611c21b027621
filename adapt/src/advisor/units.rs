//! Sizes and times as the reasons in the history give them.

pub(crate) fn size(bytes: u64) -> bytesize::ByteSize {
    bytesize::ByteSize(bytes)
}

pub(crate) fn milliseconds(seconds: f64) -> String {
    format!("{:.3} ms", seconds * 1e3)
}
