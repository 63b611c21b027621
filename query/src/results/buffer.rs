//! Appending to an output buffer, with some bytes escaped.

/// Appends `text`, with `escape` writing each byte that is `special`. Only ASCII may be special.
#[inline]
pub(super) fn write_escaped(
    text: &str,
    out: &mut Vec<u8>,
    special: impl Fn(u8) -> bool,
    escape: impl Fn(u8, &mut Vec<u8>),
) {
    // A fold has no early exit, and so compiles to vector instructions. Most text needs nothing else.
    if !text.bytes().fold(false, |found, byte| found | special(byte)) {
        return out.extend_from_slice(text.as_bytes());
    }
    for byte in text.bytes() {
        if special(byte) { escape(byte, out) } else { out.push(byte) }
    }
}

/// Appends the inside of a string as JSON, Turtle and N-Triples all read it.
#[inline]
pub(super) fn write_backslashed(text: &str, out: &mut Vec<u8>) {
    let special = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
    write_escaped(text, out, special, |byte, out| match byte {
        b'"' | b'\\' => out.extend([b'\\', byte]),
        b'\n' => out.extend(b"\\n"),
        b'\r' => out.extend(b"\\r"),
        b'\t' => out.extend(b"\\t"),
        _ => out.extend(format!("\\u{byte:04X}").bytes()),
    });
}

#[inline]
pub(super) fn write_all<const N: usize>(parts: [&str; N], out: &mut Vec<u8>) {
    parts.into_iter().for_each(|part| out.extend_from_slice(part.as_bytes()));
}

/// The output is handed over in pieces of about this size.
pub(super) const FLUSH_BYTES: usize = 32 << 10;
