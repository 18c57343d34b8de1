//! Starts the handler, checks its health, and restarts it whenever it ends.

use std::{
    env, fs, io,
    process::Stdio,
    sync::Arc,
    time::{Duration, Instant},
};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::StreamExt;
use limpet_protocol::{HandlerConfig, Health, MAX_CHECKPOINT_BYTES, MAX_STORED_OUTPUT_BYTES};
use tokio::{
    net::{UnixListener, unix::OwnedReadHalf},
    time::{sleep, timeout},
};
use tokio_util::codec::{FramedRead, LinesCodec};

use super::{check_health, python, server};
use crate::{
    agent::Agent,
    connection::{
        Announced, Connection, Termination, TerminationReason, Transport,
        http_client::Client,
        wire::{self, FromHandler},
    },
    lock,
    log_forwarder::LogForwarder,
    process::{Launch, Program, Tree},
    truncate_chars,
};

const HEALTH_INTERVAL: Duration = Duration::from_secs(2);
const INITIAL_BACKOFF: Duration = Duration::from_millis(500);
/// The longest backoff. It is also how long a handler must serve for the backoff to be reset.
const MAX_BACKOFF: Duration = Duration::from_secs(60);
const MAX_LINE_BYTES: usize = 2 * MAX_STORED_OUTPUT_BYTES;
/// The limits on the task names and cache keys that a handler announces, which keep a heartbeat small.
const MAX_NAMES: usize = 1000;
const MAX_NAME_CHARS: usize = 253;

type Lines = FramedRead<OwnedReadHalf, LinesCodec>;

/// Keeps the pool's handler running, if it has one, until the agent shuts down.
pub async fn supervise(agent: Arc<Agent>) {
    let Some(config) = &agent.config.handler else { return };
    let policy =
        ExponentialBuilder::new().with_min_delay(INITIAL_BACKOFF).with_max_delay(MAX_BACKOFF).without_max_times();
    let mut delays = policy.build();
    while !agent.shutdown.is_cancelled() {
        let (fault, served) = match run_incarnation(&agent, config).await {
            Ok(end) => end,
            Err(error) => (Some(("SetupFailed", format!("the handler could not start: {error}"))), Duration::ZERO),
        };
        if served > MAX_BACKOFF {
            delays = policy.build();
        }
        if let Some((reason, message)) = fault {
            let backoff = delays.next().unwrap_or(MAX_BACKOFF);
            tracing::warn!(?backoff, "{message}");
            agent.handler.send_modify(|state| {
                state.health = Health::Unhealthy { reason: reason.into(), message };
                if let Some(count) = &mut state.failed_starts {
                    *count = count.saturating_add(1);
                }
            });
            agent.shutdown.run_until_cancelled(sleep(backoff)).await;
        }
    }
}

