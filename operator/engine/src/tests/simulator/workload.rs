//! A random cluster, and random runs that use the whole language.

use std::{collections::BTreeSet, time::Duration};

use serde_json::{Value, json};

use super::{
    World,
    batches::BATCHED_TASK,
    worker,
    world::{SECOND, SimEvent},
};
use crate::WorkerFacts;

/// The limits that all runs share. [`super::audit`] counts against them.
pub const CONCURRENCY: usize = 2;
pub const STARTS_PER_SECOND: usize = 2;
pub const RUNS_AT_ONCE: usize = 2;
pub const MEMO_AGE: Duration = Duration::from_secs(12);

/// Adds workers, templates and runs. Returns the runs that have no cause to fail unless a worker is lost.
pub fn populate(world: &mut World) -> Vec<String> {
    if world.one_in(10) {
        world.operator.settings.soft_affinity = false;
        world.start_operator();
    }
    for number in 0..world.rng.u32(1..5) {
        // The first can serve any run.
        let (gpus, role) =
            if number == 0 { (2, "a") } else { (world.rng.u32(..3), if world.rng.bool() { "a" } else { "b" }) };
        let facts = WorkerFacts {
            labels: [("role".into(), role.into())].into(),
            slots: world.rng.u32(1..4),
            max_runs: world.rng.u32(1..4),
            cached_runs: [1, 2, 100][world.rng.usize(..3)],
            cached_keys: world.rng.u32(1..3),
            ..worker(&format!("w-{number}"), gpus)
        };
        world.add_worker(facts);
        if !world.one_in(6) {
            let size = world.rng.u32(1..5);
            let wait = if world.one_in(4) { world.millis(1..800) } else { Duration::ZERO };
            world.take_batches(number as usize, size, wait);
        }
    }
    let work = |name: &str| json!({"name": name, "task": "work", "input": {"ms": 300, "leaves": true}});
    let mut limited = work("limited");
    limited["concurrency"] = json!({"key": "${params.family}", "limit": 1});
    world.add_template(
        "child",
        &json!({"params": {"events": [], "family": "none"}, "steps": [work("one"), limited], "finally": [work("tidy")]}),
    );
    let inner = json!({"name": "inner", "workflow": {"template": "child", "params": {"family": "${params.family}"}}});
    world.add_template("parent", &json!({"steps": [inner]}));
    // Under a parent that is not sticky, each of these gets a binding of its own.
    for sticky in ["soft", "hard"] {
        let mut load = work("load");
        load["replay"] = json!(true);
        let mut serve = work("serve");
        serve["dependsOn"] = json!(["load"]);
        let steps = json!([load, serve, {"name": "rest", "dependsOn": ["serve"], "sleep": "3s"}, {"name": "end", "dependsOn": ["rest"], "script": "-"}]);
        let persists = world.one_in(3);
        world.add_template(
            sticky,
            &json!({"sticky": sticky, "timeout": "20m", "onStateLoss": "continue", "persistWorkspace": persists, "steps": steps}),
        );
    }
    if world.one_in(4) {
        let event = json!({"name": "upload", "batch": {"size": 2, "timeout": "2s"}});
        world.add_trigger("batch", json!({"template": "child", "params": {"events": "${events}"}, "event": event}));
        for number in 0..5 {
            let at = world.millis(1..20_000);
            world.after(at, SimEvent::Publish("upload", json!(number)));
        }
    }
    // Steps share a batch only if their runs are alike, and wait at the same time.
    let alike = world.one_in(3).then(|| Shape::random(world));
    (0..world.rng.u32(1..7)).filter_map(|number| add_run(world, format!("run-{number}"), alike)).collect()
}

/// Checks that every event is in exactly one run, whatever became of the operator.
pub fn check_firings(world: &World) {
    let fired = world
        .workflows
        .values()
        .filter(|it| it.spec.template.is_some())
        .flat_map(|it| it.spec.params["events"].as_array().unwrap());
    let mut fired: Vec<_> = fired.map(|number| number.as_u64().unwrap()).collect();
    fired.sort_unstable();
    let sent: BTreeSet<_> =
        world.store.events.iter().filter(|it| it.name == "upload").map(|it| it.data.as_u64().unwrap()).collect();
    assert_eq!(fired, Vec::from_iter(sent), "the runs of the Trigger do not hold each event once");
}

/// What a run asks of its workers.
#[derive(Clone, Copy)]
struct Shape {
    gpus: u32,
    gib: u32,
}

impl Shape {
    fn random(world: &mut World) -> Self {
        Self { gpus: world.rng.u32(..3), gib: [0, 0, 3, 6][world.rng.usize(..4)] }
    }
}

