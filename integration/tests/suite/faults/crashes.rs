//! Each kind of write, stopped or failed at each of its steps on the disk, beside a model.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use tropism_storage::{DiskStep, Operation, Shards, StoreOptions, WriteTarget};

use super::disk::{DiskImage, DiskModel};
use crate::support::{Fixture, seeds};

type ExpectedQuads = BTreeSet<String>;
type ActionOutcome = Result<(), Box<dyn std::error::Error>>;

struct ActionAttempt {
    /// What the store holds if the action has succeeded.
    after: ExpectedQuads,
    outcome: ActionOutcome,
}

#[derive(Clone, Copy, Debug)]
enum WriteAction {
    Commit,
    Merge,
    Load,
    LargeDelete,
    Derive,
    Sweep,
    Move,
    Reclaim,
}

const ACTIONS: [WriteAction; 8] = {
    use WriteAction::*;
    [Commit, Merge, Load, Derive, LargeDelete, Sweep, Move, Reclaim]
};

/// Sees each step of a store on its disk, and there takes images or makes it fail.
#[derive(Default)]
struct FaultInjector {
    disk: DiskModel,
    root: PathBuf,
    random: fastrand::Rng,
    /// While there is a list, each step adds what a crash before it would leave.
    images: Option<Vec<DiskImage>>,
    /// How many steps succeed before all fail, and whether one has.
    left: Option<usize>,
    has_failed: bool,
    previous: Option<(DiskStep, PathBuf)>,
}

impl FaultInjector {
    fn power_loss(&mut self) -> DiskImage {
        let random = &mut self.random;
        let kept = [0.0, 0.5, 0.9];
        let share = random.choice(kept).unwrap();
        self.disk.image(&self.root, Some(&mut || random.f64() < share))
    }

    fn see(&mut self, step: DiskStep, path: &Path) -> io::Result<()> {
        // One page of a volume is like the next.
        let is_new =
            self.previous.replace((step, path.into())) != Some((step, path.into())) || self.random.u8(..16) == 0;
        if is_new && let Some(mut images) = self.images.take() {
            images.extend([DiskImage::of(&self.root), self.power_loss()]);
            self.images = Some(images);
        }
        // A full disk still lets files be removed.
        if self.left == Some(0) && step != DiskStep::Remove {
            self.has_failed = true;
            if step == DiskStep::Sync {
                self.disk.fail_to_sync(path);
            }
            return Err(io::Error::other("no space left"));
        }
        self.left = self.left.map(|left| left.saturating_sub(is_new.into()));
        if step == DiskStep::Sync {
            self.disk.sync(path);
        }
        Ok(())
    }
}

/// A store under a fault injector, and the quads that it should have.
struct WatchedStore {
    fixture: Fixture,
    injector: Arc<Mutex<FaultInjector>>,
    model: ExpectedQuads,
    turn: u64,
}

fn settings() -> StoreOptions {
    StoreOptions { memory: 1 << 20, shards: 2, maintain: false, ..StoreOptions::default() }
}

fn content(fixture: &Fixture) -> ExpectedQuads {
    fixture.dump().iter().map(|quad| format!("{quad} .")).collect()
}

/// The quads of an image, which must be sound and take writes.
fn recovered(image: &DiskImage) -> ExpectedQuads {
    let folder = tempfile::tempdir().unwrap();
    image.write(folder.path());
    let fixture = Fixture::open(folder, settings(), Default::default());
    let quads = content(&fixture);
    assert_eq!(fixture.store.verify(&|| false).problems, [""; 0]);
    assert_eq!(fixture.update("INSERT DATA { :after :the :crash }").added, 1);
    quads
}

