//! Measures what files, saved workspaces and large values cost.
//!
//! - A transfer is timed inside the steps, from the end of the one that has the files to the start of the one on another
//!   worker that reads them. The baseline is [`S3Server::copy`] of the same bytes. The two take turns to go first.
//! - The save of an unchanged workspace is the median hand-off along a chain with `persistWorkspace`, less that of the
//!   same chain without it. The baseline is a `find` over the same files, which only prints their names.
//! - For large values, the runtime's memory after a fan-out is compared with that after one of a quarter of the size.

use std::{
    fs,
    io::Write,
    path::Path,
    process::{Command, Stdio},
    time::Instant,
};

use anyhow::{Context, ensure};
use limpet_store::Backend;
use serde_json::json;

use crate::{
    Scale,
    figure::{Figure, Target, median},
    hand_off::take_times,
    memory::{peak_memory_of_processes, resident_mib},
    plain_transfer::S3Server,
    rig::{Rig, chain, pool},
    server::server_with_store,
};

const MIB: usize = 1 << 20;
const SMALL_FILE_BYTES: usize = 4096;
const AGENT_BUDGET_MIB: f64 = 64.0;

/// Writes a file of random bytes, which no store can compress or skip.
fn write_random(path: &Path, size: usize) -> anyhow::Result<()> {
    let mut file = fs::File::create(path)?;
    let mut block = vec![0; size.min(MIB)];
    for _ in 0..size / block.len() {
        fastrand::fill(&mut block);
        file.write_all(&block)?;
    }
    Ok(())
}

fn write_small_files(directory: &Path, count: usize) -> anyhow::Result<()> {
    fs::create_dir_all(directory)?;
    (0..count).try_for_each(|number| write_random(&directory.join(number.to_string()), SMALL_FILE_BYTES))
}

/// Writes out what earlier work has left in memory, so that the next measurement does not wait for it.
fn sync() -> anyhow::Result<()> {
    ensure!(Command::new("sync").status()?.success(), "sync failed");
    Ok(())
}

/// Moves a path from one new worker to another, and back to where it was. Returns the seconds of the transfer, and the
/// most memory that either agent had, in MiB.
async fn hand_over(path: &Path, backend: Option<Backend>) -> anyhow::Result<(f64, f64)> {
    let (server, _store) = server_with_store(backend).await?;
    let mut rig = Rig::start(&server, 2, &pool(json!({}))?).await?;
    let times = server.directory.path().join("times");
    let env = json!({"DATA": path, "BENCH": std::env::current_exe()?, "TIMES": times});
    let send = json!({
        "name": "send", "affinity": {"number": "0"}, "env": env, "artifacts": {"data": "data"},
        "script": r#"mv "$DATA" data && sync && "$BENCH" stamp "$TIMES""#,
    });
    let mut receive = json!({
        "name": "receive", "affinity": {"number": "1"}, "env": env, "dependsOn": ["send"],
        "script": r#""$BENCH" stamp "$TIMES" && mv "$RECEIVED" "$DATA""#,
    });
    receive["env"]["RECEIVED"] = json!("${steps.send.artifacts.data}");
    rig.run([&json!({"steps": [send, receive]})], 1).await?;

    let processes = peak_memory_of_processes(&server.directory.path().display().to_string());
    let agents = processes.into_iter().filter(|(command, _)| command.starts_with("limpet-agent serve"));
    let peak = agents.map(|(_, mib)| mib).reduce(f64::max).context("no agent is running")?;
    rig.stop().await;
    let [sent, received] = take_times(&times)?[..] else { anyhow::bail!("a step did not run exactly once") };
    Ok(((received - sent) / 1000.0, peak))
}

/// Returns the seconds of Limpet's transfer and of the plain one, and the agents' peak memory.
async fn compare(s3: &S3Server, path: &Path, is_limpet_first: bool) -> anyhow::Result<(f64, f64, f64)> {
    let plain = async {
        let directory = tempfile::tempdir_in("/var/tmp")?;
        sync()?;
        s3.copy(path, &directory.path().join("copy")).await
    };
    let limpet = hand_over(path, Some(s3.backend()?));
    if is_limpet_first {
        let (seconds, peak) = limpet.await?;
        Ok((seconds, plain.await?, peak))
    } else {
        let plain = plain.await?;
        let (seconds, peak) = limpet.await?;
        Ok((seconds, plain, peak))
    }
}