/// A run that is being generated.
struct Draft<'a> {
    world: &'a mut World,
    name: String,
    created: Duration,
    /// What its steps need, as each one's input tells the audit.
    needs: Value,
    may_fail: bool,
    uses_store: bool,
    mostly_batches: bool,
    /// The steps whose artifact and output a later step can count on.
    producers: Vec<String>,
}

/// Schedules a random run. Returns its name if it has no cause to fail.
fn add_run(world: &mut World, name: String, alike: Option<Shape>) -> Option<String> {
    let created = world.millis(0..if alike.is_some() { 1500 } else { 10_000 });
    let Shape { gpus, gib } = alike.unwrap_or_else(|| Shape::random(world));
    let role = [Some("a"), Some("a"), None, None, None, None, None, Some("b")][world.rng.usize(..8)];
    let sticky = ["none", "soft", "hard", if alike.is_some() { "none" } else { "hard" }][world.rng.usize(..4)];
    let uses_store = world.rng.bool();
    let mut draft = Draft {
        world,
        name,
        created,
        needs: json!({"role": role, "gpus": gpus, "gib": gib}),
        may_fail: role == Some("b"),
        uses_store,
        mostly_batches: alike.is_some(),
        producers: Vec::new(),
    };
    let mut spec = json!({
        "sticky": sticky,
        // A hard run that waits for a permit keeps its room, which the holder of the permit may need unless it is hard
        // too.
        "params": {"family": sticky},
        "timeout": if role == Some("b") { "30s" } else { "20m" },
        "stickyWait": "1s",
        "resources": {"memory": format!("{gib}Gi"), "gpu": {"count": gpus}},
        "affinity": role.map_or(json!({}), |role| json!({"role": role})),
        "steps": (0..draft.world.rng.usize(1..6)).map(|position| draft.step(position)).collect::<Vec<_>>(),
    });
    if uses_store && sticky != "none" && !draft.world.one_in(4) {
        spec["persistWorkspace"] = json!(true);
    }
    if uses_store && draft.world.rng.bool() {
        spec["steps"].as_array_mut().unwrap().push(draft.memoized_step());
    }
    let key = format!("key-{}", draft.world.rng.u32(..3));
    let team = format!("team-{}", draft.world.rng.u32(..3));
    let limit = json!({"key": "runs", "limit": RUNS_AT_ONCE});
    for (odds, field, value, may_fail) in [
        (3, "stickyKey", json!(key), false),
        (5, "stickyTTL", json!("2s"), false),
        (2, "fairnessKey", json!(team), false),
        (4, "fairnessWeight", json!(3), false),
        (6, "priority", json!(5), false),
        (
            4,
            "finally",
            json!([{"name": "last", "script": "-", "timeout": "10m", "input": {"needs": draft.needs}}]),
            false,
        ),
        (3, "concurrency", limit, false),
        (8, "idempotencyKey", json!("once"), true),
        (8, "timeout", json!("5s"), true),
        (8, "onStateLoss", json!("restart"), true),
        (10, "onStateLoss", json!("fail"), true),
        (4, "onStateLoss", json!("continue"), false),
    ] {
        if draft.world.one_in(odds) {
            spec[field] = value;
            draft.may_fail |= may_fail;
        }
    }
    draft.world.after(created, SimEvent::Create(draft.name.clone(), spec));
    if draft.world.one_in(10) {
        draft.may_fail = true;
        draft.edit(1..10_000, json!({"cancel": true}));
    }
    if draft.world.one_in(8) {
        draft.edit(1..3000, json!({"paused": true}));
        draft.edit(3000..9000, json!({"paused": false}));
    }
    (!draft.may_fail).then_some(draft.name)
}

/// Makes a step call the task that takes batches. Most such steps are fan-outs, some over several models.
fn make_batched(world: &mut World, step: &mut Value) {
    step["task"] = json!(BATCHED_TASK);
    step["input"]["model"] = json!(usize::from(world.one_in(5)));
    if step.get("repeat").is_some() || world.one_in(3) {
        return;
    }
    step["forEach"] = (0..world.rng.u32(1..14)).collect();
    step["input"]["item"] = json!("${item}");
    step["input"]["ms"] = json!(world.rng.u32(1..1500));
    for (odds, field, value) in [(4, "parallelism", json!(5)), (6, "when", json!("${item % 3 != 1}"))] {
        if world.one_in(odds) {
            step[field] = value;
        }
    }
    if world.one_in(4) {
        step["input"]["model"] = json!("${item % 2}");
    }
}

