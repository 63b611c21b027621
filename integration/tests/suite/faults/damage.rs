//! Bytes that have changed on the disk.

use tropism_storage::{Store, StoreOptions};

use super::DiskImage;
use crate::support::{Fixture, seeds};

const QUERIES: [&str; 3] = ["SELECT * { ?s ?p ?o }", "SELECT * { ?s ?p :o7 }", "SELECT * { :s7 ?p ?o . ?x :p1 ?o }"];

#[test]
fn a_flipped_or_cut_file_gives_the_right_answer_or_an_error_that_verify_finds_too() {
    let mut random = fastrand::Rng::with_seed(1);
    let quad = |n| format!("<urn:s{}> <urn:p{}> <urn:o{}> .\n", random.u32(..3000), n % 3, random.u32(..9000));
    let fixture = Fixture::with_memory(4 << 20);
    fixture.load_bytes("data.nt", String::from_iter((0..12_000).map(quad)).as_bytes()).unwrap();
    let data = fixture.volumes().pop().unwrap().strip_prefix(fixture.folder.path()).unwrap().to_owned();
    // The manifest moves on to another volume, so that the store opens without the first.
    fixture.update("INSERT DATA { :a :b :c }");
    fixture.store.merge().unwrap();
    let answer = |fixture: &Fixture, query| {
        fixture.write(&format!("PREFIX : <urn:> {query}"), None, tropism_query::Format::Tsv).map(|result| result.bytes)
    };
    let expected = QUERIES.map(|query| answer(&fixture, query).unwrap());
    let mut failed = 0;
    let mut right = 0;
    for seed in seeds(40) {
        let mut image = DiskImage::of(fixture.folder.path());
        let folder = tempfile::tempdir().unwrap();
        let mut files: Vec<_> = image
            .entries
            .iter_mut()
            .filter_map(|(path, bytes)| Some((path, bytes.as_mut().filter(|bytes| !bytes.is_empty())?)))
            .collect();
        // Every other seed aims at the volume with the data.
        files.retain(|(path, _)| seed % 2 == 0 || **path == data);
        let (path, bytes) = files.swap_remove(random.usize(..files.len()));
        // sled fills the rest of a file with one byte.
        let at = random.usize(..bytes.iter().rposition(|byte| Some(byte) != bytes.last()).unwrap_or(0) + 1);
        if random.u8(..4) == 0 {
            bytes.truncate(at)
        } else {
            bytes[at] ^= 1 << random.u8(..8)
        }
        let what = format!("seed {seed}, byte {at} of {}", path.display());
        image.write(folder.path());
        if let Err(error) = Store::open(folder.path(), &StoreOptions::default()) {
            assert!(error.to_string().contains(folder.path().to_str().unwrap()), "{what}: {error}");
            continue;
        }
        let damaged = Fixture::open(folder, StoreOptions::default(), Default::default());
        for (query, expected) in QUERIES.into_iter().zip(&expected) {
            match answer(&damaged, query) {
                Ok(bytes) => {
                    assert!(bytes == *expected, "{what}");
                    right += 1;
                }
                Err(error) => {
                    assert!(error.to_string().starts_with("the store is damaged: page "), "{what}: {error}");
                    assert!(!damaged.store.verify(&|| false).problems.is_empty(), "{what}");
                    failed += 1;
                }
            }
        }
    }
    // Neither outcome is proved by stores that do not even open.
    assert!(failed >= 5 && right >= 5, "{failed} failed, and {right} were right");
}

#[test]
fn a_crash_while_sled_writes_the_snapshot_of_a_volume_loses_nothing() {
    let fixture = Fixture::of(":a :b :c .");
    let volumes = fixture.volumes();
    assert!(!volumes.is_empty());
    let fixture = fixture.reopen_after(|| {
        for volume in volumes.iter().filter(|volume| volume.exists()) {
            std::fs::write(volume.with_file_name("snap.00000000FFFFFFFF.generating"), b"half").unwrap();
        }
    });
    assert_eq!(fixture.rows("SELECT ?o { :a :b ?o }"), [":c"]);
    assert_eq!(fixture.store.verify(&|| false).problems, [""; 0]);
}
