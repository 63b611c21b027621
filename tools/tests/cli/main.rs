//! The binary, in real processes.

#![allow(clippy::unwrap_used, reason = "a test's helpers fail as the test would")]

mod operation;
mod recovery;

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};

fn command(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tropism"));
    command.current_dir(folder).args(arguments).stdin(Stdio::null());
    command
}

/// The exit status, standard output and standard error.
fn run(folder: &Path, arguments: &[&str]) -> (i32, String, String) {
    let output = command(folder, arguments).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

fn succeed(folder: &Path, arguments: &[&str]) -> String {
    let (status, output, errors) = run(folder, arguments);
    assert_eq!(status, 0, "{errors}");
    output
}

fn quads(folder: &Path, target: [&str; 2]) -> u64 {
    let status: serde_json::Value =
        serde_json::from_str(&succeed(folder, &["status", "--json", target[0], target[1]])).unwrap();
    status["quads"].as_u64().unwrap()
}

/// A process that is killed, as by `kill -9`, when it is dropped.
struct KillOnDrop(Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill();
        self.0.wait().unwrap();
    }
}

fn serve(folder: &Path, flags: &[&str]) -> (KillOnDrop, String) {
    let arguments = [&["serve", "--data", "db", "--listen", "127.0.0.1:0"], flags].concat();
    let mut child = command(folder, &arguments).stderr(Stdio::piped()).spawn().unwrap();
    let mut line = String::new();
    BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
    (KillOnDrop(child), line[line.find("http://").unwrap()..line.find("/sparql").unwrap()].to_owned() + "/sparql")
}

#[test]
fn files_folders_and_rejects_go_in_and_a_table_comes_out() {
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path();
    std::fs::create_dir_all(here.join("in/deep")).unwrap();
    for (name, text) in [
        ("in/a.NT", "<urn:a> <urn:n> \"x\\u001B\" .\nbad\n"),
        ("in/deep/b.ttl", "<urn:bb> <urn:n> 12 ."),
        ("in/README.md", "no"),
    ] {
        std::fs::write(here.join(name), text).unwrap();
    }
    let (status, _, errors) = run(here, &["load", "--data", "db", "in"]);
    assert!(status == 1 && errors.contains("a.NT, line 2, column 1") && errors.contains("README.md"), "{errors}");
    let output = succeed(here, &["load", "--data", "db", "--lenient", "--rejects", "bad.txt", "in"]);
    assert!(output.starts_with("Added 2 quads") && output.ends_with("Skipped 1 bad line\n"), "{output}");
    assert!(std::fs::read_to_string(here.join("bad.txt")).unwrap().ends_with("\nbad\n"));
    let table = succeed(here, &["query", "--data", "db", "SELECT ?s ?o { ?s ?p ?o } ORDER BY ?s"]);
    assert_eq!(table, "s         o\n--------  ---------\n<urn:a>   \"x\\u001B\"\n<urn:bb>  12\n");
    assert_eq!(
        succeed(here, &["update", "--data", "db", "DELETE WHERE { ?s ?p 12 }"]),
        "Added 0 and removed 1 quads\n"
    );
}