impl Draft<'_> {
    fn edit(&mut self, millis: std::ops::Range<u64>, change: Value) {
        let at = self.created + self.world.millis(millis);
        self.world.after(at, SimEvent::Edit(self.name.clone(), change));
    }

    fn step(&mut self, position: usize) -> Value {
        let name = format!("s{position}");
        let call = |template| json!({"template": template, "params": {"family": "${params.family}"}});
        let mut step = match self.world.rng.u32(..16) {
            0 => json!({"sleep": format!("{}ms", self.world.rng.u32(1..6000))}),
            1 => {
                self.edit(1..15_000, json!({"approvals": {&name: {"approved": true}}}));
                json!({"approval": {}})
            }
            2 => {
                self.edit(1..15_000, json!({"signals": {&name: {}}}));
                json!({"waitFor": {"signal": name}})
            }
            3 => {
                let at = self.created + SECOND + self.world.millis(0..15_000);
                self.world.after(at, SimEvent::Publish("ready", json!(self.name)));
                json!({"waitFor": {"event": "ready", "match": "${event == workflow.name}"}})
            }
            4 => json!({"workflow": call("parent"), "concurrency": {"key": "${params.family}", "limit": 1}}),
            5 => json!({"workflow": call("child"), "forEach": "${[1, 2]}"}),
            6 => json!({"workflow": {"template": "soft"}}),
            7 => json!({"workflow": {"template": "hard"}}),
            _ => self.work(),
        };
        step["name"] = json!(name);
        step["dependsOn"] = (0..position).filter(|_| self.world.rng.bool()).map(|other| format!("s{other}")).collect();
        if self.uses_store && step.get("input").is_some() {
            self.add_files(&mut step);
        }
        step
    }

    /// Lets a step that runs on a worker read the results of an earlier one, and store its own.
    fn add_files(&mut self, step: &mut Value) {
        if let Some(producer) = self.world.rng.choice(&self.producers) {
            if !step["dependsOn"].as_array().unwrap().contains(&json!(producer)) {
                step["dependsOn"].as_array_mut().unwrap().push(json!(producer));
            }
            step["input"]["file"] = json!(format!("${{steps.{producer}.artifacts.out}}"));
            let inside = if self.world.rng.bool() { ".attempt" } else { "" };
            step["input"]["value"] = json!(format!("${{steps.{producer}.output{inside}}}"));
        }
        step["artifacts"] = json!({"out": "out.bin"});
        step["input"]["large"] = json!(self.world.rng.bool());
        if ["forEach", "when", "continueOnError"].iter().all(|field| step.get(field).is_none()) {
            self.producers.push(step["name"].as_str().unwrap().into());
        }
    }

    /// Returns a step that has equals in other runs.
    fn memoized_step(&mut self) -> Value {
        let mut step = json!({
            "name": "memoized",
            "task": "work",
            "input": {"ms": 1500, "large": true},
            "artifacts": {"out": "out.bin"},
            "memoize": {"maxAge": format!("{}s", MEMO_AGE.as_secs())},
        });
        match self.world.rng.choice([None, None, Some("one"), Some("one"), Some("another")]).unwrap() {
            Some(key) => {
                step["memoize"]["key"] = json!(key);
                step["input"]["identity"] = json!(key);
                step["input"]["needs"] = self.needs.clone();
            }
            None => {
                step["sticky"] = json!("none");
                step["input"]["identity"] = json!("no key");
            }
        }
        step
    }

    fn work(&mut self) -> Value {
        let world = &mut *self.world;
        let input =
            json!({"ms": world.rng.u32(1..4000), "loadMs": 500, "leaves": world.rng.bool(), "needs": self.needs});
        let mut step = if self.mostly_batches || world.rng.bool() {
            json!({"task": "work", "input": input})
        } else {
            json!({"script": "-", "input": input})
        };
        match world.rng.u32(..12) {
            0 => step["forEach"] = json!("${[1, 2, 3, 4]}"),
            1 => step["repeat"] = json!({"until": "${output.round >= 2}", "limit": 5, "delay": "300ms"}),
            2 => {
                step["sticky"] = json!("none");
                step["input"]["needs"] = Value::Null;
            }
            3..=6 => step["replay"] = json!(true),
            7 => step["when"] = json!("${false}"),
            _ => {}
        }
        if world.one_in(if self.mostly_batches { 1 } else { 6 }) && step.get("task").is_some() {
            make_batched(world, &mut step);
        }
        match world.rng.u32(..16) {
            0 | 1 => {
                step["retry"] = json!({"limit": 2, "backoff": "500ms"});
                step["input"]["fails"] = json!(2);
            }
            2 => {
                step["continueOnError"] = json!(true);
                step["input"]["fails"] = json!(99);
            }
            3 => {
                self.may_fail = true;
                step["input"]["fails"] = json!(99);
            }
            4 => {
                self.may_fail = true;
                step["timeout"] = json!("2s");
            }
            _ => {}
        }
        if world.one_in(4) {
            step["concurrency"] = json!({"key": "shared", "limit": CONCURRENCY});
        }
        if world.one_in(5) {
            step["rateLimit"] = json!({"key": "shared", "limit": STARTS_PER_SECOND, "per": "1s"});
        }
        step
    }
}
