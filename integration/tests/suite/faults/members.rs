//! A cluster whose nodes all lose power at once, at some step on a disk, and of which one never comes back.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use tokio::runtime::Runtime;
use tokio::sync::oneshot;
use tropism_client::Client;
use tropism_cluster::Recovery;
use tropism_daemon::{Config, Node};
use tropism_storage::{DiskStep, Store, StoreOptions};

use super::disk::{DiskImage, DiskModel};
use crate::support::{Nodes, eventually, seeds};

/// What a power loss leaves of each node, and the quads that had been acknowledged before it.
struct Crash {
    images: Vec<DiskImage>,
    acknowledged: u64,
    step: String,
}

/// Sees each step of all three nodes on their disks, and at some of them records a [`Crash`].
#[derive(Default)]
struct CrashRecorder {
    disk: DiskModel,
    folders: Vec<PathBuf>,
    random: fastrand::Rng,
    /// `None` until the shards have their copies.
    acknowledged: Option<u64>,
    crashes: Vec<Crash>,
}

impl CrashRecorder {
    fn see(&mut self, step: DiskStep, path: &Path) {
        // The rarer a member's file is written, the likelier a crash at it.
        let odds = match path.to_string_lossy().split_once("/cluster") {
            Some((_, "/log")) if step != DiskStep::Rename => 40,
            Some(_) => 8,
            None => 400,
        };
        if self.random.u32(..odds) == 0 {
            self.crash(format!("{step:?} {}", path.display()));
        }
        if step == DiskStep::Sync {
            self.disk.sync(path);
        }
    }

    fn crash(&mut self, step: String) {
        let Some(acknowledged) = self.acknowledged else { return };
        let Self { disk, folders, random, .. } = self;
        let share = random.choice([0.0, 0.0, 0.5]).unwrap();
        let images = folders.iter().map(|folder| disk.image(folder, Some(&mut || random.f64() < share))).collect();
        self.crashes.push(Crash { images, acknowledged, step });
    }
}

struct EmbeddedNode {
    url: String,
    client: Client,
    stop: oneshot::Sender<()>,
    task: tokio::task::JoinHandle<()>,
}

async fn start(recorder: &Arc<Mutex<CrashRecorder>>, index: usize, seed: Option<&EmbeddedNode>) -> EmbeddedNode {
    let mut config = Config::default();
    for (key, value) in [("log-entries", "16"), ("adapt", "false"), ("join", seed.map_or("", |seed| &seed.url))] {
        config.set(key, value).unwrap();
    }
    let folder = recorder.lock().unwrap().folders[index].clone();
    let recorder = Arc::clone(recorder);
    let watcher = Arc::new(move |step, path: &Path| {
        recorder.lock().unwrap().see(step, path);
        Ok(())
    });
    let node = Node::create_watched(&folder, config, watcher).unwrap();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let (stop, stopped) = oneshot::channel();
    let task = tokio::spawn(async move {
        node.serve(listener, async { _ = stopped.await }).await.unwrap();
        node.close().await;
    });
    EmbeddedNode { client: Client::builder([&url]).connect().await.unwrap(), url, stop, task }
}

impl EmbeddedNode {
    async fn stop(self) {
        self.stop.send(()).unwrap();
        self.task.await.unwrap();
    }
}

/// Small and large writes, with all nodes up, with one down, and while that one catches up.
fn crashes(seed: u64) -> Vec<Crash> {
    let folder = tempfile::tempdir().unwrap();
    let folders = (0..3).map(|index| folder.path().join(index.to_string())).collect();
    let recorder = Arc::new(Mutex::new(CrashRecorder {
        folders,
        random: fastrand::Rng::with_seed(seed),
        ..CrashRecorder::default()
    }));
    let runtime = Runtime::new().unwrap();
    let first = runtime.block_on(start(&recorder, 0, None));
    let second = runtime.block_on(start(&recorder, 1, Some(&first)));
    let third = runtime.block_on(start(&recorder, 2, Some(&first)));
    eventually(|| {
        let status = runtime.block_on(first.client.cluster()).unwrap().unwrap();
        let is_settled = status.members.iter().all(|member| member.shards.len() > 40 && member.role != "learner");
        if is_settled && status.members.len() == 3 { Ok(()) } else { Err(status) }
    });
    let mut quads = 0;
    let mut write = |count: u64| {
        for number in 0..count {
            // Every eighth write is so large that it is staged, and not logged.
            let text = "x".repeat(if number % 8 == 3 { 300_000 } else { 3 });
            let mut request =
                tropism_client::Request::from(format!("INSERT DATA {{ <urn:s{quads}> <urn:p> '{quads}{text}' }}"));
            request.idempotency_key = Some(quads.to_string());
            eventually(|| runtime.block_on(first.client.update(request.clone())));
            quads += 1;
            let mut recorder = recorder.lock().unwrap();
            recorder.acknowledged = Some(quads);
            if number % 8 == 3 {
                recorder.crash("a large write is acknowledged".into());
            }
        }
    };
    write(16);
    runtime.block_on(third.stop());
    write(12);
    let third = runtime.block_on(start(&recorder, 2, None));
    write(12);
    [third, second, first].into_iter().for_each(|member| runtime.block_on(member.stop()));
    std::mem::take(&mut recorder.lock().unwrap().crashes)
}

#[test]
fn any_two_members_have_every_acknowledged_write_after_a_power_loss() {
    for seed in seeds(1) {
        let crashes = crashes(seed);
        assert!(crashes.len() > 10 && crashes.iter().any(|crash| crash.step.contains("/cluster/")));
        for (number, Crash { images, acknowledged, step }) in crashes.iter().enumerate() {
            let folders = images.iter().map(|image| {
                let folder = tempfile::tempdir().unwrap();
                image.write(folder.path());
                folder
            });
            let folders: Vec<_> = folders.collect();
            let options = StoreOptions { maintain: false, ..StoreOptions::default() };
            let stores: Vec<_> =
                folders.iter().map(|folder| Arc::new(Store::open(folder.path(), &options).unwrap())).collect();
            for lost in 0..3 {
                let recovery =
                    Recovery::prepare(&stores[(lost + 1) % 3], &[Arc::clone(&stores[(lost + 2) % 3])]).unwrap();
                let losses = recovery.losses();
                // The one write that was on its way may have been kept too.
                let is_kept = losses.is_whole() && (*acknowledged..=acknowledged + 1).contains(&losses.kept_quads);
                assert!(
                    is_kept,
                    "crash {number} of seed {seed}, at {step}, without node {lost}: {acknowledged} {losses:?}"
                );
            }
        }
        // The members also start by themselves from what is left.
        let Crash { images, acknowledged, .. } = &crashes[crashes.len() * 2 / 3];
        let nodes = Nodes::start(0, &[]);
        for image in images {
            let node = nodes.reserve();
            std::fs::create_dir(nodes.folder(node)).unwrap();
            image.write(&nodes.folder(node));
            if node == 0 { nodes.restart(node) } else { nodes.rejoin(node, 0) }
        }
        let rows = eventually(|| nodes.rows(2, "SELECT * { ?s ?p [] }")).len() as u64;
        assert!((*acknowledged..=acknowledged + 1).contains(&rows));
    }
}
