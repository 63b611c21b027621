//! The access methods: the operators that read stored tables, bitmaps and derived tables.
//!
//! Triple patterns are joined one variable at a time, as in a worst-case optimal join. [`bitmap`] binds the first
//! variable to the intersection of some sets of terms. [`expand`] binds each later one by an index [`lookup`] for every
//! row, and intersects the lists where several patterns have that variable. [`scan`] reads a derived table in place of
//! some patterns. [`quads`] handles what is left, such as a variable predicate, and [`path`] searches property paths;
//! both read through the [`quad_scanner`]. A pattern with no end bound is a `table_scan`. [`walk`] reads an index in
//! order, for a top-k, and [`equate`] joins by `=`.

pub(crate) mod bitmap;
pub(crate) mod equate;
pub(crate) mod expand;
pub(crate) mod lookup;
pub(crate) mod path;
mod path_search;
pub(crate) mod quad_scanner;
pub(crate) mod quads;
pub(crate) mod scan;
pub(crate) mod stored;
mod table_scan;
pub(crate) mod walk;
