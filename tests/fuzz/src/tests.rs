//! Property tests of the fuzz target and of the other parsers of outside input. They are seeded, so they repeat.

use limpet_crds::{Quantity, format_bytes};
use limpet_operator::projection::gpu;
use proptest::{
    collection::vec,
    prelude::*,
    sample::{Index, select},
    test_runner::RngSeed,
};
use serde_json::{Value, json};

use super::feed;

const CONVERSATION: &str = include_str!("../seeds/conversation");
const PART_HEADERS: &[&str] = &["-", "1/1", "1/2", "2/2", "0/0", "3/2", "1/25", "x"];
const SUFFIXES: &[(&str, u64)] =
    &[("", 1), ("k", 1000), ("Mi", 1 << 20), ("G", 1_000_000_000), ("Gi", 1 << 30), ("e3", 1000)];
const QUANTITY_PIECES: &[&str] = &["9", "999999999", "0", ".", "e", "E", "-", "+", "i", "m", "Ei", "é", " "];
const GPU_RESOURCES: &[&str] =
    &["nvidia.com/gpu", "nvidia.com/gpu.shared", "nvidia.com/mig-1g.5gb", "amd.com/gpu", "gpu.intel.com/i915"];
const LABEL_KEYS: &[&str] = &[
    "nvidia.com/gpu.product",
    "nvidia.com/gpu.memory",
    "nvidia.com/gpu.count",
    "nvidia.com/gpu.replicas",
    "nvidia.com/gpu.sharing-strategy",
    "nvidia.com/gpu.compute.major",
    "nvidia.com/mig-1g.5gb.memory",
    "amd.com/gpu.vram",
    "amd.com/gpu.product-name",
    "gpu.intel.com/memory.max",
    "cloud.google.com/gke-accelerator",
    "cloud.google.com/gke-gpu-partition-size",
    "karpenter.k8s.aws/instance-gpu-memory",
    "gpu.nvidia.com/vram",
];
const LABEL_PIECES: &[&str] = &[
    "0",
    "2",
    "18446744073709551615",
    "-",
    "-MIG-",
    "1g.5gb",
    "-SHARED",
    "A100",
    "mps",
    "G",
    "gb",
    ".",
    "nvidia",
    "_",
];

/// One line of the seed.
#[derive(Clone, Debug)]
struct Line {
    kind: &'static str,
    part: &'static str,
    body: String,
}

fn seed_lines() -> Vec<Line> {
    let parse = |line: &'static str| {
        let (kind, rest) = line.split_once(' ').unwrap();
        let (part, body) = rest.split_once(' ').unwrap();
        Line { kind, part, body: body.into() }
    };
    CONVERSATION.lines().map(parse).collect()
}

/// Generates variations of a JSON value. Most keep each field's type, so that they still get past the JSON reader.
fn distorted(value: &Value) -> BoxedStrategy<Value> {
    let original = Just(value.clone());
    let same_type = match value {
        Value::Array(items) => items.iter().map(distorted).collect::<Vec<_>>().prop_map(Value::from).boxed(),
        Value::Object(fields) => {
            let fields: Vec<_> = fields.iter().map(|(name, field)| (Just(name.clone()), distorted(field))).collect();
            fields.prop_map(Value::from_iter).boxed()
        }
        Value::Number(_) => {
            let numbers = select(vec![0, 1, 2, 3, u32::MAX.into(), i64::MAX as u64, u64::MAX]);
            prop_oneof![5 => original, 1 => numbers.prop_map(Value::from)].boxed()
        }
        Value::String(_) => {
            let texts = select(vec![json!(""), json!("honest"), json!("rogue"), json!("\0"), json!("é".repeat(1000))]);
            prop_oneof![5 => original, 1 => texts].boxed()
        }
        Value::Bool(flag) => prop_oneof![5 => original, 1 => Just(json!(!flag))].boxed(),
        Value::Null => original.boxed(),
    };
    let other_type = select(vec![Value::Null, json!([]), json!({}), json!(-1), json!("x")]);
    prop_oneof![150 => same_type, 1 => other_type].boxed()
}

