//! Tells the tests whether the W3C's suites are at hand, so that without them their tests show as ignored.

fn main() {
    println!("cargo::rerun-if-env-changed=TROPISM_W3C");
    println!("cargo::rustc-check-cfg=cfg(has_w3c_suites)");
    if std::env::var_os("TROPISM_W3C").is_some_and(|folder| !folder.is_empty()) {
        println!("cargo::rustc-cfg=has_w3c_suites");
    }
}