impl WatchedStore {
    fn new(seed: u64) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let injector = FaultInjector {
            root: folder.path().into(),
            random: fastrand::Rng::with_seed(seed),
            ..FaultInjector::default()
        };
        let injector = Arc::new(Mutex::new(injector));
        let own = Arc::clone(&injector);
        let settings = StoreOptions {
            watcher: Some(Arc::new(move |step, path| own.lock().unwrap().see(step, path))),
            ..settings()
        };
        Self {
            fixture: Fixture::open(folder, settings, Default::default()),
            injector,
            model: ExpectedQuads::new(),
            turn: 0,
        }
    }

    fn injector(&self) -> std::sync::MutexGuard<'_, FaultInjector> {
        self.injector.lock().unwrap()
    }

    /// Does what leaves an action work to do.
    fn prepare(&mut self, action: WriteAction) {
        let before: &[WriteAction] = match action {
            WriteAction::Merge => &[WriteAction::Commit],
            WriteAction::Derive | WriteAction::LargeDelete if self.model.len() < 300 => &[WriteAction::Load],
            WriteAction::Sweep if self.turn.is_multiple_of(4) => &[WriteAction::Load, WriteAction::LargeDelete],
            WriteAction::Reclaim if self.fixture.volumes().len() < 6 => &[
                WriteAction::Commit,
                WriteAction::Merge,
                WriteAction::Commit,
                WriteAction::Merge,
                WriteAction::Commit,
                WriteAction::Merge,
                WriteAction::Commit,
                WriteAction::Merge,
            ],
            _ => &[],
        };
        for &action in before {
            let ActionAttempt { after, outcome } = self.act(action);
            self.model = outcome.map(|()| after).unwrap();
        }
    }

    fn act(&mut self, action: WriteAction) -> ActionAttempt {
        self.turn += 1;
        let turn = self.turn;
        let mut after = self.model.clone();
        let mut add = |lines: Vec<String>| {
            after.extend(lines.iter().cloned());
            lines.join("\n")
        };
        let fixture = &mut self.fixture;
        let small = || (0..9).map(|n| format!("<urn:s{n}> <urn:p{turn}> \"{turn} {n:0>90}\" .")).collect();
        let outcome = match action {
            WriteAction::Commit => {
                fixture.try_update(&format!("INSERT DATA {{ {} }}", add(small()))).map(drop).map_err(Box::from)
            }
            WriteAction::Merge => fixture.store.merge().map_err(Box::from),
            WriteAction::Reclaim => fixture.store.reclaim().map_err(Box::from),
            WriteAction::Load => {
                let line =
                    |n| format!("<urn:s{}> <urn:q{}> \"loaded in turn {} as {n}\" <urn:g> .", n / 2, n % 2, turn % 3);
                fixture.load_bytes("data.nq", add((0..320).map(line).collect()).as_bytes()).map(drop).map_err(Box::from)
            }
            WriteAction::LargeDelete => {
                after.retain(|quad| !quad.ends_with("<urn:g> ."));
                fixture.try_update("DROP SILENT GRAPH :g").map(drop).map_err(Box::from)
            }
            WriteAction::Derive => derive(fixture),
            WriteAction::Sweep => sweep(fixture),
            WriteAction::Move => move_shards(fixture, turn),
        };
        ActionAttempt { after, outcome }
    }
}

fn derive(fixture: &mut Fixture) -> ActionOutcome {
    let adaptation = fixture.adapt(1 << 20, "groups");
    adaptation.tables()?.iter().try_for_each(|table| adaptation.drop_table(table.id))?;
    let patterns = fixture.plan("SELECT * { GRAPH :g { ?s :q0 'loaded in turn 1 as 0' ; :q1 ?b } }").patterns;
    let built = adaptation.build(&tropism_adapt::BuildRequest {
        patterns,
        searches: Vec::new(),
        queries: Vec::new(),
        techniques: None,
        pin: false,
    });
    fixture.stop(adaptation);
    let built = built?;
    // A build that made no table would leave nothing to crash in.
    if built.tables.is_empty() { Err(built.refusals.join("; ").into()) } else { Ok(()) }
}