/// Runs one handler process until it has exited.
///
/// Returns the reason and message of its fault, if it had one, and for how long it served.
async fn run_incarnation(
    agent: &Agent,
    config: &HandlerConfig,
) -> io::Result<(Option<(&'static str, String)>, Duration)> {
    let client = config.http.as_ref().map(Client::new).transpose().map_err(io::Error::other)?;
    let (listener, launch) = prepare_launch(agent, config)?;
    let mut tree = Tree::start(&launch, Stdio::piped).await?;
    let logs = LogForwarder::start(&mut tree, agent.printer("handler"), None);

    let limit = Duration::from_millis(config.setup_timeout_ms);
    let handshake = tokio::select! {
        result = timeout(limit, wait_for_handshake(client, &listener)) => match result {
            Ok(handshake) => handshake,
            Err(_) => {
                let cause = format!("was not ready within its setupTimeout of {limit:?}");
                Err(TerminationReason::faulty("SetupTimeout", cause))
            }
        },
        _ = tree.wait() => Err(TerminationReason::exited("SetupFailed")),
        () = agent.shutdown.cancelled() => Err(TerminationReason::planned("was shut down")),
    };
    let ready_at = Instant::now();
    let (reason, connection) = match handshake {
        Ok((transport, lines, announced)) => {
            let connection = Arc::new(Connection::new(transport, tree.view(), logs.router.clone()));
            let reason = tokio::select! {
                reason = serve(agent, &connection, lines, announced) => reason,
                // An HTTP server has no socket whose closing would show that it has exited.
                _ = tree.wait(), if config.http.is_some() => TerminationReason::exited("Crashed"),
            };
            (reason, Some(connection))
        }
        Err(reason) => (reason, None),
    };

    lock(&agent.warm_keys).clear();
    agent.handler.send_modify(|state| {
        state.restarts += 1;
        state.connection = None;
        if state.health == Health::Ready {
            state.health = Health::Starting;
        }
    });
    let exited_by_itself = reason.cause.is_none();
    if exited_by_itself {
        // The handler is already exiting. A signal now would hide its own exit code.
        let _ = timeout(Duration::from_secs(1), tree.wait()).await;
    }
    let exit = tree.stop().await;
    agent.shut_down_if_keeper_killed(&exit);
    let message = match reason.cause {
        Some(cause) => format!("the handler {cause}"),
        None if agent.shutdown.is_cancelled() => format!("the handler {exit}"),
        None => logs.finish_and_append_last_line(format!("the handler {exit}")).await,
    };
    if let Some(connection) = connection {
        let _ = connection.termination.set(Termination { message: message.clone(), exited_by_itself });
    }
    Ok((reason.fault.map(|fault| (fault, message)), ready_at.elapsed()))
}

/// Installs the Python helper, listens on the handler's socket, and describes the process to start.
fn prepare_launch(agent: &Agent, config: &HandlerConfig) -> io::Result<(UnixListener, Launch)> {
    let python_dir = agent.config.scratch.join("python");
    let socket = agent.config.scratch.join("handler.sock");
    python::install(&python_dir)?;
    // The socket file does not exist before the first start.
    let _ = fs::remove_file(&socket);
    let listener = UnixListener::bind(&socket)?;

    let python_path = match env::var("PYTHONPATH") {
        Ok(inherited) if !inherited.is_empty() => format!("{}:{inherited}", python_dir.display()),
        _ => python_dir.display().to_string(),
    };
    let limpet_env = [
        ("LIMPET_SOCKET", socket.display().to_string()),
        ("LIMPET_SLOTS", agent.config.slots.to_string()),
        ("LIMPET_CACHE_KEYS", config.cache_keys.to_string()),
        ("LIMPET_MAX_OUTPUT_BYTES", MAX_STORED_OUTPUT_BYTES.to_string()),
        ("LIMPET_MAX_CHECKPOINT_BYTES", MAX_CHECKPOINT_BYTES.to_string()),
        ("PYTHONPATH", python_path),
        ("PYTHONUNBUFFERED", "1".into()),
    ];
    let mut env = agent.common_env();
    env.extend(limpet_env.map(|(name, value)| (name.into(), value)));
    Ok((listener, Launch { program: Program::Command(config.command.clone()), env, hidden: Vec::new(), folder: None }))
}

/// Waits until an HTTP server is ready, or until any other handler has connected and sent its `ready` message.
///
/// Returns the transport, the reading half of the socket if there is one, and what the handler serves.
async fn wait_for_handshake(
    client: Option<Client>,
    listener: &UnixListener,
) -> Result<(Transport, Option<Lines>, Announced), TerminationReason> {
    if let Some(client) = client {
        server::wait_until_ready(&client).await;
        return Ok((Transport::Http(client), None, Announced::default()));
    }
    let failed = |cause| TerminationReason::faulty("SetupFailed", cause);
    let (socket, _) = listener.accept().await.map_err(|error| failed(format!("could not connect: {error}")))?;
    let (reader, writer) = socket.into_split();
    let mut lines = FramedRead::new(reader, LinesCodec::new_with_max_length(MAX_LINE_BYTES));
    match read_message(&mut lines, "SetupFailed").await? {
        FromHandler::Ready(ready) if ready.protocol == wire::VERSION => {
            if let Some(task) = ready.batches.keys().find(|task| !ready.tasks.contains(task)) {
                return Err(failed(format!("announced batches for {task}, which is not one of its tasks")));
            }
            let mut announced = Announced { tasks: truncate_names(ready.tasks), ..Announced::default() };
            for (task, settings) in ready.batches.into_iter().filter(|(task, _)| announced.tasks.contains(task)) {
                let invalid = |problem| failed(format!("announced invalid batches for the task {task}: {problem}"));
                let batching = settings.check().map_err(invalid)?;
                announced.batches.insert(task, batching);
            }
            Ok((Transport::Socket { writer, supports: ready.supports }, Some(lines), announced))
        }
        FromHandler::Ready(ready) => Err(failed(format!("speaks protocol {}, not {}", ready.protocol, wire::VERSION))),
        _ => Err(failed("did not begin with a ready message".into())),
    }
}

/// Publishes the connection, dispatches the handler's messages and checks its health.
///
/// Returns when the handler has exited or must be stopped.
async fn serve(
    agent: &Agent,
    connection: &Arc<Connection>,
    lines: Option<Lines>,
    announced: Announced,
) -> TerminationReason {
    let dispatch_messages = async {
        let Some(mut lines) = lines else { return std::future::pending().await };
        loop {
            let message = read_message(&mut lines, "Crashed").await?;
            if let Some(id) = message.call_id() {
                connection.deliver(id, message);
            } else if let FromHandler::Warm { keys } = message {
                lock(&agent.warm_keys).set_cached(truncate_names(keys));
            }
        }
    };
    let check = async || match &connection.client {
        Some(client) => server::check_health(client, connection).await,
        None => check_health(connection).await,
    };
    let watch_health = async {
        check().await?;
        tracing::info!(tasks = ?announced.tasks, "the handler is ready");
        agent.handler.send_modify(|state| {
            state.health = Health::Ready;
            state.announced = announced;
            state.connection = Some(Arc::clone(connection));
            state.failed_starts = None;
        });
        loop {
            sleep(HEALTH_INTERVAL).await;
            check().await?;
        }
    };
    // The handler's exit shows as the end of the socket, after its last messages, because the keeper stops any child
    // process that shares the socket.
    let end: Result<std::convert::Infallible, TerminationReason> = tokio::select! {
        end = dispatch_messages => end,
        end = watch_health => end,
        reason = connection.termination_request.wait() => Err(reason.clone()),
        () = agent.shutdown.cancelled() => Err(TerminationReason::planned("was shut down")),
    };
    let Err(reason) = end;
    reason
}

/// Reads the handler's next message. If that fails, `fault` becomes the reason for the Worker's status.
async fn read_message(lines: &mut Lines, fault: &'static str) -> Result<FromHandler, TerminationReason> {
    match lines.next().await {
        Some(Ok(line)) if line.trim().is_empty() => Ok(FromHandler::Unknown),
        Some(Ok(line)) => wire::parse(&line).map_err(|error| TerminationReason::faulty(fault, error.to_string())),
        Some(Err(tokio_util::codec::LinesCodecError::MaxLineLengthExceeded)) => {
            Err(TerminationReason::faulty(fault, format!("sent a line of more than {MAX_LINE_BYTES} bytes")))
        }
        Some(Err(_)) | None => Err(TerminationReason::exited(fault)),
    }
}

fn truncate_names(names: Vec<String>) -> Vec<String> {
    names.into_iter().take(MAX_NAMES).map(|name| truncate_chars(&name, MAX_NAME_CHARS)).collect()
}