#[test]
fn a_wrong_call_exits_with_2_and_any_other_failure_with_1() {
    let folder = tempfile::tempdir().unwrap();
    for (arguments, expected, cause) in [
        (&["query"][..], 2, "<TEXT>"),
        (&["serve", "--data", "db", "--memory", "lots"], 2, "such as 512MiB"),
        (&["load", "--data", "db", "--format", "csv", "-"], 2, "nt, nq"),
        (&["load", "--data", "db", "--graph", "g", "-"], 2, "scheme"),
        (&["serve", "--data", "db", "--listen", "0.0.0.0:0"], 2, "--anonymous admin"),
        (&["serve", "--data", "db", "--tls-key", "key"], 2, "go together"),
        (&["dump", "--data", "db", "--format", "parquet"], 2, "--output"),
        (&["restore", "--data", "db", "absent"], 1, "cannot read absent"),
        (&["query", "--data", "typo", "ASK {}"], 1, "there is no store at typo"),
        (&["load", "--data", "db", "absent.nt"], 1, "cannot read absent.nt"),
    ] {
        let (status, _, errors) = run(folder.path(), arguments);
        assert!(status == expected && errors.contains(cause), "{arguments:?}: {status} {errors}");
    }
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn a_store_that_a_node_holds_is_reached_through_the_node() {
    let folder = tempfile::tempdir().unwrap();
    let (_node, url) = serve(folder.path(), &[]);
    let (status, _, errors) = run(folder.path(), &["query", "--data", "db", "ASK {}"]);
    assert!(status == 1 && errors.contains("open in another process") && errors.contains("--server"), "{errors}");
    assert_eq!(succeed(folder.path(), &["query", "--server", &url, "ASK {}"]), "true\n");
    assert_eq!(succeed(folder.path(), &["tables", "--json", "--server", &url]), "[]\n");
}

#[test]
fn a_killed_load_leaves_the_store_as_it_was() {
    let folder = tempfile::tempdir().unwrap();
    succeed(folder.path(), &["update", "--data", "db", "INSERT DATA { <urn:a> <urn:b> <urn:c> }"]);
    let kill_midway = |target: [&str; 2]| {
        let mut load =
            command(folder.path(), &["load", target[0], target[1], "--memory", "16MiB", "--format", "nt", "-"]);
        let mut load = KillOnDrop(load.stdin(Stdio::piped()).spawn().unwrap());
        // Far more than the buffers on the way can hold, so the loader has written blocks when this returns.
        let lines: String = (0..120_000).map(|n| format!("<urn:s{n}> <urn:p> \"{n:0100}\" .\n")).collect();
        load.0.stdin.as_mut().unwrap().write_all(lines.as_bytes()).unwrap();
        drop(load);
        succeed(folder.path(), &["update", target[0], target[1], "INSERT DATA { <urn:a> <urn:b> <urn:c> }"]);
        assert_eq!(quads(folder.path(), target), 1);
    };
    kill_midway(["--data", "db"]);
    let (_node, url) = serve(folder.path(), &[]);
    kill_midway(["--server", &url]);
}

#[test]
fn every_acknowledged_update_survives_a_kill() {
    let folder = tempfile::tempdir().unwrap();
    let mut acknowledged = 0;
    for round in 0..3 {
        let (node, url) = serve(folder.path(), &[]);
        let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
        let insert = |n| {
            agent
                .post(&url)
                .send_form([("update", format!("INSERT DATA {{ <urn:r{round}> <urn:p> {n} ; <urn:q> {n} }}"))])
        };
        std::thread::scope(|scope| {
            (0..30).for_each(|n| _ = insert(n).unwrap());
            scope.spawn(|| drop(node));
            acknowledged += 30 + (30..10_000).take_while(|n| insert(*n).is_ok()).count() as u64;
        });
        // The update that was under way may have been committed too, but never half of it.
        let stored = quads(folder.path(), ["--data", "db"]);
        assert!(
            [2 * acknowledged, 2 * acknowledged + 2].contains(&stored),
            "{stored} quads after {acknowledged} updates"
        );
        acknowledged = stored / 2;
    }
}

#[test]
fn an_operator_builds_inspects_pins_and_drops_tables() {
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path();
    std::fs::write(here.join("people.nt"), succeed(here, &["generate", "--people", "300"])).unwrap();
    succeed(here, &["load", "--data", "db", "people.nt"]);
    let query = "PREFIX : <http://example.org/> SELECT * { ?a :livesIn :city1 ; :name ?n ; :age ?age }";
    std::fs::write(here.join("log"), format!("{query}\nnonsense\n{}\n", serde_json::json!({ "query": query })))
        .unwrap();
    let tables = |arguments: &[&str]| succeed(here, &[&["tables"], arguments, &["--data", "db"]].concat());
    assert!(tables(&["build", "--log", "log", "--pin"]).contains("ready, pinned"));
    let shown = tables(&["show", "1"]);
    assert!(
        shown.contains("an operator asked") && shown.contains("?a example:livesIn") && shown.contains("\"Person "),
        "{shown}"
    );
    assert!(succeed(here, &["explain", "--data", "db", query]).contains("of group 1"));
    assert!(succeed(here, &["workload", "--data", "db"]).contains("example:livesIn $1"));
    tables(&["unpin", "1"]);
    tables(&["drop", "1"]);
    let history: serde_json::Value = serde_json::from_str(&tables(&["history", "--json"])).unwrap();
    let actions: Vec<_> = history.as_array().unwrap().iter().map(|decision| &decision["action"]).collect();
    assert_eq!(actions, ["built", "pinned", "unpinned", "dropped"]);
    assert_eq!((tables(&["--json"]).as_str(), run(here, &["tables", "show", "1", "--data", "db"]).0), ("[]\n", 1));
}

#[test]
fn the_demo_builds_tables_for_each_phase_and_shows_what_they_save() {
    let folder = tempfile::tempdir().unwrap();
    let output = succeed(folder.path(), &["demo", "--people", "300"]);
    let (phases, listing) = output.split_once("built these by itself").unwrap();
    let phases: Vec<_> = phases.split("\nPhase ").skip(1).collect();
    assert_eq!(phases.len(), 3, "{output}");
    assert!(phases.iter().all(|phase| phase.contains("97-160") && phase.contains("result ")), "{output}");
    assert!(listing.contains("text of name") && listing.contains("of view"), "{output}");
    // The cell is aligned to the right, and so ends where its title does.
    let heading = listing.lines().find(|line| line.contains("saved")).unwrap();
    let end = heading.find("saved").unwrap() + "saved".len();
    let mut rows = listing.lines().filter(|line| line.ends_with("ready"));
    assert!(rows.any(|row| row.chars().nth(end - 1) != Some(' ')), "{output}");
}

#[test]
fn a_flag_overrides_a_variable_which_overrides_the_file() {
    let folder = tempfile::tempdir().unwrap();
    succeed(folder.path(), &["update", "--data", "db", "INSERT DATA { <urn:a> <urn:b> <urn:c> }"]);
    std::fs::write(folder.path().join("node.toml"), "adapt-budget = '1KiB'").unwrap();
    let budget = |variable: Option<&str>, flags: &[&str]| {
        let mut status = command(folder.path(), &["status", "--json", "--data", "db", "--config", "node.toml"]);
        status.args(flags).envs(variable.map(|value| ("TROPISM_ADAPT_BUDGET", value)));
        let status: serde_json::Value = serde_json::from_slice(&status.output().unwrap().stdout).unwrap();
        status["derived_budget"].as_u64().unwrap()
    };
    assert_eq!(budget(None, &[]), 1024);
    assert_eq!(budget(Some("2KiB"), &[]), 2048);
    assert_eq!(budget(Some("2KiB"), &["--adapt-budget", "3KiB"]), 3072);
}