/// Generates variations of a line. Its part header varies independently of its body.
fn distorted_line(Line { kind, part, body }: Line) -> impl Strategy<Value = String> {
    let part = prop_oneof![10 => Just(part), 1 => select(PART_HEADERS)];
    let body = match serde_json::from_str(&body) {
        Ok(json) => distorted(&json).prop_map(|json| json.to_string()).boxed(),
        Err(_) => Just(body).boxed(),
    };
    (part, body).prop_map(move |(part, body)| format!("{kind} {part} {body}"))
}

fn handler_lines() -> impl Strategy<Value = String> {
    select(seed_lines().into_iter().filter(|line| line.kind == "handler").map(|line| line.body).collect::<Vec<_>>())
}

/// Generates text that is made of fewer than `limit` of the pieces.
fn text_of(pieces: &'static [&'static str], limit: usize) -> impl Strategy<Value = String> {
    vec(select(pieces), 0..limit).prop_map(|pieces| pieces.concat())
}

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(0), failure_persistence: None, ..ProptestConfig::default() }
}

#[test]
fn the_seed_reaches_every_kind_of_request() {
    let outcome = feed(CONVERSATION.as_bytes()).unwrap();
    assert!(outcome.history_entries >= 10, "{outcome:?}");
    assert_eq!((outcome.writes, outcome.rejections, outcome.acknowledged_parts, outcome.grants), (3, 3, 1, 1));
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn nothing_that_a_worker_sends_reaches_the_run_of_another(
        mut lines in seed_lines().into_iter().map(distorted_line).collect::<Vec<_>>(),
        one: Index,
        other: Index,
    ) {
        let count = lines.len();
        lines.swap(one.index(count), other.index(count));
        let outcome = feed(lines.join("\n").as_bytes());
        prop_assert!(outcome.is_ok(), "{outcome:?}");
    }
}

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn a_handlers_line_that_names_its_call_never_costs_the_other_calls(
        message in handler_lines().prop_flat_map(|line| distorted(&serde_json::from_str(&line).unwrap())),
    ) {
        let parsed = limpet_agent::parse_handler_line(&message.to_string());
        prop_assert!(parsed.is_ok() || !message["id"].is_u64());
    }

    #[test]
    fn a_handlers_truncated_line_is_an_error(line in handler_lines(), end: Index) {
        prop_assert!(limpet_agent::parse_handler_line(&line[..end.index(line.len())]).is_err());
    }

    #[test]
    fn a_quantity_reads_as_it_was_written(count in 0..100_000_u64, (suffix, unit) in select(SUFFIXES)) {
        let with_suffix = Quantity::new(format!("{count}{suffix}"));
        prop_assert_eq!(with_suffix.units(), Ok(count * unit));
        let decimal = Quantity::new(format!("{}.{:03}", count / 1000, count % 1000));
        prop_assert_eq!(decimal.thousandths(), Ok(count));
        // It is cut after one decimal, so that a card never looks larger than it is.
        let shown = Quantity::new(format_bytes(count * unit)).units().unwrap();
        prop_assert!((count * unit * 9 / 10..=count * unit).contains(&shown));
    }

    #[test]
    fn noise_is_rejected_or_reads_consistently_as_a_quantity(noise in text_of(QUANTITY_PIECES, 8)) {
        let quantity = Quantity::new(&noise);
        if let (Ok(units), Ok(thousandths)) = (quantity.units(), quantity.thousandths()) {
            prop_assert!(noise.contains(['9', '0']) && units.abs_diff(thousandths / 1000) <= 1);
        }
    }

    #[test]
    fn whatever_a_nodes_labels_say_a_worker_has_the_gpus_that_it_asked_for(
        labels in vec((select(LABEL_KEYS), text_of(LABEL_PIECES, 4)), 8),
        resource in select(GPU_RESOURCES),
    ) {
        let node = json!({"metadata": {"labels": Value::from_iter(labels)}, "status": {"allocatable": {resource: "4"}}});
        let container = json!({"name": "a", "resources": {"limits": {resource: "3"}}});
        let node = serde_json::from_value(node).unwrap();
        let found = gpu::container_gpus(&serde_json::from_value(container).unwrap(), &node).unwrap();
        prop_assert!(found.count == 3 && resource.contains(&found.vendor));
        prop_assert!(found.memory.is_none_or(|memory| memory != "0Gi"));
        prop_assert!(found.model.is_none_or(|model| !model.is_empty()));
    }
}