pub async fn transfers(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let mebibytes = scale.pick(2048, 20);
    let count = scale.pick(20_000, 50);
    let beside = "plain parallel transfer";
    let mut large =
        Figure::new(format!("{mebibytes} MiB between two workers, through S3"), beside, "s", Target::AtMost(1.25));
    let mut on_volume =
        Figure::new("The same through the store's volume", "the same plain transfer", "s", Target::Report);
    let mut small =
        Figure::new(format!("{count} small files between two workers, through S3"), beside, "s", Target::AtMost(0.5));
    let mut memory = Figure::new("Agent's peak memory in those transfers", "budget", "MiB", Target::AtMost(1.0));

    for round in 0..scale.pick(4, 1) {
        let directory = tempfile::tempdir_in("/var/tmp")?;
        let [file, files, copy] = ["file", "files", "copy"].map(|name| directory.path().join(name));
        write_random(&file, mebibytes * MIB)?;
        write_small_files(&files, count)?;

        let s3 = S3Server::start().await?;
        // The first large transfer through a new server can take twice as long as the next.
        s3.copy(&file, &copy).await?;
        fs::remove_file(&copy)?;
        let (seconds, plain, large_peak) = compare(&s3, &file, round % 2 == 0).await?;
        large.rounds.push((seconds, plain));
        let (seconds, plain_small, small_peak) = compare(&s3, &files, round % 2 == 0).await?;
        small.rounds.push((seconds, plain_small));
        s3.stop().await;

        let (seconds, volume_peak) = hand_over(&file, None).await?;
        on_volume.rounds.push((seconds, plain));
        memory.rounds.push((large_peak.max(small_peak).max(volume_peak), AGENT_BUDGET_MIB));
    }
    Ok(vec![large, on_volume, small, memory])
}

pub async fn unchanged_workspace(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let directories = scale.pick(100, 2);
    let length = scale.pick(100, 4);
    let (server, _store) = server_with_store(None).await?;
    let mut rig = Rig::start(&server, 1, &pool(json!({}))?).await?;
    let [tree, times] = ["tree", "times"].map(|name| server.directory.path().join(name));
    (0..directories).try_for_each(|number| write_small_files(&tree.join(number.to_string()), 100))?;

    let mut spec = chain(length, |index| match index {
        0 => json!({"script": r#"cp -R "$TREE" . && sync"#, "env": {"TREE": tree}}),
        _ if index + 1 == length => json!({"task": "stamp", "input": {"save_to": times}}),
        _ => json!({"task": "stamp"}),
    });
    let measure = format!("Saving an unchanged workspace of {} files", directories * 100);
    let mut figure = Figure::new(measure, "find", "ms", Target::AtMost(2.0));
    for _ in scale.rounds() {
        let mut hand_offs = Vec::new();
        for persists in [false, true] {
            spec["persistWorkspace"] = json!(persists);
            rig.run([&spec], 1).await?;
            hand_offs.push(median(&take_times(&times)?));
            sync()?;
        }
        let mut finds = Vec::new();
        for _ in 0..length {
            let start = Instant::now();
            ensure!(Command::new("find").arg(&tree).stdout(Stdio::null()).status()?.success(), "find failed");
            finds.push(start.elapsed().as_secs_f64() * 1000.0);
        }
        figure.rounds.push((hand_offs[1] - hand_offs[0], median(&finds)));
    }
    rig.stop().await;
    Ok(vec![figure])
}

pub async fn large_values(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let items = scale.pick(2000, 4);
    let (server, _store) = server_with_store(None).await?;
    let mut rig = Rig::start(&server, 1, &pool(json!({"slots": 4}))?).await?;
    let mut resident_after = async |size: usize| {
        let each = json!({"name": "each", "task": "text", "forEach": (0..items).collect::<Vec<_>>(), "input": {"item": "${item}", "size": size}});
        let all = json!({"name": "all", "dependsOn": ["each"], "task": "expect", "input": {"texts": "${steps.each.output}", "size": items * size}});
        rig.run([&json!({"steps": [each, all]})], 1).await?;
        resident_mib(Path::new("/proc/self")).context("cannot read this process's memory")
    };
    let smaller = 64 << 10;
    let larger = 256 << 10;
    // The first run only lets the allocator reach its steady state.
    resident_after(smaller).await?;
    let before = resident_after(smaller).await?;
    let after = resident_after(larger).await?;
    rig.stop().await;
    let measure = format!("Runtime's memory after passing on {} MiB of outputs", items * larger / MIB);
    let beside = format!("after {} MiB", items * smaller / MIB);
    Ok(vec![Figure::new(measure, beside, "MiB", Target::Report).with_round(after, before)])
}
