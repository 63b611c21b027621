//! `recover`, and the export of a stopped member.

use super::*;

#[test]
fn recover_says_what_is_lost_and_acts_only_once_it_is_told_to() {
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [here, there] = folders.each_ref().map(|folder| folder.path());
    let (first, url) = serve(here, &["--replicas", "1"]);
    let url = url.trim_end_matches("/sparql");
    let (second, _) = serve(there, &["--join", url]);
    let is_balanced = |_| {
        std::thread::sleep(std::time::Duration::from_millis(100));
        succeed(here, &["cluster", "--server", url]).contains("balanced")
    };
    assert!((0..300).any(is_balanced));
    let triples: String = (0..200).map(|n| format!("<urn:s{n}> <urn:p{n}> {n} . ")).collect();
    succeed(here, &["update", "--server", url, &format!("INSERT DATA {{ {triples} }}")]);
    drop((first, second));

    let (status, _, errors) = run(here, &["backup", "--data", "db", "all.backup"]);
    assert!(status == 1 && errors.contains("lacks shards"), "{errors}");
    succeed(here, &["backup", "--data", "db", "--partial", "part.backup"]);
    succeed(here, &["restore", "--data", "restored", "part.backup"]);
    let kept = quads(here, ["--data", "restored"]);

    let (status, output, errors) = run(here, &["recover", "--data", "db"]);
    assert!(status == 1 && errors.contains("nothing was changed"), "{errors}");
    assert!(
        output.contains(" are lost.") && output.contains(&format!("{kept} of the cluster's 200 quads")),
        "{output}"
    );

    let other = there.join("db");
    let mut asked = command(here, &["recover", "--data", "db", "--with", other.to_str().unwrap()]);
    let mut asked = asked.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    asked.stdin.take().unwrap().write_all(b"yes\n").unwrap();
    assert!(String::from_utf8(asked.wait_with_output().unwrap().stdout).unwrap().contains("No shard is lost."));
    assert_eq!(succeed(here, &["dump", "--data", "db"]).lines().count(), 200);
    assert!(run(here, &["recover", "--data", "db"]).2.contains("needs no recovery"));
}