fn sweep(fixture: &Fixture) -> ActionOutcome {
    let mut transaction = fixture.store.begin()?;
    let used = transaction.draft.snapshot()?.used_terms()?;
    transaction.draft.apply(Operation::Sweep(used.to_bytes()))?;
    Ok(transaction.commit().map(drop)?)
}

/// As a node does that builds its store anew from the copies of its shards.
fn move_shards(Fixture { store, .. }: &Fixture, turn: u64) -> ActionOutcome {
    let base = store.snapshot();
    let mut draft = store.draft(&base);
    draft.hold(Shards::ALL, false);
    base.copy_out(Shards::ALL, &mut |operation| draft.apply(operation))?;
    let attempt = tropism_storage::AttemptId { term: 1, sequence: turn };
    store.stage(attempt, draft, base.version().next())?;
    store.commit_staged(attempt)?;
    Ok(store.unstage_before(base.version().next().next())?)
}

#[test]
fn a_crash_or_a_power_loss_at_any_step_leaves_the_version_before_or_after() {
    for seed in seeds(1) {
        let mut watched = WatchedStore::new(seed);
        for action in ACTIONS {
            watched.prepare(action);
            watched.injector().images = Some(Vec::new());
            let ActionAttempt { after, outcome } = watched.act(action);
            let images = watched.injector().images.take().unwrap();
            outcome.unwrap();
            assert!(images.len() >= 4, "{action:?} did nothing");
            for (step, quads) in images.iter().map(recovered).enumerate() {
                assert!(quads == watched.model || quads == after, "seed {seed}, {action:?}, image {step}");
            }
            // Once the action has returned, even the loss of all that was not fsynced must keep it.
            let worst = watched.injector().disk.image(watched.fixture.folder.path(), Some(&mut || false));
            watched.model = after;
            assert!(recovered(&worst) == watched.model, "seed {seed}, after {action:?}");
        }
    }
}

#[test]
fn a_disk_that_fails_from_any_step_on_costs_that_write_alone_and_takes_the_next() {
    for (seed, action) in seeds(1).flat_map(|seed| ACTIONS.map(|action| (seed, action))) {
        let mut watched = WatchedStore::new(seed);
        // The disk fails one step later each time, until the action gets through.
        for good in 0.. {
            watched.prepare(action);
            watched.injector().left = Some(good);
            let ActionAttempt { after, outcome } = watched.act(action);
            match outcome {
                Ok(()) => watched.model = after,
                Err(error) => assert!(error.to_string().contains("no space left"), "{action:?} {good}: {error}"),
            }
            assert!(content(&watched.fixture) == watched.model, "{action:?} {good}");
            watched.injector().left = None;
            let has_failed = std::mem::take(&mut watched.injector().has_failed);
            // This commits once more, which must work and be durable now that the disk is sound.
            watched.prepare(WriteAction::Merge);
            let image = watched.injector().power_loss();
            assert!(
                recovered(&image) == watched.model && content(&watched.fixture) == watched.model,
                "{action:?} {good}"
            );
            if !has_failed {
                assert!(good >= 2, "{action:?} did nothing");
                break;
            }
        }
    }
}

#[test]
fn blocks_that_went_with_another_writes_failure_are_never_committed() {
    let watched = WatchedStore::new(0);
    let store = &watched.fixture.store;
    let mut transaction = store.begin().unwrap();
    let text: String = (0..999).map(|n| format!("<urn:s{n}> <urn:p> <urn:o> .\n")).collect();
    let documents = [Ok(tropism_storage::InputDocument::new("data.nt", text.as_bytes()))];
    tropism_storage::load(&mut transaction.draft, documents.into_iter(), &Default::default()).unwrap();
    watched.injector().left = Some(0);
    store.save_derived(Vec::new()).unwrap_err();
    watched.injector().left = None;
    assert!(transaction.commit().unwrap_err().to_string().contains("are lost: cannot write"));
    assert_eq!(watched.fixture.load_bytes("data.nt", text.as_bytes()).unwrap().added, 999);
}
